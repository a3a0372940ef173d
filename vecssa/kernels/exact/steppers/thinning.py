"""The direct method for propensities that change with time, and for reactions with a delay."""

from __future__ import annotations

import numpy as np

from vecssa.kernels.arrays import Floats, Integers, accumulate, count_true, pick
from vecssa.kernels.exact.deliveries import Deliveries
from vecssa.kernels.exact.run import Stepper
from vecssa.kernels.exact.steppers.dense import DenseStepper
from vecssa.kernels.exact.stretch import Block, Stretch
from vecssa.kernels.network.network import Network
from vecssa.model.bounds import bounds
from vecssa.model.expression import TIME, names_in


class ThinningStepper(Stepper):
    """Each tick looks ahead over a window, in which interval arithmetic proves a bound on the propensities.

    A candidate comes at the rate of that bound, and fires with the share of it that the propensities then
    have (Lewis and Shedler, 1979). If the window ends or a delayed product arrives first, the lane moves there
    instead. A window grows when it is run through and shrinks when a candidate is refused.
    """

    def __init__(self, network: Network, rng: np.random.Generator) -> None:
        super().__init__(network, rng)
        self._timed = [j for j, law in enumerate(network.propensities) if TIME.name in names_in(law)]
        self._names = names_in(*(network.propensities[j] for j in self._timed))
        self.tick_cost = 3 * DenseStepper.cost(network, np.inf) + 20 * len(self._timed)
        self._window: Floats | None = None
        self._deliveries = Deliveries(network) if network.delayed else None

    def longest(self, width: int) -> int:
        return 16

    def keep(self, lanes: Integers) -> None:
        self._window = None if self._window is None else self._window[lanes]
        if self._deliveries:
            self._deliveries.keep(lanes)

    def advance(self, block: Block, ticks: int) -> Stretch:
        network, state, lanes = self.network, block.state, np.arange(block.width)
        nothing = network.stoichiometry.nothing
        if self._window is None:
            self._window = np.full(block.width, network.end / 16 if self._timed else np.inf)
        if self._deliveries:
            self._deliveries.make_room(state, ticks)
        times = np.empty((ticks + 1, block.width))
        times[0] = block.now
        channels = np.empty((ticks, block.width), np.intp)
        for tick in range(ticks):
            now = times[tick]
            horizon = np.maximum(now + self._window, np.nextafter(now, np.inf))
            rates = network.rates(state, now)
            faulty = ~(rates.min(axis=0) >= 0) | (rates.max(axis=0) == np.inf)
            ceiling = self._ceiling(state, rates, now, horizon)
            unbounded = ~(ceiling < np.inf) & ~faulty
            if unbounded.any():
                self._check_bounded(state, now, unbounded & (horizon <= np.nextafter(now, np.inf)), tick)
            candidate = now + self.rng.standard_exponential(block.width) / np.abs(ceiling)
            then = np.where(unbounded, now, np.minimum(candidate, horizon))
            if self._deliveries:
                due, delivery = self._deliveries.next_due(state)
                then = np.minimum(then, due)
            if self._timed:
                rates = network.rates(state, then)
            accumulate(rates)
            chosen = count_true(rates <= self.rng.random(block.width) * ceiling).astype(np.intp)
            tried = (then == candidate) & ~unbounded
            channel = np.where(tried & (chosen < network.size), chosen, nothing)
            if self._deliveries:
                channel = np.where((then == due) & (due < np.inf), delivery, channel)
            channel[faulty] = nothing
            if self._deliveries:
                self._deliveries.send(state, channel, then)
            if self._timed:
                refused = unbounded | (tried & (channel == nothing))
                self._window *= np.where(refused, 0.5, np.where(then == horizon, 2.0, 1.0))
                np.clip(self._window, 1e-300, network.end, out=self._window)
            network.stoichiometry.add(state, lanes, channel)
            channels[tick] = channel
            times[tick + 1] = np.where(faulty, np.nan, then)  # the lane is cut back here, and then checked
        return Stretch(network, block, times, channels)

    def _ceiling(self, state: Floats, rates: Floats, now: Floats, horizon: Floats) -> Floats:
        """A bound on the total propensity from `now` to `horizon`, should nothing fire."""
        if not self._timed:
            return rates.sum(axis=0)
        network = self.network
        ranges = {name: (state[network.row_of[name]],) * 2 for name in self._names}
        ranges[TIME.name] = now, horizon
        highest = rates.copy()
        for channel in self._timed:
            low, high = bounds(network.propensities[channel], ranges)
            # A rate that may be negative draws candidates too, so that it is found out.
            highest[channel] = np.maximum(high, -low)
        return highest.sum(axis=0)

    def _check_bounded(self, state: Floats, now: Floats, stuck: np.ndarray, tick: int) -> None:
        lanes = np.flatnonzero(stuck & (now < self.network.end))
        if lanes.size and tick == 0:  # later ticks may yet be cut back
            column, time = pick(state, lanes[:1]), now[lanes[:1]]
            rates = self.network.rates(column, time)[self._timed, 0]
            cure = "Keep it finite, say with min(...), and away from 0 / 0."
            problem = "has a propensity that cannot be bounded"
            self.network.fail(self._timed[rates.argmax()], problem, column[:, 0], time[0], cure)
