"""The direct method for reactions with a delay."""

from __future__ import annotations

import numpy as np

from vecssa.kernels import costs
from vecssa.kernels.arrays import Floats, Integers, count_true
from vecssa.kernels.exact.stepper import Block, Stepper
from vecssa.kernels.exact.stretch import Stretch
from vecssa.kernels.network.network import Network
from vecssa.kernels.network.program import Program
from vecssa.kernels.ring_buffer import RingBuffer


class DelayStepper(Stepper):
    """A tick is the next firing, or the arrival of a delayed product if that comes first.

    Arrival times queue by channel and path. The numbers sent and arrived are counted rows of the state, so cutting
    a stretch back rewinds the queues too.
    """

    def __init__(self, network: Network, rng: np.random.Generator) -> None:
        super().__init__(network, rng)
        kinetics, first = network.kinetics, len(network.species)
        self.tick_cost = costs.delay_tick(network)
        self._delayed = np.array(kinetics.delayed, np.intp)[:, None]
        self._sent, self._came = slice(first, network.counted, 2), slice(first + 1, network.counted, 2)
        self._delays = Program([kinetics.channels[j].delay for j in kinetics.delayed], network.row_of)
        self._queues: RingBuffer | None = None

    def _cells(self, columns: Integers) -> Integers:
        return columns * self._delayed.size + np.arange(self._delayed.size)[:, None]

    def renumbered(self, columns: Integers) -> None:
        if self._queues:
            self._queues.take(self._cells(columns).T.reshape(-1))

    def advance(self, block: Block, ticks: int) -> Stretch:
        network, state, lanes = self.network, block.state, np.arange(block.width)
        sent, came, cells = state[self._sent], state[self._came], self._cells(block.columns)
        queues = self._queues = self._queues or RingBuffer(self._delayed.size * block.paths, 32)
        # Nothing may be overwritten that a cut could make pending again.
        queues.make_room(int((sent - came).max(initial=0)) + ticks + 1)
        (arrivals,), delays = queues.values, self._delays(state, lanes.shape)
        times, channels = np.empty((ticks + 1, block.width)), np.empty((ticks, block.width), np.intp)
        times[0] = block.now
        for tick, (now, then, channel) in enumerate(zip(times, times[1:], channels, strict=False)):
            running = network.kinetics.cumulative_program(state, lanes.shape)
            total: Floats = np.where(running[-1] < np.inf, np.abs(running[-1]), np.nan)
            then[:] = now + self.rng.standard_exponential(block.width) / total
            channel[:] = count_true(running[:-1] <= self.rng.random(block.width) * total)
            due = np.where(came < sent, arrivals.take(queues.places(cells, came.astype(np.intp))), np.inf)
            if (running_row := network.running_row) is not None:
                due[:, state[running_row] == 0] = np.inf
            arriving = np.flatnonzero(due.min(axis=0, initial=np.inf) < then)
            channel[arriving] = network.stoichiometry.nothing
            if block.thinning:
                block.thinning.reject(tick, state, channel, then)
            if arriving.size:
                then[arriving], channel[arriving] = (
                    due[:, arriving].min(0),
                    network.size + due[:, arriving].argmin(0),
                )
            leaving = np.nonzero(channel == self._delayed)
            places = queues.places(cells[leaving], sent[leaving].astype(np.intp))
            arrivals[places] = then[leaving[1]] + delays[leaving]
            network.stoichiometry.add(state, lanes, channel)
        return Stretch(network, state, block.columns, times, channels)
