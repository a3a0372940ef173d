"""Which of a file's constants become parameters: those that a call can change with all that follows."""

from __future__ import annotations

import math
from collections.abc import Iterable, Set

from vecssa.formats.names import some
from vecssa.formats.symbols import Symbols
from vecssa.model.expression import ZERO, Expression, Number, Symbol


def sort_constants(
    symbols: Symbols, numbers: Iterable[Expression], assigned: Set[str]
) -> tuple[dict[str, float], dict[str, Expression]]:
    """The parameters to offer, and each constant of the file in terms of them.

    `numbers` are formulas that a Model can hold only as plain numbers, and `assigned` is what events set.
    """
    moving = {*symbols.species, *symbols.rules, *symbols.laws}
    amounts = [amount for name, amount in symbols.amounts.items() if name not in symbols.rules]
    changing = assigned | symbols.rates.keys()
    held = symbols.behind(
        [*numbers, *amounts, *(symbols.starts.get(name, ZERO) for name in changing - moving)]
    )
    at_start: dict[str, Expression] = {"time": ZERO}
    meanings, offered, derived = {}, {}, []
    for name in filter(symbols.values.__contains__, symbols.order):
        value = symbols.values[name]
        node = Number(value) if name in held else symbols.math.expand(symbols.starts[name], at_start)
        at_start[name] = node
        if name in moving:
            continue
        if name in changing:
            offered[name], at_start[name], node = value, Number(value), Symbol(name)
        elif name in symbols.parameters and name not in held and math.isfinite(value):
            if isinstance(node, Number):
                offered[name] = value
                at_start[name] = node = Symbol(name)
            else:
                derived.append(name)
        meanings[name] = node
    fixed = held - offered.keys() - moving
    _explain(symbols, [name for name in symbols.parameters if name in fixed], derived, assigned)
    listed = (*symbols.parameters, *symbols.compartments)
    return {name: offered[name] for name in listed if name in offered}, meanings


def _explain(symbols: Symbols, fixed: list[str], derived: list[str], assigned: Set[str]) -> None:
    if fixed:
        symbols.notes.append(
            f"Initial values or stoichiometries depend on {some(fixed)}. To change these, pass parameters= "
            "to load_model."
        )
    if derived:
        symbols.notes.append(f"These follow from other parameters, and are written out: {some(derived)}.")
    always = {*symbols.rules, *symbols.laws}
    sources = symbols.behind(formula for name, formula in symbols.starts.items() if name not in always)
    if counted := [name for name in symbols.species if name in sources and name not in always]:
        symbols.notes.append(f"Values worked out from the start of {some(counted)} keep it in later calls.")
    sources |= symbols.behind(amount for name, amount in symbols.amounts.items() if name not in always)
    if stale := sorted((sources & assigned) - symbols.species.keys()):
        symbols.doubts.append(
            f"Events change {some(stale)}, on which initial values depend. Those follow parameters= of "
            "load_model, but not of a later call."
        )
    if stale := sorted((sources & symbols.rates.keys()) - assigned - symbols.species.keys()):
        symbols.notes.append(f"Values worked out from the start of {some(stale)} keep it in later calls.")
