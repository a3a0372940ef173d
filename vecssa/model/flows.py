"""What the formulas of flows show: which conditions they can flip, and which values stay non-negative."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Mapping

import numpy as np

from vecssa.errors import ModelError
from vecssa.model.bounds import Interval, bounds
from vecssa.model.calculus import derivative
from vecssa.model.event import Rule
from vecssa.model.expression import COMPARISONS, ZERO, Call, Expression, names_in, substitute, subtract, walk
from vecssa.model.syntax import write


def comparisons_of(node: Expression, names: Collection[str]) -> list[Call]:
    """The comparisons in a formula that read any of these names."""
    found = [part for part in walk(node) if isinstance(part, Call) and part.function in COMPARISONS]
    return [part for part in dict.fromkeys(found) if not names_in(part).isdisjoint(names)]


def check_condition(node: Expression, flowing: Collection[str], what: str) -> None:
    for part in comparisons_of(node, flowing) if flowing else ():
        gap = subtract(*part.arguments)
        for name in sorted(names_in(gap).intersection(flowing)) if part.function in ("eq", "ne") else ():
            if derivative(gap, name) != ZERO:
                raise ModelError(
                    f"{what} tests {write(part)!r}, but {name} flows through a value without stopping on it. "
                    "Write the condition with < or >."
                )


def check_shared(laws: Mapping[str, Expression], rules: Iterable[Rule], local: Collection[str]) -> None:
    """In space, refuse flows that meet any of the `local` names, which differ by voxel."""
    tests = [part for rule in rules for part in comparisons_of(rule.trigger, laws)]
    for name, law in laws.items():
        if name in local:
            raise ModelError(
                f"{name} flows, so it is the same in all voxels, but it is given or assigned voxel by voxel. Make "
                "it a factor of a second parameter that is."
            )
        read = names_in(law, *(test for test in tests if name in names_in(test)))
        for other in sorted(each for each in read if each.partition("[")[0] in local):
            raise ModelError(
                f"{name} flows, so it is the same in all voxels. Its flow cannot read {other}, which is not, and "
                "no event can compare the two. Use parameters and time."
            )


def never_negative(
    laws: Mapping[str, Expression], rules: Iterable[Rule], ranges: Mapping[str, Interval]
) -> set[str]:
    """The flowing values that begin at 0 or more, do not fall at 0, and are never assigned less.

    `ranges` bounds where they begin, and the other parameters. Any other name is a count or a time.
    """
    tests = [(name, substitute(law, {name: 0.0})) for name, law in laws.items()]
    tests += [(target, value) for rule in rules for target, value in rule.assignments if target in laws]
    others = {name: ranges.get(name, (0.0, np.inf)) for name in names_in(*(node for _, node in tests))}
    proved = {name for name in laws if ranges[name][0] >= 0}
    while True:
        known = others | {name: (0.0 if name in proved else -np.inf, np.inf) for name in laws}
        failed = {name for name, node in tests if name in proved and not bounds(node, known)[0] >= 0}
        if not failed:
            return proved
        proved -= failed
