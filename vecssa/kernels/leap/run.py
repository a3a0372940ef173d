"""Leaping paths, each on its own clock. Single runs and both sides of a pair use the same class."""

from __future__ import annotations

from typing import Protocol

import numpy as np
from numpy.typing import NDArray

from vecssa.errors import LARGEST_COUNT
from vecssa.kernels import costs
from vecssa.kernels.arrays import EVERY, Floats, Integers, Lanes, Mask, accumulate, count_true, pick, put
from vecssa.kernels.leap.crossings import Crossings
from vecssa.kernels.leap.span import Leap
from vecssa.kernels.network.bursts import bursts_of
from vecssa.kernels.network.network import Network
from vecssa.kernels.random.poisson import poisson
from vecssa.kernels.random.uniform import draw_key, scramble
from vecssa.kernels.run import Run

ALONE = int(costs.SUMMED_DRAW / costs.KEYED_DRAW)  # bursts drawn one by one, with no other side to agree with
ROUNDING = 1e-13  # ends of leaps this close, relatively, are one instant


class StepRule(Protocol):
    def next_refresh(self, network: Network, state: Floats, rates: Floats, now: Floats) -> Floats:
        """When each lane next refreshes its propensities, if no event or end comes first."""

    def exact_channels(self, network: Network, state: Floats) -> Mask | None:
        """Over (channel, lane), those whose first firing ends the leap. None if there never are any."""

    def frozen(
        self, network: Network, state: Floats, rates: Floats, exact: Mask | None, now: Floats, stop: Floats
    ) -> tuple[Floats, Floats]:
        """The propensities of a leap that begins at these `rates`, and its end, which may come before `stop`."""

    def rule_cost(self, network: Network) -> float:
        """The counted work of these three, per lane."""


def first_firing(rng: np.random.Generator, rates: Floats, duration: Floats) -> tuple[Floats, Floats]:
    """The wait for the first firing at `rates` (channel, lane), at most `duration`, and a 1 for its channel."""
    running = rates.copy()
    accumulate(running)
    wait = rng.standard_exponential(duration.size) / np.abs(running[-1])
    channel = count_true(running[:-1] <= rng.random(duration.size) * running[-1])
    fired = (channel == np.arange(len(rates))[:, None]) & (wait < duration)
    return np.fmin(wait, duration), fired.astype(np.float64)


