"""Pairs of an exact path and a leap: the exact side runs as it does alone, and the leap follows as an observer."""

from __future__ import annotations

from abc import abstractmethod
from dataclasses import replace

import numpy as np

from vecssa.couplings.base import Side
from vecssa.kernels import costs
from vecssa.kernels.arrays import Mask
from vecssa.kernels.exact.stretch import Stretch
from vecssa.kernels.leap.run import LeapRun
from vecssa.kernels.observe.observers import Observer, Observers, abandoned_by_both
from vecssa.kernels.observe.span import Needs, Span
from vecssa.kernels.run import Run, RunStats


class Follower(Observer):
    """Makes the leap's firings from the exact side's candidates, whose rates are constant between ticks.

    The leap keeps a lane for every column, however many the exact side has dropped.
    """

    coupling: str  # its name in the cost model
    extra_draws = 0.0  # what a leap costs here beyond its cost alone, in rounds of Poisson draws

    def __init__(self, leap: Side, exact: Side, rng: np.random.Generator) -> None:
        run = leap.start(rng)
        assert isinstance(run, LeapRun)
        self.leap, self.rng, self._exact = run, rng, Observers(exact.observers)
        run.step_cost += self.extra_draws * costs.POISSON_DRAW * leap.network.size

    @classmethod
    def run(cls, leap: Side, exact: Side, rng: np.random.Generator) -> tuple[RunStats, RunStats]:
        follower = cls(leap, exact, rng)
        stats = follower.leader(exact).finish([follower])
        with np.errstate(all="ignore"):
            follower.catch_up()
        following = stats.steps.sum() * costs.following_tick(exact.network, cls.coupling)
        return follower.leap.finish(), replace(stats, work=stats.work + following)

    def leader(self, exact: Side) -> Run:
        return exact.start(self.rng)

    @abstractmethod
    def follow(self, stretch: Stretch) -> None: ...

    def longest_stretch(self) -> int:
        return Needs.longest_stretch

    def catch_up(self) -> None:
        """The exact side has ended. What the leap has left after this, it runs alone."""

    def needs(self) -> Needs:
        network = self.leap.network
        values = 2 * network.size + network.counted
        return self._exact.needs() | Needs(True, False, True, values, self.longest_stretch())

    def abandoned(self) -> Mask | None:
        return abandoned_by_both(self._exact, self.leap.observer)

    def observe(self, span: Span) -> None:
        self._exact.observe(span)
        if isinstance(span, Stretch):
            self.follow(span)
