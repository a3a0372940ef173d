"""The probes of `given=`: whether it holds, and a statistic where it does."""

from __future__ import annotations

import numpy as np

from vecssa.errors import ModelError
from vecssa.estimators.record import Record
from vecssa.estimators.slopes import TypicalPath
from vecssa.estimators.statistics import Probe
from vecssa.kernels.arrays import Floats


class ConditionProbe(Probe):
    def __init__(self, inner: Probe) -> None:
        if inner.fewest_paths > 1:
            raise ModelError(
                f"given= must hold or not on each path, but the {inner.text} is one number for all."
            )
        super().__init__(inner.view, inner.times, inner.text, inner.wants)
        self.inner = inner

    def values(self, record: Record) -> Floats:
        values = self.inner.values(record)
        for value in values[(values != 0) & (values != 1)][:1]:
            raise ModelError(
                f"given= must be true or false on each path, but {self.text} was {value:g}. Compare it with "
                "something, as in 'X > 0' or vs.Reached('X > 0')."
            )
        return values

    def is_constant(self) -> bool:
        return self.inner.is_constant()


class WhereProbe(Probe):
    """0 where the condition fails, so that the statistic need not be defined there."""

    def __init__(self, condition: Probe, inner: Probe) -> None:
        super().__init__(inner.view, inner.times, inner.text, [*inner.wants, *condition.wants])
        self.condition, self.inner, self.whole, self.fewest_paths = (
            condition,
            inner,
            inner.whole,
            inner.fewest_paths,
        )

    def values(self, record: Record) -> Floats:
        return np.where(self.condition.values(record), self.inner.values(record), 0.0)

    def slopes(self, path: TypicalPath) -> Floats | None:
        return self.inner.slopes(path)

    def unit(self) -> float:
        return self.inner.unit()

    def is_constant(self) -> bool:
        return self.inner.is_constant() and self.condition.is_constant()
