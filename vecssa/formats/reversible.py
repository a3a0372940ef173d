"""Splitting the net rate of a reversible reaction into the propensities of its two directions.

The split is read from the law's form. Trial states then check that the parts behave as two directions must.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Collection, Mapping
from functools import cached_property
from typing import Any

import numpy as np

from vecssa.model.expression import ZERO, Call, Expression, Number, call, evaluate, names_in, parts_of

Parts = tuple[Expression, Expression]  # a formula is the first minus the second

_COUNTS = np.array([0, 1, 2, 3, 5, 10, 30, 100, 1e3, 1e5, 1e8])
_TRIALS = 256


class NetLaw:
    """The law of a reaction that takes `reactants` and gives `products`, boundary species included."""

    def __init__(
        self,
        law: Expression,
        reactants: Collection[str],
        products: Collection[str],
        change: Mapping[str, int],
        constants: Mapping[str, float],
    ) -> None:
        self.law, self.reactants, self.products, self.change = law, reactants, products, change
        self.own = {*reactants, *products}
        self.constants = constants

    @cached_property
    def states(self) -> dict[str, Any]:
        generator = np.random.default_rng(0)  # the same states every time, so that a file always reads alike
        return {
            name: self.constants[name] if name in self.constants else generator.choice(_COUNTS, _TRIALS)
            for name in sorted(names_in(self.law))
        }

    def directions(self) -> Parts | None:
        """The forward and backward propensities, if the law is the difference of two such."""
        forward, back = self._parts(self.law)
        if back == ZERO or self._is_negative(forward) or self._is_negative(back):
            return None
        for name, change in self.change.items():
            using, making, side = (
                (forward, back, self.products) if change < 0 else (back, forward, self.reactants)
            )
            if not self._needs(using, name):
                return None
            if name not in side and name in names_in(making) and self._needs(making, name):
                return None  # as in k * A * (1 - B / K): nothing makes A only when there is some already
        return forward, back

    def can_be_negative(self) -> bool:
        return self._is_negative(self.law)

    def _is_negative(self, node: Expression) -> bool:
        return bool(np.any(evaluate(node, self.states) < 0))

    def _needs(self, node: Expression, name: str) -> bool:
        return not np.any(evaluate(node, self.states | {name: np.float64(0)}) > 0)

    def _parts(self, node: Expression) -> Parts:
        if isinstance(node, Number) and node.value < 0:
            return ZERO, Number(-node.value)
        if not isinstance(node, Call):
            return node, ZERO
        if node.function == "neg":
            return self._parts(node.arguments[0])[::-1]
        if node.function == "add" and self._species_in(node):  # (1 - fraction) is no net rate
            plus, minus = zip(*map(self._parts, node.arguments), strict=True)
            return call("add", *plus), call("add", *minus)
        if node.function == "where":
            test, *branches = node.arguments
            plus, minus = zip(*map(self._parts, branches), strict=True)
            return (
                (node, ZERO)
                if minus == (ZERO, ZERO)
                else (call("where", test, *plus), call("where", test, *minus))
            )
        if node.function in ("mul", "div"):
            return self._product_parts(node)
        return node, ZERO

    def _product_parts(self, node: Call) -> Parts:
        factors, divisors = _factors(node)
        kept, differences, flipped = [], [], False
        for position, factor in enumerate(factors):
            plus, minus = self._parts(factor)
            if minus == ZERO or plus == ZERO:
                kept.append(factor if minus == ZERO else minus)
                flipped ^= minus != ZERO
            elif not self._species_in(minus) and self._species_in(plus) <= self._species_in(
                *factors[:position], *factors[position + 1 :]
            ):
                kept.append(factor)  # the (P - 1) of P * (P - 1)
            else:
                differences.append((plus, minus))
        if len(differences) > 1 or not (differences or flipped):
            return node, ZERO
        first, second = (
            _cancelled(call("div", call("mul", *kept, part), call("mul", *divisors)))
            for part in (differences[0] if differences else (Number(1.0), ZERO))
        )
        return (second, first) if flipped else (first, second)

    def _species_in(self, *nodes: Expression) -> set[str]:
        return names_in(*nodes) & self.own


def _factors(node: Expression) -> tuple[list[Expression], list[Expression]]:
    """What is above and what is below the line, in products and quotients nested in any way."""
    if not isinstance(node, Call) or node.function not in ("mul", "div"):
        return [node], []
    if node.function == "div":
        above, below = _factors(node.arguments[0])
        return above, [*below, node.arguments[1]]
    pairs = [_factors(argument) for argument in node.arguments]
    return [part for above, _ in pairs for part in above], [part for _, below in pairs for part in below]


def _cancelled(node: Expression) -> Expression:
    """The same quotient without what is both above and below the line, which could give 0 / 0."""
    above, divisors = _factors(node)
    below = [factor for divisor in divisors for factor in parts_of(divisor, "mul")]
    common = Counter(above) & Counter(below)
    if not common:
        return node
    top, bottom = (call("mul", *(Counter(side) - common).elements()) for side in (above, below))
    return call("div", top, bottom)
