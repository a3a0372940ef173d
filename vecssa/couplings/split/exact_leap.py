"""An exact side and a leaping side (thesis Algorithm 3.2, arranged as in Algorithm 6.5).

The exact side runs as it does alone, and the leap follows it as an observer. It takes each exact firing with
probability min(1, frozen / exact propensity), and adds firings of its own at the rate by which its frozen
propensity is the larger. Together these are a Poisson process at the frozen rate.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from vecssa.couplings.base import Side
from vecssa.kernels.arrays import EVERY, Lanes, pick, put
from vecssa.kernels.exact.stretch import Stretch
from vecssa.kernels.leap.poisson_leap import Leaper
from vecssa.kernels.observe.observers import Observer
from vecssa.kernels.observe.span import Span
from vecssa.kernels.random.poisson import poisson
from vecssa.kernels.random.uniform import fill_uniform
from vecssa.kernels.run import RunStats
from vecssa.methods.base import PoissonLeap

_CACHED = 1 << 17  # propensities of a stretch


def run_exact_and_leap(exact: Side, leap: Side, rng: np.random.Generator) -> tuple[RunStats, RunStats]:
    assert isinstance(leap.method, PoissonLeap)
    network = exact.network
    with np.errstate(all="ignore"):
        leaper = leap.method.leaper(leap.network, leap.state, leap.observers, rng)
    follower = _Follower(leaper, rng)
    stats = exact.method.run(network, exact.state, [*exact.observers, follower], rng)
    following = stats.steps.sum() * (5 + network.rate_cost + network.counted + 1.5 * network.size)
    leaps = leaper.stats(leaper.steps.sum(), 20 * network.size + leap.method.rule_cost(leap.network))
    return replace(stats, work=stats.work + following), leaps


class _Follower(Observer):
    reads_times = True

    def __init__(self, leaper: Leaper, rng: np.random.Generator) -> None:
        self._leaper, self._rng = leaper, rng
        self._taken = np.zeros(leaper.rates.shape)  # exact firings taken into the current leap
        self._owed = np.zeros(leaper.rates.shape)  # the integral of the frozen rate's excess
        self._ticks_per_leap = 16.0
        self.values_per_tick = 2 * leaper.network.size + leaper.network.counted

    def longest_stretch(self) -> int:
        """A stretch is gone over once for each leap that it meets, so it should meet few, and fit the cache."""
        return max(8, min(int(self._ticks_per_leap), _CACHED // max(1, self._taken.size)))

    def observe(self, span: Span) -> None:
        if isinstance(span, Stretch):
            self._follow(span)
        elif (alive := self._leaper.drop_finished()) is not None:
            self._taken, self._owed = pick(self._taken, alive), pick(self._owed, alive)

    def _follow(self, stretch: Stretch) -> None:
        leaper, times, size = self._leaper, stretch.times, stretch.network.size
        rates = stretch.evaluate(stretch.network.rate_program)[:, :-1]
        fired = stretch.channels == np.arange(size, dtype=stretch.channels.dtype)[:, None, None]
        chances = fill_uniform(self._rng, np.empty(stretch.channels.shape))
        lanes: Lanes = EVERY
        landings = 0
        while True:
            frozen, stop = pick(leaper.rates, lanes)[:, None], leaper.stop[lanes]
            inside = times[1:] <= stop
            within = np.minimum(times, stop)
            if lanes is not EVERY:
                inside &= times[1:] > leaper.start[lanes]
                np.maximum(within, leaper.start[lanes], out=within)
            scratch = rates * chances
            taken = scratch < frozen
            taken &= fired
            taken &= inside
            put(
                self._taken,
                lanes,
                pick(self._taken, lanes) + np.add.reduce(taken.view(np.uint8), 1, np.uint16),
            )
            np.minimum(rates, frozen, out=scratch)
            covered = np.einsum("jkn,kn->jn", scratch, within[1:] - within[:-1])
            put(
                self._owed, lanes, pick(self._owed, lanes) + frozen[:, 0] * (within[-1] - within[0]) - covered
            )

            over = np.flatnonzero((stop <= times[-1]) & (leaper.start[lanes] < leaper.network.end))
            if not over.size:
                break
            lanes = over if isinstance(lanes, slice) else lanes[over]
            extra = poisson(self._rng, np.maximum(pick(self._owed, lanes), 0.0))
            leaper.land(pick(self._taken, lanes) + extra, lanes)
            self._taken[:, lanes] = self._owed[:, lanes] = 0
            landings += over.size
            times, rates, fired, chances = (pick(a, over) for a in (times, rates, fired, chances))
        seen = stretch.channels.size / max(landings, 0.25 * stretch.columns.size)
        self._ticks_per_leap += 0.2 * (seen - self._ticks_per_leap)
