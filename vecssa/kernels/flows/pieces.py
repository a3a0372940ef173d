"""Flowing values as formulas of time, one piece of a path at a time.

Each has a row of the state, which holds its value at the last stop. From there to `END`, it is a formula of time
whose coefficients are more rows. So to a stepper or a leap, a model with flows is one whose rates vary with time.
"""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence, Set

from vecssa.kernels.network.switches import PASSED, REACHED, line_of
from vecssa.model.expression import (
    COMPARISONS,
    ONE,
    TIME,
    ZERO,
    Call,
    Expression,
    Number,
    Symbol,
    call,
    names_in,
    rewrite,
    substitute,
    subtract,
)
from vecssa.model.flows import comparisons_of

PREFIX = "@flow "
NO_PIECE = -1.0  # the start and end of a path that has yet to be given one
_STRAIGHT = 1e-8  # e-folds in all of a run, below which a line is more accurate than an exponential


def row_name(kind: object, name: str = "") -> str:
    return f"{PREFIX}{kind}:{name}"


# The ends of the piece, and the time at which the values' own rows hold.
START, END, CLOCK = (Symbol(row_name(kind)) for kind in ("start", "end", "clock"))
# The length to try for the next step, and how many pieces in a row have been far too short.
STEP, HURRY = row_name("step"), row_name("hurry")
_WITHIN = call("min", TIME, END)


def renamed_row(row: str, names: Mapping[str, str]) -> str:
    """What one of these rows is called once the model's names have changed."""
    head, _, name = row.partition(":")
    return f"{head}:{names.get(name, name)}"


def with_clock(trigger: Expression, flowing: Collection[str]) -> Expression:
    """A comparison of time with a flowing value is no switch at a known instant, but one more threshold."""

    def rule(part: Expression) -> Expression:
        is_mixed = isinstance(part, Call) and part.function in COMPARISONS and comparisons_of(part, flowing)
        return substitute(part, {TIME.name: CLOCK}) if is_mixed else part

    return rewrite(trigger, rule) if flowing else trigger


class Flows:
    """The form of each value's piece.

    A law that is `linear` in its own value, and reads no other nor time, has a closed form, whose rows
    `coefficients` gives from the state. The rest are `integrated`, and a piece is one step's cubic. It also ends
    where one of the triggers' `thresholds` flips, and wherever one of the `inputs` changes.
    """

    def __init__(
        self,
        laws: Mapping[str, Expression],
        triggers: Sequence[Expression],
        first: Mapping[str, float],
        nonnegative: Set[str],
        end: float,
    ) -> None:
        self.laws, self.nonnegative = laws, nonnegative
        moving = {*laws, TIME.name, CLOCK.name}
        self.thresholds = list(dict.fromkeys(p for each in triggers for p in comparisons_of(each, moving)))
        read = names_in(*laws.values(), *self.thresholds) - moving
        self.switches = bool(read & {REACHED.name, PASSED.name})
        self.inputs = sorted(read - {REACHED.name, PASSED.name})
        self.linear = {
            name: line
            for name, law in laws.items()
            if names_in(law).isdisjoint(moving - {name}) and (line := line_of(law, name))
        }
        self.integrated = [name for name in laws if name not in self.linear]
        self.coefficients: dict[str, Expression] = {}
        self.anchors: dict[str, str] = {}  # for each value, the row that holds it when the others are 0
        self.forms: dict[str, Expression] = {}
        for name in laws:
            form = self._closed_form(name, end) if name in self.linear else self._cubic(name)
            self.forms[name] = call("max", form, 0) if name in nonnegative else form
        self._pieces = {name: substitute(form, {TIME.name: _WITHIN}) for name, form in self.forms.items()}
        self.terms = [*self.coefficients, *(row_name(k, name) for name in self.integrated for k in range(4))]
        rows = [*self.terms, *(row_name("seen", name) for name in self.inputs)]
        rows += [*(row_name("size", name) for name in laws), CLOCK.name, STEP, HURRY]
        self.first_values = dict.fromkeys(rows, 0.0) | dict.fromkeys([START.name, END.name], NO_PIECE)
        self.first_values |= {row: first[name] for name, row in self.anchors.items()}

    def _closed_form(self, name: str, end: float) -> Expression:
        (growth, supply), value, elapsed = self.linear[name], Symbol(name), subtract(TIME, START)
        straight = call("lt", call("mul", call("abs", growth), end), _STRAIGHT)
        straight = ONE if growth == ZERO else ZERO if supply == ZERO else straight
        rest = call("div", call("neg", supply), growth)
        formulas = [
            call("where", straight, value, rest),
            call("where", straight, self.laws[name], 0),
            call("where", straight, 0, subtract(value, rest)),
            growth,
        ]
        terms = []
        for place, formula in enumerate(formulas):
            is_fixed = formula == ZERO or (place and isinstance(formula, Number))
            terms.append(formula if is_fixed else Symbol(row_name(place, name)))
            self.coefficients |= {} if is_fixed else {row_name(place, name): formula}
        level, slope, gap, rate = terms
        self.anchors[name] = row_name(2 if level == ZERO else 0, name)
        curved = call("mul", gap, call("exp", call("mul", rate, elapsed)))
        return call("add", level, call("mul", slope, elapsed), curved)

    def _cubic(self, name: str) -> Expression:
        self.anchors[name] = row_name(0, name)
        form: Expression = ZERO
        for power in (3, 2, 1, 0):
            form = call("add", Symbol(row_name(power, name)), call("mul", subtract(TIME, START), form))
        return form

    def along(self, node: Expression) -> Expression:
        """The formula as one of time, with each flowing value's piece in its place."""
        return substitute(node, self._pieces)

    def reading(self, node: Expression) -> Expression:
        """Likewise, but at the last stop it is free of the piece's rounding."""
        later = call("gt", TIME, CLOCK)
        return substitute(node, {n: call("where", later, f, Symbol(n)) for n, f in self._pieces.items()})

    def plain(self, node: Expression) -> Expression:
        """Undo `along` and `with_clock`, for a solver that carries the flowing values itself."""
        back: dict[Expression, Expression] = {Symbol(row): ZERO for row in self.terms}
        back |= {Symbol(row): Symbol(name) for name, row in self.anchors.items()}
        back |= {_WITHIN: ZERO, START: ZERO, CLOCK: TIME}
        return rewrite(node, lambda part: back.get(part, part))

    def changes(self, counts: Set[str]) -> list[Expression]:
        """For each of these counts that is an input: whether it has changed since the piece began."""
        return [call("ne", Symbol(n), Symbol(row_name("seen", n))) for n in self.inputs if n in counts]
