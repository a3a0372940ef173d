"""What each id of an SBML model stands for, and its value at time 0, both in the file's own units."""

from __future__ import annotations

import math
import re
from collections.abc import Container, Iterable, Mapping
from typing import Any

from vecssa.errors import ModelError, finite_number, shorten, suggest
from vecssa.formats.mathml import MathReader
from vecssa.formats.names import ordered, sbml_id
from vecssa.model.expression import ONE, ZERO, Expression, Number, Symbol, call, evaluate, names_in
from vecssa.model.syntax import KEYWORDS, NAME


class Symbols:
    """The table of a model's symbols. Every key is our name for the symbol, which is nearly always its id."""

    def __init__(self, model: Any, overrides: Mapping[str, float]) -> None:
        self.notes: list[str] = []  # choices made in reading the model
        self.doubts: list[str] = []  # those that deserve a warning
        self.names: dict[str, str] = {}  # by id
        self._taken = {"time", *KEYWORDS}
        self._declare(model)
        self.math = MathReader(model, self.names)
        self.sizes: dict[str, Expression] = {}  # what a species' amount is divided by in formulas
        self.amounts: dict[str, Expression] = {}  # of each species, at time 0
        self.starts: dict[str, Expression] = {}  # of each symbol that has a value at time 0
        self.rules: dict[str, Expression] = {}  # assignment rules
        self.rates: dict[str, Expression] = {}  # rate rules
        self.laws: dict[str, Expression] = {}  # a reaction's id stands for its rate
        self._read_attributes(model, overrides.keys())
        self._read_assignments(model)
        self._read_laws()
        self._override(overrides)
        self._evaluate()

    def name_of(self, identifier: str, kinds: Iterable[Mapping[str, Any]], what: str) -> str:
        name = self.names.get(identifier, "")
        known = list(kinds)
        if not any(name in kind for kind in known):
            hint = suggest(identifier, [each for kind in known for each in kind])
            raise ModelError(
                f"{what} refers to {shorten(identifier)}, which the model does not define. {hint}"
            )
        return name

    def target(self, identifier: str, what: str) -> str:
        """The name of something that a rule or an assignment sets."""
        return self.name_of(
            identifier, (self.species, self.parameters, self.compartments, self.references), what
        )

    def value(self, node: Expression) -> float:
        """A formula's value at time 0."""
        names = names_in(node)
        if names <= self.values.keys():
            return float(evaluate(node, self.values))
        name = min(self.behind([node]) - self.starts.keys() - {"time"})
        lack = f"The compartment {name} has no size" if name in self.compartments else f"{name} has no value"
        raise ModelError(
            f"{lack}, and the model needs it. Set it in the file, or pass parameters={{{name!r}: ...}} to "
            "load_model."
        )

    def behind(self, nodes: Iterable[Expression], stop_at: Container[str] = ()) -> set[str]:
        """Every name on which the formulas' values at time 0 depend, directly or not."""
        found: set[str] = set()
        waiting = names_in(*nodes)
        while waiting:
            found.add(name := waiting.pop())
            if name not in stop_at:
                waiting |= names_in(self.starts.get(name, ZERO)) - found
        return found

    def _declare(self, model: Any) -> None:
        reactions = list(model.getListOfReactions())
        sides = [each for r in reactions for each in (*r.getListOfReactants(), *r.getListOfProducts())]
        groups = (
            list(model.getListOfSpecies()),
            list(model.getListOfParameters()),
            list(model.getListOfCompartments()),
            [reference for reference in sides if reference.isSetId()],
        )
        self._ids = {each.getId() for group in (*groups, reactions) for each in group}
        self.species, self.parameters, self.compartments, self.references = (
            {self._name(element): element for element in group} for group in groups
        )
        self.reactions: dict[str, Any] = {}
        for position, reaction in enumerate(reactions, start=1):
            usable = reaction.isSetId() and reaction.getId() not in self.names
            name = self._name(reaction) if usable else self._fresh(reaction.getId() or f"reaction{position}")
            self.reactions[name] = reaction

    def _name(self, element: Any) -> str:
        identifier, label = element.getId(), element.getName()
        if not re.fullmatch(NAME, identifier):
            raise ModelError(f"The <{element.getElementName()}> at line {element.getLine()} has no valid id.")
        if identifier in self.names:
            raise ModelError(f"The id {identifier!r} is used twice. Rename one of its uses.")
        respelt = sbml_id(label) == identifier and re.fullmatch(NAME, label)
        name = label if respelt else identifier
        if name in self._taken:
            name = self._fresh(name)
            self.notes.append(f"{identifier!r} has a meaning in formulas, so it is called {name!r} here.")
        self._taken.add(name)
        self.names[identifier] = name
        return name

    def _fresh(self, name: str) -> str:
        while name in self._taken or name in self._ids:
            name += "_"
        self._taken.add(name)
        return name

    def _read_attributes(self, model: Any, overridden: Iterable[str]) -> None:
        for name, compartment in self.compartments.items():
            if (compartment.isSetSize() or model.getLevel() == 1) and not math.isnan(compartment.getSize()):
                self.starts[name] = Number(compartment.getSize())
        for name, parameter in self.parameters.items():
            if parameter.isSetValue() and not math.isnan(parameter.getValue()):
                self.starts[name] = Number(parameter.getValue())
        for name, reference in self.references.items():
            if isinstance(start := self.stoichiometry(reference, by_id=False), Number):
                self.starts[name] = start
        setters = [each.getSymbol() for each in model.getListOfInitialAssignments()]
        setters += [each.getVariable() for each in model.getListOfRules()]
        sized = {*self.starts, *overridden, *map(self.names.get, setters)}
        self.unset: set[str] = set()
        for name, species in self.species.items():
            home = self.names.get(species.getCompartment())
            if (
                home not in self.compartments
                and len(self.compartments) == 1
                and not species.isSetCompartment()
            ):
                home = next(iter(self.compartments))
            if home is None or home not in self.compartments:
                home = self.name_of(species.getCompartment(), [self.compartments], f"The species {name}")
            # Level 2 gives a point no size. In Level 3 it may have one, which then counts as any other does.
            is_point = self.compartments[home].getSpatialDimensionsAsDouble() == 0
            size = ONE if is_point and (model.getLevel() < 3 or home not in sized) else Symbol(home)
            self.sizes[name] = ONE if species.getHasOnlySubstanceUnits() else size
            if species.isSetInitialConcentration() and species.isSetInitialAmount():
                raise ModelError(f"{name} has both an initialAmount and an initialConcentration. Keep one.")
            if species.isSetInitialConcentration():
                concentration = Number(species.getInitialConcentration())
                self.amounts[name] = call("mul", concentration, size)
                self.starts[name] = self.amounts[name] if self.sizes[name] == ONE else concentration
                continue
            if not species.isSetInitialAmount():
                self.unset.add(name)
            self.amounts[name] = Number(species.getInitialAmount()) if species.isSetInitialAmount() else ZERO
            self.starts[name] = call("div", self.amounts[name], self.sizes[name])

    def stoichiometry(self, reference: Any, by_id: bool = True) -> Expression:
        if reference.isSetStoichiometryMath() and reference.getStoichiometryMath().isSetMath():
            what = f"The stoichiometry of {reference.getSpecies()}"
            return self.math.read(reference.getStoichiometryMath().getMath(), what)
        if by_id and reference.isSetId():
            return Symbol(self.names[reference.getId()])
        number = reference.getStoichiometry()
        return ONE if math.isnan(number) else call("div", number, reference.getDenominator())

    def _read_assignments(self, model: Any) -> None:
        if model.getNumConstraints():
            raise ModelError(
                "The model has a constraint, and constraints are not supported: nothing would check it. "
                "Delete it; it changes no law."
            )
        assigned: dict[str, Expression] = {}
        for assignment in model.getListOfInitialAssignments():
            self._assign(assigned, assignment.getSymbol(), assignment, "initial assignment")
        for rule in model.getListOfRules():
            if rule.isAlgebraic():
                raise ModelError(
                    "The model has an algebraic rule, and algebraic rules are not supported. Solve it for "
                    "one variable and write an assignment rule."
                )
            if rule.isRate():
                self._assign(self.rates, rule.getVariable(), rule, "rate rule")
            else:
                self._assign(self.rules, rule.getVariable(), rule, "assignment rule")
        for name in sorted(self.rates.keys() & self.rules.keys()):
            raise ModelError(f"{name} has both a rate rule and an assignment rule. Keep one.")
        for name, formula in (assigned | self.rules).items():
            self.starts[name] = formula
            self.unset.discard(name)
            if name in self.species:
                self.amounts[name] = call("mul", formula, self.sizes[name])

    def _assign(self, formulas: dict[str, Expression], identifier: str, element: Any, kind: str) -> None:
        name = self.target(identifier, f"One {kind}")
        if name in formulas:
            raise ModelError(f"{name} has more than one {kind}. Keep one.")
        if element.isSetMath():
            formulas[name] = self.math.read(element.getMath(), f"The {kind} for {name}")
        elif element.getLevel() < 3:  # Level 3 Version 2 says that one without math does nothing
            raise ModelError(f"The {kind} for {name} has no formula that can be read.")

    def _read_laws(self) -> None:
        for name, reaction in self.reactions.items():
            law = reaction.getKineticLaw()
            if law is None or law.getMath() is None:
                raise ModelError(f"Reaction {name!r} has no kinetic law that can be read. Give it one.")
            scope = {}
            for local in law.getListOfLocalParameters() if law.getLevel() > 2 else law.getListOfParameters():
                if local.getId() in scope:
                    raise ModelError(f"Reaction {name!r} defines {local.getId()!r} twice. Keep one.")
                scope[local.getId()] = full = self._fresh(f"{reaction.getId() or name}_{local.getId()}")
                self.parameters[full] = local
                if local.isSetValue() and not math.isnan(local.getValue()):
                    self.starts[full] = Number(local.getValue())
            what = f"The kinetic law of reaction {name!r}"
            self.starts[name] = self.laws[name] = self.math.read(law.getMath(), what, scope)

    def _override(self, overrides: Mapping[str, float]) -> None:
        for name, value in overrides.items():
            if name in self.rules:
                raise ModelError(f"{name} follows an assignment rule, so parameters= cannot set it.")
            if name not in self.parameters and name not in self.compartments:
                hint = suggest(name, [*self.parameters, *self.compartments])
                raise ModelError(f"parameters= has {shorten(name)}, no parameter or compartment. {hint}")
            self.starts[name] = Number(finite_number(value, f"The value of {name}"))

    def _evaluate(self) -> None:
        needs = {name: names_in(formula) for name, formula in self.starts.items()}
        self.order = ordered(needs)
        self.values = {"time": 0.0}
        for name in self.order:
            if all(need in self.values for need in needs[name]):
                self.values[name] = float(evaluate(self.starts[name], self.values))
