"""The names in a model file: making them valid, ordering them by what they need, and listing them."""

from __future__ import annotations

import re
from collections.abc import Container, Mapping
from graphlib import CycleError, TopologicalSorter

from vecssa.errors import ModelError

DISCRETE_FRAMEWORK = 63  # the Systems Biology Ontology's term for a model of counts


def unused(name: str, taken: Container[str]) -> str:
    while name in taken:
        name += "_"
    return name


def sbml_id(name: str) -> str:
    """An id is ASCII, so other letters are spelt by code point. The element's `name` keeps the original."""
    return re.sub(r"[^A-Za-z0-9_]", lambda letter: f"_u{ord(letter[0]):04x}_", name)


def some(names: list[str], most: int = 6) -> str:
    """A list of names, short enough for a message."""
    return ", ".join(names[:most]) + (f" and {len(names) - most} more" if len(names) > most else "")


def ordered(needs: Mapping[str, set[str]]) -> list[str]:
    """The keys, each after those that it needs."""
    try:
        order = TopologicalSorter({name: sorted(needed) for name, needed in needs.items()}).static_order()
        return [name for name in order if name in needs]
    except CycleError as error:
        circle = " -> ".join(error.args[1])[:200]
        raise ModelError(f"Definitions form a circle: {circle}. Break it.") from None
