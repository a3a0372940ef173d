"""The direct method for reactions with a delay."""

from __future__ import annotations

import numpy as np

from vecssa.kernels import costs
from vecssa.kernels.arrays import Floats, Integers, aligned, count_true, execute
from vecssa.kernels.exact.burst_sizes import TickMarks
from vecssa.kernels.exact.firing import Firing
from vecssa.kernels.exact.pending import PendingArrivals
from vecssa.kernels.exact.stepper import Block, Stepper
from vecssa.kernels.exact.stretch import Stretch
from vecssa.kernels.network.bursts import MarkReader
from vecssa.kernels.network.network import Network
from vecssa.kernels.random.uniform import tick_randomness


class DelayStepper(Stepper):
    """A tick is the next firing, or the arrival of a delayed product if that comes first.

    A lane idles from its limit on, and from any state that raises the alarm. So no tick is ever cut back, and the
    pool of arrivals need not be rewound.
    """

    def __init__(self, network: Network, rng: np.random.Generator) -> None:
        super().__init__(network, rng)
        self.tick_cost = costs.delay_tick(network)
        self._readers = [MarkReader(self.network, mark) for mark in network.kinetics.delays]
        self._pending: PendingArrivals | None = None
        self._state: Floats | None = None

    def longest(self, width: int) -> int:
        return 32 if width > 256 else 64

    def renumbered(self, columns: Integers) -> None:
        if self._pending:
            self._pending.take(columns)

    def _bind(self, state: Floats) -> None:
        network, width, alarm = self.network, state.shape[1], self.network.alarm
        self._state, self._cumulative, self._raised = (
            state,
            aligned((max(network.size, 1), width)),
            np.zeros((1, width)),
        )
        self._propensities = network.kinetics.cumulative_program.bind(state, self._cumulative)
        self._alarm = [] if alarm is None else alarm.bind(state, self._raised)
        self._channel = aligned((width,), np.min_scalar_type(network.stoichiometry.nothing))
        self._firing = Firing(network, state, self._channel, aligned((width,)), alarm.rows if alarm else ())

    def advance(self, block: Block, ticks: int) -> Stretch:
        network, state, columns = self.network, block.state, block.columns
        if state is not self._state:
            self._bind(state)
        pending = self._pending = self._pending or PendingArrivals(block.paths)
        delays = [TickMarks(reader, state, block.now, ticks) for reader in self._readers]
        channel, nothing, total = self._channel, network.stoichiometry.nothing, self._cumulative[-1]
        times, channels = np.empty((ticks + 1, block.width)), np.empty((ticks, block.width), channel.dtype)
        times[0] = block.now
        limit = block.limit = np.maximum(block.limit, block.now)
        frozen = None if network.running_row is None else np.where(state[network.running_row], 0.0, np.inf)
        numbered = enumerate(network.kinetics.delays, network.size)
        gates = [(number, state[network.row_of[mark.gate]]) for number, mark in numbered if mark.gate]
        for tick, (log, choice) in enumerate(tick_randomness(self.rng, ticks, block.width)):
            now, then = times[tick], times[tick + 1]
            execute(self._propensities)
            channel[:] = count_true(self._cumulative[:-1] <= choice * total)
            # An infinite total gives an undefined time, which is reported.
            due = now + np.abs(log / (total + (total - total)))
            arrival = pending.first(columns) if frozen is None else pending.first(columns) + frozen
            stop = np.minimum(arrival, limit)
            np.maximum(np.minimum(due, stop), now, out=then)
            idle = ~(due < stop)
            np.putmask(channel, idle, nothing)
            if block.thinning:
                block.thinning.reject(tick, state, channel, then)
            for number, marks in enumerate(delays):
                lanes, _, values = marks.draw(tick, state, channel, then)
                if lanes.size:
                    pending.add(columns.take(lanes), then.take(lanes) + values, network.size + number)
            if (arriving := ((arrival <= due) & (arrival < limit)).nonzero()[0]).size:
                channel[arriving] = pending.remove_first(columns.take(arriving))
                for number, gate in gates:
                    np.putmask(channel, (channel == number) & (gate == 0), nothing)
            if block.bursts:
                block.bursts.fire(tick, state, channel, then)
            execute(self._firing.calls)
            channels[tick] = channel
            if self._alarm:
                execute(self._alarm)
                np.fmin(limit, then, out=limit, where=self._raised[0] != 0)
                # An arrival's time is rounded down, so one that is due at once might seem to come before that.
                frozen = np.where(self._raised[0], np.inf, 0.0 if frozen is None else frozen)
        self._firing.finish(channels)
        for marks in delays:
            marks.check(channels, lambda: times)
        return Stretch(network, state, columns, times, channels)
