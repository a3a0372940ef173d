"""A block of paths that leap by a number of events, and so on the clock of a unit-rate Poisson process."""

from __future__ import annotations

import numpy as np

from vecssa.kernels import costs
from vecssa.kernels.arrays import EVERY, Floats, Mask, pick, put
from vecssa.kernels.exact.explosion import ExplosionWatch
from vecssa.kernels.leap.run import ALONE, LeapRun
from vecssa.kernels.network.network import Network
from vecssa.kernels.random.binomial import draw_multinomial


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


class _NoTimeLimit:
    def next_refresh(self, network: Network, state: Floats, rates: Floats, now: Floats) -> Floats:
        return np.full(now.shape, np.inf)

    def exact_channels(self, network: Network, state: Floats) -> None:
        return None

    def frozen(
        self, network: Network, state: Floats, rates: Floats, exact: Mask | None, now: Floats, stop: Floats
    ) -> tuple[Floats, Floats]:
        return rates, stop

    def rule_cost(self, network: Network) -> float:
        return 60 + costs.MULTINOMIAL_SHARE * (network.size - 1) - costs.POISSON_DRAW * network.size


class RLeapRun(LeapRun):
    """A leap ends with its `size`-th arrival, or at `stop` if that comes first (thesis Algorithm 2.4).

    It runs at the frozen total propensity. Since `now` it has had `firings` in `used` units of the process's time,
    and `owed` arrivals are still to come.
    """

    per_lane = (*LeapRun.per_lane, "firings", "owed", "used")

    def __init__(
        self, network: Network, state: Floats, size: int, rng: np.random.Generator, time: float | Floats = 0.0
    ) -> None:
        super().__init__(network, state, _NoTimeLimit(), rng, time)
        self.size, self._explosion = size, ExplosionWatch(network)
        self.firings = np.zeros(self.rates.shape)
        self.owed, self.used = np.full(self.width, float(size)), np.zeros(self.width)

    def _check(self, state: Floats, rates: Floats, now: Floats, stop: Floats) -> None:
        super()._check(state, rates, now, now)  # however fast it runs, a leap has a set number of firings

    @property
    def going(self) -> Mask:
        return self.now < self.until

    def room(self) -> Floats:
        """The process's time that is left before the leap must stop or pause."""
        return np.fmax(
            self.rates.sum(axis=0) * (np.minimum(self.stop, self.until) - self.now) - self.used, 0.0
        )

    def add(self, firings: Floats, events: Floats, length: Floats, stopped: Mask) -> None:
        """Add a piece of the process to every leap, and land those that are complete or have `stopped`."""
        self.firings += firings
        self.owed -= events
        self.used += length
        due = np.flatnonzero((stopped | (self.owed == 0)) & self.going)
        if not due.size:
            return
        complete, stop = self.owed.take(due) == 0, self.stop.take(due)
        last_arrival = self.now.take(due) + self.used.take(due) / pick(self.rates, due).sum(axis=0)
        self.stop[due] = stop = np.where(complete, np.fmin(last_arrival, np.minimum(stop, self.until)), stop)
        lanes = EVERY if due.size == self.width else due
        self.land(pick(self.firings, due), lanes, 1 - complete / self.size)
        self.firings[:, lanes], self.used[lanes] = 0, 0
        self.owed[lanes] = np.where(stop > self.until, self.owed[lanes], self.size)
        self._explosion.look(self.state, self.now, costs.TICKS_PER_R_LEAP)

    def step(self) -> None:
        self.singly = ALONE
        length = self.rng.standard_gamma(self.owed)
        share = self.room() / length
        events = arrivals_by(self.rng, self.owed, share)
        self.add(share_out(self.rng, events, self.rates), events, length, share < 1)
