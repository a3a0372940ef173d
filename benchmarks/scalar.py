"""A model with its constants written out, as the peers and the plain loops take it."""

from __future__ import annotations

from collections import Counter
from collections.abc import Collection, Mapping
from dataclasses import dataclass

import vecssa as vs
from vecssa.model.expression import Call, Expression, Number, Symbol, names_in, substitute


class Unsupported(Exception):
    """This simulator cannot run this model exactly. The message says why."""


@dataclass(frozen=True)
class Step:
    """A reaction: its net change to each species, and its propensity."""

    change: dict[str, int]
    propensity: Expression

    def mass_action(self) -> tuple[float, Counter[str]] | None:
        """The rate and reactants, if the propensity is a constant times falling factorials, however written."""
        found = _factors(self.propensity)
        if found is None:
            return None
        rate, factors = found
        reactants = Counter(name for name, _ in factors)
        falling = [(name, taken) for name, count in reactants.items() for taken in range(count)]
        enough = all(reactants[name] + amount >= 0 for name, amount in self.change.items())
        return (rate, reactants) if enough and sorted(factors) == sorted(falling) else None

    def sides(self) -> tuple[Counter[str], Counter[str]]:
        """Reactants and products, with every species that the propensity reads among the reactants."""
        if law := self.mass_action():
            reactants = law[1]
        else:
            consumed = Counter({name: -amount for name, amount in self.change.items()})
            reactants = Counter(sorted(names_in(self.propensity) - {"time"})) | consumed
        return reactants, reactants + Counter(self.change)


def _factors(node: Expression) -> tuple[float, list[tuple[str, float]]] | None:
    """`node` as a constant times factors (species - taken), if it has that form."""
    match node:
        case Number(value):
            return value, []
        case Symbol(name) if name != "time":
            return 1.0, [(name, 0)]
        case Call(function="add", arguments=(Symbol(name), Number(value))) if name != "time":
            return 1.0, [(name, -value)]
        case Call(function="div", arguments=(top, Number(value))) if found := _factors(top):
            return found[0] / value, found[1]
        case Call(function="mul"):
            rate, factors = 1.0, []
            for found in map(_factors, node.arguments):
                if found is None:
                    return None
                rate, factors = rate * found[0], factors + found[1]
            return rate, factors
    return None


def steps_of(
    model: vs.Model, parameters: Mapping[str, float] | None = None, assigned: Collection[str] = ()
) -> list[Step]:
    """The reactions, with parameters as numbers, and so too species that neither they nor `assigned` change."""
    if any(substitute(channel.delay, model.parameters) != Number(0.0) for channel in model.channels):
        raise Unsupported("no delayed reactions")
    changes = []
    for channel in model.channels:
        change = Counter(dict(channel.products))
        change.subtract(dict(channel.reactants))
        changes.append({name: amount for name, amount in change.items() if amount})
    moving = set(assigned).union(*changes)
    constants = {name: count for name, count in model.species.items() if name not in moving}
    values = {**constants, **model.parameters, **(parameters or {})}
    return [
        Step(change, substitute(channel.propensity, values))
        for change, channel in zip(changes, model.channels, strict=True)
    ]
