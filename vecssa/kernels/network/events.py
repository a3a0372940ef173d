"""Applying a network's events to the lanes of a block."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np

from vecssa.errors import LARGEST_COUNT, SimulationError
from vecssa.kernels.arrays import Floats
from vecssa.kernels.network.program import Program
from vecssa.model.event import Rule

LONGEST_CASCADE = 1000


def truth_name(index: int) -> str:
    """The row of the state that holds whether event `index`'s condition was true when last looked at."""
    return f"@event{index}"


class Events:
    def __init__(self, rules: Sequence[Rule], row_of: Mapping[str, int], species: int) -> None:
        self._rules = rules
        self._row_of = row_of
        self._species = species
        self._truth_rows = [row_of[truth_name(index)] for index in range(len(rules))]
        self._triggers = Program([rule.trigger for rule in rules], row_of)
        self._values = [Program([value for _, value in rule.assignments], row_of) for rule in rules]
        self._by_priority = np.argsort([-rule.priority for rule in rules], kind="stable")

    def fire(self, state: Floats, now: Floats, whole: bool) -> None:
        """Run every event whose condition has turned true, and any that those set off, in place.

        With `whole`, a count that is assigned must be a whole number.
        """
        waiting = np.zeros((len(self._rules), now.size), bool)
        for _ in range(LONGEST_CASCADE + len(self._rules)):
            truth = self._triggers(state, now.shape) != 0
            waiting |= truth & (state[self._truth_rows] == 0)
            state[self._truth_rows] = truth
            lanes = np.flatnonzero(waiting.any(axis=0))
            if not lanes.size:
                return
            first = self._by_priority[waiting[:, lanes][self._by_priority].argmax(axis=0)]
            waiting[first, lanes] = False
            for index in np.unique(first):
                chosen = lanes[first == index]
                state[:, chosen] = self._assigned(index, state[:, chosen], now[chosen], whole)
        raise SimulationError(
            f"Event {self._rules[first[0]].label!r} and others keep setting each other off at time "
            f"{now[lanes[0]]:g}. Change their conditions so that the chain ends."
        )

    def _assigned(self, index: int, state: Floats, now: Floats, whole: bool) -> Floats:
        rule = self._rules[index]
        for (target, _), value in zip(rule.assignments, self._values[index](state, now.shape), strict=True):
            row = self._row_of[target]
            stored = np.rint(value) if whole and row < self._species else value
            valid = np.isfinite(value)
            if whole and row < self._species:
                valid &= np.isclose(value, stored, 1e-14, 1e-9) & (stored >= 0) & (stored <= LARGEST_COUNT)
            if not valid.all():
                lane = valid.argmin()
                raise SimulationError(
                    f"Event {rule.label!r} sets {target} to {value[lane]:g} at time {now[lane]:g}. Values must "
                    "be finite, and counts whole numbers from 0 to 2^53: use floor() or max(0, ...)."
                )
            state[row] = stored
        return state
