"""The ODE that a network follows between jumps, when some of its channels flow."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from vecssa.errors import ModelError
from vecssa.kernels import costs
from vecssa.kernels.arrays import Floats, Integers, compact
from vecssa.kernels.flows.integration import corners_of
from vecssa.kernels.network.bursts import bursts_of
from vecssa.kernels.network.jacobian import Jacobian
from vecssa.kernels.network.network import Network
from vecssa.kernels.network.program import Program
from vecssa.model.bounds import bounds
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

    The rows are counts, then the model's flowing values, and then time, if anything varies smoothly with it.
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
        kinetics, flows = network.kinetics, network.kinetics.flows
        plain = flows.plain if flows else lambda node: node
        propensities, triggers = [*map(plain, kinetics.propensities)], [*map(plain, kinetics.triggers)]
        sizes, own = (
            [plain(mark.formula.mean) for mark in kinetics.bursts],
            [*flows.laws.values()] if flows else [],
        )
        self.reads_time = TIME.name in names_in(*propensities, *triggers, *sizes, *own)
        self.rows = [
            *self.counts,
            *network.flow_rows,
            *([network.row_of[TIME.name]] if self.reads_time else []),
        ]
        self.values = slice(len(self.counts), len(self.counts) + len(own))
        names = [network.names[row] for row in self.rows]
        self.floors = np.reshape([-np.inf if kinetics.span_of(n)[0] < 0 else 0.0 for n in names], (-1, 1))
        place = {name: index for index, name in enumerate(names)}
        self.size = len(self.rows) + self.jumping.size

        # Each variable's derivative is a weighted sum of the propensities, of what bursts add, and of a 1 for time.
        laws = [self._for_real_counts(law, set(place)) for law in propensities]
        bursts = bursts_of(network)
        for reader, size in zip(bursts.readers if bursts else (), sizes, strict=True):
            fired = call("add", *(laws[j] for j in self.flowing if reader.carried[j]))
            laws.append(call("mul", subtract(size, 1), fired))
        laws += [*(self._never_below_zero(law, set(place)) for law in own), ONE]
        weights = np.zeros((self.size, len(laws)))
        weights[: len(self.counts), self.flowing] = stoichiometry.table(self.counts)[:, self.flowing]
        for column, mark in enumerate(network.kinetics.bursts, network.size):
            weights[: len(self.counts), column] = [
                mark.gains.get(network.names[row], 0) for row in self.counts
            ]
        weights[self.values, -1 - len(own) : -1] = np.eye(len(own))
        weights[self.values.stop : len(self.rows), -1] = 1
        weights[len(self.rows) + np.arange(self.jumping.size), self.jumping] = 1
        self._laws, self._weights = Program(laws, network.row_of), compact(*_entries(weights), weights.shape)
        self.jacobian = Jacobian(laws, network.row_of, list(place), weights)
        rules = zip(triggers, network.kinetics.rules, strict=True)
        watched = [
            part
            for trigger, rule in rules
            for part in _comparisons(trigger, set(place), names[: len(self.counts)], rule.label)
        ]
        self.comparisons = Program(watched, network.row_of) if watched else None
        self.step_cost = costs.ode_step(self.size, len(self.rows), 6 * len(self._laws) + len(self.jacobian))
        # A step must not pass over the corners of a table, which its error estimate might never see.
        self.corners = corners_of(*laws)

    def _for_real_counts(self, law: Expression, moving: set[str]) -> Expression:
        """A propensity that stays defined and non-negative between whole numbers, as X (X - 1) does not."""
        if names_in(law).isdisjoint(moving - {TIME.name}):
            return law
        law = self._never_below_zero(law, moving)
        ranges = {name: self.network.kinetics.span_of(name) for name in names_in(law)}
        return law if bounds(law, ranges)[0] >= 0 else call("max", law, 0)

    def _never_below_zero(self, law: Expression, moving: set[str]) -> Expression:
        """A trial step may overshoot 0, where a power or a logarithm would be undefined."""
        if not any(isinstance(part, Call) and part.function in ("pow", "sqrt", "log") for part in walk(law)):
            return law
        names = [
            n for n in (names_in(law) & moving) - {TIME.name} if self.network.kinetics.span_of(n)[0] >= 0
        ]
        return substitute(law, {name: call("max", Symbol(name), 0) for name in names})

    def rates(self, state: Floats) -> Floats:
        """The propensities over (channel, lane), and then the other terms of the derivatives."""
        return self._laws(state, state.shape[1:])

    def slope(self, rates: Floats) -> Floats:
        return self._weights @ rates


def _comparisons(trigger: Expression, moving: set[str], counts: list[str], label: str) -> list[Expression]:
    """The parts of a trigger that can turn true or false between jumps."""
    parts = [
        part
        for part in walk(trigger)
        if isinstance(part, Call) and part.function in COMPARISONS and names_in(part) & moving
    ]
    for part in parts:
        if part.function in ("eq", "ne") and not names_in(part).isdisjoint(counts):
            raise ModelError(
                f"Event {label!r} tests {write(part)!r}, but a count that flows passes through a value without "
                "stopping on it. Write the condition with < or >."
            )
    return list(parts)


def _entries(matrix: Floats) -> tuple[Floats, Integers, Integers]:
    rows, columns = np.nonzero(matrix)
    return matrix[rows, columns], rows, columns
