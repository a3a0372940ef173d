"""From an SBML model to a Model: amounts become counts, kinetic laws propensities, rules observables or flows."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

from vecssa.errors import LARGEST_COUNT, ModelError, positive_number
from vecssa.formats.amounts import choose_scale, is_whole, substance_unit, unit_label
from vecssa.formats.annotations import unread_meanings
from vecssa.formats.constants import sort_constants
from vecssa.formats.events import FileEvent, check_order, own_priorities, read_events, without_delay
from vecssa.formats.names import DISCRETE_FRAMEWORK, ordered, some
from vecssa.formats.reversible import NetLaw
from vecssa.formats.symbols import Symbols
from vecssa.model.calculus import derivative
from vecssa.model.event import Event
from vecssa.model.expression import ONE, ZERO, Call, Expression, Number, Symbol, call, names_in
from vecssa.model.model import Model
from vecssa.model.random_formulas import RandomFormula, at_means
from vecssa.model.reaction import Reaction, write_equation
from vecssa.model.syntax import write

Side = list[tuple[str, Expression]]  # species, each with the amount that one unit of extent moves

_ONE_WAY = 'mark it irreversible (reversible="false" in SBML, => in Antimony)'


class Translation:
    """One reading of one model. `doubts` are for the caller to warn of, once the model has loaded."""

    def __init__(self, document: Any, amounts: str | float, overrides: Mapping[str, float]) -> None:
        self.document = document  # libSBML frees the model with it
        self.source = source = document.getModel()
        self.symbols = symbols = Symbols(source, overrides)
        self.notes, self.doubts = symbols.notes, symbols.doubts
        self.events = read_events(source, symbols)
        self.assigned = {name for event in self.events for name in event.assignments}
        self.changing = self.assigned | symbols.rates.keys()
        self.sides = {
            name: (self._side(name, each.getListOfReactants()), self._side(name, each.getListOfProducts()))
            for name, each in symbols.reactions.items()
        }
        self.placeholders = self._find_placeholders()
        self.reacting = {
            name for sides in self.sides.values() for side in sides for name, _ in side if self._reacts(name)
        }
        self.counts: dict[str, int] = {}
        self.parameters: dict[str, float] = {}
        self.observables: dict[str, Expression] = {}
        self.definitions: dict[str, Expression] = {}  # the observables, each free of the others
        self._count_species(amounts)
        numbers = [amount for sides in self.sides.values() for side in sides for _, amount in side]
        numbers += [event.priority for event in self.events if event.priority is not None]
        offered, self.meanings = sort_constants(symbols, numbers, self.assigned)  # in the Model's names
        self.parameters |= offered
        self._define_variables()

    def model(self, default_name: str | None) -> Model:
        labels = {name: each.getName() or name for name, each in self.symbols.reactions.items()}
        uses = Counter(labels.values())
        reactions = [
            self._reaction(name, label if uses[label] == 1 else name) for name, label in labels.items()
        ]
        self._check_concentrations()
        self.doubts += unread_meanings(self.source, self.symbols.math.functions)
        events = [self._in_counts(event) for event in self.events]
        self.doubts += check_order(
            events, {k: v for k, v in self.parameters.items() if k not in self.changing}
        )
        name = self.source.getName() or self.source.getId()
        return Model(
            self.counts,
            reactions,
            self.parameters,
            events=[self._event(event) for event in own_priorities(events)],
            observables={name: write(self.observables[name]) for name in self.symbols.rules},
            name=default_name if name in ("", "__main") else name,
            flows={name: write(self._flow(name)) for name in self.symbols.rates},
            units=self._units(),
            notes=dict.fromkeys([*self.notes, *self.doubts]),
        )

    def _reacts(self, name: str) -> bool:
        species = self.symbols.species[name]
        fixed = species.getBoundaryCondition() or species.getConstant() or name in self.placeholders
        return not fixed and name not in self.symbols.rules and name not in self.symbols.rates

    def _find_placeholders(self) -> set[str]:
        """Species that stand for "nothing", though the file forgot to make them boundary species.

        No formula reads one, and a reaction turns it into something at a constant rate from a stock of at
        most one molecule. Taken literally, it would end the run by turning negative.
        """
        symbols = self.symbols
        if self.source.getSBOTerm() == DISCRETE_FRAMEWORK:  # written for counts, so it means what it says
            return set()
        in_events = [node for event in self.events for node in (event.trigger, *event.assignments.values())]
        used = names_in(*symbols.starts.values(), *symbols.rates.values(), *in_events)
        used |= self.changing | symbols.rules.keys()
        found = set()
        for reaction, (reactants, products) in self.sides.items():
            if len(reactants) != 1 or not products or (name := reactants[0][0]) in used:
                continue
            species = symbols.species[name]
            steady = symbols.behind([symbols.laws[reaction]]).isdisjoint(symbols.species)
            literal = not (species.getBoundaryCondition() or species.getConstant() or name in dict(products))
            if steady and literal and symbols.values.get(name) in (0, 1):
                found.add(name)
        if found:
            self.doubts.append(
                f"{some(sorted(found))} would be used up at once, and no formula depends on it, so it was taken "
                "to stand for nothing and is held constant. Make it a boundary species to confirm this."
            )
        return found

    def _side(self, reaction: str, references: Any) -> Side:
        symbols, side = self.symbols, []
        for reference in references:
            name = symbols.name_of(reference.getSpecies(), [symbols.species], f"Reaction {reaction!r}")
            if name in symbols.rates and not symbols.species[name].getBoundaryCondition():
                raise ModelError(
                    f"Both a rate rule and reaction {reaction!r} change {name}, which SBML forbids. Keep one: "
                    f"as a boundary species (${name} in Antimony), it follows the rule alone."
                )
            amount = symbols.stoichiometry(reference)
            if factor := symbols.species[name].getConversionFactor() or self.source.getConversionFactor():
                what = f"The conversion factor of {name}"
                amount = call("mul", amount, Symbol(symbols.name_of(factor, [symbols.parameters], what)))
            side.append((name, amount))
        return side

    def _count_species(self, choice: str | float) -> None:
        symbols = self.symbols
        amounts = {name: symbols.value(a) for name, a in symbols.amounts.items() if name not in symbols.rules}
        for name, amount in amounts.items():
            if not math.isfinite(amount) or (amount < 0 and name in self.reacting):
                raise ModelError(
                    f"The initial amount of {name} is {amount:g}. It must be finite, and zero or more."
                )
        sizes = [
            positive_number(symbols.values.get(name, 1.0), f"The size of compartment {name}")
            for name in sorted(names_in(*symbols.sizes.values()))
        ]
        reacting = {name: amount for name, amount in amounts.items() if name in self.reacting}
        if symbols.rates and not reacting and choice == "auto":
            choice = "counts"  # nothing need be whole, so the file's numbers stand
        self.scale = choose_scale(self.source, symbols.species, reacting, min(sizes, default=1.0), choice)
        if self.scale.remark:
            (self.doubts if choice == "auto" else self.notes).append(self.scale.remark)
        for name, amount in amounts.items():
            count = amount * self.scale.species[name]
            if name in symbols.rates:
                self.parameters[name] = count
            elif name in self.reacting or self._stays_whole(name, count):
                self.counts[name] = round(min(count, 1e300))
                if count > 0 and not self.counts[name]:
                    self.doubts.append(f"{name} starts at {count:.3g} molecules, which was rounded to 0.")
            else:
                self.parameters[name] = count
                self.notes.append(
                    f"No reaction changes {name} and it is no whole count, so it is a parameter."
                )
        if not self.counts and not symbols.rates:
            raise ModelError("The model has no species that can be counted, so there is nothing to simulate.")
        if unset := [name for name in symbols.species if name in symbols.unset]:
            self.notes.append(f"The file gives no initial amount for {some(unset)}, so 0 was taken.")

    def _stays_whole(self, name: str, count: float) -> bool:
        """Whether a species that no reaction changes can be held as a count."""
        symbols, counts = self.symbols, [count]
        if not self._reacts(name):
            for event in self.events:
                if name in event.assignments:
                    amount = call("mul", event.assignments[name], symbols.sizes[name])
                    symbols.value(at_means(amount))  # says what has no value
                    counts += [*RandomFormula(amount).trials(symbols.values) * self.scale.species[name]]
        return all(is_whole(each) and 0 <= each <= LARGEST_COUNT for each in set(counts))

    def _define_variables(self) -> None:
        symbols = self.symbols
        formulas = {**symbols.laws, **symbols.rules}
        needs = {
            name: names_in(formulas.get(name, ZERO), symbols.sizes.get(name, ONE)) for name in symbols.starts
        }
        for name in ordered(needs):
            if name in symbols.rules:
                size = symbols.sizes.get(name, ONE)
                amount = self._translate(call("mul", symbols.rules[name], size))
                self.observables[name] = call("mul", self.scale.species.get(name, 1.0), amount)
                self.definitions[name] = self._written_out(self.observables[name])
                self.meanings[name] = Symbol(name)
            if name in symbols.laws:
                self.meanings[name] = self._translate(symbols.laws[name])
            if name in symbols.species and names_in(symbols.sizes[name]) <= self.meanings.keys():
                unit = call("mul", self.scale.species[name], self._translate(symbols.sizes[name]))
                self.meanings[name] = call("div", Symbol(name), unit)

    def _translate(self, node: Expression) -> Expression:
        """A formula of the file, in terms of the Model's species, parameters and observables."""
        for name in sorted(names_in(node) - {"time"}):
            if name not in self.meanings:
                self.symbols.value(self.symbols.sizes.get(name, Symbol(name)))  # says what has no value
        return self.symbols.math.expand(node, self.meanings)

    def _written_out(self, node: Expression) -> Expression:
        return self.symbols.math.expand(node, self.definitions) if self.definitions else node

    def _flow(self, name: str) -> Expression:
        """A rate rule. That of a species is made one for its amount, in molecules."""
        symbols = self.symbols
        rate = self._translate(symbols.rates[name])
        if name not in symbols.species:
            symbols.value(Symbol(name))  # says if it has none
            return rate
        size = self._written_out(self._translate(symbols.sizes[name]))
        if counted := sorted(names_in(size) & self.reacting):
            raise ModelError(
                f"A rate rule changes the concentration of {name}, in a compartment whose size jumps with each "
                f"molecule of {counted[0]}. That is not supported. Make {name} an amount (hasOnlySubstanceUnits)."
            )
        growth = [derivative(size, "time")]
        for other in sorted(names_in(size) & symbols.rates.keys()):
            growth.append(call("mul", derivative(size, other), self._flow(other)))
        swelling = call("div", call("mul", Symbol(name), call("add", *growth)), size)
        return call("add", call("mul", self.scale.species[name], size, rate), swelling)

    def _molecules(self, reaction: str, name: str, amount: Expression) -> int:
        subject = f"The stoichiometry of {name} in reaction {reaction!r}"
        if names_in(amount) & self.changing or names_in(self._written_out(self._translate(amount))):
            raise ModelError(f"{subject} changes during a run. Variable stoichiometry is not supported.")
        count = self.symbols.value(amount) * self.scale.species[name] / self.scale.extent
        if not is_whole(count):
            raise ModelError(
                f"{subject} comes to {count:g} molecules. Fractional stoichiometry is not supported: "
                "multiply the equation up to whole numbers, and divide its law to match."
            )
        if abs(count) > LARGEST_COUNT:
            raise ModelError(f"{subject} comes to {count:g} molecules, past the limit of 2^53.")
        return round(count)

    def _reaction(self, name: str, label: str) -> Reaction:
        sides: tuple[Counter[str], Counter[str]] = Counter(), Counter()
        for position, side in enumerate(self.sides[name]):
            for species, amount in side:
                if species in self.reacting and (count := self._molecules(name, species, amount)):
                    sides[position if count > 0 else 1 - position][species] += abs(count)
        left, right = sides
        equation = write_equation(tuple(left.items()), tuple(right.items()))
        law = call("mul", self.scale.extent, self.meanings[name])
        used = names_in(self.symbols.laws[name]) & self.symbols.species.keys()
        if any(self.meanings[species] != Symbol(species) for species in used):
            law = _gather_constants(law)
        change = {each: right[each] - left[each] for each in left | right if right[each] != left[each]}
        reactants, products = ([species for species, _ in side] for side in self.sides[name])
        reversible = self.symbols.reactions[name].getReversible()
        net = NetLaw(self._written_out(law), reactants, products, change, self._trial_values)
        directions = net.directions() if change else None
        if reversible and directions:
            remark = f"The net law of reaction {label!r} was split into two directions."
            if reactants and products and not change.keys() & left.keys() & right.keys():
                self.notes.append(remark)
            else:
                self.doubts.append(f"{remark} If it is meant to go one way only, {_ONE_WAY}.")
            return Reaction(equation.replace("->", "<->"), propensity=[*map(write, directions)], name=label)
        if reversible and net.can_be_negative():
            raise ModelError(
                f"Reaction {label!r} is reversible and its law can be negative, but the law cannot be split "
                "into a forward and a backward rate, each of which stops when its reactants run out. Write "
                f"it as two reactions or, if it goes one way only, {_ONE_WAY}."
            )
        if directions and reactants and products and not left.keys() & right.keys():
            self.doubts.append(
                f"Reaction {label!r} is marked irreversible, but its law looks like a net rate. It was kept "
                "as one propensity. To have it split into two directions, mark it reversible."
            )
        return Reaction(equation, propensity=write(law), name=label)

    @cached_property
    def _trial_values(self) -> dict[str, float]:
        """What stays the same in the states at which a law's sign is tried."""
        flowing_species = self.symbols.rates.keys() & self.symbols.species.keys()
        return {name: value for name, value in self.parameters.items() if name not in flowing_species}

    def _check_concentrations(self) -> None:
        """A law is an amount per time, so one that reads a concentration should read a size too."""
        symbols = self.symbols
        for reaction, law in symbols.laws.items():
            used = symbols.behind([law], stop_at=symbols.species.keys() - symbols.rules.keys())
            for name in sorted(used & self.reacting) if used.isdisjoint(symbols.compartments) else ():
                if (size := symbols.value(symbols.sizes[name])) != 1:
                    self.doubts.append(
                        f"In the law of reaction {reaction!r}, {name} means its "
                        f"{'amount' if self.scale.rounds else 'count'} divided by {size:g}, the size of its "
                        "compartment, as SBML prescribes. If the laws were written for counts, set "
                        'hasOnlySubstanceUnits="true" on the species. If for concentrations, multiply each '
                        "by the compartment."
                    )
                    return

    def _in_counts(self, event: FileEvent) -> FileEvent:
        symbols = self.symbols
        event = event.rewritten(lambda node: self._written_out(self._translate(node)))
        event = without_delay(event, self.parameters.keys() - self.changing)
        assignments = dict(event.assignments)
        for name in sorted(assignments.keys() & symbols.species.keys()):
            size = self._written_out(self._translate(symbols.sizes[name]))
            if names_in(size) & assignments.keys():
                raise ModelError(
                    f"The event {event.label!r} sets both the concentration of {name} and the size of its "
                    "compartment, which is not supported. Make the species an amount (hasOnlySubstanceUnits)."
                )
            count = call("mul", assignments[name], size, self.scale.species[name])
            if name in self.counts and self.scale.rounds:
                count = call("floor", call("add", count, 0.5))
            assignments[name] = count
        return replace(event, assignments=assignments)

    def _event(self, event: FileEvent) -> Event:
        if not isinstance(event.priority, Number | None) and len(self.events) > 1:
            raise ModelError(
                f"The priority of event {event.label!r} changes during a run, which is not supported. "
                "Give it a number."
            )
        return Event(
            write(event.trigger),
            {name: write(value) for name, value in event.assignments.items()},
            event.label,
            at_start=event.at_start,
            priority=event.priority.value if isinstance(event.priority, Number) else 0,
        )

    def _units(self) -> dict[str, str]:
        source, symbols = self.source, self.symbols
        declared = {
            "time": source.getTimeUnits() or ("time" if source.getUnitDefinition("time") else ""),
            **{name: each.getUnits() for name, each in symbols.parameters.items()},
            **{name: substance_unit(source, each) and "item" for name, each in symbols.species.items()},
        }
        known = {"time", *self.counts, *self.parameters, *self.observables}
        labels = {unit: unit_label(source, unit) for unit in set(declared.values()) if unit}
        return {name: labels[unit] for name, unit in declared.items() if unit and name in known}


def _gather_constants(law: Expression) -> Expression:
    """Turn `cell * k * (S / cell)` into `k * S`. Only the outer arithmetic is touched, never a comparison."""
    if not isinstance(law, Call):
        return law
    if law.function in ("add", "mul", "neg"):
        return call(law.function, *map(_gather_constants, law.arguments))
    if law.function != "div":
        return law
    above, below = _gather_constants(law.arguments[0]), law.arguments[1]
    return (
        call("mul", call("div", 1, below), above) if isinstance(below, Number) else call("div", above, below)
    )
