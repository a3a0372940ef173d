"""What observers are shown: a piece of each path in a block."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np

from vecssa.kernels.arrays import Floats, Integers, pick
from vecssa.kernels.network.program import Program


class Span(ABC):
    """Each lane's path from `start` up to, but not including, `stop`. `columns` says which path it is.

    Queries take `lanes` (in order, perhaps repeated) and one of `times` within the span for each.
    """

    columns: Integers
    start: Floats
    stop: Floats

    @abstractmethod
    def state_at(self, rows: Sequence[int], lanes: Integers, times: Floats) -> Floats:
        """Rows of the state, over (row, query)."""

    @abstractmethod
    def integrate(self, program: Program, lanes: Integers, times: Floats) -> tuple[Floats, Floats]:
        """The formulas' integrals over the whole span (formula, lane), and up to each query."""

    @abstractmethod
    def noise(self, lanes: Integers, times: Floats) -> tuple[Floats, Floats, Floats]:
        """The change in the counts less its compensator, a martingale: in all, and up to each query.

        The third array is the state at each query as far as it is known then, without looking ahead.
        """

    @abstractmethod
    def first_time(self, condition: Program) -> Floats:
        """When the condition is first seen to hold in each lane, or infinity."""


class Rest(Span):
    """Paths that have reached the end time, and stay as they are."""

    def __init__(self, columns: Integers, state: Floats, end: float, counted: int) -> None:
        self.columns = columns
        self.start, self.stop = np.full(columns.size, end), np.full(columns.size, np.inf)
        self._state = state
        self._counted = counted

    def state_at(self, rows: Sequence[int], lanes: Integers, times: Floats) -> Floats:
        return pick(self._state[list(rows)], lanes)

    def integrate(self, program: Program, lanes: Integers, times: Floats) -> tuple[Floats, Floats]:
        return np.zeros((program.outputs, self.columns.size)), np.zeros((program.outputs, lanes.size))

    def noise(self, lanes: Integers, times: Floats) -> tuple[Floats, Floats, Floats]:
        whole = np.zeros((self._counted, self.columns.size))
        return whole, pick(whole, lanes), pick(self._state, lanes)

    def first_time(self, condition: Program) -> Floats:
        return np.where(condition(self._state, self.start.shape)[0] != 0, self.start, np.inf)
