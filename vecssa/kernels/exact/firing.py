"""The calls that fire one channel in every lane of a block, for steppers that work out every propensity."""

from __future__ import annotations

from collections.abc import Iterable
from functools import partial

import numpy as np

from vecssa.kernels.arrays import Floats, Instruction, Integers, aligned, count_true
from vecssa.kernels.network.network import Network

_MOST_ENTRIES = 60  # of the stoichiometry, past which scattering each lane's own change is quicker
_LOOKED_UP = 4000  # counts, up to which one lookup is quicker than several calls on bytes


class Firing:
    """`calls` fire `channel` (lane) in `state`. A number past the last channel's fires nothing.

    They may leave out counts that nothing reads, which `finish` brings up to date. They overwrite `spare`.
    """

    def __init__(
        self, network: Network, state: Floats, channel: Integers, spare: Floats, read: Iterable[int] = ()
    ) -> None:
        """`read` are the rows that its user reads, beside those of propensities and bursts."""
        table, width = network.stoichiometry, state.shape[1]
        self._state = state
        self._late: list[tuple[int, Floats]] = []
        self._late_rows: list[int] = []
        self.calls: list[Instruction]
        if not network.size:
            self.calls = []
        elif table.rows * width <= _LOOKED_UP:
            counts, change = state[: table.rows], np.empty((table.rows, width))
            lookup = table.table(range(table.rows)).take
            self.calls = [(lookup, (channel, 1, change, "clip")), (np.add, (counts, change, counts))]
        elif table.largest > 127 or np.count_nonzero(table.amounts) > _MOST_ENTRIES:
            nothing = np.array(table.nothing, channel.dtype)
            self.calls = [
                (partial(np.minimum, out=(known := np.empty_like(channel))), (channel, nothing)),
                (table.add, (state, np.arange(width), known)),
            ]
        else:
            self.calls = self._in_bytes(network, channel, spare, {*read, *network.kinetics.rows_read})

    def _in_bytes(
        self, network: Network, channel: Integers, spare: Floats, read: set[int]
    ) -> list[Instruction]:
        """Bytes are several times as quick to add as floats, so each change is put together in bytes."""
        table = network.stoichiometry.table(range(network.counted))[:, :-1]
        self._late_rows = [row for row in range(network.counted) if row not in read and table[row].any()]
        self._late = [
            (j, column[:, None]) for j, column in enumerate(table[self._late_rows].T) if column.any()
        ]
        fired = aligned((table.shape[1], channel.size), np.int8)
        change, scaled = aligned((2, channel.size), np.int8)
        numbers = np.arange(table.shape[1], dtype=channel.dtype)[:, None]
        calls: list[Instruction] = [(np.equal, (channel, numbers, fired.view(bool)))]
        for row, amounts in enumerate(table):
            if row not in read or not amounts.any():
                continue
            terms, total = sorted(np.flatnonzero(amounts), key=lambda j: amounts[j] != 1), None
            for index in terms:
                amount, term = int(amounts[index]), fired[index]
                if amount != 1 and (total is None or amount != -1):
                    out = change if total is None else scaled
                    calls.append((np.multiply, (term, np.array(amount, np.int8), out)))
                    amount, term = 1, out
                if total is not None:
                    calls.append((np.add if amount == 1 else np.subtract, (total, term, change)))
                total = term if total is None else change
            counts = self._state[row]
            calls += [(spare.__setitem__, (..., total)), (np.add, (counts, spare, counts))]
        return calls

    def finish(self, channels: Integers) -> None:
        """The calls have fired `channels` (tick, lane)."""
        if self._late:
            self._state[self._late_rows] += sum(
                amounts * count_true(channels == j) for j, amounts in self._late
            )
