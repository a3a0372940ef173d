"""Events that reactions set off inside a leap.

A leap keeps its length and its firings, which lie uniformly within it. Where they take a trigger across a threshold,
bisection finds the firing that does so, the event runs there, and the rest of the firings follow.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from vecssa.kernels.arrays import Floats, Integers, pick
from vecssa.kernels.heartbeat import heartbeat
from vecssa.kernels.leap.span import Leap
from vecssa.kernels.network.bursts import bursts_of
from vecssa.kernels.network.network import Network
from vecssa.kernels.network.program import Program
from vecssa.kernels.observe.observers import Observer
from vecssa.model.expression import COMPARISONS, Call, Expression, call, names_in, subtract, walk


class Crossings:
    def __init__(self, network: Network, key: np.uint64) -> None:
        self._network, self._rng = network, np.random.Generator(np.random.SFC64(int(key)))
        kinetics = network.kinetics
        parts = [p for trigger in kinetics.triggers for p in walk(trigger) if names_in(p) & kinetics.changing]
        sides = [side for part in parts if isinstance(part, Call) and (side := _side_of(part))]
        triggers = [call("and", t) for t in kinetics.triggers if names_in(t) & kinetics.changing]
        self._sides = network.in_every_voxel(Program(list(dict.fromkeys(sides or triggers)), kinetics.row_of))

    def _side(self, state: Floats) -> Floats:
        return np.nan_to_num(self._sides(state, state.shape[1:]), copy=False)

    def run_events(self, whole: Leap, observer: Observer) -> Leap:
        """Show the parts of the leaps that end in a crossing. Gives what is left, after the last."""
        network, rest = self._network, whole
        lanes, among = np.arange(whole.columns.size), np.arange(whole.columns.size)
        start, before, firings = whole.start.copy(), whole.before.copy(), whole.firings.copy()
        while True:
            crosses = (self._side(rest.before) != self._side(rest.after)).any(axis=0)
            lanes = lanes[among := np.flatnonzero(crosses & rest.inner_firings.any(axis=0))]
            if not lanes.size:
                break
            state = pick(before, lanes)
            done, last, time = self._first_crossing(
                state, pick(rest.inner_firings, among), start[lanes], whole.stop[lanes], whole.singly
            )
            part = self._part(whole, lanes, start[lanes], time, state, done)
            known, part.crossing = pick(whole.before, lanes), last
            part.whole = self._part(whole, lanes, time, time, known, np.zeros(done.shape))
            observer.observe(part)
            network.settle(state := part.after, time)
            start[lanes], before[:, lanes], left = time, state, pick(firings, lanes) - done
            firings[:, lanes] = left = (
                left if network.running_row is None else left * state[network.running_row]
            )
            rest = self._part(whole, lanes, time, whole.stop[lanes], state, left)
            heartbeat(lambda: 0.0)
        return (
            whole
            if rest is whole
            else replace(whole, start=start, before=before, firings=firings, whole=whole)
        )

    @staticmethod
    def _part(
        leap: Leap, lanes: Integers, start: Floats, stop: Floats, before: Floats, firings: Floats
    ) -> Leap:
        exact = None if leap.exact is None else pick(leap.exact, lanes)
        rates, columns = pick(leap.rates, lanes), leap.columns[lanes]
        return Leap(
            leap.network,
            columns,
            start,
            stop,
            before,
            rates,
            firings,
            lambda some: leap.keys(lanes[some]),
            None,
            exact,
            singly=leap.singly,
        )

    def _first_crossing(
        self, state: Floats, firings: Floats, start: Floats, stop: Floats, singly: int
    ) -> tuple[Floats, Floats, Floats]:
        """The firings up to and including one that crosses, that one alone, and its time."""
        table, side = self._network.stoichiometry, self._side(state)
        done, trial, length = np.zeros(firings.shape), state.copy(), stop - start
        bracket, bursts, begun = firings.astype(np.int64), bursts_of(self._network), start
        while bracket.sum(axis=0).max() > 1:
            early, length = self._rng.binomial(bracket, 0.5), length / 2
            change = table.matrix @ (done + early)
            if bursts:
                change += bursts.gains @ bursts.extra(state, done + early, begun, singly)
            trial[: table.rows] = np.maximum(state[: table.rows] + change, 0)
            later = bracket - early
            is_early = (self._side(trial) != side).any(axis=0) | ~later.any(axis=0)
            bracket = np.where(is_early, early, later)
            done += early * ~is_early
            start = start + length * ~is_early
        return (
            done + bracket,
            bracket.astype(np.float64),
            np.minimum(start + length * self._rng.random(start.size), stop),
        )


def _side_of(part: Call) -> Expression | None:
    """A formula that changes when this part of a trigger passes a value at which the trigger can change."""
    if part.function in ("eq", "ne"):
        return call("sign", subtract(*part.arguments))
    if part.function == "mod":
        return call("floor", call("div", *part.arguments))
    return part if part.function in COMPARISONS else None
