"""The limits within which the master equation is solved."""

from __future__ import annotations

from dataclasses import dataclass

from vecssa.errors import ModelError
from vecssa.kernels.heartbeat import heartbeat

MOST_STATES, MOST_BYTES, MOST_WORK = 2_000_000, 2e9, 3e12


class TooLarge(ModelError):
    """The master equation needs more states, memory or work than it is allowed."""


@dataclass
class Allowance:
    """Counts the work of a solver, in the units of `costs`, and raises `TooLarge` at a limit.

    The solver gives up as soon as it can foresee more than `work`. Past the `trial`, it goes on only while it
    foresees no more than `lead` times what it has spent, which is to say that it is well on its way.
    """

    work: float = MOST_WORK
    states: int = MOST_STATES
    trial: float = float("inf")
    lead: float = 1.0
    spent: float = 0.0
    ahead: float = 0.0

    def spend(self, work: float) -> None:
        self.spent += work
        self.foresee(self.ahead)
        heartbeat(lambda: self.spent / (self.spent + self.ahead + 1))

    def foresee(self, work: float) -> None:
        """About this much is still to do."""
        self.ahead = work
        if self.spent + work > self.work or (self.spent > self.trial and work > self.lead * self.spent):
            raise TooLarge(f"it would take more than the limit of {self.work:.2g} units of work")

    def hold(self, states: int, memory: float) -> None:
        if states > self.states:
            raise TooLarge(f"it needs more than the limit of {self.states:,} states")
        if memory > MOST_BYTES:
            raise TooLarge(f"its {states:,} states need more than the limit of {MOST_BYTES / 1e9:g} GB")
