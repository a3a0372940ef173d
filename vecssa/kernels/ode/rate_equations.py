"""The ODE that a network follows between jumps, when some of its channels flow."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from vecssa.errors import ModelError
from vecssa.kernels import costs
from vecssa.kernels.arrays import Floats, Integers, compact
from vecssa.kernels.network.bursts import bursts_of
from vecssa.kernels.network.jacobian import Jacobian
from vecssa.kernels.network.network import Network
from vecssa.kernels.network.program import Program
from vecssa.model.bounds import bounds
from vecssa.model.curve import Curve
from vecssa.model.expression import (
    COMPARISONS,
    ONE,
    TIME,
    Call,
    Expression,
    Symbol,
    call,
    names_in,
    substitute,
    subtract,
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
        sizes = [name for mark in network.kinetics.bursts for name in mark.formula.names]
        self.reads_time = network.time_dependent or TIME.name in sizes
        self.rows = self.counts + ([network.row_of[TIME.name]] if self.reads_time else [])
        place = {network.names[row]: index for index, row in enumerate(self.rows)}
        self.size = len(self.rows) + self.jumping.size

        # Each variable's derivative is a weighted sum of the propensities, of what bursts add, and of a 1 for time.
        laws = [self._for_real_counts(law, set(place)) for law in network.kinetics.propensities]
        bursts = bursts_of(network)
        for reader in bursts.readers if bursts else ():
            fired = call("add", *(laws[j] for j in self.flowing if reader.carried[j]))
            laws.append(call("mul", subtract(reader.mark.formula.mean, 1), fired))
        laws.append(ONE)
        weights = np.zeros((self.size, len(laws)))
        weights[: len(self.counts), self.flowing] = stoichiometry.table(self.counts)[:, self.flowing]
        for column, mark in enumerate(network.kinetics.bursts, network.size):
            weights[: len(self.counts), column] = [
                mark.gains.get(network.names[row], 0) for row in self.counts
            ]
        weights[len(self.counts) : len(self.rows), -1] = 1
        weights[len(self.rows) + np.arange(self.jumping.size), self.jumping] = 1
        self._laws, self._weights = Program(laws, network.row_of), compact(*_entries(weights), weights.shape)
        self.jacobian = Jacobian(laws, network.row_of, list(place), weights)
        rules = zip(network.kinetics.triggers, network.kinetics.rules, strict=True)
        watched = [part for trigger, rule in rules for part in _comparisons(trigger, set(place), rule.label)]
        self.comparisons = Program(watched, network.row_of) if watched else None
        self.step_cost = costs.ode_step(self.size, len(self.rows), 6 * len(self._laws) + len(self.jacobian))
        # A step must not pass over the corners of a table, which its error estimate might never see.
        functions = {part.function for law in laws for part in walk(law) if isinstance(part, Call)}
        corners = [each.points - network.origin for each in functions if isinstance(each, Curve)]
        self.corners = np.unique(np.concatenate([[np.inf], *corners]))

    def _for_real_counts(self, law: Expression, moving: set[str]) -> Expression:
        """A propensity that stays defined and non-negative between whole numbers, as X (X - 1) does not."""
        moving = (names_in(law) & moving) - {TIME.name}
        if not moving:
            return law
        if any(isinstance(part, Call) and part.function in ("pow", "sqrt", "log") for part in walk(law)):
            law = substitute(law, {name: call("max", Symbol(name), 0) for name in moving})
        ranges = {name: self.network.kinetics.span_of(name) for name in names_in(law)}
        return law if bounds(law, ranges)[0] >= 0 else call("max", law, 0)

    def rates(self, state: Floats) -> Floats:
        """The propensities over (channel, lane), and then the other terms of the derivatives."""
        return self._laws(state, state.shape[1:])

    def slope(self, rates: Floats) -> Floats:
        return self._weights @ rates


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


def _entries(matrix: Floats) -> tuple[Floats, Integers, Integers]:
    rows, columns = np.nonzero(matrix)
    return matrix[rows, columns], rows, columns
