"""Statistics as users give them: a formula, a `Statistic`, or a Python function of the state."""

from __future__ import annotations

import math
import zlib
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from vecssa.errors import ModelError, shorten, suggest
from vecssa.estimators.record import Record, Want
from vecssa.estimators.statistics import FormulaProbe, Probe, Statistic, View, text_of
from vecssa.kernels.arrays import Floats
from vecssa.kernels.network.large_arrays import evaluate_large
from vecssa.model.expression import TIME, Expression, Symbol, names_in
from vecssa.model.syntax import parse

_CHECKED = 5  # entries of each block on which a function is tried again
_TRIAL_VALUES = 1 << 21  # in the states that identify a function


def probe_of(statistic: object, view: View, times: Floats) -> Probe:
    if isinstance(statistic, Probe):
        return statistic
    if isinstance(statistic, Statistic):
        return statistic.probe(view, times)
    if isinstance(statistic, str):
        return FormulaProbe(view, times, statistic, view.read(statistic))
    if isinstance(statistic, type) and issubclass(statistic, Statistic):
        raise ModelError(f"The statistic is the class {statistic.__name__}. Call it, as in vs.Maximum('X').")
    if callable(statistic):
        return FunctionProbe(view, times, statistic)
    raise ModelError(
        "A statistic is a formula such as 'X > 300', a function of the state, something like vs.Maximum('X'), or "
        f"a list or dict of these, not {shorten(statistic)}."
    )


class _Readings(dict[str, Floats]):
    """What a function is given. `check` may refuse a name."""

    def __init__(self, values: Mapping[str, Floats], check: Callable[[str], None]) -> None:
        super().__init__(values)
        self._check = check

    def __getitem__(self, name: str) -> Floats:
        if name not in self:
            raise ModelError(
                f"The statistic asks for {shorten(name)}, no species or observable. {suggest(name, self)}"
            )
        self._check(name)
        return super().__getitem__(name)


class FunctionProbe(Probe):
    def __init__(self, view: View, times: Floats, function: Callable[..., Any]) -> None:
        self._function, model, network = function, view.own.model, view.ensemble.network
        self._outputs = {
            name: view.rename(view.own.output(name))
            for name in (*model.species, *model.flows, *model.observables)
        }
        self._names = sorted(names_in(*self._outputs.values()) - {TIME.name})
        self._rows = [network.names[row] for row in network.rows_of(self._names)]
        wants = [Want("value", node, times) for node in (view.clock, *map(Symbol, self._rows))]
        super().__init__(view, times, text_of(function), wants)

    def formulas(self) -> tuple[Expression, ...]:
        return tuple(self._outputs.values())

    def is_constant(self) -> bool:
        return False

    def values(self, record: Record) -> Floats:
        rows = np.stack([record.row(name, self.times) for name in self._rows])
        readings = self._readings(rows, record.value(self.view.clock, self.times))
        some = np.unique(np.linspace(0, rows[0].size - 1, _CHECKED).astype(int))[:0:-1]
        alone = {name: values[some] for name, values in readings.items()}
        result = self._call(readings)
        if some.size:
            self._check_alone(alone, result[some])
        return result.reshape(rows.shape[1:])

    def _readings(self, rows: Floats, time: Floats | float) -> dict[str, Floats]:
        """Each species and observable over (entry, *space), from `rows` over (row, time, lane)."""
        space = tuple(self.ensemble.space.values())
        known = {**self.ensemble.network.readings(self._names, rows), TIME.name: time}
        shape = math.prod(space), *rows.shape[1:]
        by_voxel = {
            name: np.broadcast_to(evaluate_large(f, known), shape) for name, f in self._outputs.items()
        }
        return {name: np.moveaxis(each, 0, -1).reshape(-1, *space).copy() for name, each in by_voxel.items()}

    def _check_name(self, name: str) -> None:
        if name in (observables := self.view.own.model.observables):
            for other in names_in(parse(observables[name], f"The observable {name}", statistic=True)):
                self._check_name(other)

    def _call(self, readings: Mapping[str, Floats]) -> Floats:
        count = len(next(iter(readings.values())))
        result = self._function(_Readings(readings, self._check_name))
        try:
            return np.array(result, np.float64).reshape(count)
        except (TypeError, ValueError):
            raise ModelError(
                f"The statistic {self.text} must give one number for each entry of the arrays that it is given "
                f"({count}), but gave {shorten(result, 40)}. Work element by element, and do not average."
            ) from None

    def _check_alone(self, readings: Mapping[str, Floats], expected: Floats) -> None:
        """A few entries by themselves must give what they gave among the rest, unless the function is random."""

        def tried() -> Floats:
            with np.errstate(all="ignore"):
                return self._call({name: values.copy() for name, values in readings.items()})

        first, slack = tried(), 1e-5 * np.abs(np.nan_to_num(expected, posinf=0.0, neginf=0.0)).max() + 1e-12
        if np.allclose(first, expected, 0.0, slack, equal_nan=True):
            return
        if all(np.array_equal(first, tried(), equal_nan=True) for _ in range(50)):
            raise ModelError(
                f"The statistic {self.text} must work element by element, but its value for one path depends on "
                "the others. Its arrays mix paths, times and sweep points, so a mean or a maximum over them has no "
                "meaning. Use vs.Variance, vs.Covariance, vs.Maximum or vs.Derived."
            )

    def trial_values(self) -> Floats | None:
        """Its values in many fixed states, by which it can be told from another. None if it fails in one."""
        count = max(16, min(1 << 15, _TRIAL_VALUES // (2 * len(self._rows))))
        rows = np.array([np.concatenate(list(self._trials(name, count))) for name in self._rows])
        with suppress(Exception), np.errstate(all="ignore"):
            return self._call(self._readings(rows[:, None], np.resize(self.times, rows.shape[1])))
        return None

    def _trials(self, name: str, count: int) -> Iterator[Floats]:
        """Every count from 0, and about the start; and then a scatter on all scales that differs by name."""
        start = self.ensemble.first_values[name]
        if self.ensemble.network.row_of[name] >= self.ensemble.network.counted:
            yield np.full(2 * count, start)
            return
        yield np.arange(count * 1.0)
        yield np.abs(start + np.arange(count // 4) - count // 8)
        places = np.arange(count - count // 4)
        shares = (places * (2 * zlib.crc32(name.encode()) + 1) % 2**32) / 2**32
        yield np.floor(shares * 2.0 ** (1 + places % 30))
