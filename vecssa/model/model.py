"""The well-mixed model: checked once, when it is built."""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from graphlib import CycleError, TopologicalSorter
from typing import TYPE_CHECKING, Any, NoReturn, TypeVar

import numpy as np

from vecssa.errors import ModelError, finite_number, positive_number, shorten, suggest, whole_number
from vecssa.model.changes import merged_arguments, without_arguments
from vecssa.model.display import as_html, as_text
from vecssa.model.event import Event, Rule
from vecssa.model.expression import (
    ONE,
    OVER_VOXELS,
    ZERO,
    Call,
    Expression,
    Number,
    draws_in,
    names_in,
    substitute,
    walk,
)
from vecssa.model.flows import check_condition
from vecssa.model.frozen import FrozenMapping
from vecssa.model.parts import ModelParts
from vecssa.model.random_formulas import check_draws
from vecssa.model.reaction import Channel, Formula, Reaction, check_marks, check_not_negative
from vecssa.model.renaming import renamed_arguments
from vecssa.model.syntax import CONSTANTS, KEYWORDS, NAME, labels_in, parse
from vecssa.model.table import Table, Value, extremes

if TYPE_CHECKING:
    import xarray as xr

Item = TypeVar("Item")


class Model(ModelParts):
    """A well-mixed reaction network. It is immutable and picklable.

    Parameters
    ----------
    species : mapping
        The initial count of each species.
    reactions : sequence of Reaction
    parameters : mapping, optional
        Named numbers, or a `Table` of values in time, for use in formulas. A call can override or sweep them.
    volume : float
        Scales each mass-action propensity by ``volume ** (1 - order)``.
    events : sequence of Event
    observables : mapping, optional
        Named formulas, reported beside the species and usable in other formulas.
    name : str, optional
    flows : mapping, optional
        The derivative in time of some parameters, such as ``{"V": "0.02 * V"}``. Each is a formula of species,
        parameters and `time`, and `parameters` gives the value at the start. Events may test and assign them.
    units : mapping, optional
        Labels for plots, such as ``{"time": "s"}``. They change no number.
    notes : sequence of str, optional
        Remarks shown with the model. `load_model` lists here the choices that it made.

    Examples
    --------
    >>> import vecssa as vs
    >>> queue = vs.Model({"X": 0}, [vs.Reaction("-> X", rate="k"), vs.Reaction("X ->", rate=1)], {"k": 10})
    >>> queue.parameters["k"]
    10.0
    """

    def __init__(
        self,
        species: Mapping[str, int],
        reactions: Iterable[Reaction],
        parameters: Mapping[str, Value] | None = None,
        volume: float = 1,
        events: Iterable[Event] = (),
        observables: Mapping[str, Formula] | None = None,
        name: str | None = None,
        *,
        flows: Mapping[str, Formula] | None = None,
        units: Mapping[str, str] | None = None,
        notes: Iterable[str] = (),
    ) -> None:
        counts = {
            key: whole_number(value, f"The initial count of {key}")
            for key, value in _named(species, "species").items()
        }
        if not counts and not flows:
            raise ModelError("A model needs at least one species, as in species={'X': 10}.")
        values = {
            key: value if isinstance(value, Table) else finite_number(value, f"The parameter {key}")
            for key, value in _named(parameters, "parameters").items()
        }
        formulas = _named(observables, "observables")
        if not isinstance(units, Mapping | None):
            raise ModelError(f"units must be a dict such as {{'time': 's'}}, not {shorten(units)}.")
        vars(self).update(
            species=FrozenMapping(counts),
            reactions=_listed(reactions, Reaction, "reactions"),
            parameters=FrozenMapping(values),
            volume=positive_number(volume, "volume"),
            events=_listed(events, Event, "events"),
            observables=FrozenMapping(formulas),
            flows=FrozenMapping(_named(flows, "flows")),
            name=None if name is None else str(name),
            units=FrozenMapping({str(key): str(unit) for key, unit in dict(units or {}).items()}),
            notes=(notes,) if isinstance(notes, str) else tuple(map(str, notes)),
        )
        self._check_names_differ()
        self._define_observables()
        vars(self).update(
            channels=tuple(channel for reaction in self.reactions for channel in self._channels_of(reaction)),
            rules=tuple(self._rule_of(event) for event in self.events),
            flow_laws=FrozenMapping({name: self._flow_of(name) for name in self.flows}),
        )
        self.check_values(self.parameters)

    def __setattr__(self, name: str, value: object) -> NoReturn:
        raise AttributeError(
            "A Model cannot be changed. Use model.replace, or pass parameters= or initial= to a call."
        )

    def __delattr__(self, name: str) -> NoReturn:
        self.__setattr__(name, None)

    def _content(self) -> tuple[Any, ...]:
        laws = self.channels, self.rules, self.definitions, self.flow_laws
        return tuple(self.species.items()), self.parameters, *laws

    def __eq__(self, other: object) -> bool:
        """Models are equal when they have the same species, parameters and laws, however written."""
        return isinstance(other, Model) and self._content() == other._content()

    def __hash__(self) -> int:
        return hash(self._content())

    def __repr__(self) -> str:
        return as_text(self)

    def _repr_html_(self) -> str:
        return as_html(self)

    def rename(self, names: Mapping[str, str]) -> Model:
        """The same model with new names for some species, parameters or observables.

        Parameters
        ----------
        names : mapping
            From old names to new, such as ``{"level": "level_"}``. All change at once, so two can swap.
        """
        return Model(**renamed_arguments(self, names))

    def replace(self, **changes: object) -> Model:
        """The same model with some of the constructor's arguments changed.

        Dicts are merged, and an entry of None removes that name. Anything else, such as a list of reactions, takes
        the place of the old.

        Examples
        --------
        >>> decay = Model({"X": 5}, [Reaction("X ->", rate="k")], {"k": 1})
        >>> fed = decay.replace(parameters={"s": 2}, reactions=[*decay.reactions, Reaction("-> X", rate="s")])
        >>> dict(fed.parameters), len(fed.reactions)
        ({'k': 1.0, 's': 2.0}, 2)
        """
        return Model(**merged_arguments(self, changes))

    def without(self, *reaction_names: str) -> Model:
        """The same model without some reactions, each given by its name or its equation. Named events can go too.

        Examples
        --------
        >>> model = Model({"X": 5}, [Reaction("-> X", rate=2), Reaction("X ->", rate=1, name="decay")])
        >>> model.without("decay").reactions
        (Reaction('-> X', rate=2),)
        """
        return self.replace(**without_arguments(self, reaction_names))

    @property
    def stoichiometry(self) -> xr.DataArray:
        """The net change that each reaction makes to each species, with a burst of size 1."""
        import xarray as xr

        rows = {name: row for row, name in enumerate(self.species)}
        change = np.zeros((len(rows), len(self.channels)), dtype=np.int64)
        for column, channel in enumerate(self.channels):
            for sign, side in ((-1, channel.reactants), (1, channel.products)):
                for name, count in side:
                    change[rows[name], column] += sign * count
        labels = {"species": list(rows), "reaction": [channel.label for channel in self.channels]}
        return xr.DataArray(change, labels, ("species", "reaction"), name="stoichiometry")

    def read(self, formula: object, what: str) -> Expression:
        """A formula of this model, checked, and in terms of species, parameters and `time` alone."""
        node = parse(formula, what)
        if any(isinstance(part, Call) and part.function in OVER_VOXELS for part in walk(node)):
            raise ModelError(
                f"{what} sums or indexes voxels, but the model is well mixed. Add species with +, "
                "or use a SpatialModel."
            )
        return self.resolve(node, what)

    def check_well_mixed(self) -> None:
        """An event may sum over voxels, but then the model can be used only inside a `SpatialModel`."""
        for rule in self.rules:
            for node in (rule.trigger, *dict(rule.assignments).values()):
                self.read(node, f"The event {shorten(rule.label)}")

    def resolve(self, node: Expression, what: str, also: Iterable[str] = ()) -> Expression:
        """Write out observables and constants, and refuse any unknown name that is not in `also`."""
        extra = {"time", *also}
        values: dict[str, Expression | float] = {}
        for name in sorted(names_in(node)):
            if name in self.species or name in self.parameters or name in extra:
                continue
            if name in self.definitions:
                values[name] = self.definitions[name]
            elif name in CONSTANTS:
                values[name] = CONSTANTS[name]
            else:
                known = [*self.species, *self.parameters, *self.observables, *sorted(extra)]
                hint = suggest("time" if name == "t" else name, known)
                raise ModelError(f"{what} uses {shorten(name)}, which is no species or parameter. {hint}")
        return substitute(node, values) if values else node

    def check_values(self, parameters: Mapping[str, Value]) -> None:
        """Refuse parameter values that put a rate, a draw or a period out of range, and tables out of place."""
        tables = {name for name, value in parameters.items() if isinstance(value, Table)}
        fixed = {target: "an event assigns to it" for rule in self.rules for target, _ in rule.assignments}
        fixed |= dict.fromkeys(names_in(*(channel.delay for channel in self.channels)), "a delay uses it")
        fixed |= dict.fromkeys(self.flows, "it flows")
        for name in sorted(tables & fixed.keys()):
            raise ModelError(f"{name} cannot be a Table, as {fixed[name]}. Use a second parameter for that.")
        for what, law in self._signed:
            # Two tables need not be at their extremes together.
            if not tables or len(names_in(law) & tables) < 2:
                for values in extremes(parameters) if tables else [parameters]:
                    check_not_negative(substitute(law, values), what)  # type: ignore[arg-type]
        assigned = {*self.flows, *(target for rule in self.rules for target, _ in rule.assignments)}
        numbers = {n: v for n, v in parameters.items() if not isinstance(v, Table) and n not in assigned}
        for channel in self.channels:
            if channel.delay != ZERO or channel.burst != ONE:
                delay, burst = (substitute(node, numbers) for node in (channel.delay, channel.burst))
                check_marks(replace(channel, delay=delay, burst=burst))
        for event, rule in zip(self.events, self.rules, strict=True):
            subject = f"event {shorten(rule.label)}"
            for period in event.schedule()[:1]:
                if isinstance(period := substitute(self.resolve(period, ""), numbers), Number):
                    positive_number(period.value, f"every= of {subject}")
            for target, value in rule.assignments:
                if draws_in(value):
                    what, is_count = f"The value that {subject} assigns to {target}", target in self.species
                    check_draws(substitute(value, numbers), what, signed=not is_count, whole=is_count)

    @cached_property
    def _signed(self) -> list[tuple[str, Expression]]:
        """The formulas that must not be negative, each with what to call it."""
        found: dict[Expression, str] = {}
        for reaction in reversed(self.reactions):
            what = f"The {'propensity' if reaction.rate is None else 'rate'} of reaction {shorten(reaction.label)}"
            found |= {self.resolve(law, what): what for law in reaction.laws()}
        return [(what, law) for law, what in found.items() if not names_in(law) & self.species.keys()]

    def _check_names_differ(self) -> None:
        kinds: dict[str, str] = {}
        for kind in ("species", "parameters", "observables"):
            for name in getattr(self, kind):
                if kinds.setdefault(name, kind) != kind:
                    raise ModelError(f"{name!r} is in both {kinds[name]} and {kind}. Rename one of them.")

    def _define_observables(self) -> None:
        trees = {name: parse(text, f"The observable {name}") for name, text in self.observables.items()}
        needs = {name: sorted(names_in(tree) & trees.keys()) for name, tree in trees.items()}
        definitions: dict[str, Expression] = {}
        vars(self)["definitions"] = definitions
        try:
            for name in TopologicalSorter(needs).static_order():
                definitions[name] = self.read(trees[name], f"The observable {name}")
        except CycleError as error:
            circle = " -> ".join(error.args[1])
            raise ModelError(f"Observables are defined in a circle: {circle}. Break it.") from None
        vars(self)["definitions"] = FrozenMapping({name: definitions[name] for name in trees})

    def _channels_of(self, reaction: Reaction) -> list[Channel]:
        subject = f"reaction {shorten(reaction.label)}"
        channels = reaction.channels(self.volume)
        for name, _ in channels[0].reactants + channels[0].products:
            if name not in self.species:
                raise ModelError(
                    f"The {subject} uses {shorten(name)}, which is not in species. "
                    f"{suggest(name, self.species)}"
                )
        if reaction.rate is not None:
            rates = [self.read(law, f"The rate of {subject}") for law in reaction.laws()]
            if counted := sorted(name for name in names_in(*rates) if name in self.species):
                raise ModelError(
                    f"The rate of {subject} uses the species {counted[0]}, but rate= is a constant that is "
                    "multiplied by the reactants. Give the whole formula as propensity= instead."
                )
        delay = self.read(channels[0].delay, f"The delay of {subject}")
        self._check_steady(delay, f"The delay of {subject} must be a number or a formula")
        what = f"The propensity of {subject}"
        burst = self.read(channels[0].burst, f"The burst of {subject}")
        return [
            replace(each, propensity=self.read(each.propensity, what), delay=delay, burst=burst)
            for each in channels
        ]

    def _rule_of(self, event: Event) -> Rule:
        rule = event.rule()
        subject = f"event {shorten(rule.label)}"
        assignments = []
        for target, formula in rule.assignments:
            if target not in self.species and target not in self.parameters:
                hint = suggest(target, [*self.species, *self.parameters])
                raise ModelError(f"The {subject} assigns to {target!r}, no species or parameter. {hint}")
            value = self.resolve(formula, f"The value that {subject} assigns to {target}", labels_in(formula))
            if target in self.species and isinstance(value, Number):
                whole_number(value.value, f"The count that {subject} assigns to {target}")
            assignments.append((target, value))
        for node in event.schedule():
            node = self.read(node, f"The times of {subject}")
            self._check_steady(node, f"every= and first= of {subject} must be numbers or formulas")
        trigger = self.resolve(rule.trigger, f"The condition of {subject}", labels_in(rule.trigger))
        check_condition(trigger, self.flows, f"The {subject}")
        return replace(rule, trigger=trigger, assignments=tuple(assignments))

    def _check_steady(self, node: Expression, demand: str) -> None:
        if not names_in(node) <= self.parameters.keys():
            raise ModelError(f"{demand} of parameters alone.")
        for name in sorted(names_in(node) & self.flows.keys()):
            raise ModelError(f"{demand} of parameters that stay the same, but {name} flows.")

    def _flow_of(self, name: str) -> Expression:
        if name in self.species:
            raise ModelError(
                f"flows names the species {name}, but a count cannot flow. Move it to parameters, where it keeps "
                "its name in formulas and results, and put what reactions do to it in its flow."
            )
        if name not in self.parameters:
            raise ModelError(
                f"flows names {shorten(name)}, which is not in parameters. Give its value at the start there. "
                f"{suggest(name, self.parameters)}"
            )
        return self.read(self.flows[name], f"The flow of {name}")


