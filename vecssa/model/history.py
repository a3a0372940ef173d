"""The names by which a statistic reads a path's past: counts of firings, and values at the output time before."""

from __future__ import annotations

from collections.abc import Callable

from vecssa.model.expression import Expression, Symbol, names_in, substitute

FIRINGS, BEFORE = "@firings(", "@before "


def is_counter(name: str) -> bool:
    """Whether the name counts a reaction's firings, in a well-mixed model or in each voxel."""
    return name.startswith(FIRINGS) and name.endswith(")")


def counters_in(node: Expression) -> set[str]:
    return {now for name in names_in(node) if is_counter(now := name.removeprefix(BEFORE))}


def looks_back(node: Expression) -> bool:
    return any(name.startswith(BEFORE) for name in names_in(node))


def earlier(node: Expression) -> Expression:
    """The formula's value at the output time before."""
    return substitute(node, {name: Symbol(BEFORE + name) for name in names_in(node)})


def now_and_before(change: Callable[[Expression], Expression], node: Expression) -> Expression:
    """Apply a `change` that replaces names, also to those that are read at the output time before."""
    past = {name: name.removeprefix(BEFORE) for name in names_in(node) if name.startswith(BEFORE)}
    if not past:
        return change(node)
    values = {name: change(Symbol(past.get(name, name))) for name in sorted(names_in(node))}
    return substitute(node, values | {name: earlier(values[name]) for name in past})
