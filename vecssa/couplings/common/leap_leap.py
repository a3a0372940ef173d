"""Two leaping sides (thesis Algorithms 5.1 and 5.2).

The thesis stores one whole path. Here the sides advance together, and only the pieces of each process that lie
between them are kept.
"""

from __future__ import annotations

import numpy as np

from vecssa.couplings.base import Side
from vecssa.couplings.in_step import leaps_in_step, retire_together
from vecssa.kernels import costs
from vecssa.kernels.arrays import EVERY, Floats, Integers, pick, put
from vecssa.kernels.leap.run import ROUNDING
from vecssa.kernels.random.binomial import draw_binomial
from vecssa.kernels.random.poisson import poisson
from vecssa.kernels.ring_buffer import RingBuffer
from vecssa.kernels.run import RunStats

MOST_PIECES = 1 << 22  # held for one block


def run_pair(coarse: Side, fine: Side, rng: np.random.Generator) -> tuple[RunStats, RunStats]:
    """In each lane, the side whose leap ends first reads the processes first."""
    with leaps_in_step(coarse, fine, rng) as (first, second):
        unread = _Unread(fine.network.size, first.width, rng)
        for side in (first, second):
            side.step_cost += 2.5 * costs.POISSON_DRAW * fine.network.size
        while retire_together(first, second) is None or first.width:
            stops = [np.where(side.done(), np.inf, side.stop) for side in (second, first)]
            reached = np.minimum(*stops) * (1 + ROUNDING)
            for reader, side in enumerate((second, first)):
                due = np.flatnonzero((side.stop <= reached) & ~side.done())
                if due.size:
                    lanes = EVERY if due.size == side.width else due
                    lengths = pick(side.rates, lanes) * np.nan_to_num(
                        side.stop[lanes] - side.now[lanes], posinf=0.0
                    )
                    side.land(unread.read(bool(reader), side.columns[lanes], lengths), lanes)
    return first.stats, second.stats


class _Unread:
    """For each channel and path, a ring of the pieces that one side has drawn and the other not yet read.

    A piece is a length and a count. While a ring is full and cannot grow, new pieces are not passed on.
    """

    def __init__(self, channels: int, width: int, rng: np.random.Generator) -> None:
        self._rng, self._cells = rng, channels * width
        self._offsets = np.arange(channels)[:, None] * width
        self._rings = RingBuffer(self._cells, 4, fields=2, most=MOST_PIECES)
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
        found, (lengths, counts) = np.zeros(wanted.size), self._rings.values
        parts, places = [going[:0]], [going[:0]]
        while going.size:
            own = cells.take(going)
            place = self._rings.places(own, self._oldest.take(own))
            left = wanted.take(going) - lengths.take(place)
            in_part, whole = np.flatnonzero(left < 0), np.flatnonzero(left >= 0)
            parts.append(going.take(in_part))
            places.append(place.take(in_part))
            going, own, place, left = (pick(a, whole) for a in (going, own, place, left))
            found[going] += counts.take(place)
            wanted[going] = left
            self._oldest[own] += 1
            self._held[own] = held = self._held.take(own) - 1
            going = going[(held > 0) & (left > 0)]
        some, place = np.concatenate(parts), np.concatenate(places)
        length, count, used = lengths.take(place), counts.take(place), wanted.take(some)
        share = draw_binomial(self._rng, count, used / length)
        found[some] += share
        wanted[some] = 0
        lengths[place], counts[place] = length - used, count - share
        return found

    def _append(self, writer: bool, cells: Integers, lengths: Floats, counts: Floats) -> None:
        held = self._held.take(cells)
        self._rings.make_room(most := held.max(initial=0) + 1)
        if most > self._rings.depth:
            roomy = np.flatnonzero(held < self._rings.depth)
            cells, lengths, counts, held = (pick(a, roomy) for a in (cells, lengths, counts, held))
        put(
            self._rings.values,
            self._rings.places(cells, self._oldest.take(cells) + held),
            np.array([lengths, counts]),
        )
        self._held[cells], self._writer[cells] = held + 1, writer
