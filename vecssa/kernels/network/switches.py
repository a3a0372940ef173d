"""Conditions on time, turned into switches that flip at known instants.

A comparison such as `time >= 25` is rewritten to read `CLOCK`, a row of the state that is set whenever a
path stops at one of those instants. Between them it is constant, and any method can treat it so.
"""

from __future__ import annotations

from collections.abc import Set

import numpy as np

from vecssa.errors import ModelError
from vecssa.model.bounds import bounds
from vecssa.model.expression import (
    COMPARISONS,
    ONE,
    TIME,
    ZERO,
    Call,
    Expression,
    Number,
    Symbol,
    call,
    evaluate,
    names_in,
    rewrite,
    subtract,
)
from vecssa.model.syntax import write

CLOCK = Symbol("@clock")
MOST_SWITCHES = 2000


class Switches:
    """Rewrites formulas, and gathers the instants at which they switch."""

    def __init__(self, changing: Set[str], end: float) -> None:
        self._changing = changing
        self._end = end
        self.instants: dict[Expression, None] = {}  # an ordered set

    def in_propensity(self, node: Expression) -> Expression:
        """Whatever dependence on time is left, exact methods handle by thinning."""

        def rule(part: Expression) -> Expression:
            if isinstance(part, Call) and _compares_time(part) and part.function not in ("eq", "ne"):
                return self._linear_switch(part) or part
            return part

        return rewrite(node, rule) if TIME.name in names_in(node) else node

    def in_trigger(self, node: Expression, label: str) -> Expression:
        def rule(part: Expression) -> Expression:
            if not isinstance(part, Call) or not _compares_time(part):
                return part
            return self._linear_switch(part) or self._searched_switch(part) or part

        switched = rewrite(node if _is_truth(node) else call("ne", node, ZERO), rule)
        if TIME.name in names_in(switched):
            raise ModelError(
                f"The time at which event {label!r} fires cannot be found from {write(node)!r}. Compare time "
                "with numbers, parameters or species that no reaction changes, as in 'time >= t0 and X > 3'."
            )
        return switched

    def _linear_switch(self, comparison: Call) -> Expression | None:
        line = _line(subtract(*comparison.arguments))
        if line is None or names_in(*line) & self._changing:
            return None
        slope, intercept = line
        instant = call("div", call("neg", intercept), slope)
        self.instants[instant] = None
        if comparison.function in ("eq", "ne"):
            moving = call(comparison.function, CLOCK, instant)
        else:
            # `>` switches at the instant itself, as `>=` does: a path is continuous from the right.
            rising = call("gt" if comparison.function in ("gt", "ge") else "lt", slope, ZERO)
            moving = call("where", rising, call("ge", CLOCK, instant), call("lt", CLOCK, instant))
        return call("where", call("ne", slope, ZERO), moving, call(comparison.function, intercept, ZERO))

    def _searched_switch(self, comparison: Call) -> Expression | None:
        """Find every flip of a condition on time alone, by bisecting wherever its bounds leave it open."""
        if names_in(comparison) != {TIME.name} or comparison.function in ("eq", "ne"):
            return None
        width = self._end * (1 + 1e-6) + 1e-300
        starts = np.zeros(1)
        for _ in range(50):
            surely, possibly = bounds(comparison, {TIME.name: (starts, starts + width)})
            width /= 2
            starts = (starts[np.broadcast_to(surely != possibly, starts.shape), None] + [0, width]).ravel()
            if starts.size > 100 * MOST_SWITCHES:
                break
        candidates = np.unique([0.0, *(float(f"{start:.12g}") for start in starts[: 100 * MOST_SWITCHES])])
        between = (candidates + np.append(candidates[1:], self._end * (1 + 1e-6))) / 2
        truth = evaluate(comparison, {TIME.name: between})
        flips = np.diff(truth)
        if starts.size > 100 * MOST_SWITCHES or np.count_nonzero(flips) > MOST_SWITCHES:
            raise ModelError(
                f"The condition {write(comparison)!r} may switch more than the limit of {MOST_SWITCHES} times. "
                "Trigger on 'time >= next', and let the event move the parameter next on."
            )
        steps = []
        for instant, flip in zip(candidates[1:][flips != 0], flips[flips != 0], strict=True):
            self.instants[Number(float(instant))] = None
            steps.append(call("mul", flip, call("ge", CLOCK, instant)))
        return call("add", truth[0], *steps)


def _is_truth(node: Expression) -> bool:
    return isinstance(node, Call) and node.function in (*COMPARISONS, "and", "or", "not")


def _compares_time(node: Call) -> bool:
    return node.function in COMPARISONS and TIME.name in names_in(node)


def _line(node: Expression) -> tuple[Expression, Expression] | None:
    """The slope and intercept of a formula that is linear in time."""
    if TIME.name not in names_in(node):
        return ZERO, node
    if not isinstance(node, Call):
        return ONE, ZERO
    lines = [line for argument in node.arguments if (line := _line(argument)) is not None]
    if len(lines) < len(node.arguments):
        return None
    slopes, intercepts = zip(*lines, strict=True)
    sloped = [position for position, slope in enumerate(slopes) if slope != ZERO]
    intercept = call(node.function, *intercepts)
    if node.function in ("add", "neg"):
        return call(node.function, *slopes), intercept
    if (node.function == "mul" and len(sloped) == 1) or (node.function == "div" and sloped == [0]):
        factors = [slopes[i] if i in sloped else intercepts[i] for i in range(len(lines))]
        return call(node.function, *factors), intercept
    return None
