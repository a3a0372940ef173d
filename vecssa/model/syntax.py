"""Formulas as text: reading them into our tree, and writing them back. Nothing is ever run as code."""

from __future__ import annotations

import math
import re
from itertools import pairwise
from typing import NoReturn

from vecssa.errors import ModelError, finite_number, shorten, suggest
from vecssa.model.draws import DRAWS
from vecssa.model.expression import (
    DEEPEST,
    UNARY,
    Call,
    Expression,
    Number,
    Symbol,
    call,
    draws_in,
    names_in,
    piecewise,
    subtract,
)
from vecssa.model.history import BEFORE, FIRINGS, earlier, looks_back

LONGEST = 1_000_000
NAME = r"[^\W\d]\w*"
NUMBER = r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?"
KEYWORDS = {"and", "or", "not"}
CONSTANTS = {"pi": math.pi, "inf": math.inf, "true": 1.0, "false": 0.0, "True": 1.0, "False": 0.0}

_LABEL = r"""(?<=\[) ?(?:'[^]]{0,200}'|"[^]]{0,200}")"""  # of a node, as in I['Leeds']
_TOKEN = re.compile(rf"{_LABEL}|{NUMBER}|{NAME}|\*\*|&&|\|\||[<>=!]=|\S")
_SPELLINGS = {
    **{"**": "^", "&&": "and", "||": "or", "&": "and", "|": "or", "!": "not"},
    **{"−": "-", "×": "*", "·": "*", "≤": "<=", "≥": ">=", "≠": "!="},
}
_COMPARISONS = {"<": "lt", "<=": "le", ">": "gt", ">=": "ge", "==": "eq", "!=": "ne"}
_PRODUCTS = {"*": "mul", "/": "div", "%": "mod"}
_ALIASES = {"ln": "log", "ceiling": "ceil", "power": "pow", "minimum": "min", "maximum": "max"} | {
    f"arc{name}": f"a{name}" for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh")
}
_ARITY: dict[str, tuple[int, float]] = {
    **{name: (1, 1) for name in UNARY if name not in ("neg", "not")},
    **{"log": (1, 1), "pow": (2, 2), "mod": (2, 2), "where": (3, 3), "sum": (1, 1), "mean": (1, 1)},
    **{"min": (1, math.inf), "max": (1, math.inf), "piecewise": (3, math.inf)},
    **{name: (len(draw.arguments), len(draw.arguments)) for name, draw in DRAWS.items()},
}
_OR, _AND, _NOT, _COMPARISON, _SUM, _PRODUCT, _SIGN, _POWER, _ATOM = range(9)
_BINDING = {
    **{"or": _OR, "and": _AND, "+": _SUM, "-": _SUM, "^": _POWER},
    **dict.fromkeys(_COMPARISONS, _COMPARISON),
    **dict.fromkeys(_PRODUCTS, _PRODUCT),
}


def parse(
    formula: object, what: str = "The formula", statistic: bool = False, draws: bool = False
) -> Expression:
    """Read a number or the text of a formula. `what` names it in errors, and `draws` allows random ones.

    A `statistic` may use `firings` and `increment`. There, `max` or `min` of one argument is refused, as it looks
    like an extreme over time.
    """
    if isinstance(formula, Number | Symbol | Call):
        return formula
    if callable(formula):
        raise ModelError(f"{what} is a Python function. Write it as text, such as 'k * X / (K + X)'.")
    if not isinstance(formula, str):
        return Number(finite_number(formula, what))
    if len(formula) > LONGEST:
        raise ModelError(f"{what} is longer than the limit of {LONGEST:,} characters. Simplify it.")
    try:
        return _Parser(formula, statistic, draws).whole()
    except ModelError as error:
        raise ModelError(f"{what}, {shorten(formula)}, cannot be read. {error}") from None


def labels_in(node: Expression) -> set[str]:
    """The labels of nodes that it indexes by, in their quotes."""
    return {name for name in names_in(node) if name.removeprefix(BEFORE).startswith("'")}


def counter_name(reaction: str) -> str:
    """The name that `firings(reaction)` is read as, however that is spaced or quoted."""
    tokens = [_SPELLINGS.get(token, token) for token in _TOKEN.findall(reaction) if token not in "'\""]
    return f"{FIRINGS}{''.join(tokens)})"


