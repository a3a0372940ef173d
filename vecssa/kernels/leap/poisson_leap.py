"""A block of leaping paths, each on its own clock. Single runs and both sides of a pair use the same one."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from vecssa.errors import LARGEST_COUNT
from vecssa.kernels.arrays import EVERY, Floats, Integers, Lanes, Mask, pick, put
from vecssa.kernels.network.network import Network
from vecssa.kernels.network.program import Program
from vecssa.kernels.observe.observers import Observer
from vecssa.kernels.observe.span import Rest, Span
from vecssa.kernels.random.binomial import invert_binomial
from vecssa.kernels.random.uniform import draw_key, keyed_uniform, scramble
from vecssa.kernels.run import RunStats

# (state, propensities, time) -> the time of the next refresh
StepRule = Callable[[Floats, Floats, Floats], Floats]

ROUNDING = 1e-13  # times this close, relatively, are one instant
DRAW_COST = 14.0  # counted work of one Poisson draw


class Leap(Span):
    """One leap of each lane: `firings` drawn at frozen `rates` take the state from `before` to `after`.

    An output time does not shorten a leap. The firings so far are a binomial share of the leap's, found from
    one uniform per channel that `keys` fix, so the path is the same whichever times are asked for. `spread`
    is the share of the firings that fall inside the leap rather than at its end.
    """

    def __init__(
        self,
        network: Network,
        columns: Integers,
        start: Floats,
        stop: Floats,
        before: Floats,
        rates: Floats,
        firings: Floats,
        keys: Callable[[Integers], np.ndarray],
        spread: Floats | None = None,
    ) -> None:
        self.network, self.columns, self.start, self.stop = network, columns, start, stop
        self.before, self.rates, self.firings = before, rates, firings
        self._keys, self._spread = keys, spread
        self.after, self.overdrawn = self._fire(before, firings)

    def _fire(self, state: Floats, firings: Floats) -> tuple[Floats, Integers]:
        table = self.network.stoichiometry
        after = table.matrix @ firings
        after += state[: table.rows]
        overdrawn = np.flatnonzero(after.min(axis=0) < 0) if after.min() < 0 else np.empty(0, np.intp)
        if overdrawn.size:
            after[:, overdrawn] = table.trimmed(
                pick(state[: table.rows], overdrawn), pick(firings, overdrawn)
            )
        return after if len(state) == table.rows else np.concatenate([after, state[table.rows :]]), overdrawn

    def _share(self, lanes: Integers, times: Floats) -> Floats:
        start = self.start.take(lanes)
        return np.maximum(times - start, 0.0) / (self.stop.take(lanes) - start)

    def state_at(self, rows: Sequence[int], lanes: Integers, times: Floats) -> Floats:
        found = pick(self.before[list(rows)], lanes)
        share = self._share(lanes, times)
        inside = np.flatnonzero(share > 1e-9)
        channels = np.arange(len(self.firings))[:, None]
        at_once = max(1, (1 << 15) // max(1, channels.size))
        for first in range(0, inside.size, at_once):
            some = inside[first : first + at_once]
            keys, firings = self._keys(lanes[some]), pick(self.firings, lanes[some])
            if self._spread is not None:  # one firing, any of them alike, comes at the very end
                last = (
                    firings.cumsum(axis=0) <= keyed_uniform(keys, channels.size) * firings.sum(axis=0)
                ).sum(axis=0)
                firings -= (channels == last) & (self._spread.take(lanes[some]) < 1)
            so_far = invert_binomial(firings, share[some], keyed_uniform(keys, channels))
            found[:, some] = self._fire(pick(self.before, lanes[some]), so_far)[0][list(rows)]
        return found

    def integrate(self, program: Program, lanes: Integers, times: Floats) -> tuple[Floats, Floats]:
        """By the trapezium rule, as firings are spread evenly over a leap."""
        first = program(self.before, self.start.shape)
        rise = program(self.after, self.start.shape) - first
        rise *= 0.5 if self._spread is None else 0.5 * self._spread
        elapsed = np.maximum(times - self.start.take(lanes), 0.0)
        partial = (pick(first, lanes) + pick(rise, lanes) * self._share(lanes, times)) * elapsed
        return (first + rise) * (self.stop - self.start), partial

    def noise(self, lanes: Integers, times: Floats) -> tuple[Floats, Floats, Floats]:
        """A leap's noise counts when it lands, and is that of the firings drawn, trimmed or not."""
        excess = self.rates * (self.start - self.stop)
        excess += self.firings
        nothing_yet = np.zeros((self.network.counted, lanes.size))
        return self.network.stoichiometry.matrix @ excess, nothing_yet, pick(self.before, lanes)

    def first_time(self, condition: Program) -> Floats:
        return np.where(condition(self.before, self.start.shape)[0] != 0, self.start, np.inf)


