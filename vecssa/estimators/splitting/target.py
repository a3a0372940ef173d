"""The event whose probability is wanted, and how far a state is from it."""

from __future__ import annotations

import itertools
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from vecssa.kernels.arrays import Floats, Mask
from vecssa.kernels.network.ensemble import Ensemble
from vecssa.kernels.network.program import Program
from vecssa.model.expression import Call, Expression, Number, call, subtract

_MOST_ROUTES = 8
_OPPOSITE = {"lt": "ge", "le": "gt", "gt": "le", "ge": "lt", "eq": "ne", "ne": "eq", "and": "or", "or": "and"}

Routes = list[tuple[Expression, ...]]  # a condition holds when, on some route, no margin is below 0


def routes_of(condition: Expression, holds: bool = True) -> Routes:
    """The ways in which a condition can hold, or fail. Whether a comparison is strict is left out."""
    if isinstance(condition, Number):
        return [(Number(0.0),)] if bool(condition.value) == holds else []
    if isinstance(condition, Call) and condition.function == "not":
        return routes_of(condition.arguments[0], not holds)
    if not isinstance(condition, Call) or condition.function not in _OPPOSITE:
        return [(subtract(call("abs", condition), 1),)] if holds else [(call("neg", call("abs", condition)),)]
    function = condition.function if holds else _OPPOSITE[condition.function]
    if function in ("and", "or"):
        parts = [routes_of(part, holds) for part in condition.arguments]
        return _any_of(parts) if function == "or" else _all_of(parts)
    left, right = condition.arguments
    above, below = _at_least(left, right), _at_least(right, left)
    if function in ("eq", "ne"):
        return _all_of([above, below]) if function == "eq" else _any_of([above, below])
    return above if function in ("gt", "ge") else below


def _at_least(left: Expression, right: Expression) -> Routes:
    for side, is_left in ((left, True), (right, False)):
        if isinstance(side, Call) and side.function in ("abs", "min", "max"):
            values = [*side.arguments, *([call("neg", *side.arguments)] if side.function == "abs" else [])]
            parts = [_at_least(value, right) if is_left else _at_least(left, value) for value in values]
            return _any_of(parts) if (side.function != "min") == is_left else _all_of(parts)
    return [(subtract(left, right),)]


def _any_of(parts: list[Routes]) -> Routes:
    routes = [route for part in parts for route in part]
    return routes if len(routes) <= _MOST_ROUTES else [(_margin(routes),)]


def _all_of(parts: list[Routes]) -> Routes:
    if np.prod([float(len(part)) for part in parts]) > _MOST_ROUTES:
        parts = [[(_margin(part),)] for part in parts]
    routes = [tuple(itertools.chain(*choice)) for choice in itertools.product(*parts)]
    return [route if len(route) <= _MOST_ROUTES else (call("min", *route),) for route in routes]


def _margin(routes: Routes) -> Expression:
    return call("max", *(call("min", *route) for route in routes))


@dataclass(frozen=True)
class Target:
    """The `condition` at time `end`, or with `by_then` at any time up to it, in an ensemble of one point.

    `shape` is the condition as the user wrote it, without the flags that stopping paths adds. If it is `endless`,
    paths have no last time, and are only split up to `end`. `hurried` are channels that may be made to fire sooner.
    """

    ensemble: Ensemble
    condition: Expression
    shape: Expression
    end: float
    by_then: bool
    endless: bool = False
    hurried: tuple[int, ...] = ()

    @property
    def any_time(self) -> bool:
        """Whether it may be met at any time, and not only at the end."""
        return self.by_then or self.endless

    @cached_property
    def can_rest(self) -> bool:
        """Whether a state in which nothing can fire is the last."""
        network = self.ensemble.network
        return not network.kinetics.instants and network.features.keys() <= {"trigger", "burst", "space"}

    @cached_property
    def alarm(self) -> Program | None:
        """The network's, unless its only events are those that end a path once it has made its passages."""
        ensemble = self.ensemble
        has_events = ensemble.model.rules or ensemble.additions.until is not None or ensemble.network.endless
        return ensemble.network.alarm if has_events else None

    @cached_property
    def _routes(self) -> Routes:
        return routes_of(self.shape) or [(Number(-1.0),)]

    @cached_property
    def routes(self) -> list[list[int]]:
        """The places in `margins` of each route's own."""
        places = itertools.count()
        return [[next(places) for _ in route] for route in self._routes]

    @cached_property
    def test(self) -> Program:
        return Program([self.condition], self.ensemble.network.row_of)

    @cached_property
    def margin_program(self) -> Program:
        return Program([margin for route in self._routes for margin in route], self.ensemble.network.row_of)

    def holds(self, state: Floats) -> Mask:
        return self.test(state, state.shape[1:])[0] != 0

    def margins(self, state: Floats) -> Floats:
        """Over (comparison, lane). One that is undefined or infinite is as far out as any that is not."""
        found = self.margin_program(state, state.shape[1:])
        for row in found if not np.abs(found).max() < 1e100 else ():
            finite = row[np.abs(row) < 1e100]
            low, high = (finite.min(), finite.max()) if finite.size else (0.0, 0.0)
            row[:] = np.fmin(np.fmax(row, low), high)
        return found

    def margin(self, state: Floats) -> Floats:
        """How near each lane is: negative until the condition holds."""
        margins = self.margins(state)
        return np.max([margins[route].min(axis=0) for route in self.routes], axis=0)

    def to_the_end(self) -> Target:
        return replace(self, end=self.ensemble.network.end, endless=False, hurried=())

    def eased(self, margin: float) -> Target:
        """The event of coming this near, which holds whenever this one does."""
        nearly = call("ge", _margin(self._routes), margin)
        return replace(self, condition=call("or", self.condition, nearly), shape=nearly)
