"""What each channel does to the counts, stored sparsely so that it suits networks of any size."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import cached_property

import numpy as np

from vecssa.kernels.arrays import Floats, Integers, Matrix, compact


class Stoichiometry:
    """Channel c adds `amounts[w, c]` to row `targets[w, c]`, for each w.

    Unused places hold an amount of 0. One more column, number `nothing`, stands for no firing at all.
    """

    def __init__(self, rows: int, targets: Integers, amounts: Floats) -> None:
        self.rows = rows
        self.nothing = targets.shape[1]
        self.targets = np.pad(targets.astype(np.intp), ((0, 0), (0, 1)))
        self.amounts = np.pad(amounts.astype(np.float64), ((0, 0), (0, 1)))
        self.largest = float(np.abs(self.amounts).max(initial=0))

    @classmethod
    def of(cls, rows: int, changes: Sequence[Mapping[int, float]]) -> Stoichiometry:
        """From one mapping of rows to amounts for each channel."""
        changes = [{row: amount for row, amount in change.items() if amount} for change in changes]
        shape = max([1, *map(len, changes)]), len(changes)
        targets, amounts = np.zeros(shape, np.intp), np.zeros(shape)
        for channel, change in enumerate(changes):
            targets[: len(change), channel] = list(change)
            amounts[: len(change), channel] = list(change.values())
        return cls(rows, targets, amounts)

    def table(self, rows: Sequence[int] | Integers) -> Floats:
        """The change to each of `rows` by each channel, over (row, channel + 1)."""
        position = np.full(self.rows, len(rows))
        position[np.asarray(rows, np.intp)] = np.arange(len(rows))
        table = np.zeros((len(rows) + 1, self.nothing + 1))
        np.add.at(table, (position[self.targets], np.arange(self.nothing + 1)), self.amounts)
        return table[:-1]

    @cached_property
    def matrix(self) -> Matrix:
        """The (row, channel) matrix: an array if it is small, and otherwise a sparse one."""
        place, channel = np.nonzero(self.amounts)
        shape = self.rows, self.nothing
        return compact(self.amounts[place, channel], self.targets[place, channel], channel, shape)

    @cached_property
    def consumption(self) -> Matrix:
        """The negative part of `matrix`, as positive numbers."""
        return (abs(self.matrix) - self.matrix) / 2

    def add(self, state: Floats, lanes: Integers, channels: Integers, sign: float = 1.0) -> None:
        """Fire (or, with a sign of -1, undo) `channels` (..., lane) in those lanes of a contiguous `state`."""
        places = self.targets.take(channels, axis=1) * state.shape[1] + lanes
        amounts = self.amounts.take(channels, axis=1)
        np.add.at(state.reshape(-1), places.reshape(-1), (amounts if sign > 0 else -amounts).reshape(-1))

    def trimmed(self, counts: Floats, firings: Floats) -> tuple[Floats, Floats]:
        """The counts after as many of `firings` (channel, lane) as leave none negative, and those firings.

        The channels that overdraw a species are cut in proportion. Whole firings go, so every conservation
        law survives, and the rule looks at one path alone, so a multi-level sum still telescopes.
        """
        targets, consumes = self.targets[:, :-1], (self.amounts[:, :-1] < 0)[..., None]
        attempt = 0
        while (after := counts + self.matrix @ firings).min() < 0:
            attempt += 1
            taken = self.consumption @ firings
            # Cuts can chase each other round a cycle, so in the end count on no inflow.
            available = after + taken if attempt < 8 else counts
            share = np.where(after < 0, available / np.maximum(taken, 1.0), 1.0)
            cut = np.where(consumes, share[targets], 1.0).min(axis=0)
            firings = np.floor(firings * cut * (1 + 1e-15 if attempt < 8 else 1 - 1e-15 * (cut < 1)))
        return after, firings
