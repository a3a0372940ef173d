"""What observers are shown: a piece of each path in a block."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from vecssa.kernels.arrays import Floats, Integers, pick
from vecssa.kernels.network.network import Network
from vecssa.kernels.network.program import Program

_WATCHED_VALUES = 1 << 23


@dataclass(frozen=True)
class Needs:
    """What an observer must be shown of exact paths. `|` gives what two need together."""

    times: bool = False  # of every tick
    exposure: bool = False  # each channel's integrated propensity, beside its firings
    candidates: bool = False  # the firings that thinning rejected, as well as the others
    values_per_tick: int = (
        0  # the numbers that it works out for each tick of each lane, which bound a stretch
    )
    longest_stretch: int = 1 << 30
    limits_growth: bool = False  # whether it abandons paths that run away, so that they are no error

    def __or__(self, other: Needs) -> Needs:
        merged: dict[str, Any] = {name: max(mine, vars(other)[name]) for name, mine in vars(self).items()}
        merged["longest_stretch"] = min(self.longest_stretch, other.longest_stretch)
        return Needs(**merged)

    def most_ticks(self, width: int) -> int:
        return min(self.longest_stretch, max(2, _WATCHED_VALUES // (width * max(1, self.values_per_tick))))


class Span(ABC):
    """Each lane's path from `start` up to, but not including, `stop`. `columns` says which path it is.

    Queries take `lanes` (in order, perhaps repeated) and one of `times` within the span for each.
    """

    network: Network
    columns: Integers
    start: Floats
    stop: Floats

    @property
    def durations(self) -> Floats:
        return self.stop - self.start

    @abstractmethod
    def state_at(self, rows: Sequence[int], lanes: Integers, times: Floats) -> Floats:
        """Rows of the state, over (row, query)."""

    @abstractmethod
    def integrate(self, program: Program, lanes: Integers, times: Floats) -> tuple[Floats, Floats]:
        """The formulas' integrals over the whole span (formula, lane), and up to each query."""

    @abstractmethod
    def channel_sums(self, lanes: Integers, times: Floats) -> tuple[Floats, Floats]:
        """Each channel's firings and integrated propensity, over (2, channel, lane), and up to each query.

        Their difference is a martingale.
        """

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

    def __init__(self, network: Network, columns: Integers, state: Floats) -> None:
        self.network, self.columns, self._state = network, columns, state
        self.start, self.stop = np.full(columns.size, network.end), np.full(columns.size, np.inf)

    def channel_sums(self, lanes: Integers, times: Floats) -> tuple[Floats, Floats]:
        whole = np.zeros((2, self.network.size, self.columns.size))
        return whole, pick(whole, lanes)

    def state_at(self, rows: Sequence[int], lanes: Integers, times: Floats) -> Floats:
        return pick(self._state[list(rows)], lanes)

    def integrate(self, program: Program, lanes: Integers, times: Floats) -> tuple[Floats, Floats]:
        return np.zeros((program.outputs, self.columns.size)), np.zeros((program.outputs, lanes.size))

    def noise(self, lanes: Integers, times: Floats) -> tuple[Floats, Floats, Floats]:
        whole = np.zeros((self.network.counted, self.columns.size))
        return whole, pick(whole, lanes), pick(self._state, lanes)

    def first_time(self, condition: Program) -> Floats:
        return np.where(condition(self._state, self.start.shape)[0] != 0, self.start, np.inf)
