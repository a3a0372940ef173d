"""An exact side and a leaping side (thesis Algorithms 5.3 and 5.4).

Timed by its own integrated propensity, each channel's firings are a
unit-rate Poisson process. The leap follows close behind and counts them, so only those in between are kept.
"""

from __future__ import annotations

import numpy as np

from vecssa.couplings.base import Side
from vecssa.couplings.following import Follower
from vecssa.kernels.arrays import EVERY, Floats, Integers, accumulate, pick, put
from vecssa.kernels.exact.stretch import Stretch
from vecssa.kernels.heartbeat import heartbeat
from vecssa.kernels.random.poisson import poisson
from vecssa.kernels.ring_buffer import RingBuffer

MOST_ARRIVALS = 1 << 24  # held for one block
_FEW_ARRIVALS = 1 << 19  # room that is not worth saving


class CommonFollower(Follower):
    """For each channel and path: the process is known up to `_known`, and the leap has read it up to `_read`.

    A ring holds the arrivals in between, numbered from `_first` to just under `_next`.
    """

    coupling, extra_draws = "common", 3.0

    def __init__(self, leap: Side, exact: Side, rng: np.random.Generator) -> None:
        super().__init__(leap, exact, rng)
        shape = self.leap.rates.shape
        self._known, self._read = np.zeros(shape), np.zeros(shape)
        self._first, self._next = np.zeros(shape, np.intp), np.zeros(shape, np.intp)
        self._cells = np.arange(self._known.size).reshape(shape)
        self._rings = RingBuffer(
            self._cells.size + 1, 16, most=MOST_ARRIVALS
        )  # the last takes what is not kept
        self._over = np.zeros(self.leap.width, bool)  # whether the exact path has ended

    def longest_stretch(self) -> int:
        """Every ring must have room for a whole stretch, even when few lanes are left to take long ones."""
        return max(32, self._rings.depth // 8, _FEW_ARRIVALS // self._rings.cells)

    def follow(self, stretch: Stretch) -> None:
        self._record(stretch)
        self._over[stretch.columns] = stretch.stop >= stretch.network.end
        # A landing costs as much for a few lanes as for many, so wait until many are ready.
        while self._land(len(stretch.channels), least=self.leap.width // 3):
            pass

    def catch_up(self) -> None:
        self._over[:] = True
        while self._land(0, least=0):
            heartbeat(self.leap.share_done)

    def _record(self, span: Stretch) -> None:
        size, ticks, width = len(self._cells), len(span.channels), span.columns.size
        columns = EVERY if width == self._over.size else span.columns
        following = self.leap.now[columns] < span.network.end
        held = (pick(self._next, columns) - pick(self._first, columns)) * following
        self._rings.make_room(held.max() + ticks)
        depth = self._rings.depth
        kept = (held + ticks <= depth) & following  # decided without a look at the stretch

        passed = span.evaluate(span.network.candidates.rate_program)
        passed[:, :-1] *= span.waits
        passed[:, 0] += pick(self._known, columns)
        accumulate(passed[:, :-1])
        labels = np.arange(size, dtype=span.channels.dtype)[:, None, None]
        ranks = (span.candidates == labels).astype(np.uint8 if ticks < 256 else np.uint16)
        accumulate(ranks)

        channels = np.minimum(span.candidates, size - 1).astype(np.intp)
        own = channels * width + np.arange(width)
        place = np.arange(ticks * width).reshape(ticks, width)
        numbers = (pick(self._next, columns) - 1).take(own) + ranks.take(channels * (ticks * width) + place)
        numbers &= depth - 1
        numbers += (np.where(kept, pick(self._cells, columns), self._cells.size) * depth).take(own)
        np.putmask(numbers, span.candidates >= size, self._cells.size * depth)
        self._rings.values[0][numbers] = passed.take(channels * ((ticks + 1) * width) + place)
        put(self._next, columns, pick(self._next, columns) + ranks[:, -1] * kept)
        put(self._known, columns, np.where(kept, passed[:, -2], pick(self._known, columns)))

    def _land(self, ticks: int, least: int) -> bool:
        """Land the leaps whose arrivals are known, and those that can wait no longer for want of room."""
        leap = self.leap
        target = np.nan_to_num(leap.rates * (leap.stop - leap.now), copy=False) + self._read
        ready = (target <= self._known).all(axis=0) | self._over
        going = ~leap.done()
        crowded = np.zeros(leap.width, bool)
        if not self._rings.can_grow:
            crowded = (self._next - self._first).max(axis=0, initial=0) + 2 * ticks > self._rings.depth
            crowded &= ~self._over
        lanes = np.flatnonzero((ready | crowded) & going)
        if lanes.size <= min(least, int(going.sum()) // 3) and not (crowded & going).any():
            return False
        target, known, first = (pick(a, lanes) for a in (target, self._known, self._first))
        beyond = self._first_beyond(pick(self._cells, lanes), first, pick(self._next, lanes), target)
        put(self._first, lanes, beyond)
        put(self._read, lanes, np.minimum(target, known))
        leap.land(beyond - first + poisson(self.rng, np.maximum(target - known, 0.0)), lanes)
        return True

    def _first_beyond(self, cells: Integers, low: Integers, high: Integers, target: Floats) -> Integers:
        """The number of the first arrival past `target`, by bisection."""
        depth, rings = self._rings.depth, self._rings.values[0]
        starts = cells * depth
        for power in range(int((high - low).max(initial=0)).bit_length() - 1, -1, -1):
            trial = np.minimum(low + (1 << power), high)
            low = np.where(rings.take(starts + ((trial - 1) & (depth - 1))) <= target, trial, low)
        return low