class _Parser:
    """Precedence climbing, in which a run of equal operators is a loop, so long sums do not recurse."""

    def __init__(self, text: str, statistic: bool, draws: bool) -> None:
        self.statistic, self.draws = statistic, draws
        self.waiting = [_SPELLINGS.get(token, token) for token in reversed(_TOKEN.findall(text))]
        self.depth = 0

    def peek(self) -> str:
        return self.waiting[-1] if self.waiting else ""

    def accept(self, token: str) -> bool:
        found = self.peek() == token
        if found:
            self.waiting.pop()
        return found

    def refuse(self, expected: str) -> NoReturn:
        token = self.peek()
        hint = " To compare, write ==." if token == "=" else ""
        if token[:1].isalnum() or token == "(":
            hint = " To multiply, write *."
        raise ModelError(f"Expected {expected} but found {shorten(token) if token else 'the end'}.{hint}")

    def whole(self) -> Expression:
        node = self.expression(_OR)
        if self.waiting:
            self.refuse("an operator")
        return node

    def expression(self, loosest: int) -> Expression:
        self.depth += 1
        if self.depth > DEEPEST:
            raise ModelError(f"It is nested deeper than the limit of {DEEPEST}. Simplify it.")
        node = self.operand()
        while (binding := _BINDING.get(self.peek(), -1)) >= loosest:
            operators, operands = [], [node]
            while _BINDING.get(self.peek()) == binding:
                operators.append(self.waiting.pop())
                operands.append(self.expression(_SIGN if binding == _POWER else binding + 1))
            node = _combine(binding, operators, operands)
        self.depth -= 1
        return node

    def operand(self) -> Expression:
        if self.accept("not"):
            return call("not", self.expression(_NOT))
        if self.accept("-"):
            return call("neg", self.expression(_SIGN))
        if self.accept("+"):
            return self.expression(_SIGN)
        if self.accept("("):
            node = self.expression(_OR)
            if not self.accept(")"):
                self.refuse("')'")
            return node
        token = self.peek()
        if re.match(r"\.?[0-9]", token):
            return Number(float(self.waiting.pop()))
        if token in KEYWORDS or not re.fullmatch(NAME, token):
            self.refuse("a number, a name or '('")
        self.waiting.pop()
        if token in ("firings", "increment") and self.accept("("):
            if not self.statistic:
                raise ModelError(f"{token}() reads a path's past, so only a statistic can use it.")
            return self.reaction() if token == "firings" else self.increment()
        if self.accept("("):
            arguments, function = self.arguments(")"), _ALIASES.get(token, token)
            if function in DRAWS and not self.draws:
                raise ModelError(
                    f"{function}() is a random draw, which only a delay, a burst or the value that an event assigns "
                    "can make. Let an event assign it to a parameter, or pass a scipy.stats distribution in a "
                    "call's parameters=."
                )
            if self.statistic and function in ("max", "min") and len(arguments) == 1:
                raise ModelError(
                    f"{function} of one argument is that argument itself. For its extreme over time, use "
                    f"vs.{function.title()}imum({write(arguments[0])!r})."
                )
            return _named_call(token, arguments)
        if self.accept("["):
            if re.fullmatch(r""" ?['"].+""", self.peek()) and self.waiting[-2:-1] == ["]"]:
                label, _ = self.waiting.pop().strip()[1:-1], self.waiting.pop()
                return call("index", Symbol(token), Symbol(f"'{label}'"))
            return call("index", Symbol(token), *self.arguments("]"))
        return Symbol(token)

    def reaction(self) -> Expression:
        """All up to the closing parenthesis is a reaction's name or equation."""
        words, depth = [], 0
        while depth or not self.accept(")"):
            if not self.waiting:
                self.refuse("')'")
            words.append(self.waiting.pop())
            depth += (words[-1] == "(") - (words[-1] == ")")
        return Symbol(counter_name(" ".join(words)))

    def increment(self) -> Expression:
        first, *more = self.arguments(")")
        if more or looks_back(first):
            raise ModelError("increment() takes one formula, which has no increment in it.")
        return subtract(first, earlier(first))

    def arguments(self, closing: str) -> list[Expression]:
        found = [self.expression(_OR)]
        while self.accept(","):
            found.append(self.expression(_OR))
        if not self.accept(closing):
            self.refuse(repr(closing))
        return found


