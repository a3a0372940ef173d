"""Repeating events in SBML.

Ours have a condition that holds for an instant, which a simulator that integrates would step over. It is saved as
one that holds from each instant for half a period, and an annotation says to read it back as it was.
"""

from __future__ import annotations

from vecssa.model.expression import (
    TIME,
    ZERO,
    Call,
    Expression,
    Number,
    call,
    names_in,
    parts_of,
    substitute,
    subtract,
    walk,
)
from vecssa.model.model import Model

MARK = "urn:vecssa:repeats"


def _remainder(test: Expression, comparison: str) -> Call | None:
    """The `mod(a formula of time, period)` that a test compares in this way."""
    if isinstance(test, Call) and test.function == comparison:
        left = test.arguments[0]
        if isinstance(left, Call) and left.function == "mod" and TIME.name in names_in(left):
            return left
    return None


def _window(remainder: Call) -> Expression:
    return call("lt", remainder, call("div", remainder.arguments[1], 2))


def _joined(first: Expression, others: list[Expression]) -> Expression:
    return call("and", first, *others) if others else first


def repeats_at_instants(trigger: Expression) -> bool:
    return any(_remainder(part, "eq") for part in walk(trigger))


def as_windows(trigger: Expression, model: Model) -> Expression:
    """A trigger that turns true at the same times and stays so, if this one is a plain schedule."""
    test, *others = parts_of(trigger, "and")
    if (remainder := _remainder(test, "eq")) is None or test != call("eq", remainder, ZERO):
        return trigger
    match others:
        case []:
            first: Expression = ZERO
        case [Call(function="ge") as begun] if begun.arguments[0] == TIME:
            first = begun.arguments[1]
        case _:
            return trigger
    changing = {*model.flows, *(target for rule in model.rules for target, _ in rule.assignments)}
    steady = {n: v for n, v in model.parameters.items() if isinstance(v, float) and n not in changing}
    values = [substitute(node, steady) for node in (first, remainder.arguments[1])]
    is_plain = all(isinstance(value, Number) and value.value >= 0 for value in values)
    if not is_plain or remainder.arguments[0] != subtract(TIME, first):
        return trigger
    return _joined(_window(remainder), others)


def as_instants(trigger: Expression) -> Expression:
    """The reverse, unless the trigger has since been changed."""
    test, *others = parts_of(trigger, "and")
    if (remainder := _remainder(test, "lt")) is None or test != _window(remainder):
        return trigger
    return _joined(call("eq", remainder, ZERO), others)
