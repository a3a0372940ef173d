"""Pairs of R-leaps (thesis Algorithm 5.5).

Both sides count the arrivals of one unit-rate Poisson process, each at its own pace, and an arrival fires the
same channel in both as often as their propensities allow. That is part common process and part split
propensity, so both couplings run it.
"""

from __future__ import annotations

import copy
from dataclasses import replace

import numpy as np

from vecssa.couplings.base import Coupling, OwnLoop, Side
from vecssa.errors import ModelError
from vecssa.kernels.arrays import Floats, accumulate, count_true, pick
from vecssa.kernels.exact.stretch import Stretch
from vecssa.kernels.heartbeat import heartbeat
from vecssa.kernels.leap.r_leap import RLeaper, arrivals_by, share_out
from vecssa.kernels.network.network import Network
from vecssa.kernels.observe.observers import Observer
from vecssa.kernels.observe.span import Span
from vecssa.kernels.random.uniform import fill_uniform
from vecssa.kernels.run import RunStats
from vecssa.methods.base import Method
from vecssa.methods.direct import Direct
from vecssa.methods.r_leap import RLeap


class RLeapLoop(OwnLoop):
    def suits(self, coarse: Method, fine: Method, network: Network) -> bool:
        return any(isinstance(method, RLeap) and not method.exact for method in (coarse, fine))

    def check(self, coupling: Coupling, coarse: Method, fine: Method, network: Network) -> None:
        if not all(isinstance(method, RLeap) or method.exact for method in (coarse, fine)):
            raise ModelError(
                f"{coupling!r} cannot join {coarse!r} to {fine!r}. Pair an R-leap with another or with an exact "
                "method, or use Independent()."
            )

    def run(
        self, coupling: Coupling, coarse: Side, fine: Side, rng: np.random.Generator
    ) -> tuple[RunStats, RunStats]:
        with np.errstate(all="ignore"):
            if fine.method.exact:
                return _exact_and_leap(fine, coarse, rng)[::-1]
            if coarse.method.exact:
                return _exact_and_leap(coarse, fine, rng)
            return _leap_pair(coarse, fine, rng)


def _leaper(side: Side, rng: np.random.Generator) -> RLeaper:
    assert isinstance(side.method, RLeap)
    return RLeaper(side.network, side.state, side.observers, side.method.k, rng)


def _chances(rates: Floats) -> Floats:
    return rates / np.maximum(rates.sum(axis=0), 1e-300)


def _leap_pair(coarse: Side, fine: Side, rng: np.random.Generator) -> tuple[RunStats, RunStats]:
    """Both take the arrivals up to the next that completes a leap. A side that has ended waits for the other."""
    sides = first, second = _leaper(coarse, copy.deepcopy(rng)), _leaper(fine, rng)
    draws = 0
    while True:
        ended = ~(first.going | second.going)
        first.drop_finished(ended), second.drop_finished(ended)
        if not first.width:
            return first.r_stats(draws / 2), second.r_stats(draws)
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
            side.take(firings, events, length, share < 1)
        draws += first.width
        heartbeat(second.share_done)


def _exact_and_leap(exact: Side, leap: Side, rng: np.random.Generator) -> tuple[RunStats, RunStats]:
    network, leaper = exact.network, _leaper(leap, rng)
    follower = _Follower(leaper, rng)
    stats = Direct().run(network, exact.state, [*exact.observers, follower], rng)
    leaper.finish(rng)
    following = stats.steps.sum() * (12 + network.rate_cost + network.counted + 1.5 * network.size)
    return replace(stats, work=stats.work + following), leaper.r_stats(leaper.steps.sum())


class _Follower(Observer):
    """Takes the exact side's firings as the leap's arrivals, timed by the integrated total propensity."""

    reads_times = True

    def __init__(self, leaper: RLeaper, rng: np.random.Generator) -> None:
        self._leaper, self._rng = leaper, rng
        self._size = int(leaper.owed.max(initial=1))
        self.values_per_tick = 2 * leaper.network.size + leaper.network.counted

    def longest_stretch(self) -> int:
        """A stretch is gone over once for each leap that it meets, so it should meet few."""
        return max(16, 2 * self._size)

    def observe(self, span: Span) -> None:
        if not isinstance(span, Stretch):
            return
        leaper, columns = self._leaper, span.columns
        rates = span.evaluate(span.network.rate_program)[:, :-1]
        totals = rates.sum(axis=0)
        clock = np.nan_to_num(totals * np.diff(span.times, axis=0))
        accumulate(clock)
        fired = span.channels < span.network.size
        number = fired.astype(np.float64)
        accumulate(number)
        passed, counted = np.zeros(columns.size), np.zeros(columns.size)

        lanes = np.flatnonzero(leaper.going[columns])
        while lanes.size:
            own, before, start = columns[lanes], counted[lanes], passed[lanes]
            times, numbers = pick(clock, lanes), pick(number, lanes)
            limit, last = start + leaper.room()[own], before + leaper.owed[own]
            inside = pick(fired, lanes) & (numbers > before) & (numbers <= last) & (times < limit)
            events = count_true(inside).astype(np.float64)
            complete = before + events == last
            stopped = ~complete & (limit <= times[-1])
            reached = np.where(complete, (times * inside).max(axis=0), np.minimum(limit, times[-1]))

            firings = self._deal(span, rates, totals, lanes, inside, _chances(pick(leaper.rates, own)))
            pieces = [
                np.zeros((*a.shape[:-1], leaper.width), a.dtype) for a in (firings, events, start, stopped)
            ]
            for whole, part in zip(pieces, (firings, events, reached - start, stopped), strict=True):
                whole[..., own] = part
            leaper.take(*pieces)
            passed[lanes], counted[lanes] = reached, before + events
            lanes = lanes[(complete | stopped) & leaper.going[own]]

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
        luck = fill_uniform(self._rng, np.empty((1, cells.size)))[0]
        refused = np.flatnonzero(luck * exact[channels, cells] >= chances[channels, among] * total)
        if refused.size:
            excess = np.maximum(
                pick(chances, among[refused]) - pick(exact, cells[refused]) / total[refused], 0
            )
            accumulate(excess)
            other = count_true(excess <= self._rng.random(refused.size) * excess[-1])
            channels[refused] = np.where(other < len(rates), other, channels[refused])
        firings = np.bincount(channels * lanes.size + among, minlength=chances.size)
        return firings.reshape(chances.shape).astype(np.float64)
