"""A leap as observers are shown it."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from vecssa.kernels.arrays import EVERY, Floats, Integers, Lanes, Mask, pick
from vecssa.kernels.network.bursts import bursts_of
from vecssa.kernels.network.network import Network
from vecssa.kernels.network.program import Program
from vecssa.kernels.observe.span import Span
from vecssa.kernels.random.uniform import keyed_uniform
from vecssa.model.quantiles import invert_binomial


@dataclass(eq=False)
class Leap(Span):
    """One leap of each lane: `firings` drawn at frozen `rates` take the state from `before` to `after`.

    An output time does not shorten a leap. The firings so far are a binomial share of the leap's, found from
    one uniform per channel that `keys` fix, so the path is the same whichever times are asked for. `spread`
    is the share of the firings that fall inside the leap rather than at its end, where one of any channel does.
    A firing of an `exact` channel always does. If events cut a leap into parts, each but the last ends with its
    `crossing` firing and has no noise, and the last stands for the noise of the `whole`. Up to `singly` of a
    channel's bursts are drawn one by one.
    """

    network: Network
    columns: Integers
    start: Floats
    stop: Floats
    before: Floats
    rates: Floats
    firings: Floats
    keys: Callable[[Integers], NDArray[np.uint64]]
    spread: Floats | None = None
    exact: Mask | None = None
    whole: Leap | None = None
    crossing: Floats | None = None
    singly: int = 0

    def __post_init__(self) -> None:
        self._bursts = bursts = bursts_of(self.network)
        self._extra = (
            bursts.extra(self.before, self.firings, self.start, self.singly) if bursts else self.firings[:0]
        )
        self.after, self.overdrawn, self.untrimmed = self._fire(self.firings)

    def _fire(self, firings: Floats, lanes: Lanes = EVERY) -> tuple[Floats, Integers, Floats]:
        """The state after, the lanes that had to be trimmed, and their firings that stood."""
        table, bursts, state = self.network.stoichiometry, self._bursts, pick(self.before, lanes)
        after, stood, start = table.matrix @ firings, firings[:, :0], self.start[lanes]
        after += state[: table.rows]
        if bursts:
            extra = (
                self._extra if firings is self.firings else bursts.extra(state, firings, start, self.singly)
            )
            after += bursts.gains @ extra
        overdrawn = np.flatnonzero(after.min(axis=0) < 0) if after.min() < 0 else np.empty(0, np.intp)
        if overdrawn.size:
            short, fired = pick(state, overdrawn), pick(firings, overdrawn)
            after[:, overdrawn], stood = (
                bursts.trimmed(short, fired, start[overdrawn], self.singly)
                if bursts
                else table.trimmed(short[: table.rows], fired)
            )
        return (
            after if len(state) == table.rows else np.concatenate([after, state[table.rows :]]),
            overdrawn,
            stood,
        )

    @property
    def inner_firings(self) -> Floats:
        if self.crossing is not None:
            return self.firings - self.crossing
        return self.firings if self.exact is None else self.firings * ~self.exact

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
            keys, firings = self.keys(lanes[some]), pick(self.inner_firings, lanes[some])
            if self.spread is not None:
                last = (
                    firings.cumsum(axis=0) <= keyed_uniform(keys, channels.size) * firings.sum(axis=0)
                ).sum(axis=0)
                firings -= (channels == last) & (self.spread.take(lanes[some]) < 1)
            so_far = invert_binomial(firings, share[some], keyed_uniform(keys, channels))
            found[:, some] = self._fire(so_far, lanes[some])[0][list(rows)]
        return self.network.with_flows(found, rows, self.before, lanes, times)

    def integrate(self, program: Program, lanes: Integers, times: Floats) -> tuple[Floats, Floats]:
        """By the trapezium rule, as firings are spread evenly over a leap."""
        first = program(self.before, self.start.shape)
        inner = self.inner_firings
        last = self.after if inner is self.firings else self._fire(inner)[0]
        rise = program(last, self.start.shape) - first
        rise *= 0.5 if self.spread is None else 0.5 * self.spread
        elapsed = np.maximum(times - self.start.take(lanes), 0.0)
        partial = (pick(first, lanes) + pick(rise, lanes) * self._share(lanes, times)) * elapsed
        return (first + rise) * self.durations, partial

    def _counted(self, lanes: Integers, times: Floats) -> Mask | None:
        """A leap's noise counts when it lands, unless that depends on the noise: it then counts when it begins."""
        return None if self.exact is None else times > (self.whole or self).start.take(lanes)

    def channel_sums(self, lanes: Integers, times: Floats) -> tuple[Floats, Floats]:
        """Those of the firings drawn, trimmed or not."""
        leap = self.whole or self
        whole, counted = np.array([leap.firings, leap.rates * leap.durations]), self._counted(lanes, times)
        return whole, pick(whole, lanes) * (0.0 if counted is None else counted)

    def noise(self, lanes: Integers, times: Floats) -> tuple[Floats, Floats, Floats]:
        leap, counted = self.whole or self, self._counted(lanes, times)
        centred, state = leap.firings - leap.rates * leap.durations, leap.before
        whole = self.network.stoichiometry.matrix @ centred
        if bursts := self._bursts:
            means = bursts.means(state, leap.start)
            whole += bursts.noise(
                means, centred, leap._extra - (means - 1) * (bursts.fired_by @ leap.firings)
            )
        if counted is None:
            return whole, np.zeros((self.network.counted, lanes.size)), pick(state, lanes)
        return (
            whole,
            pick(whole, lanes) * counted,
            np.where(counted, pick(leap.after, lanes), pick(state, lanes)),
        )

    def first_time(self, condition: Program) -> Floats:
        return np.where(condition(self.before, self.start.shape)[0] != 0, self.start, np.inf)
