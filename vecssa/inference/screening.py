"""Screening: leap first, and follow with an exact path mostly where the leap came close to the data.

The exact path is coupled to the leap by split propensities, and has the exact law whatever the leap is. It is
run with a probability that falls with the leap's distance but never to zero, and is weighted by the inverse. So
the posterior is unchanged, and no weight is negative.
"""

from __future__ import annotations

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from vecssa.inference.distances import Distance
from vecssa.kernels import costs
from vecssa.kernels.arrays import Floats, Integers, accumulate, count_true, pick
from vecssa.kernels.exact.stepper import Block, Stepper
from vecssa.kernels.exact.stretch import Stretch
from vecssa.kernels.heartbeat import heartbeat
from vecssa.kernels.network.network import Network
from vecssa.kernels.random.poisson import poisson
from vecssa.kernels.random.uniform import fill_uniform

LEAST_CHANCE = 0.01
MOST_RECORDED = 1024  # leaps times channels, for each path


def can_screen(network: Network, distance: Distance) -> bool:
    plain = not (network.has_stops or network.kinetics.delayed or network.time_dependent or distance.function)
    return (
        plain
        and not network.kinetics.bursts
        and network.end > 0
        and 0 < network.size * max(8, distance.times.size) <= MOST_RECORDED
    )


@dataclass(frozen=True)
class Screen:
    """Leaps end at `stops`, and no rate in them is above `fastest`.

    The chance of an exact path falls by a factor e for each `softness` by which its leap misses the tolerance.
    """

    stops: Floats
    fastest: float
    softness: float = np.inf

    @classmethod
    def through(cls, times: Floats, leaps: int, fastest: float) -> Screen:
        """About that many leaps, with one ending at each of `times`."""
        pieces = [
            np.linspace(start, stop, max(1, round((stop - start) / times[-1] * leaps)) + 1)[1:]
            for start, stop in pairwise(np.union1d([0.0], times))
        ]
        return cls(np.concatenate(pieces), fastest)

    def chances(self, leap_distances: Floats, tolerance: float) -> Floats:
        misses = np.clip(leap_distances - tolerance, 0, 1e300)
        return np.maximum(np.exp(-misses / self.softness), LEAST_CHANCE)

    def leap(
        self, network: Network, distance: Distance, state: Floats, rng: np.random.Generator
    ) -> tuple[Floats, Floats]:
        """Each lane's distance, and a record of its rates and firings over (2, leap, channel, lane).

        Rates are taken half a step ahead, which follows an exact path far better than those at the start.
        """
        width, counted, matrix = state.shape[1], network.counted, network.stoichiometry.matrix
        record = np.empty((2, self.stops.size, network.size, width))
        state, ahead, total = state.copy(), state.copy(), np.zeros(width)
        slots = {time: slot for slot, time in enumerate(distance.times.tolist())}

        def rates_at(state: Floats) -> Floats:
            return np.minimum(np.fmax(network.rate_program(state, (width,)), 0), self.fastest)

        def read(time: float) -> None:
            if time in slots:
                distance.gather(
                    total, distance.terms(state[distance.rows], np.full(width, slots[time])), total
                )

        with np.errstate(all="ignore"):
            read(0.0)
            for index, (start, stop) in enumerate(pairwise([0.0, *self.stops.tolist()])):
                np.maximum(
                    state[:counted] + matrix @ rates_at(state) * ((stop - start) / 2), 0, out=ahead[:counted]
                )
                record[0, index] = rates_at(ahead)
                record[1, index] = poisson(rng, record[0, index] * (stop - start))
                np.maximum(state[:counted] + matrix @ record[1, index], 0, out=state[:counted])
                read(stop)
                heartbeat(lambda: 0.0)
        return distance.of_total(total), record


class FollowingStepper(Stepper):
    """Exact ticks, given the leaps that were recorded.

    A leap's firings are a Poisson process at its frozen rate, so they fall uniformly within it. The exact path
    takes each with probability min(1, propensity / frozen rate), and fires by itself at any excess.
    """

    def __init__(self, network: Network, rng: np.random.Generator, stops: Floats, record: Floats) -> None:
        super().__init__(network, rng)
        self.tick_cost = costs.screened_tick(network)
        self._stops, self._record = stops, record
        self._leap = np.zeros(record.shape[3], np.intp)
        self._frozen, self._left = record[:, 0].copy()

    def longest(self, width: int) -> int:
        return 16  # a lane that reaches the end of its leap idles until the next stretch

    def keep(self, lanes: Integers) -> None:
        self._leap, self._frozen, self._left = (
            pick(a, lanes) for a in (self._leap, self._frozen, self._left)
        )

    def _begin_leaps(self, block: Block) -> None:
        over = (block.now >= self._stops.take(self._leap)) & (self._leap < self._stops.size - 1)
        lanes = np.flatnonzero(over & ~self._left.any(axis=0))
        self._leap[lanes] += 1
        for current, record in zip((self._frozen, self._left), self._record, strict=True):
            current[:, lanes] = record[self._leap[lanes], :, block.columns[lanes]].T

    def advance(self, block: Block, ticks: int) -> Stretch:
        self._begin_leaps(block)
        network, frozen, left = self.network, self._frozen, self._left
        stop, counts = self._stops.take(self._leap), block.state[: network.counted]
        times = np.empty((ticks + 1, block.width))
        times[0] = block.now
        channels = np.empty((ticks, block.width), np.uint8)
        numbers = np.arange(network.size, dtype=np.uint8)[:, None]
        random, waiting = np.empty((4, block.width)), left.sum(axis=0)
        for tick, now in enumerate(times[:-1]):
            own_clock, leap_clock, choice, take = fill_uniform(self.rng, random)
            np.log(random[:2], random[:2])
            rates = network.rate_program(block.state, now.shape)
            shares = np.maximum(rates - frozen, 0)
            own_wait = np.abs(own_clock / shares.sum(axis=0))
            # The first of the leap's firings still to come, or its end if there are none.
            leap_wait = np.expm1(leap_clock / waiting) * (now - stop)
            np.minimum(now + np.minimum(own_wait, leap_wait), stop, out=times[tick + 1])
            from_leap = ~(own_wait < leap_wait)
            np.copyto(shares, left, where=from_leap)
            accumulate(shares)
            channel = count_true(shares <= choice * shares[-1])
            chosen = channel == numbers
            left -= chosen & from_leap
            waiting -= from_leap & (waiting > 0)
            chosen &= take * frozen < rates  # always true of a channel in excess
            counts += network.stoichiometry.matrix @ chosen.astype(np.float64)
            channels[tick] = np.where(chosen.any(axis=0), channel, network.size)
        return Stretch(network, block.state, block.columns, times, channels)
