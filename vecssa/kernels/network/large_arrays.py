"""A formula evaluated once over large arrays, by numexpr where that is the faster."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from vecssa.model.expression import Call, Expression, Number, Symbol, evaluate, names_in, walk

_OPERATORS = {"add": "+", "mul": "*", "div": "/"}
_BEYOND_CACHE = 1 << 19  # elements; below this NumPy's temporaries are cheap and it wins


def evaluate_large(node: Expression, values: Mapping[str, Any]) -> Any:
    """The same as `evaluate`. numexpr works in cache-sized pieces, which pays on long arithmetic."""
    names = sorted(names_in(node))
    if any(np.size(values[name]) >= _BEYOND_CACHE for name in names) and _suits_numexpr(node):
        return evaluate_with_numexpr(node, values)
    return evaluate(node, values)


def _suits_numexpr(node: Expression) -> bool:
    arithmetic = all(part.function in (*_OPERATORS, "neg") for part in walk(node) if isinstance(part, Call))
    return arithmetic and 7 <= getattr(node, "size", 1) <= 40  # numexpr takes at most 32 operands


def evaluate_with_numexpr(node: Expression, values: Mapping[str, Any]) -> Any:
    """numexpr sees only operators and names made up here, never a user's text."""
    import numexpr

    aliases: dict[Number | Symbol, str] = {}

    def spell(part: Expression) -> str:
        if not isinstance(part, Call):
            return aliases.setdefault(part, f"v{len(aliases)}")
        pieces = [spell(argument) for argument in part.arguments]
        return f"(-{pieces[0]})" if part.function == "neg" else f"({_OPERATORS[part.function].join(pieces)})"

    text = spell(node)
    operands = {
        alias: np.asarray(leaf.value if isinstance(leaf, Number) else values[leaf.name], np.float64)
        for leaf, alias in aliases.items()
    }
    return numexpr.evaluate(text, local_dict=operands, global_dict={})
