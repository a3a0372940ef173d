"""Two leaping sides (thesis Algorithms 5.1 and 5.2).

The thesis stores one whole path. Here the sides advance together, and only the pieces of each process that lie
between them are kept.
"""

from __future__ import annotations

import copy

import numpy as np

from vecssa.couplings.base import Side
from vecssa.kernels.arrays import EVERY, Floats, Integers, pick
from vecssa.kernels.heartbeat import heartbeat
from vecssa.kernels.leap.poisson_leap import ROUNDING
from vecssa.kernels.random.binomial import draw_binomial
from vecssa.kernels.random.poisson import poisson
from vecssa.kernels.run import RunStats
from vecssa.methods.base import PoissonLeap

MOST_PIECES = 1 << 22  # held for one block


def run_leap_pair(coarse: Side, fine: Side, rng: np.random.Generator) -> tuple[RunStats, RunStats]:
    """In each lane, the side whose leap ends first reads the processes first."""
    assert isinstance(coarse.method, PoissonLeap) and isinstance(fine.method, PoissonLeap)
    with np.errstate(all="ignore"):
        first = coarse.method.leaper(coarse.network, coarse.state, coarse.observers, copy.deepcopy(rng))
        second = fine.method.leaper(fine.network, fine.state, fine.observers, rng)
        unread = _Unread(fine.network.size, first.width, rng)
        while True:
            ended = np.minimum(first.start, second.start) >= fine.network.end
            first.drop_finished(ended), second.drop_finished(ended)
            if not first.width:
                break
            reached = np.minimum(first.stop, second.stop) * (1 + ROUNDING)
            for reader, side in enumerate((second, first)):
                due = np.flatnonzero((side.stop <= reached) & (side.start < fine.network.end))
                if due.size:
                    lanes = EVERY if due.size == side.width else due
                    lengths = pick(side.rates, lanes) * (side.stop[lanes] - side.start[lanes])
                    side.land(unread.read(bool(reader), side.columns[lanes], lengths), lanes)
            heartbeat(first.share_done)
    return (
        first.stats(4 * first.steps.sum(), coarse.method.rule_cost(coarse.network)),
        second.stats(3 * second.steps.sum(), fine.method.rule_cost(fine.network)),
    )


class _Unread:
    """For each channel and path, a ring of the pieces that one side has drawn and the other not yet read.

    A piece is a length and a count. While a ring is full and cannot grow, new pieces are not passed on.
    """

    def __init__(self, channels: int, width: int, rng: np.random.Generator) -> None:
        self._rng, self._cells = rng, channels * width
        self._offsets = np.arange(channels)[:, None] * width
        self._depth = 4
        self._lengths, self._counts = np.zeros((2, self._depth * self._cells))  # over (place, cell), flat
        self._oldest, self._held = np.zeros((2, self._cells), np.intp)
        self._writer = np.zeros(self._cells, bool)

    def read(self, reader: bool, columns: Integers, lengths: Floats) -> Floats:
        """The arrivals in the reader's next `lengths` (channel, lane) of the processes."""
        cells, wanted = (self._offsets + columns).reshape(-1), lengths.reshape(-1)
        behind = (self._writer.take(cells) != reader) & (self._held.take(cells) > 0)
        known = self._catch_up(cells, wanted, np.flatnonzero(behind & (wanted > 0)))
        fresh = poisson(self._rng, wanted.reshape(lengths.shape)).reshape(-1)
        ahead = np.flatnonzero(wanted > 0)
        self._append(reader, cells.take(ahead), wanted.take(ahead), fresh.take(ahead))
        return (known + fresh).reshape(lengths.shape)

    def _catch_up(self, cells: Integers, wanted: Floats, going: Integers) -> Floats:
        """Use up stored pieces, taking them off `wanted`. The last may be used in part (equation 5.4)."""
        found = np.zeros(wanted.size)
        parts, places = [going[:0]], [going[:0]]
        while going.size:
            own = cells.take(going)
            place = (self._oldest.take(own) & (self._depth - 1)) * self._cells + own
            left = wanted.take(going) - self._lengths.take(place)
            in_part, whole = np.flatnonzero(left < 0), np.flatnonzero(left >= 0)
            parts.append(going.take(in_part))
            places.append(place.take(in_part))
            going, own, place, left = (pick(a, whole) for a in (going, own, place, left))
            found[going] += self._counts.take(place)
            wanted[going] = left
            self._oldest[own] += 1
            self._held[own] = held = self._held.take(own) - 1
            going = going[(held > 0) & (left > 0)]
        some, place = np.concatenate(parts), np.concatenate(places)
        length, count, used = self._lengths.take(place), self._counts.take(place), wanted.take(some)
        share = draw_binomial(self._rng, count, used / length)
        found[some] += share
        wanted[some] = 0
        self._lengths[place], self._counts[place] = length - used, count - share
        return found

    def _append(self, writer: bool, cells: Integers, lengths: Floats, counts: Floats) -> None:
        held = self._held.take(cells)
        if held.max(initial=0) == self._depth:
            if 2 * self._lengths.size <= MOST_PIECES:
                # Two copies of a ring hold entry n at n modulo the doubled length, as they must.
                self._lengths, self._counts = np.tile(self._lengths, 2), np.tile(self._counts, 2)
                self._depth *= 2
            else:
                roomy = np.flatnonzero(held < self._depth)
                cells, lengths, counts, held = (pick(a, roomy) for a in (cells, lengths, counts, held))
        place = ((self._oldest.take(cells) + held) & (self._depth - 1)) * self._cells + cells
        self._lengths[place], self._counts[place] = lengths, counts
        self._held[cells], self._writer[cells] = held + 1, writer
