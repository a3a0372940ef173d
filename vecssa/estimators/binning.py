"""A distribution as a question: the chance of lying below each edge (thesis section 7.2.1), or in each cell."""

from __future__ import annotations

import numpy as np

from vecssa.estimators.question import Question, Recast, RowProbe
from vecssa.estimators.statistics import Probe
from vecssa.kernels.arrays import Floats
from vecssa.model.expression import Number, call

USUAL_BINS = 50
_CROWDED = 0.22  # an output with this share in one of the shared bins gets bins of its own
_OWN_BINS = 24


def _below(probe: Probe, edge: float | None) -> RowProbe:
    if edge is not None and not np.isfinite(edge):
        return RowProbe(probe, Number(float(edge > 0)))
    if edge is None or probe.formula is None or probe.averaged:
        return RowProbe(probe)
    return RowProbe(probe, call("lt", probe.formula, edge))


class Binned(Recast):
    """For each statistic of `inner`, a row for each edge, and then for each of `moments` Legendre polynomials.

    What it reports has a further row for each bin. The rows that `inner` carries come last, as they are.
    """

    def __init__(self, inner: Question, edges: Floats, moments: int, whole: bool) -> None:
        self.statistics = count = len(inner.probes) - inner.carried
        rows = [_below(probe, edge) for edge in [*edges, *[None] * moments] for probe in inner.probes[:count]]
        super().__init__(inner, [*rows, *inner.probes[count:]], inner.carried)
        self.edges, self.moments, self.whole, self.takes_infinity = edges, moments, whole, True

    def recast(self, measured: Floats) -> Floats:
        values, carried = np.split(measured, [self.statistics])
        rows = (values < self.edges[:, None, None, None]).astype(np.float64)
        if self.moments:
            rows = np.concatenate([rows, self.polynomials(values)])
        rows = rows.reshape(-1, *values.shape[1:])
        return np.concatenate([rows, carried]) if self.carried else rows

    def polynomials(self, values: Floats) -> Floats:
        """Over (moment, ...), from 0 to 1. A count n stands for the interval from n to n + 1, as it does in a bin."""
        place = np.interp(values + 0.5 * self.whole, self.edges[[0, -1]], [-1, 1])
        legendre = np.polynomial.legendre.legvander(place, self.moments)[..., 1:]
        return (1 + np.moveaxis(legendre, -1, 0)) / 2

    def _units(self, varies: Floats) -> Floats:
        own, carried = np.split(self.inner.units(), [self.statistics * self.cells])
        return np.append(np.outer(varies, own > 0), carried)

    def units(self) -> Floats:
        return self._units(np.append(np.isfinite(self.edges), np.ones(self.moments)))

    def reported(self, samples: Floats) -> Floats:
        each = len(samples) // len(self.probes)
        rows, carried = np.split(samples, [len(samples) - self.carried * each])
        step = self.statistics * each
        below = rows[: self.edges.size * step]
        return np.concatenate([rows, below[step:] - below[:-step], carried])

    def reported_units(self) -> Floats:
        return self._units(np.append(np.isfinite(self.edges), np.ones(self.moments + self.edges.size - 1)))


class JointlyBinned(Recast):
    """A row for each cell of the first two statistics' bins, and one for lying outside them all."""

    def __init__(self, inner: Question, edges: tuple[Floats, Floats]) -> None:
        self.edges, self.bins = edges, (edges[0].size - 1, edges[1].size - 1)
        rows = [RowProbe(inner.probes[0])] * (self.bins[0] * self.bins[1] + 1)
        super().__init__(inner, [*rows, *inner.probes[2:]], inner.carried)
        self.takes_infinity = True

    def recast(self, measured: Floats) -> Floats:
        first, second = (e.searchsorted(v, "right") - 1 for e, v in zip(self.edges, measured, strict=False))
        inside = (first >= 0) & (first < self.bins[0]) & (second >= 0) & (second < self.bins[1])
        cell = np.where(inside, first * self.bins[1] + second, self.bins[0] * self.bins[1])
        rows = np.zeros((len(self.probes), *cell.shape))
        np.put_along_axis(rows, cell[None], 1.0, axis=0)
        rows[len(rows) - self.carried :] = measured[2:]
        return rows

    def units(self) -> Floats:
        own, carried = np.split(self.inner.units().reshape(-1, self.cells), [2])
        return np.append(np.tile(own.any(axis=0), len(self.probes) - self.carried), carried)


def choose_edges(pilot: Floats, bins: int | None, usual: int = USUAL_BINS) -> Floats:
    """Even bins over the pilot's range and a quarter as much again each way, but not across zero."""
    low, high = pilot.min(), pilot.max()
    whole = bool((pilot == np.rint(pilot)).all())
    margin = (high - low) / 4 or (1.0 if whole else abs(high) / 100)
    low, high = (low - margin if low < 0 else max(0.0, low - margin)), high + margin
    if whole:
        low, span = np.floor(low), np.ceil(high) + 1 - np.floor(low)
        width = np.ceil(span / (bins or 2 * usual if bins or span <= 2 * usual else usual))
        return low + width * np.arange((bins or np.ceil(span / width)) + 1)
    return np.linspace(low, high, (bins or usual) + 1)


def refine_edges(edges: Floats, pilots: Floats) -> Floats:
    """Split the bins that would hide the shape of any one of `pilots` (output, path), the narrowest first."""
    samples = [finite for pilot in pilots if (finite := pilot[np.isfinite(pilot)]).size]
    whole, most = all((sample % 1 == 0).all() for sample in samples), edges.size + 2 * USUAL_BINS
    for sample in sorted(samples, key=np.std) if len(samples) > 1 else ():
        values, counts = np.unique(sample, return_counts=True)
        # An atom, such as the censored paths, is no reason to split a bin.
        crowded = np.histogram(values, edges, weights=counts.clip(max=sample.size / 20))[0].max()
        if crowded > _CROWDED * sample.size:
            own = choose_edges(np.quantile(sample, [0.01, 0.99], method="nearest"), None, _OWN_BINS)
            own = np.unique(np.rint(own)) if whole else own
            clear = np.abs(own[:, None] - edges).min(axis=1) >= (own[1] - own[0]) / 2
            finer = np.union1d(edges, own[clear & (own > edges[0]) & (own < edges[-1])])
            edges = finer if finer.size <= most else edges
    return edges


def valid_cdf(raw: Floats) -> Floats:
    """The nearest rising sequence within [0, 1], for each column of `raw` (edge, output)."""
    from scipy.optimize import isotonic_regression

    columns = [isotonic_regression(column).x if np.isfinite(column).all() else column for column in raw.T]
    return np.clip(np.stack(columns, axis=1), 0, 1)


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
