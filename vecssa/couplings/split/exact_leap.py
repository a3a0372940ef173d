"""An exact side and a leaping side (thesis Algorithm 3.2, arranged as in Algorithm 6.5).

The leap takes each exact firing with probability min(1, frozen / exact propensity), and adds firings of its own at
the rate by which its frozen propensity is the larger. Together these are a Poisson process at the frozen rate.
"""

from __future__ import annotations

import numpy as np

from vecssa.couplings.base import Side
from vecssa.couplings.following import Follower
from vecssa.kernels.arrays import EVERY, Floats, Lanes, Mask, accumulate, count_true, pick, put
from vecssa.kernels.exact.stretch import Stretch
from vecssa.kernels.random.poisson import poisson
from vecssa.kernels.random.uniform import fill_uniform

_CACHED = 1 << 17  # propensities of a stretch
_FREE = 1 << 13  # those that can be gone over again for little beside the overhead of a landing


class SplitFollower(Follower):
    coupling, extra_draws = "split", 1.5

    def __init__(self, leap: Side, exact: Side, rng: np.random.Generator) -> None:
        super().__init__(leap, exact, rng)
        self._taken = np.zeros(self.leap.rates.shape)  # exact firings taken into the current leap
        self._owed = np.zeros(self.leap.rates.shape)  # the integral of the frozen rate's excess
        self._ticks_per_leap, self._width = 16.0, self.leap.width
        self._landing_together = float(self._width)

    def longest_stretch(self) -> int:
        """A stretch is gone over once for each leap that it meets, so it should meet few, and fit the cache.

        But lanes that fall quiet at different ticks land few at a time, and in a longer one they land together.
        """
        size = len(self._taken)
        ticks = max(self._ticks_per_leap, _FREE / (size * self._landing_together))
        return max(8, min(int(ticks), _CACHED // (size * self._width)))

    def follow(self, stretch: Stretch) -> None:
        leap, times, size, self._width = self.leap, stretch.times, stretch.network.size, stretch.columns.size
        rates = stretch.candidate_rates()[:, :-1]
        fired = stretch.candidates == np.arange(size, dtype=stretch.channels.dtype)[:, None, None]
        chances = fill_uniform(self.rng, np.empty(stretch.channels.shape))
        lanes: Lanes = EVERY if self._width == leap.width else stretch.columns
        landings = passes = 0
        while True:
            frozen, start = pick(leap.rates, lanes)[:, None], leap.now[lanes]
            scratch = rates * chances
            taken = scratch < frozen
            taken &= fired
            if landings:
                taken &= times[1:] > start
            np.minimum(rates, frozen, out=scratch)
            if leap.exact is not None and pick(leap.exact, lanes).any():
                self._end_at_exact_firing(lanes, times, taken, frozen - scratch)
            stop = leap.stop[lanes]
            taken &= times[1:] <= stop
            within = np.clip(times, start, stop) if landings else np.minimum(times, stop)
            waits = within[1:] - within[:-1]
            covered = np.einsum(
                "jkn,kn->jn", scratch, waits if waits.max() < np.inf else np.nan_to_num(waits)
            )
            put(
                self._taken,
                lanes,
                pick(self._taken, lanes) + np.add.reduce(taken.view(np.uint8), 1, np.uint16),
            )
            put(
                self._owed, lanes, pick(self._owed, lanes) + frozen[:, 0] * (within[-1] - within[0]) - covered
            )
            over = np.flatnonzero((stop <= times[-1]) & (start < leap.network.end))
            if not over.size:
                break
            lanes = over if isinstance(lanes, slice) else lanes[over]
            owed = np.fmax(pick(self._owed, lanes), 0.0)
            if leap.exact is not None:
                owed *= ~pick(leap.exact, lanes)
            leap.land(pick(self._taken, lanes) + poisson(self.rng, owed), lanes)
            self._taken[:, lanes] = self._owed[:, lanes] = 0
            landings, passes = landings + over.size, passes + 1
            times, rates, fired, chances = (pick(a, over) for a in (times, rates, fired, chances))
        seen = stretch.channels.size / max(landings, 0.25 * self._width)
        self._ticks_per_leap += 0.2 * (seen - self._ticks_per_leap)
        if passes:
            self._landing_together += (landings / passes - self._landing_together) * passes / (passes + 4)

    def _end_at_exact_firing(self, lanes: Lanes, times: Floats, taken: Mask, excess: Floats) -> None:
        """Bring each leap's end forward to the first firing of a channel that it treats exactly, if one comes."""
        leap = self.leap
        assert leap.exact is not None
        exact, columns = pick(leap.exact, lanes)[:, None], leap.columns[lanes]
        first_taken = np.where((taken & exact).any(axis=0), times[1:], np.inf).min(axis=0)
        stop = np.minimum(leap.stop[lanes], first_taken)
        # A firing of the leap's own comes when the integral of its excess passes an exponential.
        within = np.clip(times, leap.now[lanes], stop)
        excess *= exact
        pace = excess.sum(axis=0)
        passed = np.nan_to_num(pace * np.diff(within, axis=0))
        accumulate(passed)
        level = self.rng.standard_exponential(stop.size)
        own = np.flatnonzero(passed[-1] > level)
        if own.size:
            tick = count_true(passed[:, own] <= level[own]).astype(np.intp)
            stop[own] = within[tick + 1, own] - (passed[tick, own] - level[own]) / pace[tick, own]
            running = excess[:, tick, own].cumsum(axis=0)
            self._taken[
                count_true(running[:-1] <= self.rng.random(own.size) * running[-1]), columns[own]
            ] += 1
        leap.stop[lanes] = stop
