"""Bounds on propensities that vary smoothly with time, in a form that any stepper can run."""

from __future__ import annotations

from collections.abc import Callable, Sequence, Set

from vecssa.model.expression import TIME, ZERO, Call, Expression, Symbol, call, names_in, parts_of

# The length to try for the next window, the end of this one, and a share of its bound that every propensity keeps.
WINDOW, WINDOW_END, SURE = Symbol("@window"), Symbol("@window end"), Symbol("@sure")
_RISING = {"add", "min", "max", "exp", "log", "log10", "log2", "sqrt", "tanh", "floor", "ceil"}


class Envelope:
    """`laws` are at least the propensities, and read no time.

    In them, each part of a propensity that varies with time alone is replaced by a row of the state, which holds
    its highest or lowest value over the path's current window. `rows` gives each row's part and which end, 0 for
    the lowest and 1 for the highest. `ratios` gives each channel's propensity over its bound, as two formulas.
    Where it is not known which end is the worst, the whole propensity is the part, and the bound `reads_counts`.
    """

    def __init__(
        self, laws: Sequence[Expression], counts: Set[str], is_nonnegative: Callable[[Expression], bool]
    ) -> None:
        self._counts, self._is_nonnegative = counts, is_nonnegative
        self._symbols: dict[tuple[Expression, int], Symbol] = {}
        self.laws = list(laws)
        self.ratios: dict[int, tuple[Expression, Expression]] = {}
        for channel, law in enumerate(laws):
            if TIME.name not in names_in(law):
                continue
            timed, rest = self._factors(law)
            if not is_nonnegative(rest):
                timed, rest = law, call("mul")
            known = dict(self._symbols)
            if (bound := self._bound(timed, 1)) is None:
                self._symbols = known
                bound = self._row(timed, 1)
            self.laws[channel], self.ratios[channel] = call("mul", bound, rest), (timed, bound)
        self.rows = {symbol.name: key for key, symbol in self._symbols.items()}
        self.reads_counts = any(names_in(part) & counts for part, _ in self._symbols)

    def _factors(self, law: Expression) -> tuple[Expression, Expression]:
        """The product of the factors that read time, and that of the rest."""
        if isinstance(law, Call) and law.function == "div" and TIME.name not in names_in(law.arguments[1]):
            timed, rest = self._factors(law.arguments[0])
            return timed, call("div", rest, law.arguments[1])
        factors = parts_of(law, "mul")
        # A factor that may be negative, and reads no count, stays with the time that it multiplies.
        is_timed = [
            TIME.name in (names := names_in(f)) or not (names & self._counts or self._is_nonnegative(f))
            for f in factors
        ]
        groups = (
            [f for f, flag in zip(factors, is_timed, strict=True) if flag == way] for way in (True, False)
        )
        return call("mul", *next(groups)), call("mul", *next(groups))

    def _row(self, part: Expression, end: int) -> Symbol:
        return self._symbols.setdefault((part, end), Symbol(f"@bound{len(self._symbols)}"))

    def _bound(self, node: Expression, end: int) -> Expression | None:
        """A formula that is at least the node if `end` is 1, and at most if it is 0."""
        names = names_in(node)
        if TIME.name not in names:
            return node
        if not isinstance(node, Call) or not names & self._counts:
            return self._row(node, end)
        function, arguments = node.function, node.arguments
        positive = function in ("mul", "div", "pow") and all(map(self._is_nonnegative, arguments))
        if function == "mul" and not positive:
            timed, rest = self._factors(node)
            if timed == node or not self._is_nonnegative(rest):
                return None
            arguments, positive = (timed, rest), True
        if function in _RISING or (function == "mul" and positive):
            ends = [end] * len(arguments)
        elif function == "neg":
            ends = [1 - end]
        elif function == "div" and positive:
            ends = [end, 1 - end]
        elif (function == "pow" and positive and TIME.name not in names_in(arguments[1])) or (
            function == "where" and TIME.name not in names_in(arguments[0])
        ):
            ends = [end] * len(arguments)
        else:
            return None
        parts = [self._bound(argument, which) for argument, which in zip(arguments, ends, strict=True)]
        if None in parts:
            return None
        if positive:  # a lower bound may be negative though its formula is not
            parts = [
                call("max", part or ZERO, 0)
                if not which and part != old and self._is_nonnegative(old)
                else part
                for part, old, which in zip(parts, arguments, ends, strict=True)
            ]
        return call(function, *filter(None, parts))
