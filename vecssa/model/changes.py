"""The arguments that build a model again with some parts replaced or left out."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any

from vecssa.errors import ModelError, shorten, suggest
from vecssa.model.event import Event
from vecssa.model.parts import ModelParts
from vecssa.model.reaction import Reaction, read_equation

_ARGUMENTS = (
    "species",
    "reactions",
    "parameters",
    "volume",
    "events",
    "observables",
    "flows",
    "name",
    "units",
    "notes",
)


def merged(arguments: Mapping[str, Any], changes: Mapping[str, object]) -> dict[str, Any]:
    """A dict is merged into the old one, where None removes a name. Anything else takes the old one's place."""
    found = dict(arguments)
    for key, new in changes.items():
        if key not in found:
            raise ModelError(f"replace takes the constructor's keywords, not {key}=. {suggest(key, found)}")
        if isinstance(new, Mapping) and isinstance(old := found[key], Mapping):
            for name in (name for name, value in new.items() if value is None and name not in old):
                raise ModelError(f"There is no {shorten(name)} in {key} to remove. {suggest(name, old)}")
            new = {name: value for name, value in {**old, **new}.items() if value is not None}
        found[key] = new
    return found


def merged_arguments(model: ModelParts, changes: Mapping[str, object]) -> dict[str, Any]:
    return merged({key: getattr(model, key) for key in _ARGUMENTS}, changes)


def without_arguments(model: ModelParts, names: Sequence[object]) -> dict[str, Any]:
    reactions, events = list(model.reactions), list(model.events)
    parts: list[Reaction | Event] = [*reactions, *events]
    for name in names:
        if not isinstance(name, str):
            raise ModelError(
                f"without takes names of reactions, as in without('a', 'b'), not {shorten(name)}."
            )
        named = [each for each in parts if each.name == name]
        named = named or [each for each in model.reactions if _has_equation(each, name)]
        if not named:
            known = [each.label for each in model.reactions] + [
                each.name for each in model.events if each.name
            ]
            raise ModelError(f"The model has no reaction {shorten(name)}. {suggest(name, known)}")
        reactions, events = [r for r in reactions if r not in named], [e for e in events if e not in named]
    return {"reactions": reactions, "events": events}


def _has_equation(reaction: Reaction, text: str) -> bool:
    with suppress(ModelError):
        own, given = (
            (dict(left), dict(right), both)
            for left, right, both in map(read_equation, (reaction.equation, text))
        )
        return own == given
    return False
