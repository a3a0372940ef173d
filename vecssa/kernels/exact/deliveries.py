"""Products of delayed reactions that are on their way."""

from __future__ import annotations

import numpy as np

from vecssa.kernels.arrays import Floats, Integers
from vecssa.kernels.network.network import Network
from vecssa.kernels.network.program import Program


class Deliveries:
    """A ring of arrival times for each delayed channel and lane.

    The numbers sent and arrived are counted rows of the state, so cutting a stretch back rewinds the rings too.
    """

    def __init__(self, network: Network) -> None:
        self._network = network
        first = len(network.species)
        self._sent, self._came = slice(first, network.counted, 2), slice(first + 1, network.counted, 2)
        self._delays = Program([network.channels[j].delay for j in network.delayed], network.row_of)
        self._rings = np.empty((len(network.delayed), 0, 0))  # (channel, lane, place)

    def keep(self, lanes: Integers) -> None:
        self._rings = self._rings[:, lanes]

    def make_room(self, state: Floats, ticks: int) -> None:
        """Let `ticks` more be sent without overwriting any that a cut could make pending again."""
        needed = int((state[self._sent] - state[self._came]).max()) + ticks + 1
        places = self._rings.shape[2]
        if not places:
            self._rings = np.zeros((len(self._rings), state.shape[1], places := 32))
        while places < needed:
            # Two copies of a ring hold entry n at n modulo the doubled length, as they must.
            self._rings = np.concatenate([self._rings, self._rings], axis=2)
            places *= 2

    def next_due(self, state: Floats) -> tuple[Floats, Integers]:
        """Each lane's next arrival time, or infinity, and the channel that delivers it."""
        place = state[self._came].astype(np.intp) & (self._rings.shape[2] - 1)
        due = np.take_along_axis(self._rings, place[..., None], axis=2)[..., 0]
        due[state[self._came] >= state[self._sent]] = np.inf
        return due.min(axis=0), self._network.size + due.argmin(axis=0)

    def send(self, state: Floats, channel: Integers, now: Floats) -> None:
        """Note the arrival times for a tick that is about to fire `channel`."""
        delays = self._delays(state, now.shape)
        for ring, sent, delay, delayed in zip(
            self._rings, state[self._sent], delays, self._network.delayed, strict=True
        ):
            lanes = np.flatnonzero(channel == delayed)
            ring[lanes, sent[lanes].astype(np.intp) & (ring.shape[1] - 1)] = now[lanes] + delay[lanes]
