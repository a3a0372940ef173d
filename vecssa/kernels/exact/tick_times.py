"""When a stretch's ticks happened: noted as they came, or made up afterwards for the lanes that are asked."""

from __future__ import annotations

import numpy as np

from vecssa.kernels.arrays import EVERY, Floats, Integers, Lanes, Mask, accumulate, count_true, pick
from vecssa.kernels.random.uniform import keyed_log_uniform, scramble


class TickTimes:
    """Each lane's `start`, and then the time of each of its ticks. The last is its `stop`."""

    def __init__(self, times: Floats) -> None:
        self._times = times
        self.start, self.stop = times[0], times[-1]

    def of(self, lanes: Lanes) -> Floats:
        """The times over (tick + 1, lane)."""
        return pick(self._times, lanes)

    def ticks_by(self, lanes: Integers, times: Floats) -> Integers:
        """How many ticks have happened up to and including each time."""
        last, width = len(self._times) - 1, self.start.size
        if last <= 32 and lanes.size <= 2 * width:
            return count_true(pick(self._times[1:], lanes) <= times).astype(np.intp)
        flat, ticks = self._times.reshape(-1), np.zeros(lanes.size, np.intp)
        for power in range(last.bit_length() - 1, -1, -1):
            trial = np.minimum(ticks + (1 << power), last)
            ticks += (flat.take(trial * width + lanes) <= times) * (trial - ticks)
        return ticks

    def cut(self, lanes: Integers, dropped: Mask, stop: Floats | float) -> None:
        """End these lanes at `stop`, which becomes the time of their `dropped` (tick, lane) ticks."""
        self._times[1:, lanes] = np.where(dropped, stop, pick(self._times[1:], lanes))


class SprinkledTimes(TickTimes):
    """Ticks of a Poisson process: a lane's first `inner` lie uniformly between its start and stop.

    Their times are a function of `key` and the lane, so a path is the same whichever times are asked for.
    """

    def __init__(self, start: Floats, stop: Floats, inner: Integers, ticks: int, key: np.uint64) -> None:
        self.start, self.stop = start, stop
        self._inner, self._ticks, self._key = inner, ticks, key
        self._every: Floats | None = None

    def of(self, lanes: Lanes) -> Floats:
        if self._every is not None:
            return pick(self._every, lanes)
        numbers = np.arange(self.start.size)[lanes]
        start, stop = self.start[lanes], self.stop[lanes]
        # Sorted uniforms are running sums of exponentials, over the sum of one more.
        times = np.empty((self._ticks + 1, numbers.size))
        times[0] = 0
        keyed_log_uniform(scramble(self._key, numbers), times[1:])
        accumulate(times)
        times *= (stop - start) / times[self._inner[lanes] + 1, np.arange(numbers.size)]
        times += start
        np.minimum(times, stop, out=times)
        times[-1] = stop
        if lanes is EVERY:
            self._every = times
        return times

    def ticks_by(self, lanes: Integers, times: Floats) -> Integers:
        is_new = np.diff(lanes, prepend=-1) != 0
        if is_new.all():
            return count_true(self.of(lanes)[1:] <= times).astype(np.intp)
        return TickTimes(self.of(lanes[is_new])).ticks_by(np.cumsum(is_new) - 1, times)

    def cut(self, lanes: Integers, dropped: Mask, stop: Floats | float) -> None:
        TickTimes(self.of(EVERY)).cut(lanes, dropped, stop)
        self.stop[lanes] = stop
