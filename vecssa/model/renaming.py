"""Giving new names to the species, parameters and observables of a model, wherever they are used."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from vecssa.errors import ModelError, shorten, suggest
from vecssa.model.expression import Call, Number, Symbol, substitute
from vecssa.model.parts import ModelParts
from vecssa.model.syntax import CONSTANTS, NAME, NUMBER

_IN_EQUATION = re.compile(rf"({NAME})")
_IN_FORMULA = re.compile(rf"{NUMBER}|{NAME}\s*\(|({NAME})")  # neither the e of 1e3 nor a function is a name


def renamed_arguments(model: ModelParts, names: Mapping[str, str]) -> dict[str, Any]:
    """The arguments that build `model` again with other names."""
    if not isinstance(names, Mapping):
        raise ModelError(f"rename takes a dict such as {{'old': 'new'}}, not {shorten(names)}.")
    known = dict.fromkeys([*model.species, *model.parameters, *model.observables])
    for old, new in names.items():
        if old not in known:
            raise ModelError(f"There is nothing called {shorten(old)} to rename. {suggest(old, known)}")
        if not isinstance(new, str):
            raise ModelError(f"The new name of {old} must be text, not {shorten(new)}.")
    after: dict[str, str] = {}
    for old in known:
        if (other := after.setdefault(names.get(old, old), old)) != old:
            raise ModelError(f"{other} and {old} would both be called {names.get(old, old)!r}. Pick another.")
    # A constant such as pi keeps its value when something else takes its name.
    hidden = {name: value for name, value in CONSTANTS.items() if name in after and name not in known}
    spellings = {name: repr(value).replace("inf", "1e999") for name, value in hidden.items()} | dict(names)

    def text(given: str, pattern: re.Pattern[str]) -> str:
        return pattern.sub(lambda found: spellings.get(found[1], found[0]), given)

    def formula(given: Any) -> Any:
        if isinstance(given, tuple):
            return tuple(map(formula, given))
        if isinstance(given, Number | Symbol | Call):
            return substitute(given, {**hidden, **{old: Symbol(new) for old, new in names.items()}})
        return text(given, _IN_FORMULA) if isinstance(given, str) else given

    def keyed(given: Mapping[str, Any]) -> dict[str, Any]:
        return {names.get(key, key): value for key, value in given.items()}

    def formulas(given: Mapping[str, Any]) -> dict[str, Any]:
        return {key: formula(value) for key, value in keyed(given).items()}

    return {
        "species": keyed(model.species),
        "parameters": keyed(model.parameters),
        "observables": formulas(model.observables),
        "flows": formulas(model.flows),
        # Generators: a new name that is not allowed is then reported as such, not as an unreadable formula.
        "reactions": (
            replace(
                each,
                equation=text(each.equation, _IN_EQUATION),
                rate=formula(each.rate),
                propensity=formula(each.propensity),
                delay=formula(each.delay),
                burst=formula(each.burst),
            )
            for each in model.reactions
        ),
        "events": (
            replace(
                each,
                assign=formulas(each.assign),
                **{key: formula(getattr(each, key)) for key in ("when", "every", "first")},
            )
            for each in model.events
        ),
        "volume": model.volume,
        "name": model.name,
        "units": keyed(model.units),
        "notes": model.notes,
    }
