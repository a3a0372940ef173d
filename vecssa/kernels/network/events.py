"""Applying a network's events to the lanes of a block."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import lru_cache

import numpy as np

from vecssa.errors import LARGEST_COUNT, SimulationError
from vecssa.kernels.arrays import Floats, Integers
from vecssa.kernels.network.marks import KEY, streams_of, uniforms_for
from vecssa.kernels.network.program import Program
from vecssa.kernels.network.voxel_events import OWN, Totals
from vecssa.model.event import Rule
from vecssa.model.expression import Call, Expression, call, draws_in, rewrite
from vecssa.model.random_formulas import RandomFormula, at_means

LONGEST_CASCADE = 1000


def truth_name(index: int) -> str:
    """The row of the state that holds whether event `index`'s condition was true when last looked at."""
    return f"@event{index}"


def tally_name(index: int) -> str:
    """The row that holds how often event `index` has fired, if it makes draws."""
    return f"@fired{index}"


def surprise_name(count: str) -> str:
    """The row that sums what events have drawn for this count, less the means. It is a martingale."""
    return f"@surprise {count}"


def surprising(rules: Sequence[Rule], species: Sequence[str]) -> list[str]:
    """The counts for which an event makes a draw whose mean is known."""
    return [
        target
        for rule in rules
        for target, value in rule.assignments
        if draws_in(value) and target in species and _random_formula(value, True).exact_mean is not None
    ]


class Events:
    """Events with the same one of `streams`, in runs with the same key, make the same draws."""

    def __init__(self, rules: Sequence[Rule], row_of: Mapping[str, int], species: int) -> None:
        totals = Totals()
        rules = [rule.rewritten(totals.named) for rule in rules]
        self._terms = Program(list(totals.terms), row_of) if totals.terms else None
        self._rules = rules
        self._row_of = row_of = totals.rows_after(row_of) if totals.terms else row_of
        self._species = species
        self.streams = [3 * index for index in range(len(rules))]
        self._truth_rows = [row_of[truth_name(index)] for index in range(len(rules))]
        self._triggers = Program([rule.trigger for rule in rules], row_of)
        self._values = [Program([at_means(value) for _, value in rule.assignments], row_of) for rule in rules]
        self._by_priority = np.argsort([-rule.priority for rule in rules], kind="stable")

    def fire(self, state: Floats, now: Floats, whole: bool, voxels: int) -> None:
        """Run every event whose condition has turned true, and any that those set off, in place.

        The lanes run over (voxel, path). With `whole`, a count that is assigned must be a whole number.
        """
        waiting, paths = np.zeros((len(self._rules), now.size), bool), now.size // voxels
        for _ in range(LONGEST_CASCADE + len(self._rules)):
            known = self._with_totals(state, voxels)
            truth = self._triggers(known, now.shape) != 0
            waiting |= truth & (state[self._truth_rows] == 0)
            state[self._truth_rows] = known[self._truth_rows] = truth
            lanes = np.flatnonzero(waiting.any(axis=0))
            if not lanes.size:
                return
            # All of a path's voxels take their events in one order, so that they agree on what they share.
            anywhere = np.take(waiting.reshape(-1, voxels, paths).any(axis=1), lanes % paths, axis=1)
            first = self._by_priority[anywhere[self._by_priority].argmax(axis=0)]
            lanes, first = (each[waiting[first, lanes]] for each in (lanes, first))
            waiting[first, lanes] = False
            for index in np.unique(first):
                chosen = lanes[first == index]
                after = self._assigned(index, known[:, chosen], now[chosen], whole, chosen // paths, voxels)
                state[:, chosen] = after[: len(state)]
        raise SimulationError(
            f"Event {self._rules[first[0]].label!r} and others keep setting each other off at time "
            f"{now[lanes[0]]:g}. Change their conditions so that the chain ends."
        )

    def _with_totals(self, state: Floats, voxels: int) -> Floats:
        if not self._terms:
            return state
        totals = self._terms(state, state.shape[1:]).reshape(self._terms.outputs, voxels, -1).sum(axis=1)
        return np.concatenate([state, np.tile(totals, voxels)])

    def _assigned(
        self, index: int, state: Floats, now: Floats, whole: bool, places: Integers, voxels: int
    ) -> Floats:
        rule, values = self._rules[index], self._values[index](state, now.shape)
        if (tally := self._row_of.get(tally_name(index))) is not None:
            self._draw(index, state, now, values, whole, state[tally].astype(np.int64) * voxels, places)
            state[tally] += 1
        for (target, _), value in zip(rule.assignments, values, strict=True):
            row = self._row_of[target]
            stored = np.rint(value) if whole and row < self._species else value
            valid = np.isfinite(value)
            if whole and row < self._species:
                valid &= np.isclose(value, stored, 1e-14, 1e-9) & (stored >= 0) & (stored <= LARGEST_COUNT)
            if not valid.all():
                lane = valid.argmin()
                raise SimulationError(
                    f"Event {rule.label!r} sets {target.removeprefix(OWN)} to {value[lane]:g} at time "
                    f"{now[lane]:g}. Values must be finite, and counts whole numbers from 0 to 2^53: use floor() or "
                    "max(0, ...)."
                )
            state[row] = stored
        return state

    def _draw(
        self,
        index: int,
        state: Floats,
        now: Floats,
        values: Floats,
        whole: bool,
        numbers: Integers,
        places: Integers,
    ) -> None:
        """Put draws in place of the means in `values`. Each voxel has its own, unless they all share the target."""
        rule, keys = self._rules[index], state[self._row_of[KEY]]
        for position, (target, node) in enumerate(rule.assignments):
            if not (formula := _random_formula(node, whole)).uniforms:
                continue
            is_count = self._row_of[target] < self._species
            streams = streams_of(keys, self.streams[index] + (position << 32))
            uniforms = uniforms_for(formula, streams, numbers + places * (is_count or target.startswith(OWN)))
            known = {name: state[self._row_of[name]] for name in formula.names}
            means = np.rint(values[position]) if whole and is_count else values[position]
            drawn = np.where(keys == 0, means, formula(known, uniforms))
            if whole and is_count and formula.exact_mean is not None:
                state[self._row_of[surprise_name(target)]] += (drawn - values[position]) * (keys != 0)
            values[position] = drawn
            for lane in np.flatnonzero(np.isnan(values[position]))[:1]:
                if complaint := formula.complaint({n: v[lane] for n, v in known.items()}, uniforms[:, lane]):
                    raise SimulationError(
                        f"Event {rule.label!r} cannot draw a value for {target} at time {now[lane]:g}: {complaint}."
                    )


@lru_cache(maxsize=1024)
def _random_formula(node: Expression, whole: bool) -> RandomFormula:
    """Where counts flow, a binomial draw rounds its number of trials."""

    def rounded(part: Expression) -> Expression:
        if isinstance(part, Call) and part.function == "binomial":
            return call("binomial", call("floor", call("add", part.arguments[0], 0.5)), part.arguments[1])
        return part

    return RandomFormula(node if whole else rewrite(node, rounded))
