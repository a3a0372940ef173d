"""Events in space: the parameters that they set voxel by voxel, and the sums over voxels that they watch.

A parameter that an event sets in one voxel stays the call's own everywhere else. So it is read through two rows
of each voxel, one for the value assigned and one for whether there is one, and sweeps and priors need not know.
"""

from __future__ import annotations

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import replace

from vecssa.model.event import Rule
from vecssa.model.expression import ONE, Call, Expression, Symbol, call, names_in, rewrite, substitute
from vecssa.model.reaction import Channel

OWN, SET = "@own ", "@set "


def own_values(parameters: Iterable[str]) -> dict[str, Expression]:
    """Each of these parameters as it stands in a voxel."""
    return {name: call("where", Symbol(SET + name), Symbol(OWN + name), Symbol(name)) for name in parameters}


class Totals:
    """Gives a name to each sum over voxels. `terms` has what each adds up."""

    def __init__(self) -> None:
        self.terms: dict[Expression, str] = {}

    def named(self, node: Expression) -> Expression:
        def rule(part: Expression) -> Expression:
            if not (isinstance(part, Call) and part.function == "sum"):
                return part
            return Symbol(self.terms.setdefault(part.arguments[0], f"@total{len(self.terms)}"))

        return rewrite(node, rule)

    def rows_after(self, row_of: Mapping[str, int]) -> dict[str, int]:
        """`row_of`, with a row for each total."""
        return {**row_of, **{name: row for row, name in enumerate(self.terms.values(), len(row_of))}}


def names_outside_sums(*nodes: Expression) -> set[str]:
    return names_in(*map(Totals().named, nodes))


def own_parameters(
    rules: Sequence[Rule], species: Collection[str], fields: Collection[str], given: Iterable[str] = ()
) -> list[str]:
    """Those that were `given` voxel by voxel, and those that a rule sets from anything local, or because of it."""
    own, known = set(given), -1
    while len(own) > known:
        local, known = {*species, *fields, *own}, len(own)
        own |= {
            target
            for rule in rules
            for target, value in rule.assignments
            if target not in species and local & {target, *names_outside_sums(rule.trigger, value)}
        }
    return sorted(own)


def with_own_values(
    channels: Sequence[Channel], rules: Sequence[Rule], own: Iterable[str]
) -> tuple[list[Channel], list[Rule]]:
    values = own_values(own)

    def in_a_voxel(rule: Rule) -> Rule:
        rule = rule.rewritten(lambda node: substitute(node, values))
        changes = [(OWN * (name in values) + name, new) for name, new in rule.assignments]
        changes += [(SET + name, ONE) for name, _ in rule.assignments if name in values]
        return replace(rule, assignments=tuple(changes))

    return [
        replace(each, propensity=substitute(each.propensity, values), burst=substitute(each.burst, values))
        for each in channels
    ], [in_a_voxel(rule) for rule in rules]
