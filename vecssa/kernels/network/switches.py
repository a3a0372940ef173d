"""Conditions on time, turned into switches that flip at known instants.

A comparison such as `time >= 25` is rewritten to read two rows of the state that are set whenever a path stops:
the instants up to `REACHED` have come, and those up to `PASSED` are over. Between stops it is constant, and any
method can treat it so. Triggers are tested at an instant and again just after it, so none is too brief to fire.
"""

from __future__ import annotations

from collections.abc import Set

import numpy as np

from vecssa.errors import ModelError
from vecssa.kernels.arrays import Floats
from vecssa.model.bounds import bounds
from vecssa.model.curve import Curve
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

REACHED, PASSED = Symbol("@reached"), Symbol("@passed")
MOST_SWITCHES, MOST_REPEATS = 20_000, 10**7
SAME_INSTANT = 1e-11  # times this close, relatively, differ only by rounding, even after many sums
_MIRRORED = {"lt": "gt", "le": "ge", "gt": "lt", "ge": "le", "eq": "eq", "ne": "ne"}


def rounding_of(times: Floats, origin: float) -> Floats:
    """How far a time since `origin` can be from another that is meant to be the same."""
    return SAME_INSTANT * (times + abs(origin)) + 1e-300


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
                return self._linear_switch(part, REACHED) or part
            return part

        return rewrite(node, rule) if TIME.name in names_in(node) else node

    def in_trigger(self, node: Expression, label: str) -> Expression:
        def rule(part: Expression) -> Expression:
            if not isinstance(part, Call) or not _compares_time(part):
                return part
            switch = self._linear_switch(part, PASSED) or self._periodic_switch(part)
            return switch or self._searched_switch(part) or part

        switched = rewrite(node if _is_truth(node) else call("ne", node, ZERO), rule)
        if TIME.name in names_in(switched):
            raise ModelError(
                f"The time at which event {label!r} fires cannot be found from {write(node)!r}. Compare time "
                "with numbers, parameters or species that no reaction changes, as in 'time >= t0 and X > 3'."
            )
        return switched

    def _linear_switch(self, comparison: Call, passed: Symbol) -> Expression | None:
        line = line_of(subtract(*comparison.arguments))
        if line is None or names_in(*line) & self._changing:
            return None
        slope, intercept = line
        instant = call("div", call("neg", intercept), slope)
        self.instants[instant] = None
        tests = {"ge": call("ge", REACHED, instant), "gt": call("ge", passed, instant)}
        tests |= {"lt": call("lt", REACHED, instant), "le": call("lt", passed, instant)}
        tests |= {"eq": call("and", tests["ge"], tests["le"]), "ne": call("or", tests["lt"], tests["gt"])}
        name = comparison.function
        moving = call("where", call("gt", slope, ZERO), tests[name], tests[_MIRRORED[name]])
        return call("where", call("ne", slope, ZERO), moving, call(name, intercept, ZERO))

    def _periodic_switch(self, comparison: Call) -> Expression | None:
        """`(time + shift) % period == 0`, whose instants are multiples of the period, however many there are."""
        match comparison:
            case Call(
                function="eq", arguments=(Call(function="mod", arguments=(clock, period)), Number(0.0))
            ):
                line = line_of(clock)
            case _:
                return None
        if line is None or line[0] != ONE or names_in(line[1], period) & {TIME.name, *self._changing}:
            return None
        period, shift = call("abs", period), line[1]
        if isinstance(period, Number) and np.inf > self._end > MOST_REPEATS * period.value:
            raise ModelError(
                f"An event would repeat more than the limit of {MOST_REPEATS:,} times. Lengthen its period."
            )

        def instant(number: Expression) -> Expression:
            time = subtract(call("mul", number, period), shift)
            if shift == ZERO:
                return time
            # What is left of `3 * 0.1 - 0.3` is rounding, and stands for the start.
            return call(
                "mul", time, call("gt", call("abs", time), call("mul", SAME_INSTANT, call("abs", shift)))
            )

        nearest = call("floor", call("add", call("div", call("add", REACHED, shift), period), 0.5))
        latest = subtract(nearest, call("gt", instant(nearest), REACHED))
        self.instants[instant(call("add", latest, 1))] = None
        return call("gt", instant(latest), PASSED)

    def _searched_switch(self, comparison: Call) -> Expression | None:
        """A condition on time alone, as tables of its truth at each instant that matters and after it."""
        if names_in(comparison) != {TIME.name} or self._end == np.inf:
            return None
        end = self._end * (1 + 1e-6) + 1e-300
        first, last = _where_sides_meet(comparison, end)
        instants = np.where(first > 0, (first + last) / 2, 0.0)
        after = evaluate(comparison, {TIME.name: (last + np.append(first[1:], end)) / 2})
        # At an instant, a gap no larger than its own change over a rounding error is no gap.
        gap, margin = rewrite(subtract(*comparison.arguments), _forgiving), last - first + 1e-13 * instants
        before, at, beyond = (evaluate(gap, {TIME.name: instants + way * margin}) for way in (-1, 0, 1))
        is_zero = np.abs(at) <= np.abs(before - at) + np.abs(beyond - at) + _noise(comparison, instants)
        during = COMPARISONS[comparison.function](np.where(is_zero, 0.0, at), 0.0)
        matters = np.append(True, (after[1:] != after[:-1]) | (during[1:] != after[1:]))
        instants = np.array([float(f"{instant:.12g}") for instant in instants[matters]])
        if instants.size > MOST_SWITCHES:
            raise _too_many(comparison)

        def looked_up(values: Floats, clock: Symbol = REACHED) -> Expression:
            return call(Curve.through([-np.inf, *instants], [0.0, *values], steps=True), clock)

        following = np.append(instants[1:], np.inf)
        self.instants[looked_up(following)] = None
        is_now = call("ne", looked_up(following), looked_up(following, PASSED))
        return call("where", is_now, looked_up(during[matters]), looked_up(after[matters]))


