"""What happens in one voxel, or in a well-mixed model: its formulas, bound to one call's values and compiled."""

from __future__ import annotations

import copy
from collections.abc import Mapping, Sequence, Set
from dataclasses import replace
from functools import cached_property
from typing import NoReturn

import numpy as np

from vecssa.errors import LARGEST_COUNT, ModelError, SimulationError
from vecssa.kernels.arrays import Floats, Integers
from vecssa.kernels.flows.pieces import END, PREFIX, Flows, with_clock
from vecssa.kernels.flows.solver import FlowSolver
from vecssa.kernels.network.assigned import assigned_ranges
from vecssa.kernels.network.envelope import SURE, WINDOW, WINDOW_END, Envelope
from vecssa.kernels.network.events import Events, surprise_name, surprising, tally_name, truth_name
from vecssa.kernels.network.marks import KEY, Mark
from vecssa.kernels.network.mass_action import MassAction, RateProgram, monomial
from vecssa.kernels.network.program import Program, Rows
from vecssa.kernels.network.stoichiometry import Stoichiometry
from vecssa.kernels.network.switches import PASSED, REACHED, Switches, rounding_of
from vecssa.model.bounds import Interval, bounds
from vecssa.model.degree import degree
from vecssa.model.event import Rule
from vecssa.model.expression import (
    ONE,
    TIME,
    ZERO,
    Call,
    Expression,
    Number,
    Symbol,
    call,
    draws_in,
    names_in,
    substitute,
)
from vecssa.model.flows import check_condition, never_negative
from vecssa.model.frozen import FrozenMapping
from vecssa.model.random_formulas import RandomFormula
from vecssa.model.reaction import Channel
from vecssa.model.syntax import write
from vecssa.model.table import Value, as_formula

# A parameter that is 1 until an event stops the path. It is then a factor of every propensity and trigger.
RUNNING = Symbol("@running")
FOR_EVER = 1e100  # the end of paths that have none, as infinity times a propensity of 0 would be undefined


def change_at_firing(channel: Channel, index: int) -> dict[str, int]:
    """What channel number `index` adds to the counts at once, among them the one that counts its marks."""
    change = {name: -count for name, count in channel.reactants}
    if channel.delay != ZERO:
        return change | {f"@sent{index}": 1}
    change |= {name: change.get(name, 0) + count for name, count in channel.products}
    return change if channel.burst == ONE else change | {f"@bursts{index}": 1}


