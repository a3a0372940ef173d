"""Many queues in one array."""

from __future__ import annotations

import numpy as np

from vecssa.kernels.arrays import Integers


class RingBuffer:
    """A queue for each of `cells`, whose entries have some `fields`. Its user numbers each queue's entries.

    Entry n lies at n modulo `depth`, so it lasts until entry n + depth is written. `values[field]` is flat.
    """

    def __init__(self, cells: int, depth: int, fields: int = 1, most: float = np.inf) -> None:
        self.cells, self.depth, self._most = cells, depth, most
        self.values = np.zeros((fields, cells * depth))

    @property
    def can_grow(self) -> bool:
        return 2 * self.cells * self.depth <= self._most

    def make_room(self, entries: int) -> None:
        """Let each queue hold that many, or as near as the limit allows."""
        while self.depth < entries and self.can_grow:
            # Two copies of a ring hold entry n at n modulo the doubled depth, as they must.
            rings = self.values.reshape(len(self.values), self.cells, self.depth)
            self.values, self.depth = np.tile(rings, 2).reshape(len(rings), -1), 2 * self.depth

    def places(self, cells: Integers, numbers: Integers) -> Integers:
        """Where these entries lie in `values[field]`."""
        return cells * self.depth + (numbers & (self.depth - 1))

    def take(self, cells: Integers) -> None:
        """Keep these queues, in this order."""
        rings = self.values.reshape(len(self.values), self.cells, self.depth).take(cells, axis=1)
        self.values, self.cells = rings.reshape(len(rings), -1), cells.size
