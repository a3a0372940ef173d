"""The direct method for wide blocks whose total propensity changes slowly, by uniformisation.

Through a stretch, each lane ticks at a fixed rate a little above its total propensity. A tick then takes one
uniform and no logarithm or division, and may fire nothing. A lane whose total passes its rate sits out the
rest. The stretch's duration is one gamma draw, and the times within it are made only if they are asked for.
"""

from __future__ import annotations

import numpy as np

from vecssa.kernels import costs
from vecssa.kernels.arrays import Floats, Instruction, Integers, Mask, aligned, execute
from vecssa.kernels.exact.firing import Firing
from vecssa.kernels.exact.stepper import Block, Stepper
from vecssa.kernels.exact.stretch import Stretch
from vecssa.kernels.exact.tick_times import SprinkledTimes
from vecssa.kernels.network.network import Network
from vecssa.kernels.random.uniform import draw_key, thresholds
from vecssa.model.expression import TIME

_TICKS = 64
_TRIAL = 1.3  # half the lanes try a margin this much larger, and half this much smaller


class UniformisedStepper(Stepper):
    def __init__(self, network: Network, rng: np.random.Generator) -> None:
        super().__init__(network, rng)
        self.tick_cost = costs.uniformised_tick(network)
        self.efficiency = 1.0  # the share of the last stretch's ticks that fired, leaving out any past a stop
        self._margin, self._turn = 0.1, 0
        self._state: Floats | None = None

    @staticmethod
    def suits(network: Network) -> bool:
        return network.alarm is None and UniformisedStepper.suits_when_quiet(network)

    @staticmethod
    def suits_when_quiet(network: Network) -> bool:
        kinetics = network.kinetics
        timed = kinetics.envelope or any(TIME.name in mark.formula.names for mark in kinetics.bursts)
        return 0 < network.size < 255 and not timed

    def cost(self, width: int, exposure: bool) -> float:
        return costs.uniformised_tick(self.network, width, exposure)

    def longest(self, width: int) -> int:
        return 2 * _TICKS if self._margin < 0.03 and self.efficiency > 0.94 else _TICKS

    def _bind(self, block: Block) -> None:
        """Make the buffers, and the calls of one tick, for this block's array."""
        network, state, width = self.network, block.state, block.width
        self._state = state
        self._threshold = aligned((width,))
        self._channel, self._flag, self._nothing = aligned((3, width), np.uint8)
        self._nothing[:] = network.size
        self._firing = Firing(network, state, self._channel, self._threshold)
        self._exposure = (
            aligned((network.size, width)) if block.needs.exposure and not block.needs.times else None
        )
        self._sums = network.kinetics.cumulative_program.bind_in_turn(state, (width,))
        # The channel is the number of running sums that the threshold is past. Past them all, nothing fires.
        self._choose: list[Instruction] = []
        for index, (calls, running) in enumerate(self._sums):
            passed = self._flag if index else self._channel
            self._choose += [*calls, (np.less_equal, (running, self._threshold, passed.view(bool)))]
            if index:
                self._choose.append((np.add, (self._channel, passed, self._channel)))
            if self._exposure is not None:
                self._choose.append((np.add, (self._exposure[index], running, self._exposure[index])))
        self._total = self._sums[-1][1]

    def _totals(self) -> Floats:
        for calls, _ in self._sums:
            execute(calls)
        return self._total

    def advance(self, block: Block, ticks: int) -> Stretch:
        if block.state is not self._state:
            self._bind(block)
        rate = self._rates(self._totals(), block.width)
        stop, inner, reaches_limit = self._plan(block, rate, ticks)
        allowed = inner + ~reaches_limit
        # Unless every lane reaches its limit, that is all of the ticks.
        ticks = min(ticks, int(allowed.max()) + 1)
        channels, taken, covered = self._run(block, rate, allowed, ticks)
        self._firing.finish(channels)
        outran = np.flatnonzero(~covered & (taken > 0))
        if outran.size:  # these end with their last tick, which is one of the inner ones
            last = taken.take(outran)
            share = self.rng.beta(last, inner.take(outran) - last + 1)
            start = block.now.take(outran)
            stop[outran], inner[outran] = start + share * (stop.take(outran) - start), last - 1
            reaches_limit[outran] = False
        times = SprinkledTimes(block.now, stop, inner, ticks, draw_key(self.rng))
        stretch = Stretch(self.network, block.state, block.columns, times, channels)
        if self._exposure is not None:
            stretch.exposure = self._mean_rates(ticks - taken - reaches_limit, inner + 1) * (stop - block.now)
        self._tune(stretch.firings, allowed)
        return stretch

    def _run(
        self, block: Block, rate: Floats, allowed: Integers, ticks: int
    ) -> tuple[Integers, Integers, Mask]:
        """The channels (tick, lane), the ticks that each lane took, and whether its last total was covered."""
        channels = np.empty((ticks, rate.size), np.uint8)
        first_limit = int(allowed.min())
        numbers = np.arange(first_limit, ticks, dtype=np.uint8)[:, None]
        np.less(numbers, allowed, channels[first_limit:].view(bool))
        taken, is_covered = aligned((2, rate.size), np.uint8)
        taken[:], covered, one = 0, is_covered.view(bool), np.array(1, np.uint8)
        total, channel, flag = self._total, self._channel, self._flag
        if self._exposure is not None:
            self._exposure[:] = 0
        for tick in thresholds(self.rng, rate, self._threshold, ticks):
            for function, operands in self._choose:
                function(*operands)
            # A lane that sits out keeps its state, and so goes on sitting out.
            np.less_equal(total, rate, covered)
            fired = channels[tick]
            live = is_covered if tick < first_limit else np.bitwise_and(is_covered, fired, flag)
            np.add(taken, live, taken)
            np.bitwise_or(channel, np.subtract(live, one, flag), channel)  # 0 - 1 is past every channel
            if block.bursts:
                block.bursts.fire(tick, block.state, channel, block.now)
            for function, operands in self._firing.calls:
                function(*operands)
            np.minimum(channel, self._nothing, out=fired)
        return channels, taken, covered

    def _rates(self, totals: Floats, width: int) -> Floats:
        rate = np.multiply(totals, 1 + self._margin / _TRIAL, aligned((width,)))
        rate[self._turn :: 2] *= (1 + self._margin * _TRIAL) / (1 + self._margin / _TRIAL)
        return rate

    def _plan(self, block: Block, rate: Floats, ticks: int) -> tuple[Floats, Integers, Mask]:
        """When each lane's stretch would end, how many ticks come before that, and whether that is its limit."""
        duration = self.rng.standard_gamma(ticks, block.width) / np.abs(rate)
        stop, inner = block.now + duration, np.full(block.width, ticks - 1, np.uint8)
        reaches_limit = stop >= block.limit
        if (lanes := np.flatnonzero(reaches_limit)).size:
            stop[lanes] = block.limit if isinstance(block.limit, float) else block.limit.take(lanes)
            share = (stop.take(lanes) - block.now.take(lanes)) / duration.take(lanes)
            inner[lanes] = self.rng.binomial(ticks - 1, np.fmin(share, 1.0))
        if not rate.max() < np.inf:  # such a lane's clock stands still, and that is reported as a fault
            lanes = np.flatnonzero(~(rate < np.inf))
            stop[lanes], inner[lanes], reaches_limit[lanes] = block.now.take(lanes), 0, True
        return stop, inner, reaches_limit

    def _mean_rates(self, repeats: Integers, states: Integers) -> Floats:
        """Each channel's mean propensity over the states that a lane waited in.

        Every wait has the same mean given the stretch's duration, so this gives the expected exposure, which
        leaves the noise a martingale. The last state was added `repeats` times too often.
        """
        assert self._exposure is not None
        extra = repeats.astype(np.float64)
        for exposure, (calls, running) in zip(self._exposure, self._sums, strict=True):
            execute(calls)
            exposure -= running * extra
        return np.diff(self._exposure, axis=0, prepend=0.0) / states

    def _tune(self, firings: Integers, allowed: Integers) -> None:
        """Move the margin towards that of the half which fired more."""
        larger, smaller = (
            (int(firings[half::2].sum()), int(allowed[half::2].sum()) + 1)
            for half in (self._turn, 1 - self._turn)
        )
        gain = larger[0] / larger[1] - smaller[0] / smaller[1]
        self._margin = min(max(self._margin * 2 ** min(max(25 * gain, -1), 1), 0.002), 3.0)
        self._turn = 1 - self._turn
        self.efficiency = (larger[0] + smaller[0] + 2) / (larger[1] + smaller[1])
