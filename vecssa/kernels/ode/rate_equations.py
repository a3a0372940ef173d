"""The ODE that a network follows between jumps, when some of its channels flow."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from vecssa.errors import ModelError
from vecssa.kernels.arrays import Floats
from vecssa.kernels.network.events import Events
from vecssa.kernels.network.network import Network
from vecssa.kernels.network.program import Program
from vecssa.kernels.network.switches import CLOCK, Switches
from vecssa.model.bounds import bounds
from vecssa.model.calculus import derivative
from vecssa.model.expression import (
    COMPARISONS,
    ONE,
    TIME,
    ZERO,
    Call,
    Expression,
    Symbol,
    call,
    names_in,
    substitute,
    walk,
)
from vecssa.model.syntax import write

MOST_FLOWING = 2000  # species; the Jacobian is dense


class RateEquations:
    """Its variables are the state's `rows` that flow, and then each jumping channel's integrated propensity.

    Where a propensity varies smoothly with time, time is one of the rows.
    """

    def __init__(self, network: Network, flowing: Sequence[int]) -> None:
        self.network, self.flowing = network, sorted(flowing)
        self.jumping = np.setdiff1d(np.arange(network.size), self.flowing)
        stoichiometry = network.stoichiometry
        changed = stoichiometry.targets[:, self.flowing][stoichiometry.amounts[:, self.flowing] != 0]
        self.counts = np.unique(changed).tolist()
        if len(self.counts) > MOST_FLOWING:
            raise ModelError(
                f"{len(self.counts):,} species would flow, past the limit of {MOST_FLOWING:,}. Let fewer "
                "channels flow, or leap."
            )
        self.rows = self.counts + ([network.row_of[TIME.name]] if network.time_dependent else [])
        place = {network.names[row]: index for index, row in enumerate(self.rows)}
        self.size = len(self.rows) + self.jumping.size

        # Each variable's derivative is a weighted sum of the propensities, and of a 1 for time.
        laws = [*(self._for_real_counts(law, set(place)) for law in network.propensities), ONE]
        weights = np.zeros((self.size, len(laws)))
        weights[: len(self.counts), self.flowing] = stoichiometry.table(self.counts)[:, self.flowing]
        weights[len(self.counts) : len(self.rows), -1] = 1
        weights[len(self.rows) + np.arange(self.jumping.size), self.jumping] = 1
        self._laws, self._weights = Program(laws, network.row_of), _compact(*_entries(weights), weights.shape)

        reads = [(j, name) for j, law in enumerate(laws) for name in sorted(names_in(law) & place.keys())]
        self._slopes = Program([derivative(laws[j], name) for j, name in reads] or [ZERO], network.row_of)
        amounts, variables, terms = _entries(weights[:, [j for j, _ in reads]])
        cells = variables * len(self.rows) + np.array([place[name] for _, name in reads], np.intp)[terms]
        self._spread = _compact(amounts, cells, terms, (self.size * len(self.rows), self._slopes.outputs))

        switches = Switches(network.changing, network.end)
        rules = [
            replace(rule, trigger=switches.in_trigger(rule.trigger, rule.label)) for rule in network.rules
        ]
        self._events = Events(rules, network.row_of, 0) if rules else None  # no count need be whole
        watched = [part for rule in rules for part in _comparisons(rule.trigger, set(place), rule.label)]
        self.comparisons = Program(watched, network.row_of) if watched else None

    def _for_real_counts(self, law: Expression, moving: set[str]) -> Expression:
        """A propensity that stays defined and non-negative between whole numbers, as X (X - 1) does not."""
        moving = (names_in(law) & moving) - {TIME.name}
        if not moving:
            return law
        if any(isinstance(part, Call) and part.function in ("pow", "sqrt", "log") for part in walk(law)):
            law = substitute(law, {name: call("max", Symbol(name), 0) for name in moving})
        ranges = {name: self.network.ranges.get(name, (0.0, np.inf)) for name in names_in(law)}
        return law if bounds(law, ranges)[0] >= 0 else call("max", law, 0)

    @property
    def step_cost(self) -> float:
        """The counted work of one step of one lane."""
        coupled = len(self.rows)
        formulas = 0.5 * (6 * len(self._laws) + len(self._slopes))
        return 80 + formulas + self.size * (40 + 4 * coupled) + coupled**3 * (1 if coupled < 16 else 0.2)

    def rates(self, state: Floats) -> Floats:
        """The propensities over (channel, lane), and a last row of ones."""
        return self._laws(state, state.shape[1:])

    def slope(self, rates: Floats) -> Floats:
        return self._weights @ rates

    def jacobian(self, state: Floats) -> Floats:
        """Over (variable, row that flows, lane). An infinite slope, as of a root at 0, is left out."""
        slopes = self._slopes(state, state.shape[1:])
        slopes[~np.isfinite(slopes)] = 0
        return (self._spread @ slopes).reshape(self.size, len(self.rows), state.shape[1])

    def settle(self, state: Floats, now: Floats) -> None:
        """As `Network.settle`, for counts that need not be whole."""
        if TIME.name in self.network.row_of:
            state[self.network.row_of[CLOCK.name]] = state[self.network.row_of[TIME.name]] = now
        if self._events:
            self._events.fire(state, now)


def _comparisons(trigger: Expression, moving: set[str], label: str) -> list[Expression]:
    """The parts of a trigger that can turn true or false between jumps."""
    parts = [
        part
        for part in walk(trigger)
        if isinstance(part, Call) and part.function in COMPARISONS and names_in(part) & moving
    ]
    for part in parts:
        if part.function in ("eq", "ne"):
            raise ModelError(
                f"Event {label!r} tests {write(part)!r}, but a count that flows passes through a value without "
                "stopping on it. Write the condition with < or >."
            )
    return list(parts)


def _entries(matrix: Floats) -> tuple[Floats, Any, Any]:
    rows, columns = np.nonzero(matrix)
    return matrix[rows, columns], rows, columns


def _compact(values: Floats, rows: Any, columns: Any, shape: tuple[int, ...]) -> Any:
    """A matrix with these entries: an array if it is small, and otherwise a sparse one."""
    if shape[0] * shape[1] <= 1500:
        matrix = np.zeros(shape)
        matrix[rows, columns] = values
        return matrix
    from scipy.sparse import csr_array

    return csr_array((values, (rows, columns)), shape=shape)
