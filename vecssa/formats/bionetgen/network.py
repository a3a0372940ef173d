"""From a `.net` file to a Model: groups and functions become observables, and rate laws propensities."""

from __future__ import annotations

import math
import re
from collections import Counter
from collections.abc import Mapping, Sequence
from functools import cache

from vecssa.errors import ModelError, finite_number, shorten, suggest
from vecssa.formats.amounts import AVOGADRO, is_whole
from vecssa.formats.bionetgen.syntax import (
    NetLine,
    blamed_on,
    fields,
    read_blocks,
    read_formula,
    species_names,
)
from vecssa.formats.mathml import Expander
from vecssa.formats.names import ordered, some, unused
from vecssa.model.expression import ONE, Expression, Number, Symbol, call, names_in, subtract
from vecssa.model.model import Model
from vecssa.model.reaction import HIGHEST_ORDER, Reaction, write_equation
from vecssa.model.syntax import KEYWORDS, NAME, NUMBER, write

_INDEX = r"(?:([0-9]{1,9})\s+)?"
_INDICES = r"([0-9]{1,9}(?:\s*,\s*[0-9]{1,9})*)"
_DEFINITION = rf"{_INDEX}({NAME})(?:\(([^()]*)\)\s*=?|\s*=|\s|$)\s*(.*)"
_NAMED_LAW = re.compile(rf"(?:({NUMBER})\s*\*\s*)?(Ele|Sat|MM|Hill)((?:\s+[\w.][\w.+-]*)+)")
_SETTING = re.compile(r"(setOption|substanceUnits|version|setModelName)\s*\(")


