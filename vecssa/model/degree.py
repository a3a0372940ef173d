"""How steeply a formula can respond to its counts."""

from __future__ import annotations

from collections.abc import Set

from vecssa.model.expression import Expression, Number, Symbol


def degree(node: Expression, names: Set[str]) -> float:
    """The degree in `names` of a polynomial, which is the order of a mass-action law; a guide for the rest."""
    if isinstance(node, Number):
        return 0.0
    if isinstance(node, Symbol):
        return float(node.name in names)
    degrees = [degree(argument, names) for argument in node.arguments]
    if node.function == "mul":
        return sum(degrees)
    if node.function == "pow" and isinstance(node.arguments[1], Number):
        return degrees[0] * abs(node.arguments[1].value)
    return max(degrees)
