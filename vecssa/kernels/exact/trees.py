"""Shallow, wide trees, one for each owner: to choose among many leaves, and to find the least."""

from __future__ import annotations

import math

import numpy as np

from vecssa.kernels.arrays import Floats, Integers, count_true
from vecssa.kernels.costs import tree_depth


class SumTree:
    """Each node holds the sum of its children. Setting a leaf adds the difference upward, so call `resum` often."""

    def __init__(self, values: Floats) -> None:
        """`values` is over (leaf, owner)."""
        self._leaves, owners = values.shape
        depth = tree_depth(self._leaves)
        self._branch = math.ceil(self._leaves ** (1 / depth) - 1e-9)
        self._span = self._branch**depth
        self._levels = [np.zeros((owners * self._branch**level, self._branch)) for level in range(depth)]
        self._flat = [level.reshape(-1) for level in self._levels]
        # One product gives the running sums and turns them lane-last, far faster than cumsum does.
        self._running = np.tri(self._branch + 1, self._branch, -1)
        self.assign(slice(None), values)

    def assign(self, owners: Integers | slice, values: Floats) -> None:
        self._flat[-1].reshape(-1, self._span)[owners, : self._leaves] = values.T
        self.resum()

    def resum(self) -> None:
        for level in range(len(self._levels) - 1, 0, -1):
            np.matmul(self._levels[level], self._running[-1], self._flat[level - 1])

    def totals(self) -> Floats:
        return self._levels[0] @ self._running[-1]

    def choose(self, owners: Integers, fractions: Floats) -> tuple[Integers, Floats, Floats]:
        """The leaf that lies a fraction of the way through each total, how far into it that is, and the total.

        Rounding can lead to an empty leaf. What is left then exceeds it, and nothing should fire.
        """
        node, lanes = owners, np.arange(owners.size)
        for depth, level in enumerate(self._levels):
            running = self._running @ level.take(node, axis=0, mode="clip").T
            if not depth:
                total = np.absolute(running[-1])
                left = fractions * total
            child = count_true(running[1:-1] <= left).astype(np.intp)
            node = node * self._branch + child
            child *= owners.size
            child += lanes
            left -= running.take(child, mode="clip")
        return np.minimum(node - owners * self._span, self._leaves - 1), left, total

    def value(self, owners: Integers, leaves: Integers) -> Floats:
        return self._flat[-1].take(owners * self._span + leaves)

    def set(
        self, owners: Integers, leaves: Integers, values: Floats, twice: np.ndarray | None = None
    ) -> None:
        """`leaves` and `values` are over (entry, ...). Where `twice`, the second entry repeats the first."""
        places = owners * self._span + leaves
        change = values - self._flat[-1].take(places, mode="clip")
        if twice is not None:
            change[1] *= ~twice
        places, change = places.reshape(-1), change.reshape(-1)
        self._flat[-1][places] = values.reshape(-1)
        for level in self._flat[-2::-1]:
            places //= self._branch
            np.add.at(level, places, change)


class MinTree:
    """Each node holds the least of its eight children. The top row is short, and lies lane-last."""

    def __init__(self, keys: Integers) -> None:
        """`keys` is over (leaf, lane)."""
        self._lanes = np.arange(keys.shape[1])
        self._levels = []
        while len(keys) > 24:
            keys = np.pad(keys, ((0, -len(keys) % 8), (0, 0)), constant_values=np.iinfo(np.int64).max)
            self._levels.append((np.ascontiguousarray(keys.T).reshape(-1, 8), self._lanes * len(keys)))
            keys = keys.reshape(-1, 8, keys.shape[1]).min(axis=1)
        self._top = np.array(keys, order="C")

    def least(self) -> Integers:
        return np.minimum.reduce(self._top, 0)

    def set(self, leaves: Integers, keys: Integers) -> None:
        """Both are over (entry, lane)."""
        keys = keys.reshape(-1)
        for level, starts in self._levels:
            places = (leaves + starts).reshape(-1)
            level.reshape(-1)[places] = keys
            keys = level.take(places >> 3, axis=0, mode="clip").reshape(-1)
            for _ in range(3):
                keys = np.minimum(keys[::2], keys[1::2])
            leaves = leaves >> 3
        self._top.reshape(-1)[(leaves * self._lanes.size + self._lanes).reshape(-1)] = keys
