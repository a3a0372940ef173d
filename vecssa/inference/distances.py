"""Distances between paths and the data."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from itertools import pairwise
from typing import TypeVar

import numpy as np
from numpy.typing import ArrayLike

from vecssa.errors import ModelError, shorten, suggest
from vecssa.inference.experiment import Experiment
from vecssa.kernels.arrays import Floats, Integers
from vecssa.kernels.network.ensemble import Ensemble
from vecssa.model.expression import TIME, Symbol, evaluate, names_in

Function = Callable[[Mapping[str, Floats], Mapping[str, Floats]], ArrayLike]

_Size = TypeVar("_Size", float, Floats)

MOST_COMPARED = 200  # snapshots of one time and condition
_POWERS = {"euclidean": 2.0, "scaled": 2.0, "manhattan": 1.0, "chebyshev": np.inf}


class Distance:
    """The data, and a way to compare trials with them. A trial is a path for each of `groups`.

    `data` is over (output, cell), with NaN where missing, and cell `slot * paths + path` is that path at that
    one of `times`. A named distance gathers one term from each cell into a total that never falls, so that a
    trial can be rejected before it ends. It compares the snapshots of one time and condition in order of size.
    A user's `function` sees whole paths.
    """

    def __init__(self, experiment: Experiment, measure: object) -> None:
        ensemble, network, seen = experiment.ensemble, experiment.ensemble.network, experiment.data
        self.names, values = list(seen.values), np.stack(list(seen.values.values()))
        rows, self._samples = np.arange(seen.times.size), []
        if seen.snapshots:
            samples = [each for group in seen.rows_by_group for each in seen.by_time(group)]
            parts = [values[:, each].repeat(seen.repeats[each], axis=1) for each in samples]
            parts = [_thinned(part) if callable(measure) else _in_order(part) for part in parts]
            sizes = [part.shape[1] for part in parts]
            values, rows = np.hstack(parts), np.repeat([each[0] for each in samples], sizes)
            self._samples = [slice(*ends) for ends in pairwise([0, *np.cumsum(sizes)])]
        members = np.arange(rows.size) if seen.snapshots else seen.groups
        self.groups = seen.groups[rows] if seen.snapshots else np.arange(seen.group_count)
        self.paths, (self.times, slots) = (
            self.groups.size,
            np.unique(experiment.times[rows], return_inverse=True),
        )
        self.ends = self.times[slots[np.diff(members, append=-1) != 0]]  # of each path
        self._cells, self._clock = slots * self.paths + members, seen.times[rows]
        self.data = np.full((len(values), self.times.size * self.paths), np.nan)
        self.data[:, self._cells] = values
        self._formulas = [ensemble.read(name, f"The observed {name}") for name in self.names]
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
        self.needs_whole_paths = bool(self.function or seen.snapshots)
        self._one_way = [] if self.needs_whole_paths or self.paths > 1 else self._find_one_way(ensemble)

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

    def terms(self, readings: Floats, cells: Integers) -> Floats:
        """What each of `readings` (row, query) adds, in its cell of the data."""
        times = self.times.take(cells // self.paths if self.paths > 1 else cells)
        gaps = np.abs(self.outputs(readings, times) - self.data.take(cells, axis=1))
        gaps[np.isnan(gaps)] = np.inf  # an undefined observable matches nothing
        gaps[self._missing.take(cells, axis=1)] = 0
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
        """The distance of whole trials, from their readings over (row, time, trial, path)."""
        (slots, members), count = np.divmod(self._cells, self.paths), readings.shape[2]
        outputs = self.outputs(readings.swapaxes(1, 2)[:, :, slots, members], self.times[slots])
        data = self.data[:, self._cells]
        if self.function is None:
            for sample in self._samples:
                for simulated, seen in zip(outputs[..., sample], data[:, sample], strict=True):
                    simulated[:, : np.count_nonzero(~np.isnan(seen))].sort()
            gaps = np.where(
                np.isnan(data)[:, None], 0, np.abs(outputs - data[:, None]) / self._units[:, None]
            )
            return self.of_total(self.gather.reduce(self.raised(np.fmin(gaps, np.inf)), axis=(0, 2)))
        result = self.function(*(_Observed(self.names, each, self._clock) for each in (outputs, data)))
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


def _thinned(values: Floats) -> Floats:
    """At most `MOST_COMPARED` of the last axis, evenly spread."""
    size = values.shape[-1]
    return (
        values
        if size <= MOST_COMPARED
        else values[..., (2 * np.arange(MOST_COMPARED) + 1) * size // (2 * MOST_COMPARED)]
    )


def _in_order(values: Floats) -> Floats:
    """Each output's values in one sample, sorted, thinned, and with NaN last."""
    found = np.full(_thinned(values).shape, np.nan)
    for out, each in zip(found, np.sort(values), strict=True):
        seen = _thinned(each[~np.isnan(each)])
        out[: seen.size] = seen
    return found


class _Observed(dict[str, Floats]):
    def __init__(self, names: list[str], values: Floats, times: Floats) -> None:
        super().__init__(zip(names, values, strict=True))
        self._times = times

    def __missing__(self, name: str) -> Floats:
        if name == TIME.name:
            return self._times.copy()
        raise ModelError(
            f"The distance asks for {shorten(name)}, which is not in the data. {suggest(name, self)}"
        )
