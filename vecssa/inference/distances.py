"""Distances between paths and the data."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import NoReturn, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from vecssa.errors import ModelError, shorten, suggest
from vecssa.kernels.arrays import Floats, Integers
from vecssa.kernels.network.ensemble import Ensemble
from vecssa.model.expression import TIME, Symbol, evaluate, names_in

Function = Callable[[Mapping[str, Floats], Mapping[str, Floats]], ArrayLike]

_Size = TypeVar("_Size", float, Floats)

_POWERS = {"euclidean": 2.0, "scaled": 2.0, "manhattan": 1.0, "chebyshev": np.inf}


class Distance:
    """The data, over (output, time) with NaN where missing, and a way to compare paths with them.

    A named distance gathers one term from each time into a total that never falls, so that a path can be
    rejected before it ends. A user's `function` sees whole paths.
    """

    def __init__(
        self, ensemble: Ensemble, times: Floats, data: Mapping[str, Floats], measure: object
    ) -> None:
        network = ensemble.network
        self.times, self.names, self.data = times, list(data), np.stack(list(data.values()))
        self._formulas = [ensemble.read(name, f"The observed {name}") for name in data]
        self._read = sorted(names_in(*self._formulas) - {TIME.name}, key=network.row_of.__getitem__)
        self.rows = [network.row_of[name] for name in self._read]
        self.function: Function | None = measure if callable(measure) else None
        self.text = getattr(measure, "__name__", "function") if self.function else str(measure).lower()
        if not self.function and self.text not in _POWERS:
            raise ModelError(
                f"distance must be a name or a function, not {shorten(measure)}. {suggest(measure, _POWERS)}"
            )
        self._power = 1.0 if self.function else _POWERS[self.text]
        self.gather = np.maximum if self._power == np.inf else np.add
        self._missing = np.isnan(self.data)
        sizes = np.sqrt(np.nanmean(self.data**2, axis=1))
        self._units = np.where((sizes > 0) & (self.text == "scaled"), sizes, 1.0)[:, None]
        self._one_way = [] if self.function else self._find_one_way(ensemble)

    def _find_one_way(self, ensemble: Ensemble) -> list[tuple[int, int, float, Floats]]:
        """Observed species that only rise or only fall: the output, its row, its direction and its data."""
        network = ensemble.network
        assigned = {target for rule in network.kinetics.rules for target, _ in rule.assignments}
        found = []
        for output, formula in enumerate(self._formulas):
            if isinstance(formula, Symbol) and formula.name in network.changing - assigned:
                row = network.row_of[formula.name]
                signs = np.unique(np.sign(network.stoichiometry.table([row])))
                if signs.min() == 0 or signs.max() == 0:
                    found.append((output, row, float(signs.sum()), np.append(self.data[output], np.nan)))
        return found if len(found) <= 4 else []

    @property
    def looks_ahead(self) -> bool:
        return bool(self._one_way)

    def outputs(self, readings: Floats, times: Floats) -> Floats:
        """What is observed, over (output, ...), from `rows` of the state over (row, ...)."""
        known = {**dict(zip(self._read, readings, strict=True)), TIME.name: times}
        found = np.empty((len(self._formulas), *readings.shape[1:]))
        for out, formula in zip(found, self._formulas, strict=True):
            out[...] = evaluate(formula, known)
        return found

    def terms(self, readings: Floats, slots: Integers) -> Floats:
        """What each of `readings` (row, query) adds, at its place among the times."""
        gaps = np.abs(self.outputs(readings, self.times.take(slots)) - self.data.take(slots, axis=1))
        gaps[np.isnan(gaps)] = np.inf  # an undefined observable matches nothing
        gaps[self._missing.take(slots, axis=1)] = 0
        return self.gather.reduce(self.raised(gaps / self._units), axis=0)

    def least_next_term(self, state: Floats, slots: Integers) -> Floats:
        """A lower bound on the next term: a species that moves one way cannot come back to an observation."""
        least = np.zeros(slots.size)
        for output, row, direction, data in self._one_way:
            passed = np.fmax((state[row] - data.take(slots)) * (direction / self._units[output, 0]), 0)
            self.gather(least, self.raised(passed), out=least)
        return least

    def raised(self, distance: _Size) -> _Size:
        """The total of terms at which a path is this far away."""
        return distance * distance if self._power == 2 else distance

    def of_total(self, total: Floats) -> Floats:
        return np.sqrt(total) if self._power == 2 else total

    def of_paths(self, readings: Floats) -> Floats:
        """The user's function, on whole paths over (row, time, path)."""
        assert self.function is not None
        outputs = self.outputs(readings, self.times[:, None])
        simulated = _Observed({name: rows.T.copy() for name, rows in zip(self.names, outputs, strict=True)})
        result = self.function(simulated, _Observed(zip(self.names, self.data.copy(), strict=True)))
        count = readings.shape[2]
        if np.shape(result) != (count,):
            raise ModelError(
                f"The distance {self.text} must give one number for each of the {count} paths, but gave the shape "
                f"{np.shape(result)}. Its first argument holds arrays over (path, time): reduce with axis=-1."
            )
        distances = np.asarray(result, np.float64)
        if not (distances >= 0).all():
            raise ModelError(
                f"The distance {self.text} gave {distances[~(distances >= 0)][0]:g}, and must give 0 or more. "
                "Missing data are NaN: skip them, say with np.nansum. To reject a path, give np.inf."
            )
        return distances


class _Observed(dict[str, Floats]):
    def __missing__(self, name: str) -> NoReturn:
        raise ModelError(
            f"The distance asks for {shorten(name)}, which is not in the data. {suggest(name, self)}"
        )