class NetTranslation:
    """One reading of one network. `doubts` are for the caller to warn of, once the model has loaded."""

    def __init__(self, text: str, amounts: str | float, overrides: Mapping[str, float]) -> None:
        self.blocks, self.amounts = read_blocks(text), amounts
        self.scale = {"moles": AVOGADRO}.get(amounts, 1.0) if isinstance(amounts, str) else amounts
        self.notes: list[str] = []
        self.doubts: list[str] = []
        self.expand = Expander().expand
        self.names: dict[str, str] = {}  # ours for each parameter, function and group of the file
        self.lines: dict[str, NetLine] = {}  # by our name
        self.constants, self.functions, self.groups = map(
            self._declare, ("parameters", "functions", "groups")
        )
        self.formulas = {name: self._read(text, self.lines[name]) for name, text in self.constants.items()}
        for name, value in overrides.items():
            if name not in self.constants:
                hint = suggest(name, self.constants)
                raise ModelError(f"parameters= has {shorten(name)}, which is no parameter. {hint}")
            self.formulas[name] = Number(finite_number(value, f"The value of {name}"))
        self.formulas |= {name: self._read(text, self.lines[name]) for name, text in self.functions.items()}
        self.order = ordered({name: names_in(formula) for name, formula in self.formulas.items()})
        self.counts: dict[str, int] = {}
        self.parameters: dict[str, float] = {}
        self.observables: dict[str, str] = {}
        self.meanings: dict[str, Expression] = {}  # of the file's names, in the Model's
        self._define(self._read_species())
        self._rate = cache(self._read_rate)  # thousands of reactions share a few
        if stray := [line for line in self.blocks[""] if not _SETTING.match(line.text)]:
            self.doubts.append(
                f"Line {stray[0].number}, {shorten(stray[0].text, 60)}, is outside any block, and was ignored."
            )

    def model(self, default_name: str | None) -> Model:
        reactions = [self._reaction(place, line) for place, line in enumerate(self.blocks["reactions"], 1)]
        patterns = [f"{self.species[index]} is {pattern}" for index, pattern in self.patterns.items()]
        return Model(
            self.counts,
            reactions,
            self.parameters,
            self.scale,
            observables=self.observables,
            name=default_name,
            notes=[*self.notes, *self.doubts, *patterns],
        )

    def _declare(self, block: str) -> dict[str, str]:
        """The text that defines each name of a block."""
        texts = {}
        for line in self.blocks[block]:
            _, given, arguments, text = fields(line, _DEFINITION, "1 name definition")
            if given in self.names:
                raise ModelError(f"The name {given!r} is defined again on line {line.number}. Rename one.")
            if arguments.strip():  # a local function, which BioNetGen has already worked into each rate
                continue
            name = self.names[given] = unused(given, {"time", *KEYWORDS, *self.lines})
            if name != given:
                self.notes.append(f"{given!r} has a meaning in formulas, so it is called {name!r} here.")
            self.lines[name], texts[name] = line, text
        return texts

    def _read(self, text: str, line: NetLine) -> Expression:
        with blamed_on(line):
            return read_formula(text, self.names)

    def _read_species(self) -> set[str]:
        """Name and count the species, and give the parameters on which their counts depend."""
        self.patterns: dict[int, str] = {}
        starts = {}
        for place, line in enumerate(self.blocks["species"], 1):
            number, pattern, text = fields(line, rf"{_INDEX}(\S+)\s+(.+)", "1 A(b) 100")
            if (index := int(number or place)) in starts or not index:
                raise ModelError(f"Line {line.number} gives a species the number {index}, which is taken.")
            self.patterns[index], starts[index] = pattern, self._read(text, line)
        self.species = species_names(self.patterns, {"time", *KEYWORDS, *self.lines})
        self.fixed = {self.species[index] for index, pattern in self.patterns.items() if "$" in pattern}
        values: dict[str, Expression] = {"time": Number(0.0)}
        for name in self.order:
            values[name] = self.expand(self.formulas[name], values)
        rounded: list[tuple[float, str]] = []
        for index, start in starts.items():
            name, amount = self.species[index], self.expand(start, values)
            if not isinstance(amount, Number) or not 0 <= (count := amount.value * self.scale) < math.inf:
                raise ModelError(
                    f"The initial amount of {name} is {write(amount)}, not a number of 0 or more."
                )
            if name in self.fixed and not is_whole(count):
                self.parameters[name] = count
                self.notes.append(f"{name} is fixed and is no whole count, so it is a parameter.")
                continue
            self.counts[name] = round(count) if is_whole(count) else math.floor(count + 0.5)
            if not is_whole(count):
                rounded.append((count, name))
        if rounded:
            self._report_rounding(*min(rounded))
        held = names_in(*starts.values())
        for name in reversed(self.order):
            held |= names_in(self.formulas[name]) if name in held else set()
        return held

    def _report_rounding(self, count: float, name: str) -> None:
        fact = f"The initial amount of {name} is {count:.12g}, which is not a whole number of molecules."
        cure = "Say how many molecules one unit of amount is, as in amounts=1000 (amounts=1 just rounds)."
        if self.amounts == "counts":
            raise ModelError(f"{fact} {cure}")
        if self.amounts == "auto":
            self.doubts.append(f"{fact} Such amounts were rounded, as BioNetGen does. {cure}")
        elif not self.counts[name]:
            self.doubts.append(f"{name} starts at {count:.3g} molecules, which was rounded to 0.")

    def _define(self, held: set[str]) -> None:
        """Offer each plain parameter that no initial count depends on, and write out the others."""
        for name, members in self.groups.items():
            with blamed_on(self.lines[name]):
                self.observables[name] = write(
                    call("add", *map(self._member, members.replace(",", " ").split()))
                )
            self.meanings[name] = call("div", Symbol(name), self.scale)
        offered, derived = {}, []
        self.moving = {*self.groups}  # observables
        for name in self.order:
            self.meanings[name] = node = self.expand(self.formulas[name], self.meanings)
            if name in self.functions:
                if not name.startswith("_"):  # BioNetGen names a rule's own formula _rateLaw1 or the like
                    self.observables[name], self.meanings[name] = write(node), Symbol(name)
                    self.moving.add(name)
            elif not isinstance(node, Number):
                derived.append(name)
            elif name not in held and math.isfinite(node.value):
                offered[name], self.meanings[name] = node.value, Symbol(name)
        self.parameters |= {name: offered[name] for name in self.constants if name in offered}
        if needed := [name for name in self.constants if name in held]:
            self.notes.append(
                f"Initial counts depend on {some(needed)}. To change these, pass parameters= to load_model."
            )
        if derived:
            self.notes.append(f"These follow from other parameters, and are written out: {some(derived)}.")

    def _member(self, text: str) -> Expression:
        if not (match := re.fullmatch(rf"(?:([-+]?{NUMBER})\*)?([0-9]{{1,9}})", text)):
            raise ModelError(f"{shorten(text)} is not a species' number, or a multiple such as 2*7.")
        return call("mul", float(match[1] or 1), Symbol(self._species_at(int(match[2]))))

    def _species_at(self, index: int) -> str:
        if index not in self.species:
            raise ModelError(f"There is no species number {index}.")
        return self.species[index]

    def _read_rate(self, text: str) -> tuple[Expression, str | None]:
        """A rate, and its text if it is free of the state, as mass action needs."""
        rate = self.expand(read_formula(text, self.names), self.meanings)
        return rate, None if names_in(rate) & self.moving else write(rate)

    def _reaction(self, place: int, line: NetLine) -> Reaction:
        number, *sides, law = fields(line, rf"([0-9]+)\s+{_INDICES}\s+{_INDICES}\s+(.+)", "1 1,2 3 k")
        rule = re.match(r"_*(\w*)", line.comment.strip())
        label = f"{rule[1] if rule and rule[1][:1].isalpha() else 'reaction'}_{number or place}"
        with blamed_on(line):
            reactants, products = (
                [self._species_at(index) for index in map(int, side.split(",")) if index] for side in sides
            )
            if len(reactants) > HIGHEST_ORDER:
                raise ModelError(f"It has more than {HIGHEST_ORDER} reactant molecules.")
            # A fixed species is given back, so that it counts towards the rate and never changes.
            left = [name for name in reactants if name in self.counts]
            right = [name for name in left if name in self.fixed] + [
                n for n in products if n not in self.fixed
            ]
            equation = write_equation(tuple(Counter(left).items()), tuple(Counter(right).items()))
            if named := _NAMED_LAW.fullmatch(law):
                constants = [self._rate(each)[0] for each in named[3].split()]
                rate = call("mul", float(named[1] or 1), self._named_law(named[2], constants, reactants))
            else:
                constant, text = self._rate(law)
                if text is not None and left == reactants:
                    return Reaction(equation, rate=text, name=label)
                rate = self._named_law("Ele", [constant], reactants)
            return Reaction(equation, propensity=write(call("mul", self.scale, rate)), name=label)

    def _named_law(self, kind: str, constants: Sequence[Expression], reactants: Sequence[str]) -> Expression:
        """The rate, in the file's units, as BioNetGen's own stochastic simulator works it out."""
        amounts = [call("div", Symbol(name), self.scale) for name in reactants]
        falling = [
            call(
                "div",
                subtract(Symbol(name), reactants[:place].count(name) * (name in self.counts)),
                self.scale,
            )
            for place, name in enumerate(reactants)
        ]
        match kind, constants:
            case "Ele", [rate]:
                return call("mul", rate, *falling)
            case "Sat", [rate]:
                return rate
            case "Sat", [rate, *halves] if len(halves) <= len(reactants):
                below = [call("add", half, amount) for half, amount in zip(halves, amounts, strict=False)]
                return call("div", call("mul", rate, *falling), call("mul", ONE, *below))
            case "Hill", [rate, half, power] if reactants:
                above = call("pow", amounts[0], power)
                below_sum = call("add", call("pow", half, power), above)
                return call("div", call("mul", rate, above, *falling[1:]), below_sum)
            case "MM", [rate, half] if len(reactants) > 1:
                # The substrate that is not bound to the enzyme is the root of a quadratic.
                total, enzyme = amounts[0], call("add", *amounts[1:])
                excess = subtract(total, call("add", half, enzyme))
                root = call("sqrt", call("add", call("mul", excess, excess), call("mul", 4, total, half)))
                free = call("mul", 0.5, call("add", excess, root))
                return call("div", call("mul", rate, enzyme, free), call("add", half, free))
        raise ModelError(f"The law {kind} does not take {len(constants)} constant(s) and these reactants.")