class LeapRun(Run):
    """Each lane is in a leap from `now` to `stop`, at the frozen propensities `rates`.

    Whoever drives it draws the leap's firings, in one piece or several, and then calls `land`. All else that
    makes the law (steps, trimming, events) is in here, so it is the same alone, as a fine side and as a coarse.
    A pause does not end a leap. Firings that would overdraw a count by then are `pending` until it goes on.
    """

    per_lane = (*Run.per_lane, "stop", "rates", "pending")
    singly = 4096  # bursts in a leap that are drawn one by one, so that the other side of a pair has the same

    def __init__(
        self,
        network: Network,
        state: Floats,
        rule: StepRule,
        rng: np.random.Generator,
        time: float | Floats = 0.0,
    ) -> None:
        super().__init__(network, state, rng, time)
        self._rule, self._key = rule, draw_key(rng)
        self._crossings = Crossings(network, self._key) if network.kinetics.watches_state else None
        self.step_cost = costs.leap(network) + rule.rule_cost(network)
        self.exact: Mask | None
        with np.errstate(all="ignore"):
            network.settle(self.state, self.now)
            self.rates, self.stop, self.exact = self._plan(self.state, self.now)
        self.pending, self._was_paused = np.zeros(self.rates.shape), False
        self.per_lane += () if self.exact is None else ("exact",)

    def _plan(self, state: Floats, now: Floats) -> tuple[Floats, Floats, Mask | None]:
        """The propensities, the end and the exact channels of the next leap."""
        network = self.network
        limit = network.next_stop(state)
        rates = network.rates(
            state, now + 1e-9 * np.minimum(limit - now, 1 + now) if network.time_dependent else now
        )
        exact = self._rule.exact_channels(network, state)
        stop = self._rule.next_refresh(network, state, rates if exact is None else rates * ~exact, now)
        cut_short = stop >= limit * (1 - ROUNDING)
        if not network.time_dependent:
            cut_short |= ~rates.any(axis=0)
        elif network.running_row is not None:
            cut_short |= state[network.running_row] == 0
        if np.count_nonzero(cut_short):
            stop = np.where(cut_short, limit, stop)
        rates, stop = self._rule.frozen(network, state, rates, exact, now, stop)
        if network.kinetics.unproven or not rates.max(initial=0) * network.end <= LARGEST_COUNT:
            self._check(state, rates, now, stop if exact is None or not network.endless else now)
        return rates, stop, exact

    def _check(self, state: Floats, rates: Floats, now: Floats, stop: Floats) -> None:
        going = np.flatnonzero(now < self.network.end)
        state, rates, now, stop = (pick(a, going) for a in (state, rates, now, stop))
        self.network.check_rates(rates, state, now)
        firings = rates.max(axis=0, initial=0) * (stop - now)
        if firings.max(initial=0) > LARGEST_COUNT:
            lane = firings.argmax()
            problem = "makes the model explode, or the step is unstable: a leap has over 2^53 firings"
            self.network.fail_by_growth(problem, state[:, lane], now[lane])

    def step(self) -> None:
        self.singly = ALONE
        duration = np.minimum(self.stop, self.until) - self.now
        if self.exact is None or not self.network.size:
            self.land(poisson(self.rng, self.rates * duration))
            return
        duration, last = first_firing(self.rng, self.rates * self.exact, duration)
        self.stop = np.where(last.any(axis=0), np.minimum(self.now + duration, self.until), self.stop)
        self.land(poisson(self.rng, self.rates * ~self.exact * duration) + last)

    def land(self, firings: Floats, lanes: Lanes = EVERY, spread: Floats | None = None) -> None:
        """End the leaps of these lanes with `firings` (channel, lane) and begin their next, or pause at `until`."""
        network = self.network
        columns, start, ends, before, frozen = (
            pick(a, lanes) for a in (self.columns, self.now, self.stop, self.state, self.rates)
        )
        paths = EVERY if columns.size == self.steps.size else columns
        paused = np.flatnonzero(ends > self.until) if self.until < network.end else columns[:0]
        now = np.minimum(ends, self.until) if paused.size else ends
        if self._was_paused:
            firings = firings + pick(self.pending, lanes)
            self.pending[:, lanes] = 0

        def keys(some: Integers) -> NDArray[np.uint64]:
            return scramble(scramble(self._key, columns[some]), self.steps[columns[some]])

        was_exact = None if self.exact is None else pick(self.exact, lanes)
        leap = Leap(
            network, columns, start, now, before, frozen, firings, keys, spread, was_exact, singly=self.singly
        )
        if bursts := bursts_of(network):
            self.work += bursts.work(firings, self.singly)
        if self._crossings:
            leap = self._crossings.run_events(leap, self.observer)
        self.observer.observe(leap)
        moved = now > start
        moved[paused] = False
        self.steps[paths] += moved
        self.work += columns.size * self.step_cost
        if leap.overdrawn.size:
            self._note_trimmed(leap, np.arange(self.width)[lanes], paused)
        state = leap.after
        network.check_counts(state, now)
        network.settle(state, now)
        rates, stop, exact = self._plan(state, now)
        if paused.size:
            rates[:, paused], stop[paused] = frozen[:, paused], ends[paused]
            if network.running_row is not None:
                rates *= state[network.running_row]
            if exact is not None and was_exact is not None:
                exact[:, paused] = was_exact[:, paused]
        if lanes is EVERY:
            self.state, self.now, self.rates, self.stop, self.exact = state, now, rates, stop, exact
            return
        self.now[lanes], self.stop[lanes] = now, stop
        for whole, part in ((self.state, state), (self.rates, rates), (self.exact, exact)):
            if whole is not None and part is not None:
                put(whole, lanes, part)

    def _note_trimmed(self, leap: Leap, lanes: Integers, paused: Integers) -> None:
        waits = np.isin(leap.overdrawn, paused)
        self.trimmed[leap.columns[leap.overdrawn[~waits]]] += 1
        if waits.any():
            self.pending[:, lanes[leap.overdrawn]] = (
                pick(leap.firings, leap.overdrawn) - leap.untrimmed
            ) * waits
            self._was_paused = True
        if (
            self.network.kinetics.unproven
        ):  # trimming must not hide a reaction that goes on without its reactants
            emptied, when = pick(leap.after, leap.overdrawn), leap.stop[leap.overdrawn]
            self.network.check_rates(self.network.rates(emptied, when), emptied, when)

    def renumbered(self, columns: Integers) -> None:
        self._key = draw_key(self.rng)
