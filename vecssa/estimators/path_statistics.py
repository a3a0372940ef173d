"""Statistics that are not the mean of a formula: variances and first passage times."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from vecssa.errors import ModelError, shorten
from vecssa.estimators.statistics import FormulaProbe, Probe, Statistic, probe_of
from vecssa.kernels.arrays import Floats
from vecssa.kernels.network.ensemble import Ensemble
from vecssa.kernels.network.program import Program
from vecssa.kernels.observe.observers import FirstTimes, Observer
from vecssa.model.expression import TIME, Expression, names_in
from vecssa.model.syntax import parse


@dataclass(frozen=True)
class Variance(Statistic):
    """The variance of a statistic between paths: a formula, a function, a `TimeAverage` or a `FirstPassage`.

    A sample is a path's squared distance from the mean of its block, scaled so that it is unbiased.
    """

    formula: Any

    def __post_init__(self) -> None:
        if isinstance(self.formula, Variance):
            raise ModelError(
                f"Variance takes a statistic of one path, such as 'X', not {shorten(self.formula)}."
            )
        if not (isinstance(self.formula, Statistic) or callable(self.formula)):
            parse(self.formula, "The formula of Variance")

    def probe(self, ensemble: Ensemble, times: Floats) -> Probe:
        return _VarianceProbe(probe_of(self.formula, ensemble, times))


class _VarianceProbe(Probe):
    fewest_paths = 16

    def __init__(self, inner: Probe) -> None:
        super().__init__(inner.ensemble, inner.times, f"variance of {inner.text}")
        self._inner, self.rows = inner, inner.rows

    def formulas(self) -> tuple[Expression, ...]:
        return self._inner.formulas()

    def observer(self, width: int) -> Observer | None:
        return self._inner.observer(width)

    def values(self, state: Mapping[str, Floats], observer: Any, width: int) -> Floats:
        values = self._inner.values(state, observer, width).reshape(self.times.size, -1, self.ensemble.points)
        values, paths = values - values[:, :1], values.shape[1]  # so that a constant gives exactly zero
        squares = np.square(values - values.mean(axis=1, keepdims=True)) * (paths / (paths - 1))
        return squares.reshape(self.times.size, width)

    def unit(self) -> float:
        return self._inner.unit() ** 2

    def is_constant(self) -> bool:
        return self._inner.is_constant()

    def work(self, steps: float) -> float:
        return self._inner.work(steps)


@dataclass(frozen=True)
class FirstPassage(Statistic):
    """The time at which a condition first holds, or the output time if it has not held by then.

    Exact methods see every event. A leap sees the condition only where it lands.
    """

    condition: str

    def __post_init__(self) -> None:
        parse(self.condition, "The condition of FirstPassage")

    def probe(self, ensemble: Ensemble, times: Floats) -> Probe:
        return _PassageProbe(
            FormulaProbe(ensemble, times, f"first passage to {self.condition}", self.condition)
        )


class _PassageProbe(Probe):
    def __init__(self, condition: FormulaProbe) -> None:
        super().__init__(condition.ensemble, condition.times, condition.text)
        if TIME.name in names_in(condition.formula):
            raise ModelError(f"The {self.text} uses time. FirstPassage takes a condition on the state alone.")
        self._condition = condition
        self._program = Program([condition.formula], self.ensemble.network.row_of)

    def formulas(self) -> tuple[Expression, ...]:
        return self._condition.formulas()

    def observer(self, width: int) -> Observer:
        return FirstTimes(self._program, width)

    def values(self, state: Mapping[str, Floats], observer: Any, width: int) -> Floats:
        return np.minimum(observer.values, self.times[:, None])

    def unit(self) -> float:
        return float(self.times.max())

    def is_constant(self) -> bool:
        return self._condition.is_constant()

    def work(self, steps: float) -> float:
        return steps * (2.5 + 1.5 * len(self._program.rows) + 0.3 * len(self._program))