def _where_sides_meet(comparison: Call, end: float) -> tuple[Floats, Floats]:
    """The ends of every narrow interval in which a comparison's sides may meet or cross, and of one at 0.

    Cells are halved until the gap between the sides is bounded away from zero, or changes only by rounding.
    """
    gap, starts, width = subtract(*comparison.arguments), np.zeros(1), end
    found = [np.zeros((2, 1))]
    for halvings in range(49, -1, -1):
        low, high, _ = np.broadcast_arrays(*bounds(gap, {TIME.name: (starts, starts + width)}), starts)
        noise = _noise(comparison, starts)
        meets = (low <= noise) & (high >= -noise) & (low < high)
        settled = meets & ((high - low <= noise) | (not halvings))
        found.append(np.array([starts[settled], starts[settled] + width]))
        width /= 2
        starts = (starts[meets & ~settled, None] + [0, width]).ravel()
        if starts.size > 50 * MOST_SWITCHES:
            raise _too_many(comparison)
    cells = np.hstack(found)
    first, last = cells[:, cells[0].argsort(kind="stable")]
    last = np.maximum.accumulate(last)
    begins = np.flatnonzero(np.append(True, first[1:] > last[:-1] + SAME_INSTANT * first[1:] + 4 * width))
    return first[begins], last[np.append(begins[1:], last.size) - 1]


def _noise(comparison: Call, times: Floats) -> Floats:
    """The rounding error in the gap between a comparison's sides."""
    sizes = [np.abs(evaluate(side, {TIME.name: times})) for side in comparison.arguments]
    return np.nan_to_num(2e-16 * (sizes[0] + sizes[1]), posinf=0.0)


def _forgiving(node: Expression) -> Expression:
    """`floor`, `ceil` and `%` that take a whole number less a rounding error for that number."""
    if not isinstance(node, Call) or node.function not in ("floor", "ceil", "mod"):
        return node
    inner = call("div", *node.arguments) if node.function == "mod" else node.arguments[0]
    slack = call("mul", -1e-10 if node.function == "ceil" else 1e-10, call("add", call("abs", inner), 1))
    whole = call("ceil" if node.function == "ceil" else "floor", call("add", inner, slack))
    return (
        subtract(node.arguments[0], call("mul", node.arguments[1], whole))
        if node.function == "mod"
        else whole
    )


def _too_many(comparison: Call) -> ModelError:
    return ModelError(
        f"The condition {write(comparison)!r} may switch more than the limit of {MOST_SWITCHES:,} times. "
        "To repeat an event, give it every=."
    )


def _is_truth(node: Expression) -> bool:
    return isinstance(node, Call) and node.function in (*COMPARISONS, "and", "or", "not")


def _compares_time(node: Call) -> bool:
    return node.function in COMPARISONS and TIME.name in names_in(node)


def line_of(node: Expression, name: str = TIME.name) -> tuple[Expression, Expression] | None:
    """The slope and intercept of a formula that is linear in time, or in another name."""
    if name not in names_in(node):
        return ZERO, node
    if not isinstance(node, Call):
        return ONE, ZERO
    lines = [line for argument in node.arguments if (line := line_of(argument, name)) is not None]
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
