"""A statistic of one path, in the form in which the master equation can follow it."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import cast

import numpy as np

from vecssa.errors import ModelError
from vecssa.estimators.conditions import ConditionProbe, WhereProbe
from vecssa.estimators.functions import FunctionProbe
from vecssa.estimators.path_statistics import CensoredProbe, PassageProbe, PeakProbe, ReachedProbe
from vecssa.estimators.record import Record
from vecssa.estimators.statistics import AverageProbe, FormulaProbe, Probe
from vecssa.kernels.arrays import Floats
from vecssa.kernels.network.additions import STOPPED
from vecssa.kernels.network.kinetics import FOR_EVER, RUNNING
from vecssa.kernels.network.reach import span_of
from vecssa.model.expression import (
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
    substitute,
    subtract,
)
from vecssa.model.history import BEFORE
from vecssa.model.syntax import write


class Unsolvable(ModelError):
    """The master equation cannot give what is asked. Its argument names that."""


class StateRecord:
    """Shows a probe the states of a law at one time, as a `Record` shows it paths."""

    def __init__(self, states: Floats, row_of: Mapping[str, int], time: float) -> None:
        self.lanes, self._states, self._row_of, self._time = states.shape[1], states, row_of, time

    def row(self, name: str, times: Floats | None = None) -> Floats:
        return np.full((1, 1), self._time) if name == TIME.name else self._states[self._row_of[name], None]

    def value(self, formula: Expression, times: Floats | None = None) -> Floats:
        known = {name: self.row(name) for name in names_in(formula)}
        return np.broadcast_to(evaluate(formula, known), (1, self.lanes))


@dataclass(frozen=True, eq=False)
class Quantity:
    """`base + weight * integral`, where that is the integral of `integrand` along the path from the time `since`.

    These are formulas of the state, of the `peaks` that the path has had, and of `time`. A `base` of None stands
    for the probe's own function. If it `is_clock`, it is the time at which the integrand falls from 1 to 0. Its
    values are among those of the formula `like`, if that is given.
    """

    probe: Probe
    base: Expression | None
    weight: Expression = ZERO
    integrand: Expression = ZERO
    since: float = 0.0
    peaks: Mapping[str, Expression] = field(default_factory=dict)
    like: Expression | None = None
    is_clock: bool = False

    @property
    def accrues(self) -> bool:
        return self.weight != ZERO

    @cached_property
    def names(self) -> set[str]:
        """All that it reads, peaks and values at the output time before among them."""
        own = [want.formula for want in self.probe.wants] if self.base is None else [self.base]
        return names_in(*own, self.weight, self.integrand, *self.peaks.values()) - {TIME.name}

    def at(self, record: StateRecord) -> tuple[Floats, Floats]:
        """The base and the weight in each state."""
        weight = record.value(self.weight)[0]
        if self.base is not None:
            return record.value(self.base)[0], weight
        first, again = (self.probe.values(cast(Record, record))[0] for _ in range(2))
        if not np.array_equal(first, again, equal_nan=True):
            raise Unsolvable(f"a function that is random ({self.probe.text})")
        return first, weight

    @cached_property
    def greatest(self) -> float:
        """A bound on its size on any path, which may be infinite."""
        if self.like is None or any(name.startswith(BEFORE) for name in names_in(self.like)):
            return np.inf
        like = substitute(self.like, {RUNNING.name: call("ne", RUNNING, 0)})
        return float(np.abs(span_of(like, self.probe.ensemble)).max())


def quantity_of(probe: Probe, ended: bool) -> Quantity:
    """At finite times, or else when paths have `ended`. It leaves out any condition that the probe is given."""
    while isinstance(probe, WhereProbe | ConditionProbe):
        probe = probe.inner
    view, peaks = probe.view, dict[str, Expression]()
    origin = view.own.network.origin

    def peak(formula: Expression) -> Symbol:
        peaks[name := f"@peak {write(formula)}"] = formula
        return Symbol(name)

    if isinstance(probe, PassageProbe | ReachedProbe | CensoredProbe):
        held = [peak(call("ne", want.formula, 0)) for want in probe.wants if want.kind == "passage"]
        waiting = subtract(1, call("mul", *held))
        if not isinstance(probe, PassageProbe):
            return Quantity(
                probe, held[0] if isinstance(probe, ReachedProbe) else waiting, peaks=peaks, like=ONE
            )
        integrand = call("mul", waiting, view.running) if ended else waiting
        latest = None if ended else Number(abs(origin) + float(probe.times[probe.times < FOR_EVER][-1]))
        return Quantity(probe, Number(origin), ONE, integrand, peaks=peaks, like=latest, is_clock=True)
    if isinstance(probe, PeakProbe):
        return Quantity(
            probe, call("mul", probe.sign, peak(probe.wants[0].formula)), peaks=peaks, like=probe.node
        )
    if isinstance(probe, AverageProbe):
        if ended and view.running != ONE:
            raise Unsolvable(f"an average up to when a path stops ({probe.text})")
        if ended:
            return Quantity(probe, probe.node, like=probe.node)
        begun, length = call("gt", TIME, probe.since), subtract(TIME, probe.since)
        base, weight = call("where", begun, 0, probe.node), call("where", begun, call("div", 1, length), 0)
        return Quantity(probe, base, weight, probe.node, probe.since, like=probe.node)
    if isinstance(probe, FormulaProbe):
        return _of_formula(probe, ended)
    if isinstance(probe, FunctionProbe) and not (ended and TIME.name in names_in(*probe.formulas())):
        return Quantity(probe, None)
    raise Unsolvable(f"the {probe.text}")


def _of_formula(probe: FormulaProbe, ended: bool) -> Quantity:
    """The time at which a path stopped is the integral of its running."""
    node = substitute(probe.node, {TIME.name: FOR_EVER}) if ended else probe.node
    network = probe.ensemble.network
    if not ended or STOPPED.name not in names_in(node):
        return Quantity(probe, node, like=node)
    if not _is_linear(node) or network.row_of[STOPPED.name] in probe.ensemble.varied:
        raise Unsolvable(f"a formula that is not linear in the time at which a path stops ({probe.text})")
    first, second = (substitute(node, {STOPPED.name: network.origin + later}) for later in (0, 1))
    once_stopped = [substitute(each, {RUNNING.name: 0}) for each in (first, second)]
    is_clock = once_stopped == [Number(network.origin), Number(network.origin + 1)]
    return Quantity(probe, first, subtract(*once_stopped[::-1]), RUNNING, is_clock=is_clock)


def _is_linear(node: Expression) -> bool:
    """In the time at which a path stopped."""
    if not isinstance(node, Call):
        return True
    places = [place for place, each in enumerate(node.arguments) if STOPPED.name in names_in(each)]
    allowed = {
        "add": True,
        "neg": True,
        "mul": len(places) == 1,
        "div": places == [0],
        "where": 0 not in places,
    }
    return not places or (allowed.get(node.function, False) and all(map(_is_linear, node.arguments)))
