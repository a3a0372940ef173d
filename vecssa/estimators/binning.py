"""A distribution as a question: the chance of lying below each edge (thesis section 7.2.1)."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from vecssa.estimators.question import Question
from vecssa.estimators.statistics import Probe
from vecssa.kernels.arrays import Floats
from vecssa.kernels.observe.observers import Observer
from vecssa.model.expression import LOGICAL, Call, Number, Symbol, call, walk

USUAL_BINS = 50
_KEEP_WHOLE = {*LOGICAL, "add", "mul", "neg", "min", "max", "abs", "where", "floor", "ceil", "mod", "sign"}


class _Part(Probe):
    """Describes one row of a `Binned` question to the controls and the planner."""

    def __init__(self, inner: Probe, edge: float | None) -> None:
        super().__init__(inner.ensemble, inner.times, inner.text)
        self.rows = inner.rows
        if edge is not None and not np.isfinite(edge):
            self.formula = Number(float(edge > 0))
        elif edge is not None and inner.formula is not None and not inner.averaged:
            self.formula = call("lt", inner.formula, edge)

    def values(self, state: Mapping[str, Floats], observer: Any, width: int) -> Floats:
        raise NotImplementedError("The question works out all its rows at once.")


class Binned(Question):
    """For each statistic of `inner`, a row for each edge, and then for each of `moments` Legendre polynomials.

    What it reports has a further row for each bin.
    """

    def __init__(self, inner: Question, edges: Floats, moments: int, whole: bool) -> None:
        self.inner, self.edges, self.moments, self.whole = inner, edges, moments, whole
        self.ensemble, self.times = inner.ensemble, inner.times
        self.probes = [_Part(probe, edge) for edge in [*edges, *[None] * moments] for probe in inner.probes]
        self.shape = len(self.probes), *inner.shape[1:]
        self.outputs = int(np.prod(self.shape))

    def observers(self, width: int) -> list[Observer | None]:
        return self.inner.observers(width)

    def values(self, observers: Sequence[Any]) -> Floats:
        values = self.inner.values(observers)
        rows = (values < self.edges[:, None, None, None]).astype(np.float64)
        if self.moments:
            # A count n stands for the interval from n to n + 1, as it does in a bin.
            place = np.interp(values + 0.5 * self.whole, self.edges[[0, -1]], [-1, 1])
            legendre = np.polynomial.legendre.legvander(place, self.moments)[..., 1:]
            rows = np.concatenate([rows, (1 + np.moveaxis(legendre, -1, 0)) / 2])
        return rows.reshape(-1, *values.shape[1:])

    def work(self, steps: float, lanes: int) -> float:
        return self.inner.work(steps, lanes) + 14 * lanes * self.times.size * len(self.probes)

    def units(self) -> Floats:
        varies = np.append(np.isfinite(self.edges), [True] * self.moments)
        return np.outer(varies, self.inner.units() > 0).reshape(-1).astype(np.float64)

    def reported(self, samples: Floats) -> Floats:
        below = samples[: self.edges.size * self.inner.outputs]
        return np.concatenate([samples, below[self.inner.outputs :] - below[: -self.inner.outputs]])

    def reported_units(self) -> Floats:
        return np.append(self.units(), np.tile(self.inner.units() > 0, self.edges.size - 1))


def gives_whole_numbers(question: Question) -> bool:
    """Whether the formulas show that every statistic is a whole number, given whole counts."""
    species = set(question.ensemble.network.species)
    return all(probe.formula is not None and not probe.averaged for probe in question.probes) and all(
        part.function in _KEEP_WHOLE
        if isinstance(part, Call)
        else part.name in species
        if isinstance(part, Symbol)
        else part.value.is_integer()
        for probe in question.probes
        for part in walk(probe.formula or Number(0.0))
    )


def choose_edges(pilot: Floats, bins: int | None) -> Floats:
    """Even bins over the pilot's range and a quarter as much again each way, but not across zero."""
    low, high = pilot.min(), pilot.max()
    whole = bool((pilot == np.rint(pilot)).all())
    margin = (high - low) / 4 or (1.0 if whole else abs(high) / 100)
    low, high = (low - margin if low < 0 else max(0.0, low - margin)), high + margin
    if whole:
        low, span = np.floor(low), np.ceil(high) + 1 - np.floor(low)
        width = np.ceil(span / (bins or 2 * USUAL_BINS if bins or span <= 2 * USUAL_BINS else USUAL_BINS))
        return low + width * np.arange((bins or np.ceil(span / width)) + 1)
    return np.linspace(low, high, (bins or USUAL_BINS) + 1)


def valid_cdf(raw: Floats) -> Floats:
    """The nearest rising sequence within [0, 1], for each column of `raw` (edge, output)."""
    from scipy.optimize import isotonic_regression

    if not np.isfinite(raw).all():
        return raw
    return np.clip(np.stack([isotonic_regression(column).x for column in raw.T], axis=1), 0, 1)


def quantiles_of(cdf: Floats, edges: Floats, shares: Floats, whole: bool) -> Floats:
    """Over (share, output), by interpolation within a bin. NaN where a quantile lies outside the finite edges."""
    upper = (cdf[:, None] < shares[:, None]).sum(axis=0)
    inside = (upper > 0) & (upper < edges.size)
    upper = upper.clip(1, edges.size - 1)
    low, high = (np.take_along_axis(cdf, index, axis=0) for index in (upper - 1, upper))
    edges = np.ceil(edges) if whole else edges
    with np.errstate(all="ignore"):
        found = edges[upper - 1] + (shares[:, None] - low) / (high - low) * np.diff(edges)[upper - 1]
    return np.where(inside & np.isfinite(found), np.ceil(found - 1e-9) - 1 if whole else found, np.nan)
