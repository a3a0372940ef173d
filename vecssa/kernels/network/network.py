"""A model bound to one call's parameter values and compiled for blocks of paths."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import NoReturn

import numpy as np

from vecssa.errors import LARGEST_COUNT, ModelError, SimulationError
from vecssa.kernels.arrays import Floats, Integers
from vecssa.kernels.network.events import Events, truth_name
from vecssa.kernels.network.program import Program, Rows
from vecssa.kernels.network.stoichiometry import Stoichiometry
from vecssa.kernels.network.switches import CLOCK, Switches
from vecssa.model.bounds import Interval, bounds
from vecssa.model.degree import degree
from vecssa.model.event import Rule
from vecssa.model.expression import TIME, ZERO, Expression, Number, Symbol, call, names_in, substitute
from vecssa.model.reaction import Channel
from vecssa.model.syntax import write

_UNSEEN = 2.0  # an event's truth at the start, if it is to be whatever its condition then gives


class Network:
    """The channels of a model, and the layout of a block's state.

    A state is a float64 array over (row, lane). Its first `counted` rows are counts, which reactions change.
    The rest are constant between events: parameters that differ by lane or that events assign, and
    bookkeeping. Every other parameter is folded into the formulas. A network holds nothing of a run.

    `varying` gives the range of each parameter that differs by lane. `end` is the time that paths run to.
    """

    def __init__(
        self,
        species: Sequence[str],
        channels: Sequence[Channel],
        rules: Sequence[Rule],
        parameters: Mapping[str, float],
        varying: Mapping[str, Interval],
        end: float,
    ) -> None:
        self.species = tuple(species)
        self.end = end
        assigned = {target for rule in rules for target, _ in rule.assignments}
        self.ranges: dict[str, Interval] = dict(varying)
        self.ranges |= {name: (-np.inf, np.inf) for name in parameters if name in assigned}
        self.constants = {name: value for name, value in parameters.items() if name not in self.ranges}
        self.channels = [
            replace(channel, propensity=self.bind(channel.propensity), delay=self.bind(channel.delay))
            for channel in channels
        ]
        self.rules = [
            replace(
                rule,
                trigger=self.bind(rule.trigger),
                assignments=tuple((target, self.bind(value)) for target, value in rule.assignments),
            )
            for rule in rules
        ]
        self.delayed = [index for index, channel in enumerate(self.channels) if channel.delay != ZERO]
        self._check_delays(assigned)
        changes = self._changes()
        self.changing = {name for change in changes for name, amount in change.items() if amount}

        switches = Switches(self.changing, end)
        self.propensities = [switches.in_propensity(channel.propensity) for channel in self.channels]
        switched = [replace(r, trigger=switches.in_trigger(r.trigger, r.label)) for r in self.rules]
        self.instants = list(switches.instants)
        self.time_dependent = TIME.name in names_in(*self.propensities)

        counts = [*self.species, *(f"@{kind}{index}" for index in self.delayed for kind in ("sent", "came"))]
        clocks = [TIME.name, CLOCK.name] if self.rules or self.instants or self.time_dependent else []
        self.names = [*counts, *self.ranges, *clocks, *map(truth_name, range(len(rules)))]
        self.counted = len(counts)
        self.row_of = {name: row for row, name in enumerate(self.names)}
        self.stoichiometry = Stoichiometry.of(
            self.counted, [{self.row_of[name]: amount for name, amount in each.items()} for each in changes]
        )
        self._triggers = [rule.trigger for rule in switched]
        self._events = Events(switched, self.row_of, len(self.species)) if rules else None
        self._start = [
            *([0.0] * (self.counted - len(self.species))),
            *(parameters[name] for name in self.ranges),
            *([0.0] * len(clocks)),
            *(0.0 if rule.at_start else _UNSEEN for rule in rules),
        ]

    def bind(self, node: Expression) -> Expression:
        """Fold this call's constant parameters into a formula."""
        return substitute(node, self.constants)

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
        firings, arrivals = [], []
        for index, channel in enumerate(self.channels):
            change = {name: -count for name, count in channel.reactants}
            if channel.delay == ZERO:
                change |= {name: change.get(name, 0) + count for name, count in channel.products}
            else:
                change[f"@sent{index}"] = 1
                arrivals.append({**dict(channel.products), f"@came{index}": 1})
            firings.append(change)
        return firings + arrivals

    @property
    def size(self) -> int:
        """The number of channels that have a propensity."""
        return len(self.channels)

    @property
    def has_stops(self) -> bool:
        """Whether paths must be stopped on the way, for events or switches."""
        return bool(self.rules or self.instants)

    @property
    def block_width(self) -> int:
        """Lanes in a block: enough to spread the cost of NumPy's calls, few enough to stay in the cache."""
        rows = len(self.names) + self.size
        return 10_240 if rows <= 32 else max(64, min(5120, (1 << 23) // rows))

    def label(self, channel: int) -> str:
        return self.channels[channel if channel < self.size else self.delayed[channel - self.size]].label

    def widen(self, name: str, span: Interval) -> None:
        """Give a parameter that differs by lane its true range, before anything is proved from that."""
        self.ranges[name] = span

    def rows_of(self, names: list[str]) -> list[int]:
        """The rows of the state that hold what the model calls these."""
        return [self.row_of[name] for name in names]

    def readings(self, names: list[str], values: Floats) -> dict[str, Floats]:
        """The `values` of `rows_of(names)`, by name."""
        return dict(zip(names, values, strict=False))

    def start(self, counts: Sequence[float] | Floats) -> Floats:
        """One lane's rows at time 0, before any event."""
        return np.array([*counts, *self._start], np.float64)

    @cached_property
    def rate_program(self) -> Program:
        return Program(self.propensities, self.row_of)

    @cached_property
    def cumulative_program(self) -> Program:
        return Program(self.propensities or [ZERO], self.row_of, cumulative=True)

    @property
    def rate_cost(self) -> float:
        """The counted work of one lane's propensities. A unit is roughly a nanosecond."""
        return 0.25 * len(self.rate_program) + 0.1 * self.size

    def rates(self, state: Floats, now: Floats) -> Floats:
        """Propensities over (channel, lane), unchecked."""
        if self.time_dependent:
            state[self.row_of[TIME.name]] = now
        return self.rate_program(state, now.shape)

    @cached_property
    def drift_formulas(self) -> list[Expression]:
        """The expected rate of change of each species."""
        terms: list[list[Expression]] = [[ZERO] for _ in range(self.counted)]
        table = self.stoichiometry
        for place, channel in zip(*np.nonzero(table.amounts[:, : self.size]), strict=True):
            amount, law = table.amounts[place, channel], self.propensities[channel]
            term = law if abs(amount) == 1 else call("mul", abs(amount), law)
            row = terms[table.targets[place, channel]]
            row.insert(0 if amount > 0 else len(row), term if amount > 0 else call("neg", term))
        return [call("add", *row) for row in terms]

    @cached_property
    def drift_program(self) -> Program:
        return Program(self.drift_formulas, self.row_of)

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
    def watches_state(self) -> bool:
        """Whether a reaction can set off an event."""
        return bool(names_in(*self._triggers) & self.changing)

    @cached_property
    def _instant_program(self) -> Program:
        return Program(self.instants, self.row_of)

    def next_stop(self, state: Rows) -> Floats | float:
        """The next instant at which something switches in each lane, or else the end."""
        if not self.instants:
            return self.end
        clock = state[self.row_of[CLOCK.name]]
        instants = self._instant_program(state, clock.shape)
        return np.where(instants > clock, instants, self.end).min(0, initial=self.end)

    def settle(self, state: Floats, now: Floats) -> None:
        """Bring switches up to `now` and run the events that are due, in place."""
        if self.has_stops:
            state[self.row_of[CLOCK.name]] = state[self.row_of[TIME.name]] = now
        if self._events:
            truths = state[len(self.names) - len(self.rules) :]
            if (unseen := truths == _UNSEEN).any():
                # The conditions as written: `time > 0` is false at 0, though its switch is already on.
                written = Program([rule.trigger for rule in self.rules], self.row_of)
                np.copyto(truths, written(state, now.shape) != 0, where=unseen)
            self._events.fire(state, now)

    @cached_property
    def unproven(self) -> list[int]:
        """Channels that have to be watched: we cannot prove that they stay non-negative and never overdraw."""
        return [channel for channel in range(self.size) if not self._is_safe(channel)]

    def needs(self, channel: int) -> dict[str, int]:
        pairs = zip(
            self.stoichiometry.targets[:, channel], self.stoichiometry.amounts[:, channel], strict=True
        )
        return {self.names[row]: int(-amount) for row, amount in pairs if amount < 0}

    def _is_safe(self, channel: int) -> bool:
        law = self.propensities[channel]
        ranges = {name: self.ranges.get(name, (0.0, np.inf)) for name in names_in(law)}

        def vanishes_below(name: str) -> int:
            count = 0
            while count < 8 and substitute(law, {name: count}) == ZERO:
                count += 1
            return count

        least = {name: vanishes_below(name) for name in ranges if self.row_of[name] < self.counted}
        if law != ZERO and any(least.get(name, 0) < need for name, need in self.needs(channel).items()):
            return False
        return bool(bounds(law, ranges | {name: (count, np.inf) for name, count in least.items()})[0] >= 0)

    def infinity_tests(self) -> list[Expression]:
        """One for each propensity that a firing could make infinite. The next would take no time, and hide that."""
        ranges = dict.fromkeys(self.names, (0.0, LARGEST_COUNT)) | self.ranges
        tests = []
        for law in self.propensities:
            names = names_in(law)
            if names & self.changing and TIME.name not in names and not bounds(law, ranges)[1] < np.inf:
                tests.append(call("eq", law, np.inf))
        return tests

    @cached_property
    def alarm(self) -> Program | None:
        """Non-zero in a state at which a path must stop: a trigger has changed, or something is out of range."""
        signed = [self.propensities[channel] for channel in self.unproven]
        signed = [law for law in signed if TIME.name not in names_in(law)]  # thinning checks the others
        signed += [Symbol(name) for name in sorted({n for c in self.unproven for n in self.needs(c)})]
        tests = [call("lt", call("min", *signed), 0)] if signed else []
        tests += self.infinity_tests()
        for index, trigger in enumerate(self._triggers):
            if names_in(trigger) & self.changing:
                tests.append(call("ne", call("and", trigger), Symbol(truth_name(index))))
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

    def check_counts(self, state: Floats, now: Floats) -> None:
        if state[: self.counted].max(initial=0) >= LARGEST_COUNT:  # adding 1 to 2^53 changes nothing
            lane = state[: self.counted].max(axis=0).argmax()
            self.fail_by_growth("takes a count to the limit of 2^53", state[:, lane], now[lane])

    def fail_by_growth(self, problem: str, column: Floats, time: float) -> NoReturn:
        """Blame the channel that adds most to the largest count."""
        gain = self.stoichiometry.table([int(column[: self.counted].argmax())])[0, : self.size]
        rates = self.rates(column[:, None].copy(), np.array([time]))[:, 0]
        cure = "Check the rates, add a reaction that limits growth, or stop earlier."
        self.fail(int(np.nan_to_num(gain * rates).argmax()), problem, column, time, cure)

    def fail(self, channel: int, problem: str, column: Floats, time: float, cure: str) -> NoReturn:
        involved = self.involved(channel)
        shown = sorted(self.species, key=lambda name: name not in involved)[:10]
        state = ", ".join(f"{name}={column[self.row_of[name]]:.16g}" for name in shown)
        raise SimulationError(
            f"Reaction {self.label(channel)!r} {problem} at time {time:g}, in the state {state}. {cure}"
        )

    def involved(self, channel: int) -> set[str]:
        touched: Integers = self.stoichiometry.targets[self.stoichiometry.amounts[:, channel] != 0, channel]
        return names_in(self.propensities[channel]) | {self.names[row] for row in touched}
