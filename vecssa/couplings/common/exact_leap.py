"""An exact side and a leaping side (thesis Algorithms 5.3 and 5.4).

The exact side runs as it does alone. Timed by its own integrated propensity, each channel's firings are a
unit-rate Poisson process. The leap follows close behind and counts them, so only those in between are kept.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from vecssa.couplings.base import Side
from vecssa.kernels.arrays import EVERY, Floats, Integers, accumulate, pick, put
from vecssa.kernels.exact.stretch import Stretch
from vecssa.kernels.heartbeat import heartbeat
from vecssa.kernels.leap.poisson_leap import Leaper
from vecssa.kernels.observe.observers import Observer
from vecssa.kernels.observe.span import Span
from vecssa.kernels.random.poisson import poisson
from vecssa.kernels.run import RunStats
from vecssa.methods.base import PoissonLeap

MOST_ARRIVALS = 1 << 24  # held for one block
_FEW_ARRIVALS = 1 << 19  # room that is not worth saving


def run_exact_and_leap(exact: Side, leap: Side, rng: np.random.Generator) -> tuple[RunStats, RunStats]:
    assert isinstance(leap.method, PoissonLeap)
    network = exact.network
    with np.errstate(all="ignore"):
        leaper = leap.method.leaper(leap.network, leap.state, leap.observers, rng)
        follower = _Follower(leaper, rng)
        stats = exact.method.run(network, exact.state, [*exact.observers, follower], rng)
        follower.finish()
    following = stats.steps.sum() * (14 + network.rate_cost + network.counted + 1.5 * network.size)
    leaps = leaper.stats(4 * leaper.steps.sum(), leap.method.rule_cost(leap.network))
    return replace(stats, work=stats.work + following), leaps


class _Follower(Observer):
    """For each channel and path: the process is known up to `_known`, and the leap has read it up to `_read`.

    A ring holds the arrivals in between, numbered from `_first` to just under `_next`.
    """

    reads_times = True

    def __init__(self, leaper: Leaper, rng: np.random.Generator) -> None:
        self._leaper, self._rng = leaper, rng
        shape = leaper.rates.shape
        self._known, self._read = np.zeros(shape), np.zeros(shape)
        self._first, self._next = np.zeros(shape, np.intp), np.zeros(shape, np.intp)
        self._cells = np.arange(leaper.rates.size).reshape(shape)
        self._rings = np.zeros((leaper.rates.size + 1, 16))  # the last takes what is not to be kept
        self._over = np.zeros(leaper.width, bool)  # whether the exact path has ended
        self.values_per_tick = 2 * shape[0] + leaper.network.counted

    def longest_stretch(self) -> int:
        """Every ring must have room for a whole stretch, even when few lanes are left to take long ones."""
        return max(32, self._rings.shape[1] // 8, _FEW_ARRIVALS // len(self._rings))

    def observe(self, span: Span) -> None:
        if not isinstance(span, Stretch):
            return
        if self._cells.size:
            self._record(span)
        self._over[span.columns] = span.stop >= span.network.end
        # A landing costs as much for a few lanes as for many, so wait until many are ready.
        while self._leap(len(span.channels), least=self._leaper.width // 3):
            pass

    def finish(self) -> None:
        self._over[:] = True
        while self._leap(0, least=0):
            heartbeat(self._leaper.share_done)
        self._leaper.drop_finished()

    def _record(self, span: Stretch) -> None:
        size, ticks, width = len(self._cells), len(span.channels), span.columns.size
        columns = EVERY if width == self._over.size else span.columns
        following = self._leaper.start[columns] < span.network.end
        held = (pick(self._next, columns) - pick(self._first, columns)) * following
        while held.max() + ticks > self._rings.shape[1] and 2 * self._rings.size <= MOST_ARRIVALS:
            # Two copies of a ring hold entry n at n modulo the doubled length, as they must.
            self._rings = np.tile(self._rings, 2)
        depth = self._rings.shape[1]
        kept = (held + ticks <= depth) & following  # decided without a look at the stretch

        passed = span.evaluate(span.network.rate_program)
        passed[:, :-1] *= np.diff(span.times, axis=0)
        passed[:, 0] += pick(self._known, columns)
        accumulate(passed[:, :-1])
        labels = np.arange(size, dtype=span.channels.dtype)[:, None, None]
        ranks = (span.channels == labels).astype(np.uint8 if ticks < 256 else np.uint16)
        accumulate(ranks)

        channels = np.minimum(span.channels, size - 1).astype(np.intp)
        own = channels * width + np.arange(width)
        place = np.arange(ticks * width).reshape(ticks, width)
        numbers = (pick(self._next, columns) - 1).take(own) + ranks.take(channels * (ticks * width) + place)
        numbers &= depth - 1
        numbers += (np.where(kept, pick(self._cells, columns), self._cells.size) * depth).take(own)
        np.putmask(numbers, span.channels >= size, self._cells.size * depth)
        self._rings.reshape(-1)[numbers] = passed.take(channels * ((ticks + 1) * width) + place)
        put(self._next, columns, pick(self._next, columns) + ranks[:, -1] * kept)
        put(self._known, columns, np.where(kept, passed[:, -2], pick(self._known, columns)))

    def _leap(self, ticks: int, least: int) -> bool:
        """Land the leaps whose arrivals are known, and those that can wait no longer for want of room."""
        leaper = self._leaper
        target = leaper.rates * (leaper.stop - leaper.start) + self._read
        ready = (target <= self._known).all(axis=0) | self._over
        going = leaper.start < leaper.network.end
        crowded = np.zeros(leaper.width, bool)
        if 2 * self._rings.size > MOST_ARRIVALS:
            crowded = (self._next - self._first).max(axis=0, initial=0) + 2 * ticks > self._rings.shape[1]
            crowded &= ~self._over
        lanes = np.flatnonzero((ready | crowded) & going)
        if lanes.size <= min(least, int(going.sum()) // 3) and not (crowded & going).any():
            return False
        target, known, first = (pick(a, lanes) for a in (target, self._known, self._first))
        beyond = self._first_beyond(pick(self._cells, lanes), first, pick(self._next, lanes), target)
        put(self._first, lanes, beyond)
        put(self._read, lanes, np.minimum(target, known))
        leaper.land(beyond - first + poisson(self._rng, np.maximum(target - known, 0.0)), lanes)
        return True

    def _first_beyond(self, cells: Integers, low: Integers, high: Integers, target: Floats) -> Integers:
        """The number of the first arrival past `target`, by bisection."""
        depth, rings = self._rings.shape[1], self._rings.reshape(-1)
        starts = cells * depth
        for power in range(int((high - low).max(initial=0)).bit_length() - 1, -1, -1):
            trial = np.minimum(low + (1 << power), high)
            low = np.where(rings.take(starts + ((trial - 1) & (depth - 1))) <= target, trial, low)
        return low
