"""Pairs of R-leaps (thesis Algorithm 5.5).

Both sides count the arrivals of one unit-rate Poisson process, each at its own pace, and an arrival fires the
same channel in both as often as their propensities allow. That is part common process and part split
propensity, so both couplings run it.
"""

from __future__ import annotations

import copy

import numpy as np

from vecssa.couplings.base import Side
from vecssa.couplings.following import Follower
from vecssa.couplings.in_step import retire_together
from vecssa.kernels.arrays import Floats, accumulate, count_true, pick
from vecssa.kernels.exact.stretch import Stretch
from vecssa.kernels.leap.r_leap import RLeapRun, arrivals_by, share_out
from vecssa.kernels.random.uniform import fill_uniform
from vecssa.kernels.run import RunStats


def _chances(rates: Floats) -> Floats:
    return rates / np.maximum(rates.sum(axis=0), 1e-300)


@np.errstate(all="ignore")
def run_pair(coarse: Side, fine: Side, rng: np.random.Generator) -> tuple[RunStats, RunStats]:
    """Both take the arrivals up to the next that completes a leap. A side that has ended waits for the other."""
    first, second = coarse.start(copy.deepcopy(rng)), fine.start(rng)
    assert isinstance(first, RLeapRun) and isinstance(second, RLeapRun)
    sides = first, second
    while retire_together(first, second) is None or first.width:
        arrivals = np.minimum(*(np.where(side.going, side.owed, np.inf) for side in sides))
        length = rng.standard_gamma(arrivals)
        shares = [side.room() / length for side in sides]
        low, high = np.minimum(*shares), np.maximum(*shares)
        most = arrivals_by(rng, arrivals, high)
        # Thinning again keeps the arrivals that the side with less room has time for.
        fewest = arrivals_by(rng, most + (high < 1), np.where(low < high, low / np.minimum(high, 1), 1.0))
        fewest = np.minimum(fewest, most)

        chances = [_chances(side.rates) for side in sides]
        common = np.minimum(*chances)
        dealt = share_out(rng, fewest, np.vstack([common, (chances[0] - common).sum(axis=0)]))
        for side, share, own in zip(sides, shares, chances, strict=True):
            events = np.where(share > low, most, fewest)
            firings = (
                dealt[:-1] + share_out(rng, dealt[-1], own - common) + share_out(rng, events - fewest, own)
            )
            side.add(firings, events, length, share < 1)
        first.work += first.width * 0.5 * second.step_cost
    return first.stats, second.stats


class RLeapFollower(Follower):
    """Takes the exact side's firings as the leap's arrivals, timed by the integrated total propensity."""

    coupling = "r-leap"
    leap: RLeapRun

    def longest_stretch(self) -> int:
        """A stretch is gone over once for each leap that it meets, so it should meet few."""
        return max(16, 2 * self.leap.size)

    def follow(self, span: Stretch) -> None:
        leap, columns = self.leap, span.columns
        rates = span.evaluate(span.network.rate_program)[:, :-1]
        totals = rates.sum(axis=0)
        clock = np.nan_to_num(totals * np.diff(span.times, axis=0))
        accumulate(clock)
        fired = span.channels < span.network.size
        number = fired.astype(np.float64)
        accumulate(number)
        passed, counted = np.zeros(columns.size), np.zeros(columns.size)

        lanes = np.flatnonzero(leap.going[columns])
        while lanes.size:
            own, before, start = columns[lanes], counted[lanes], passed[lanes]
            times, numbers = pick(clock, lanes), pick(number, lanes)
            limit, last = start + leap.room()[own], before + leap.owed[own]
            inside = pick(fired, lanes) & (numbers > before) & (numbers <= last) & (times < limit)
            events = count_true(inside).astype(np.float64)
            complete = before + events == last
            stopped = ~complete & (limit <= times[-1])
            reached = np.where(complete, (times * inside).max(axis=0), np.minimum(limit, times[-1]))

            firings = self._deal(span, rates, totals, lanes, inside, _chances(pick(leap.rates, own)))
            pieces = [
                np.zeros((*a.shape[:-1], leap.width), a.dtype) for a in (firings, events, start, stopped)
            ]
            for whole, part in zip(pieces, (firings, events, reached - start, stopped), strict=True):
                whole[..., own] = part
            leap.add(*pieces)
            passed[lanes], counted[lanes] = reached, before + events
            lanes = lanes[(complete | stopped) & leap.going[own]]

    def _deal(
        self,
        span: Stretch,
        rates: Floats,
        totals: Floats,
        lanes: np.ndarray,
        inside: np.ndarray,
        chances: Floats,
    ) -> Floats:
        """The leap fires the exact channel with probability min(1, its chance / the exact chance), else another."""
        ticks, among = np.divmod(np.flatnonzero(inside), lanes.size)
        cells = ticks * span.columns.size + lanes.take(among)
        channels = span.channels.take(cells).astype(np.intp)
        exact = rates.reshape(len(rates), totals.size)
        total = totals.take(cells)
        luck = fill_uniform(self.rng, np.empty((1, cells.size)))[0]
        refused = np.flatnonzero(luck * exact[channels, cells] >= chances[channels, among] * total)
        if refused.size:
            excess = np.maximum(
                pick(chances, among[refused]) - pick(exact, cells[refused]) / total[refused], 0
            )
            accumulate(excess)
            other = count_true(excess <= self.rng.random(refused.size) * excess[-1])
            channels[refused] = np.where(other < len(rates), other, channels[refused])
        firings = np.bincount(channels * lanes.size + among, minlength=chances.size)
        return firings.reshape(chances.shape).astype(np.float64)
