"""The products of delayed reactions that are on their way."""

from __future__ import annotations

import numpy as np

from vecssa.errors import SimulationError
from vecssa.kernels.arrays import Floats, Integers

MOST_PENDING = 1 << 28  # places in one block
_NEVER = np.float64(np.inf).view(np.int64)


class PendingArrivals:
    """For each path, a pool of arrivals in any order, under a tree in which a node holds the least of its children.

    The last bits of a time are given over to its place in the pool, so that the least time says whose it is.
    """

    def __init__(self, paths: int) -> None:
        self._held = np.zeros(paths, np.intp)
        self._build(
            np.full((paths, 8), _NEVER), np.zeros((paths, 8), np.int32), np.tile(np.arange(8), (paths, 1))
        )

    def _build(self, keys: Integers, channels: Integers, free: Integers) -> None:
        """All are over (path, place). A path's free places are listed after as many entries as it holds."""
        self._room = room = keys.shape[1]
        self._channels, self._free = channels.reshape(-1), free.astype(np.int32).reshape(-1)
        self._levels, self._shifts = [(keys & -room | np.arange(room)).reshape(-1)], []
        while room > 1:
            self._shifts.append(shift := min(3, room.bit_length() - 1))
            self._levels.append(self._levels[-1].reshape(-1, 1 << shift).min(axis=1))
            room >>= shift

    def _tables(self) -> list[Integers]:
        return [each.reshape(-1, self._room) for each in (self._levels[0], self._channels, self._free)]

    def take(self, columns: Integers) -> None:
        self._held = self._held[columns]
        self._build(*(table[columns] for table in self._tables()))

    def first(self, columns: Integers) -> Floats:
        """The time of each path's next arrival, or infinity."""
        return (self._levels[-1].take(columns) & -self._room).view(np.float64)

    def add(self, columns: Integers, times: Floats, channel: int) -> None:
        held = self._held.take(columns)
        if held.max() == self._room:
            self._grow()
        self._held[columns] = held + 1
        starts = columns * self._room
        places = self._free.take(starts + held)
        keys, places = times.view(np.int64) & -self._room | places, starts + places
        self._channels[places], self._levels[0][places] = channel, keys
        for level, shift in zip(self._levels[1:], self._shifts, strict=True):
            places >>= shift
            level[places] = np.minimum(level.take(places), keys)

    def remove_first(self, columns: Integers) -> Integers:
        """Take out each path's next arrival. Gives its channel."""
        starts, own = columns * self._room, self._levels[-1].take(columns) & (self._room - 1)
        self._held[columns] = held = self._held.take(columns) - 1
        self._free[starts + held] = own
        channels = self._channels.take(places := starts + own)
        self._levels[0][places] = _NEVER
        for below, level, shift in zip(self._levels, self._levels[1:], self._shifts, strict=False):
            places >>= shift
            keys = below.reshape(-1, 1 << shift).take(places, axis=0).reshape(-1)
            for _ in range(shift):
                keys = np.minimum(keys[::2], keys[1::2])
            level[places] = keys
        return channels

    def _grow(self) -> None:
        if 2 * self._free.size > MOST_PENDING:
            raise SimulationError(
                f"A path has {self._room:,} delayed products on their way, and with {self._held.size:,} paths at once "
                "more would not fit in memory. Ask for fewer paths, or write the delay as a chain of species."
            )
        keys, channels, free = self._tables()
        more = np.broadcast_to(np.arange(self._room, 2 * self._room), free.shape)
        self._build(
            np.hstack([keys, np.full_like(keys, _NEVER)]), np.hstack([channels] * 2), np.hstack([free, more])
        )