def _combine(binding: int, operators: list[str], operands: list[Expression]) -> Expression:
    """Join a run of operands whose operators bind equally tightly."""
    if binding == _COMPARISON:
        if draws_in(*operands[1:-1]):
            raise ModelError("A draw cannot stand between two comparisons. Write abs(draw - middle) < reach.")
        pairs = zip(operators, pairwise(operands), strict=True)
        tests = [call(_COMPARISONS[operator], *pair) for operator, pair in pairs]
        return tests[0] if len(tests) == 1 else call("and", *tests)
    steps = zip(operators, operands[1:], strict=True)
    if binding == _SUM:
        return call("add", operands[0], *[term if sign == "+" else call("neg", term) for sign, term in steps])
    if binding == _PRODUCT:
        factors = [operands[0]]
        for operator, factor in steps:
            if operator == "*":
                factors.append(factor)
            else:
                factors = [call(_PRODUCTS[operator], call("mul", *factors), factor)]
        return call("mul", *factors)
    return call("pow" if binding == _POWER else operators[0], *operands)


def _named_call(name: str, arguments: list[Expression]) -> Expression:
    function = _ALIASES.get(name, name)
    if function not in _ARITY:
        raise ModelError(f"There is no function {shorten(name)}. {suggest(name, _ARITY)}")
    fewest, most = _ARITY[function]
    if not fewest <= len(arguments) <= most:
        wanted = f"{fewest}" if fewest == most else f"{fewest} or more"
        named = f": {', '.join(DRAWS[function].arguments)}" if function in DRAWS else ""
        raise ModelError(f"{name}() takes {wanted} argument(s), not {len(arguments)}{named}.")
    if function != "piecewise":
        return call(function, *arguments)
    if len(arguments) % 2 == 0:
        raise ModelError("Write piecewise(value, condition, ..., otherwise), ending with the otherwise.")
    return piecewise(arguments)


_WRITTEN = {function: operator for operator, function in (_COMPARISONS | _PRODUCTS).items()} | {
    "and": "and",
    "or": "or",
    "pow": "^",
}


def write(node: Expression) -> str:
    """The text of a formula, which `parse` reads back as the same tree."""
    return _write(node, _OR)


def _write(node: Expression, loosest: int) -> str:
    text, binding = _spell(node)
    return text if binding >= loosest else f"({text})"


def _spell(node: Expression) -> tuple[str, int]:
    if isinstance(node, Symbol):
        return node.name.replace(FIRINGS, "firings("), _ATOM
    if isinstance(node, Number):
        text = repr(node.value).removesuffix(".0").replace("inf", "1e999").replace("nan", "(0 / 0)")
        return text, _SIGN if text.startswith("-") else _ATOM
    function, (first, *rest) = node.function, node.arguments
    if function == "add":
        return _write(first, _SUM) + "".join(map(_signed_term, rest)), _SUM
    if function in ("neg", "not"):
        prefix, binding = ("-", _SIGN) if function == "neg" else ("not ", _NOT)
        return prefix + _write(first, binding), binding
    if function == "index":
        return f"{write(first)}[{', '.join(map(write, rest))}]", _ATOM
    if function not in _WRITTEN:
        return f"{function}({', '.join(map(write, node.arguments))})", _ATOM
    operator = _WRITTEN[function]
    binding = _BINDING[operator]
    left = _write(first, binding if binding == _PRODUCT else binding + 1)
    gap = "^" if function == "pow" else f" {operator} "
    return gap.join([left, *(_write(part, binding + 1) for part in rest)]), binding


def _signed_term(term: Expression) -> str:
    if isinstance(term, Number) and term.value < 0:
        return f" - {write(Number(-term.value))}"
    if isinstance(term, Call) and term.function == "neg":
        return f" - {_write(term.arguments[0], _PRODUCT)}"
    return f" + {_write(term, _PRODUCT)}"
