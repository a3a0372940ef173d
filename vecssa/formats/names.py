"""Names that SBML allows and we do not, and the other way round."""

from __future__ import annotations

import re
from collections.abc import Container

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