class Kinetics:
    """The channels and events of a model, and the layout of their state. It holds nothing of a run.

    A state is a float64 array over (row, lane). Its first `counted` rows are counts, which reactions change.
    The rest are constant between stops: parameters that differ by lane or that events assign, and bookkeeping.
    Every other parameter is folded into the formulas.

    `varying` gives the range of each parameter that differs by lane, and `by_voxel` names what differs in space.
    Paths run from time 0 to `end`, and the model's own clock reads `origin` more than that. `flows` gives the
    derivatives of the parameters that flow.
    """

    def __init__(
        self,
        species: Sequence[str],
        channels: Sequence[Channel],
        rules: Sequence[Rule],
        parameters: Mapping[str, Value],
        varying: Mapping[str, Interval],
        end: float,
        origin: float = 0.0,
        by_voxel: Set[str] = frozenset(),
        flows: Mapping[str, Expression] = FrozenMapping({}),
    ) -> None:
        self._given = species, channels, rules, parameters, varying, end, origin, by_voxel, flows
        self.species, self.end, self.origin = tuple(species), min(end, FOR_EVER), origin
        self.endless, self.by_voxel = end >= FOR_EVER, by_voxel
        starts = {name: varying.get(name) or (parameters[name],) * 2 for name in flows}
        self.ranges: dict[str, Interval] = {**varying, **starts}
        assigned = [
            (target, value) for rule in rules for target, value in rule.assignments if target in parameters
        ]
        fixed = {
            name: as_formula(parameters[name]) for name in parameters.keys() - {*self.ranges, *dict(assigned)}
        }
        if assigned:
            known = {n: self.ranges.get(n) or bounds(as_formula(parameters[n]), {}) for n, _ in assigned}
            known = dict.fromkeys(species, (0.0, np.inf)) | self.ranges | known
            known |= dict.fromkeys(flows, (-np.inf, np.inf))
            self.ranges |= assigned_ranges([(n, substitute(value, fixed)) for n, value in assigned], known)
        self.ranges = {name: self.ranges[name] for name in (*varying, *parameters) if name in self.ranges}
        self.constants = {name: value for name, value in parameters.items() if name not in self.ranges}
        clock = {TIME.name: call("add", TIME, origin)} if origin else {}
        self._bindings = clock | {n: substitute(as_formula(v), clock) for n, v in self.constants.items()}
        self.channels = [self._bound(channel) for channel in channels]
        self.rules = [
            replace(
                rule,
                trigger=self.bind(rule.trigger),
                assignments=tuple((target, self.bind(value)) for target, value in rule.assignments),
            )
            for rule in rules
        ]
        self.delayed = [index for index, channel in enumerate(self.channels) if channel.delay != ZERO]
        self._check_delays(set(dict(assigned)))
        changes = self._changes()
        self.changing = {name for change in changes for name, amount in change.items() if amount}
        self._moving = {*self.changing, *by_voxel}

        switches = Switches({*self.changing, *flows}, np.inf if self.endless else end)
        self._switched: dict[Expression, Symbol] = {}
        switched = [
            replace(r, trigger=switches.in_trigger(with_clock(r.trigger, flows), r.label)) for r in self.rules
        ]
        self.triggers = [rule.trigger for rule in switched]
        self.flow_laws = {name: self.bind(law) for name, law in flows.items()}
        self.flows = self._flows(switches, starts, parameters) if flows else None
        laws = [switches.in_propensity(self._along(channel.propensity)) for channel in self.channels]
        self.propensities = [self._hoisted(law) for law in laws]
        self.instants = [*switches.instants, *[END] * bool(flows)]
        self.time_dependent = TIME.name in names_in(*self.propensities)
        self.envelope = (
            Envelope(self.propensities, self._moving, self.is_nonnegative) if self.time_dependent else None
        )

        self.delays, self.bursts = self._marks()
        counts = [*self.species, *(f"@{kind}{index}" for index in self.delayed for kind in ("sent", "came"))]
        counts += [mark.counter for mark in self.bursts if mark.counter not in counts[len(self.species) :]]
        counts = counts or ["@nothing"]  # a model may have only flows
        first = {name: parameters[name] for name in self.ranges}
        if (
            self.has_stops
            or self.time_dependent
            or any(TIME.name in mark.formula.names for mark in self.bursts)
        ):
            first |= {TIME.name: 0.0, REACHED.name: 0.0, PASSED.name: -1.0}
        first |= {symbol.name: 0.0 for symbol in self._switched.values()}
        first |= self.flows.first_values if self.flows else {}
        if self.envelope:
            first |= dict.fromkeys([WINDOW.name, WINDOW_END.name, SURE.name, *self.envelope.rows], 0.0)
        first |= {truth_name(index): float(not rule.at_start) for index, rule in enumerate(rules)}
        drawing = [
            index for index, rule in enumerate(self.rules) if draws_in(*dict(rule.assignments).values())
        ]
        first |= dict.fromkeys(map(tally_name, drawing), 0.0)
        first |= dict.fromkeys(map(surprise_name, surprising(self.rules, self.species)), 0.0)
        if drawing or any(mark.formula.uniforms for mark in (*self.delays, *self.bursts)):
            first[KEY] = 0.0
        self.names, self.counted = [*counts, *first], len(counts)
        self.first_values = np.array([*[0.0] * (len(counts) - len(self.species)), *first.values()])
        self.row_of = {name: row for row, name in enumerate(self.names)}
        self.stoichiometry = Stoichiometry.of(
            self.counted, [{self.row_of[name]: amount for name, amount in each.items()} for each in changes]
        )
        self.events = Events(switched, self.row_of, len(self.species)) if rules else None
        self.flow_solver = self.flows and FlowSolver(self.flows, self.row_of, self.end, self.endless, origin)
        self._tested_twice = PASSED.name in names_in(*self.triggers)
        self._switch_program = Program(list(self._switched), self.row_of)
        self._instant_program = Program(self.instants, self.row_of)

    def bind(self, node: Expression) -> Expression:
        """Fold this call's constant parameters and tables into a formula, and count its time from `origin`."""
        return substitute(node, self._bindings)

    def _flows(
        self, switches: Switches, starts: Mapping[str, Interval], parameters: Mapping[str, Value]
    ) -> Flows:
        """It also sets the range of each flowing value."""
        for rule in self.rules:
            check_condition(rule.trigger, starts, f"The condition of {rule.label!r}")
        proved = never_negative(self.flow_laws, self.rules, {**self.ranges, **starts})
        self.ranges |= {name: (0.0 if name in proved else -np.inf, np.inf) for name in starts}
        laws = {name: switches.in_propensity(law) for name, law in self.flow_laws.items()}
        return Flows(laws, self.triggers, parameters, proved, self.end)  # type: ignore[arg-type]

    def _along(self, node: Expression) -> Expression:
        return self.flows.along(node) if self.flows else node

    def _bound(self, channel: Channel) -> Channel:
        """A burst of a fixed size is plain stoichiometry."""
        propensity, delay, burst = map(self.bind, (channel.propensity, channel.delay, channel.burst))
        products = channel.products
        if isinstance(burst, Number) and burst != ONE:
            more = round(burst.value) - 1
            products, burst = tuple((n, count + more * channel.gains.get(n, 0)) for n, count in products), ONE
        return replace(channel, products=products, propensity=propensity, delay=delay, burst=burst)

    def _marks(self) -> tuple[list[Mark], list[Mark]]:
        """The delays, and the bursts. A delayed burst is drawn when it arrives."""
        delays, bursts = [], []
        for index, channel in enumerate(self.channels):
            subject = f"of reaction {channel.label!r}"
            if channel.delay != ZERO:
                delays.append(
                    Mark(f"The delay {subject}", RandomFormula(channel.delay), f"@sent{index}", 3 * index + 1)
                )
            if channel.burst != ONE:
                counter = f"@came{index}" if channel.delay != ZERO else f"@bursts{index}"
                steady = names_in(channel.burst).isdisjoint({TIME.name, *self.changing, *self.flow_laws})
                size = RandomFormula(self._along(channel.burst))
                bursts.append(
                    Mark(f"The burst {subject}", size, counter, 3 * index + 2, steady, channel.gains)
                )
        return delays, bursts

    def _hoisted(self, node: Expression) -> Expression:
        """The law with a row in place of each part that changes only at switches, to be worked out only then."""
        if not isinstance(node, Call) or REACHED.name not in (names := names_in(node)):
            return node
        if names & self._moving or TIME.name in names:
            return call(node.function, *map(self._hoisted, node.arguments))
        return self._switched.setdefault(node, Symbol(f"@switch{len(self._switched)}"))

    def _check_delays(self, assigned: set[str]) -> None:
        for index in self.delayed:
            for name in sorted(names_in(self.channels[index].delay) & assigned):
                raise ModelError(
                    f"The delay of reaction {self.label(index)!r} uses {name}, which an event assigns, but a "
                    "delay must stay the same along a path. Write one reaction for each delay, and let the "
                    "event switch their rates."
                )

    def _changes(self) -> list[dict[str, int]]:
        """What each channel does. A delayed one only sends its products, and an extra channel delivers them."""
        arrivals = [{**dict(self.channels[index].products), f"@came{index}": 1} for index in self.delayed]
        return [change_at_firing(channel, index) for index, channel in enumerate(self.channels)] + arrivals

    @property
    def size(self) -> int:
        """The number of channels that have a propensity."""
        return len(self.channels)

    @property
    def has_stops(self) -> bool:
        """Whether paths must be stopped on the way, for events or switches."""
        return bool(self.rules or self.instants)

    def label(self, channel: int) -> str:
        return self.channels[channel if channel < self.size else self.delayed[channel - self.size]].label

    def widened(self, ranges: Mapping[str, Interval]) -> Kinetics:
        """The same with these ranges for parameters that differ by lane. Rows of the model keep their places."""
        species, channels, rules, parameters, varying, *rest = self._given
        return Kinetics(species, channels, rules, parameters, {**varying, **ranges}, *rest)  # type: ignore[arg-type]

    def candidates(self) -> Kinetics:
        """The same with the envelope's bounds for propensities: the firings that thinning accepts or rejects."""
        assert self.envelope
        twin = copy.copy(self)
        for name, value in vars(Kinetics).items():
            if isinstance(value, cached_property):
                vars(twin).pop(name, None)
        twin.propensities, twin.time_dependent, twin.unproven = self.envelope.laws, False, self.unproven
        return twin

    @cached_property
    def mass_action(self) -> MassAction:
        return MassAction(self.propensities, self.changing, self.row_of)

    @cached_property
    def rate_program(self) -> Program:
        if self.size < 8:
            return Program(self.propensities, self.row_of)
        return RateProgram(self.propensities, self.row_of, self.mass_action)

    @cached_property
    def cumulative_program(self) -> Program:
        return Program(self.propensities or [ZERO], self.row_of, cumulative=True)

    @cached_property
    def rows_read(self) -> set[int]:
        """The rows that a tick reads, for its propensities and for the size of a burst."""
        names = {name for mark in self.bursts for name in mark.formula.names} - {TIME.name}
        return {*self.cumulative_program.rows, *(self.row_of[name] for name in names)}

    @cached_property
    def orders(self) -> Floats:
        """For each count, the highest order of any propensity that reads it, or 0 if none does."""
        orders = np.zeros(self.counted)
        counts = set(self.species)
        for law in self.propensities:
            rows = [self.row_of[name] for name in names_in(law) & counts]
            orders[rows] = np.maximum(orders[rows], max(degree(law, counts), 1.0))
        return orders

    @cached_property
    def thins_by_counts(self) -> bool:
        """Whether it takes the counts to tell if a candidate fires, and not the time alone."""
        return bool(
            self.envelope and names_in(*(law for law, _ in self.envelope.ratios.values())) & self.changing
        )

    @cached_property
    def watches_state(self) -> bool:
        """Whether a reaction can set off an event."""
        return bool(names_in(*self.triggers) & self.changing)

    def next_stop(self, state: Rows) -> Floats | float:
        """The next instant at which something switches in each lane, or else the end."""
        if not self.instants:
            return self.end
        reached = state[self.row_of[REACHED.name]]
        instants = self._instant_program(state, reached.shape)
        if RUNNING.name in self.row_of:
            instants *= state[self.row_of[RUNNING.name]]
        return np.where(instants > reached, instants, self.end).min(0, initial=self.end)

    def settle(
        self, state: Floats, now: Floats, whole: bool = True, voxels: int = 1, flows: bool = True
    ) -> None:
        """Bring switches and flows up to `now` and run the events that are due, in place.

        Counts must stay `whole`, unless the caller solves rate equations. Without `flows`, those carry the flowing
        values too.
        In space, the lanes of `state` run over (voxel, path).
        """
        if TIME.name not in self.row_of:
            return
        time, reached, passed = (state[self.row_of[each.name]] for each in (TIME, REACHED, PASSED))
        rounding = rounding_of(now, self.origin)
        time[:], reached[:] = now, now + rounding
        solver, expected = self.flow_solver, None
        if solver and flows:
            expected = solver.advance(state, now)
        elif solver:
            solver.hold(state, now)
        if self.events and self._tested_twice:
            np.maximum(passed, now - rounding, out=passed)
            self.events.fire(state, now + self.origin, whole, voxels)
        passed[:] = reached
        if self.events:
            self.events.fire(state, now + self.origin, whole, voxels)
        if solver:
            solver.hold(state, now) if expected is None else solver.renew(state, now, expected)
        self.set_switches(state)

    def set_switches(self, state: Floats) -> None:
        if self._switched:
            first = self.row_of["@switch0"]
            state[first : first + len(self._switched)] = self._switch_program(state, state.shape[1:])

    def span_of(self, name: str) -> Interval:
        """Bounds on a row, along any path."""
        for formula, symbol in self._switched.items():
            if symbol.name == name:
                return bounds(formula, {each: self.span_of(each) for each in names_in(formula)})
        if name.startswith(PREFIX):
            return -np.inf, np.inf
        return self.ranges.get(name, (0.0, self.end if name == TIME.name else np.inf))

    def is_nonnegative(self, law: Expression, needs: Mapping[str, int] | None = None) -> bool:
        """Whether we can prove that a formula is never negative, and is zero unless the counts meet `needs`."""
        form = monomial(law, self.changing)
        if form and form.is_falling(needs or {}):
            law, needs = form.coefficient, None
        if isinstance(law, Number):
            return law.value == 0 or (law.value > 0 and not needs)
        ranges = {name: self.span_of(name) for name in names_in(law)}

        def vanishes_below(name: str) -> int:
            count = 0
            while count < 8 and substitute(law, {name: count}) == ZERO:
                count += 1
            return count

        least = {name: vanishes_below(name) for name in ranges.keys() & self.species}
        if any(least.get(name, 0) < need for name, need in (needs or {}).items()):
            return False
        return bool(bounds(law, ranges | {name: (count, np.inf) for name, count in least.items()})[0] >= 0)

    @cached_property
    def unproven(self) -> list[int]:
        """Channels that have to be watched: we cannot prove that they stay non-negative and never overdraw."""
        return [j for j, law in enumerate(self.propensities) if not self.is_nonnegative(law, self.needs(j))]

    def needs(self, channel: int) -> dict[str, int]:
        """The counts that one firing takes."""
        rows, amounts = self.stoichiometry.targets[:, channel], self.stoichiometry.amounts[:, channel]
        return {
            self.names[row]: int(-n) for row, n in zip(rows.tolist(), amounts.tolist(), strict=True) if n < 0
        }

    def infinity_tests(self) -> list[Expression]:
        """One for each propensity that a firing could make infinite. The next would take no time, and hide that."""
        tests = []
        for law, form in zip(self.propensities, self.mass_action.monomials, strict=True):
            if form is None and TIME.name not in (names := names_in(law)):
                ranges = {name: self.ranges.get(name, (0.0, LARGEST_COUNT)) for name in names}
                tests += [] if bounds(law, ranges)[1] < np.inf else [call("eq", law, np.inf)]
        return tests

    @cached_property
    def trigger_changes(self) -> list[Expression]:
        """For each trigger that reactions can change: whether they have."""
        return [
            call("ne", call("and", trigger), Symbol(truth_name(index)))
            for index, trigger in enumerate(self.triggers)
            if names_in(trigger) & self.changing
        ]

    @cached_property
    def flow_changes(self) -> list[Expression]:
        """For each count on which the flows' pieces rest: whether it has changed."""
        return self.flows.changes(self.changing) if self.flows else []

    @cached_property
    def alarm(self) -> Program | None:
        """Non-zero in a state at which a path must stop: a trigger has changed, or something is out of range."""
        signed = [self.propensities[channel] for channel in self.unproven]
        signed += [Symbol(name) for name in sorted({n for c in self.unproven for n in self.needs(c)})]
        tests = [call("lt", call("min", *signed), 0)] if signed else []
        tests += [*self.infinity_tests(), *self.trigger_changes, *self.flow_changes]
        return Program([call("add", *tests)], self.row_of) if tests else None

    def check_rates(self, rates: Floats, state: Floats, now: Floats) -> None:
        """Raise unless every propensity is finite, not negative, and zero where it would overdraw."""
        if not rates.max(initial=0) < np.inf or (self.unproven and rates.min(initial=0) < 0):
            channel, lane = np.argwhere(~((rates >= 0) & (rates < np.inf)))[0]
            cure = "Bound it with max(0, ...), or split a net rate into two reactions."
            if not rates[channel, lane] < 0:
                cure = "Guard it against overflow and division by zero, say with where(...)."
            self.fail(
                channel, f"has a propensity of {rates[channel, lane]:g}", state[:, lane], now[lane], cure
            )
        for channel in self.unproven:
            for name, need in self.needs(channel).items():
                short = np.flatnonzero((state[self.row_of[name]] < need) & (rates[channel] > 0))
                if short.size:
                    law = self.channels[channel].propensity
                    text = write(law) if isinstance(law, Number | Symbol) else f"({write(law)})"
                    cure = f"Make its propensity vanish there, as in '{text[:200]} * ({name} > {need - 1})'."
                    problem = f"can fire without enough {name}, which would turn negative,"
                    self.fail(channel, problem, state[:, short[0]], now[short[0]], cure)

    def fail(self, channel: int, problem: str, column: Floats, time: float, cure: str) -> NoReturn:
        involved = self.involved(channel)
        involved |= {name.rpartition(":")[2] for name in involved}
        shown = sorted([*self.species, *self.flow_laws], key=lambda name: name not in involved)[:10]
        state = ", ".join(f"{name}={column[self.row_of[name]]:.16g}" for name in shown)
        raise SimulationError(
            f"Reaction {self.label(channel)!r} {problem} at time {time + self.origin:g}, in the state {state}. {cure}"
        )

    def involved(self, channel: int) -> set[str]:
        touched: Integers = self.stoichiometry.targets[self.stoichiometry.amounts[:, channel] != 0, channel]
        return names_in(self.propensities[channel]) | {self.names[row] for row in touched}
