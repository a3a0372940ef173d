"""Exact paths: stretches of ticks, cut back at events and at the end."""

from __future__ import annotations

import numpy as np

from vecssa.errors import LARGEST_COUNT
from vecssa.kernels import costs
from vecssa.kernels.arrays import EVERY, Floats, Integers, Mask, count_true, pick
from vecssa.kernels.exact.burst_sizes import BurstSizes
from vecssa.kernels.exact.explosion import ExplosionWatch
from vecssa.kernels.exact.quiet import QuietProof
from vecssa.kernels.exact.stepper import Block, Stepper
from vecssa.kernels.exact.stretch import Stretch
from vecssa.kernels.exact.thinning import Thinning
from vecssa.kernels.network.network import Network
from vecssa.kernels.run import Run

_NO_LANES = np.empty(0, np.intp)


class ExactRun(Run):
    """A run whose ticks are made by a stepper."""

    def __init__(self, network: Network, state: Floats, stepper: Stepper, time: float | Floats = 0.0) -> None:
        super().__init__(network, state, stepper.rng, time)
        self.stepper, self._explosion = stepper, ExplosionWatch(network)
        self._quiet = QuietProof(stepper.network)
        self.thinning = Thinning(network, self.rng) if network.time_dependent else None
        self._ticks, self._idle_ticks, self._last_ticks = max(4, 256 // max(self.width, 1)), 0, 0
        self._headroom = 0.0  # the ticks that cannot take a count to the limit
        self._tick_cost = stepper.tick_cost + costs.thinning_tick(network) + costs.burst_tick(network)
        self.work = costs.PATH_START * self.width * self._tick_cost
        with np.errstate(all="ignore"):
            network.settle(self.state, self.now)
            if self.thinning and network.end:
                self.thinning.renew(self.state, self.now)

    def block(self) -> Block:
        """The lanes as they stand, and where each must next stop."""
        block = Block(
            self.state, self.now, self.columns, self.steps.size, np.inf, self.observer.needs(), self.thinning
        )
        block.limit = np.minimum(self.network.next_stop(self.state), self.stepper.next_stop(block))
        block.limit = np.minimum(block.limit, self.until)
        if self.thinning:  # a lane that is done has no new window, and must not be sent back
            block.limit = np.maximum(np.minimum(block.limit, self.thinning.window_end(self.state)), self.now)
        return block

    def step(self) -> None:
        network, block = self.network, self.block()
        ticks = min(self._ticks, self.stepper.longest(self.width), block.needs.most_ticks(self.width))
        if ticks > self._headroom:
            network.check_counts(self.state, self.now)
            largest_change = max(network.stoichiometry.largest, 1.0)
            self._headroom = (LARGEST_COUNT - self.state[: network.counted].max()) / largest_change
            ticks = int(max(1, min(ticks, self._headroom)))
        if self.thinning:
            ticks = self.thinning.begin(self.state, ticks, block.needs.candidates)
        block.quiet = self._quiet.holds(self.state, ticks)
        block.bursts = BurstSizes.of(self.stepper.network, self.state, self.now, ticks)
        stretch = self.stepper.advance(block, ticks)
        self._last_ticks = ticks = len(stretch.channels)
        stretch.bursts = block.bursts and block.bursts.part(EVERY, ticks)
        self._headroom = 0.0 if block.bursts else self._headroom - ticks
        if self._headroom <= 0:  # before any cut, which could not undo a sum that was rounded
            network.check_counts(self.state, np.fmin(stretch.stop, self.until))
        if self.thinning:
            block.limit = self.thinning.end(stretch, block.limit)
        stopped = _cut_back(self.stepper.network, stretch, block.limit, block.quiet)
        self.record(stretch)
        going = stopped[self.now[stopped] < self.until]
        # Stretches grow until cuts waste much of them.
        wasted = (ticks - stretch.firings[going]).sum() / (ticks * self.width) if going.size else 0.0
        growth = 1 if wasted >= 0.2 else 2 if going.size else 4
        self._ticks = max(2, ticks // 2) if wasted > 0.5 else ticks * growth
        if self.thinning and self.thinning.is_stale():
            stopped, going = np.arange(self.width), np.flatnonzero(self.now < self.until)
        if going.size:
            self.stepper.rewind(stretch, going)
        self.settle(stopped)
        if going.size:
            block.now = self.now
            self.stepper.restart(block, going)

    def record(self, stretch: Stretch) -> None:
        """Show and count a stretch that stands."""
        for marks in stretch.bursts.marks if stretch.bursts else ():
            marks.check(stretch.channels, lambda: stretch.times)
        self.observer.observe(stretch)
        self.now = stretch.stop.copy()
        self.steps[self.columns if self.width < self.steps.size else EVERY] += stretch.firings
        self.work += float(stretch.firings.sum()) * self._tick_cost
        if not self.observer.needs().limits_growth:
            self._explosion.look(self.state, self.now, len(stretch.channels))

    def settle(self, lanes: Integers) -> None:
        """Run the events of lanes that have stopped, and make ready and check those that can go on."""
        network = self.network
        if not lanes.size:
            return
        if network.has_stops:
            network.settle(state := pick(self.state, lanes), self.now[lanes])
            self.state[:, lanes] = state
            self._headroom *= not network.kinetics.rules
        lanes = lanes[self.now[lanes] < network.end]
        if not lanes.size:
            return
        state, now = pick(self.state, lanes), self.now[lanes]
        if self.thinning:
            self.thinning.renew(state, now)
            self.state[network.counted :, lanes] = state[network.counted :]
        rates = network.candidates.rates(state, now)
        network.check_rates(rates, state, now)
        if not rates.sum(axis=0).max() < np.inf:
            lane = rates.sum(axis=0).argmax()
            network.fail_by_growth("makes the total propensity overflow", state[:, lane], now[lane])

    def worth_retiring(self, done: Mask) -> bool:
        """Finished lanes idle along until that has cost more than dropping them does."""
        finished = int(np.count_nonzero(done))
        self._idle_ticks += finished * self._last_ticks
        return finished == self.width or self._idle_ticks * 8 > self.state.size + 4 * self.width

    def retire(self, done: Mask) -> Integers:
        self.stepper.keep(left := super().retire(done))
        self._idle_ticks = 0
        return left

    def renumbered(self, columns: Integers) -> None:
        self.stepper.renumbered(columns)
        self._headroom = 0.0


def _cut_back(network: Network, stretch: Stretch, limit: Floats | float, quiet: bool) -> Integers:
    """Cut each lane at its first switch, trigger or fault, or at the end. Gives the lanes that stopped."""
    # An infinite propensity shows as a clock that stands still, and an undefined one as a NaN time.
    stopped = ~((stretch.stop < limit) & (stretch.stop > stretch.start))
    if quiet and not stopped.any():
        return _NO_LANES
    over = np.flatnonzero(~(stretch.stop <= limit))
    if over.size:
        limits = limit if isinstance(limit, float) else limit[over]
        times = pick(stretch.times, over)
        ticks = count_true(times[1:] <= limits).astype(np.intp)
        next_time = times[ticks + 1, np.arange(over.size)]
        stretch.cut(over, ticks, np.where(np.isnan(next_time), times[ticks, np.arange(over.size)], limits))
    if network.alarm is not None and not quiet:
        raised = stretch.evaluate(network.alarm)[0] != 0
        lanes = np.flatnonzero(raised.any(axis=0))
        if lanes.size:
            ticks = pick(raised, lanes).argmax(axis=0)
            stretch.cut(lanes, ticks)
            stopped[lanes] = True
            overdrawn = pick(stretch.state[: network.counted], lanes).min(axis=0) < 0
            if overdrawn.any():  # step back to the state that allowed it, for the checks to report
                stretch.cut(lanes[overdrawn], ticks[overdrawn] - 1, stretch.stop[lanes[overdrawn]])
    return np.flatnonzero(stopped)