def formulas_of(channels: Sequence[Channel], rules: Iterable[Rule]) -> list[Expression]:
    """Every formula that a path's law depends on. Stored results are fingerprinted in this order."""
    formulas = [formula for channel in channels for formula in (channel.propensity, channel.delay)]
    formulas += [channel.burst for channel in channels if channel.burst != ONE]
    return formulas + [f for rule in rules for f in (rule.trigger, *(new for _, new in rule.assignments))]


def _named(given: Mapping[str, Item] | None, what: str) -> dict[str, Item]:
    if given is None:
        return {}
    if not isinstance(given, Mapping):
        raise ModelError(f"{what} must be a dict from names to values, not {shorten(given)}.")
    for name in given:
        if not isinstance(name, str) or not re.fullmatch(NAME, name):
            raise ModelError(
                f"{shorten(name)} in {what} is not a name. Use letters, digits and _, and no digit first."
            )
        if name in KEYWORDS or name == "time":
            raise ModelError(f"{name!r} in {what} has a meaning in formulas. Rename it, say to '{name}_'.")
    return dict(given)


def _listed(given: Iterable[Item], kind: type[Item], what: str) -> tuple[Item, ...]:
    items = tuple(given) if isinstance(given, Iterable) and not isinstance(given, str) else (given,)
    for item in items:
        if not isinstance(item, kind):
            raise ModelError(f"{what} must be a list of vs.{kind.__name__}(...), but holds {shorten(item)}.")
    return items  # type: ignore[return-value]
