"""A block of paths that leap by a number of events, and so on the clock of a unit-rate Poisson process."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from vecssa.kernels.arrays import EVERY, Floats, Integers, Mask, pick, put
from vecssa.kernels.exact.explosion import ExplosionWatch
from vecssa.kernels.exact.stretch import Block
from vecssa.kernels.heartbeat import heartbeat
from vecssa.kernels.leap.poisson_leap import Leaper
from vecssa.kernels.network.network import Network
from vecssa.kernels.observe.observers import Observer
from vecssa.kernels.random.binomial import draw_multinomial
from vecssa.kernels.run import RunStats

SHARE_COST = 40.0  # counted work of one channel's share of a multinomial draw
_TICKS_PER_LEAP = 64  # the exact ticks that take about as long to compute


def share_out(rng: np.random.Generator, events: Floats, weights: Floats) -> Floats:
    """Each lane's `events`, dealt at random among the channels in proportion to `weights` (channel, lane)."""
    lanes = np.flatnonzero((events > 0) & (weights.sum(axis=0) > 0))
    if lanes.size == events.size:
        return draw_multinomial(rng, events, weights)
    firings = np.zeros(weights.shape)
    if lanes.size:
        put(firings, lanes, draw_multinomial(rng, events.take(lanes), pick(weights, lanes)))
    return firings


def arrivals_by(rng: np.random.Generator, events: Floats, share: Floats) -> Floats:
    """How many arrivals come within a share of the time to the last of `events`. The others lie uniformly."""
    found = events.copy()
    short = np.flatnonzero(share < 1)
    if short.size:
        found[short] = rng.binomial(np.maximum(events[short] - 1, 0).astype(np.int64), share[short])
    return found


class RLeaper(Leaper):
    """A leap ends with its `size`-th arrival, or at `stop` if that comes first.

    It runs at the frozen total propensity. So far it has had `firings` in `used` units of the process's time,
    and `owed` arrivals are still to come.
    """

    def __init__(
        self,
        network: Network,
        state: Floats,
        observers: Sequence[Observer],
        size: int,
        rng: np.random.Generator,
    ) -> None:
        super().__init__(network, state, observers, self._longest_leap, rng)
        self._size, self._explosion = size, ExplosionWatch(network)
        self.firings = np.zeros(self.rates.shape)
        self.owed, self.used = np.full(self.width, float(size)), np.zeros(self.width)

    @staticmethod
    def _longest_leap(state: Floats, rates: Floats, now: Floats) -> Floats:
        return np.full(now.shape, np.inf)

    def _check(self, state: Floats, rates: Floats, now: Floats, stop: Floats) -> None:
        super()._check(state, rates, now, now)  # however fast it runs, a leap has a set number of firings

    @property
    def going(self) -> Mask:
        return self.start < self.network.end

    def room(self) -> Floats:
        """The process's time that is left before the leap must stop."""
        return np.maximum(self.rates.sum(axis=0) * (self.stop - self.start) - self.used, 0.0)

    def take(self, firings: Floats, events: Floats, length: Floats, stopped: Mask) -> None:
        """Add a piece of the process to every leap, and land those that are complete or have `stopped`."""
        self.firings += firings
        self.owed -= events
        self.used += length
        due = np.flatnonzero((stopped | (self.owed == 0)) & self.going)
        if not due.size:
            return
        complete = self.owed.take(due) == 0
        last_arrival = self.start.take(due) + self.used.take(due) / pick(self.rates, due).sum(axis=0)
        self.stop[due] = np.where(complete, np.fmin(last_arrival, self.stop.take(due)), self.stop.take(due))
        spread = 1 - complete / self._size
        lanes = EVERY if due.size == self.width else due
        self.land(pick(self.firings, due), lanes, spread)
        self.firings[:, lanes], self.owed[lanes], self.used[lanes] = 0, self._size, 0
        self._explosion.look(Block(self.state, self.start, self.columns), _TICKS_PER_LEAP)

    def keep(self, lanes: Integers) -> None:
        super().keep(lanes)
        self.firings, self.owed, self.used = (pick(a, lanes) for a in (self.firings, self.owed, self.used))

    def finish(self, rng: np.random.Generator) -> None:
        """Run on alone to the end (thesis Algorithm 2.4)."""
        self.drop_finished()
        while self.width:
            length = rng.standard_gamma(self.owed)
            share = self.room() / length
            events = arrivals_by(rng, self.owed, share)
            self.take(share_out(rng, events, self.rates), events, length, share < 1)
            self.drop_finished()
            heartbeat(self.share_done)

    def r_stats(self, draws: float) -> RunStats:
        """`draws` counts the multinomial draws, summed over lanes, that this side is charged with."""
        return self.stats(0, 60 + SHARE_COST * (self.network.size - 1) * draws / max(self.steps.sum(), 1))