class Leaper:
    """Each lane is in a leap from `start` to `stop`, at the frozen propensities `rates`.

    Whoever drives it draws the leap's firings, in one piece or several, and then calls `land`. All else that
    makes the law (steps, trimming, events) is in here, so it is the same alone, as a fine side and as a coarse.
    """

    def __init__(
        self,
        network: Network,
        state: Floats,
        observers: Sequence[Observer],
        rule: StepRule,
        rng: np.random.Generator,
    ) -> None:
        self.network, self._observers, self._rule = network, observers, rule
        self._key = draw_key(rng)
        width = state.shape[1]
        self.columns: Integers = np.arange(width)
        self.steps, self.trimmed = np.zeros(width, np.int64), np.zeros(width, np.int64)
        self.state, self.start = np.array(state, order="C"), np.zeros(width)
        network.settle(self.state, self.start)
        self.rates, self.stop = self._plan(self.state, self.start)

    @property
    def width(self) -> int:
        return self.columns.size

    def _plan(self, state: Floats, now: Floats) -> tuple[Floats, Floats]:
        """The propensities and the end of the next leap."""
        network = self.network
        rates = network.rates(state, now)
        limit = network.next_stop(state)
        stop = self._rule(state, rates, now)
        cut_short = stop >= limit * (1 - ROUNDING)
        if not network.time_dependent:
            cut_short |= ~rates.any(axis=0)
        if np.count_nonzero(cut_short):
            stop = np.where(cut_short, limit, stop)
        if network.time_dependent:
            rates = network.rates(state, (now + stop) / 2)
        fastest = rates.max(initial=0)
        if network.unproven or not fastest * network.end <= LARGEST_COUNT:
            self._check(state, rates, now, stop)
        return rates, stop

    def _check(self, state: Floats, rates: Floats, now: Floats, stop: Floats) -> None:
        going = np.flatnonzero(now < self.network.end)
        state, rates, now, stop = (pick(a, going) for a in (state, rates, now, stop))
        self.network.check_rates(rates, state, now)
        firings = rates.max(axis=0, initial=0) * (stop - now)
        if firings.max(initial=0) > LARGEST_COUNT:
            lane = firings.argmax()
            problem = "makes the model explode, or the step is unstable: a leap has over 2^53 firings"
            self.network.fail_by_growth(problem, state[:, lane], now[lane])

    def land(self, firings: Floats, lanes: Lanes = EVERY, spread: Floats | None = None) -> None:
        """End the leaps of these lanes with `firings` (channel, lane), and begin their next."""
        network = self.network
        columns, start, now, before, rates = (
            pick(a, lanes) for a in (self.columns, self.start, self.stop, self.state, self.rates)
        )
        paths = EVERY if columns.size == self.steps.size else columns

        def keys(some: Integers) -> np.ndarray:
            return scramble(scramble(self._key, columns[some]), self.steps[columns[some]])

        leap = Leap(network, columns, start, now, before, rates, firings, keys, spread)
        for observer in self._observers:
            observer.observe(leap)
        self.steps[paths] += now > start
        if leap.overdrawn.size:
            self.trimmed[columns[leap.overdrawn]] += 1
            if network.unproven:  # trimming must not hide a reaction that goes on without its reactants
                emptied, when = pick(leap.after, leap.overdrawn), now[leap.overdrawn]
                network.check_rates(network.rates(emptied, when), emptied, when)
        state = leap.after
        network.check_counts(state, now)
        network.settle(state, now)
        rates, stop = self._plan(state, now)
        if lanes is EVERY:
            self.state, self.start, self.rates, self.stop = state, now, rates, stop
        else:
            self.start[lanes], self.stop[lanes] = now, stop
            put(self.state, lanes, state)
            put(self.rates, lanes, rates)

    def drop_finished(self, ended: Mask | None = None) -> Integers | None:
        """Drop the lanes that have reached the end or are abandoned. Gives those kept, if any went.

        A side of a pair is told which lanes have `ended`, as it may have to wait for the other.
        """
        done = ended = self.start >= self.network.end if ended is None else ended
        for observer in self._observers:
            if observer.abandoned is not None:
                done = done | observer.abandoned[self.columns]
        if not np.count_nonzero(done):
            return None
        lanes = np.flatnonzero(ended)
        rest = Rest(self.columns[lanes], pick(self.state, lanes), self.network.end, self.network.counted)
        for observer in self._observers:
            observer.observe(rest)
        self.keep(alive := np.flatnonzero(~done))
        return alive

    def keep(self, lanes: Integers) -> None:
        self.columns, self.state, self.start, self.stop, self.rates = (
            pick(a, lanes) for a in (self.columns, self.state, self.start, self.stop, self.rates)
        )

    def share_done(self) -> float:
        return float(1 - (self.network.end - self.start).sum() / (self.network.end * self.steps.size or 1))

    def stats(self, draws: float, extra_per_step: float = 0.0) -> RunStats:
        """`draws` counts the rounds of Poisson draws, summed over lanes, that this side is charged with."""
        network = self.network
        per_step = 6 + network.rate_cost + network.counted + extra_per_step
        return RunStats(
            self.steps, self.trimmed, self.steps.sum() * per_step + draws * network.size * DRAW_COST
        )
