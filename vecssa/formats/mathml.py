"""SBML's mathematics, as libSBML holds it, read into our formula tree."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from itertools import pairwise
from typing import Any

from vecssa.errors import ModelError, shorten, suggest
from vecssa.formats.distrib import KINDS, MIXTURES, check_drawn_once, form_of
from vecssa.formats.document import libsbml
from vecssa.model.expression import (
    COMPARISONS,
    DEEPEST,
    ONE,
    TIME,
    ZERO,
    Expression,
    Number,
    Symbol,
    call,
    draws_in,
    names_in,
    piecewise,
    substitute,
    subtract,
)
from vecssa.model.syntax import parse

LARGEST_TOTAL = 2_000_000  # parts that writing out functions and rules may add to a model

_TRIGONOMETRY = ("sin", "cos", "tan", "sinh", "cosh", "tanh")
_RECIPROCALS = dict(zip(("csc", "sec", "cot", "csch", "sech", "coth"), _TRIGONOMETRY, strict=True))
# Our name for each MathML element that means just the same.
ELEMENTS = {
    **{name: name for name in ("abs", "exp", "floor", "factorial", "min", "max", "and", "or", "not")},
    **{name: name for name in ("lt", "gt", "eq", *_TRIGONOMETRY)},
    **{f"arc{name}": f"a{name}" for name in _TRIGONOMETRY},
    **{"plus": "add", "times": "mul", "divide": "div", "power": "pow", "ln": "log", "ceiling": "ceil"},
    **{"leq": "le", "geq": "ge", "neq": "ne"},
}
# What MathML lacks is saved as a function definition, and known again by its body.
STAND_INS = {
    "mod": parse("x0 - x1 * floor(x0 / x1)"),
    "sign": parse("where(x0 > 0, 1, where(x0 < 0, -1, 0))"),
    **MIXTURES,
}

_EMPTY = {"plus": ZERO, "times": ONE, "and": ONE, "or": ZERO, "xor": ZERO}
_ARITY = {
    **dict.fromkeys(_EMPTY, (0, math.inf)),
    **dict.fromkeys(("min", "max", "piecewise"), (1, math.inf)),
    **dict.fromkeys(("lt", "leq", "gt", "geq", "eq"), (2, math.inf)),
    **dict.fromkeys(("divide", "power", "neq", "quotient", "rem", "implies"), (2, 2)),
    **dict.fromkeys(("minus", "log", "root"), (1, 2)),
}
_REPEATING = {"quotient", "rem", "lt", "leq", "gt", "geq", "eq"}  # these may use an operand twice
_CONSTANTS = {"e": math.e, "pi": math.pi, "true": 1.0, "false": 0.0}


def _quotient(left: Expression, right: Expression) -> Expression:
    ratio = call("div", left, right)
    return call("mul", call("sign", ratio), call("floor", call("abs", ratio)))


def _remainder(left: Expression, right: Expression) -> Expression:
    """MathML's remainder takes the sign of the dividend, and our `mod` that of the divisor."""
    return call("mul", call("sign", left), call("mod", call("abs", left), call("abs", right)))


def _logarithm(*operands: Expression) -> Expression:
    base, value = operands if len(operands) == 2 else (Number(10.0), *operands)
    if isinstance(base, Number) and base.value in (2, 10):
        return call(f"log{base.value:.0f}", value)
    return call("div", call("log", value), call("log", base))


def _root(*operands: Expression) -> Expression:
    degree, value = operands if len(operands) == 2 else (Number(2.0), *operands)
    return call("sqrt", value) if degree == Number(2.0) else call("pow", value, call("div", 1, degree))


def _piecewise(*operands: Expression) -> Expression:
    undefined = [] if len(operands) % 2 else [Number(math.nan)]  # where no piece applies
    return piecewise([*operands, *undefined])


_COMPOSED: dict[str, Callable[..., Expression]] = {
    "minus": lambda *both: subtract(*both) if len(both) == 2 else call("neg", *both),
    "log": _logarithm,
    "root": _root,
    "piecewise": _piecewise,
    "quotient": _quotient,
    "rem": _remainder,
    "implies": lambda *both: call("or", call("not", both[0]), both[1]),
    "xor": lambda *tests: call("eq", call("mod", call("add", *[call("ne", t, 0) for t in tests]), 2), 1),
}


def _apply(element: str, operands: list[Expression]) -> Expression:
    fewest, most = _ARITY.get(element, (1, 1))
    if not fewest <= len(operands) <= most:
        raise ModelError(f"It applies <{element}> to {len(operands)} argument(s).")
    if not operands:
        return _EMPTY[element]
    if element in _COMPOSED:
        return _COMPOSED[element](*operands)
    if element in _RECIPROCALS:
        return call("div", 1, call(_RECIPROCALS[element], *operands))
    if element not in ELEMENTS:
        return call("a" + _RECIPROCALS[element.removeprefix("arc")], call("div", 1, *operands))
    function = ELEMENTS[element]
    if function in COMPARISONS and len(operands) > 2:
        return call("and", *[call(function, *pair) for pair in pairwise(operands)])
    return call(function, *operands)


def _children(node: Any) -> list[Any]:
    return [node.getChild(i) for i in range(node.getNumChildren())]


class Expander:
    """Writes out the definitions of one model."""

    def __init__(self) -> None:
        self.spent = 0

    def expand(self, node: Expression, values: Mapping[str, Expression | float]) -> Expression:
        """`substitute`, within a budget: a small file must not stand for an endless model."""
        result = substitute(node, values)
        self.spent += abs(getattr(result, "size", 1) - getattr(node, "size", 1))
        if self.spent > LARGEST_TOTAL:
            raise ModelError(
                f"Written out, the functions and rules pass the limit of {LARGEST_TOTAL:,} parts."
            )
        return result


class MathReader(Expander):
    """Reads the formulas of one model. `names` gives our name for each of its ids."""

    def __init__(self, model: Any, names: Mapping[str, str]) -> None:
        super().__init__()
        sbml = libsbml()
        self.sbml, self.names = sbml, names
        self.definitions = {each.getId(): each for each in model.getListOfFunctionDefinitions()}
        self.functions: dict[str, tuple[int, Expression] | None] = {}  # None while it is being read
        elements = [*ELEMENTS, *_COMPOSED, *_RECIPROCALS, *(f"arc{name}" for name in _RECIPROCALS)]
        self.elements = {
            getattr(sbml, constant): element
            for element in elements
            for family in ("", "FUNCTION_", "LOGICAL_", "RELATIONAL_")
            if hasattr(sbml, constant := f"AST_{family}{element.upper()}")
        }
        self.constants = {getattr(sbml, f"AST_CONSTANT_{k.upper()}"): v for k, v in _CONSTANTS.items()}
        self.draws = {getattr(sbml, f"AST_DISTRIB_FUNCTION_{kind.upper()}"): kind for kind in KINDS}
        self._has_drawn = False  # until then, no formula need be searched for draws

    def read(
        self, node: Any, what: str, scope: Mapping[str, str] | None = None, draws: bool = False
    ) -> Expression:
        """The formula, with functions written out. Names in `scope` hide the model's own."""
        try:
            formula = self._visit(node, scope or {}, 0)
        except ModelError as error:
            raise ModelError(f"{what} cannot be read. {error}") from None
        if self._has_drawn and not draws and draws_in(formula):
            raise ModelError(
                f"{what} makes a random draw (distrib), which only the value that an event assigns can. For a "
                "value that differs between paths, put a number in the file, and pass a scipy.stats "
                "distribution in a call's parameters= or initial=."
            )
        return formula

    def _visit(self, node: Any, scope: Mapping[str, str], depth: int) -> Expression:
        if depth > 2 * DEEPEST:
            raise ModelError(f"It is nested deeper than the limit of {DEEPEST}. Simplify it.")
        sbml, kind = self.sbml, node.getType()
        if kind == sbml.AST_NAME:
            return self._symbol((node.getName() or "").strip(), scope)
        if kind == sbml.AST_NAME_TIME:
            return TIME
        if kind == sbml.AST_REAL_E and math.isfinite(node.getMantissa()):  # libSBML's product is inexact
            digits, _, exponent = repr(node.getMantissa()).partition("e")
            return Number(float(f"{digits}e{int(exponent or 0) + node.getExponent()}"))
        if node.isNumber() or kind == sbml.AST_NAME_AVOGADRO:
            return Number(float(node.getInteger() if kind == sbml.AST_INTEGER else node.getReal()))
        if kind in self.constants:
            return Number(self.constants[kind])
        element = self.elements.get(kind)
        if element is None and kind != sbml.AST_FUNCTION and kind not in self.draws:
            named = {sbml.AST_FUNCTION_DELAY: "delay", sbml.AST_FUNCTION_RATE_OF: "rateOf"}
            raise ModelError(
                f"It uses {named.get(kind, node.getName() or 'apply')}(), which is not supported."
            )
        if element in ("plus", "minus", "times") and node.getNumChildren() == 2:
            return self._chain(node, scope, depth)
        children = self._pieces(node) if element == "piecewise" else _children(node)
        operands = [self._visit(child, scope, depth + 1) for child in children]
        if kind in self.draws:
            self._has_drawn = True
            return self._fill(form_of(self.draws[kind], len(operands)), operands, self.draws[kind], "x")
        if element is None:
            return self._call(node.getName().strip(), operands, depth)
        if self._has_drawn and element in _REPEATING and draws_in(*operands):
            places: list[Expression] = [Symbol(f"#{i}") for i in range(len(operands))]
            return self._fill(_apply(element, places), operands, f"<{element}>")
        return _apply(element, operands)

    def _fill(
        self, body: Expression, operands: list[Expression], function: str, place: str = "#"
    ) -> Expression:
        arguments = {f"{place}{i}": operand for i, operand in enumerate(operands)}
        if self._has_drawn:
            check_drawn_once(body, arguments, function)
        return self.expand(body, arguments)

    def _pieces(self, node: Any) -> list[Any]:
        """A table may be written with each row in the otherwise of the last. If that is too deep, it is made flat."""
        own = _children(node)
        flat, links = list(own), 1
        while len(flat) % 2 and flat[-1].getType() == self.sbml.AST_FUNCTION_PIECEWISE:
            flat[-1:], links = _children(flat[-1]), links + 1
        return flat if links >= DEEPEST else own

    def _chain(self, node: Any, scope: Mapping[str, str], depth: int) -> Expression:
        """libSBML holds a long sum or product as pairs nested on the left: undo that without recursing."""
        product = node.getType() == self.sbml.AST_TIMES
        links = (self.sbml.AST_TIMES,) if product else (self.sbml.AST_PLUS, self.sbml.AST_MINUS)
        parts = []
        while node.getType() in links and node.getNumChildren() == 2:
            part = self._visit(node.getChild(1), scope, depth + 1)
            parts.append(call("neg", part) if node.getType() == self.sbml.AST_MINUS else part)
            node = node.getChild(0)
        return call("mul" if product else "add", self._visit(node, scope, depth + 1), *reversed(parts))

    def _symbol(self, name: str, scope: Mapping[str, str]) -> Expression:
        if name in scope or name in self.names:
            return Symbol(scope[name] if name in scope else self.names[name])
        if name == "time":
            return TIME
        hint = suggest(name, [*scope, *self.names])
        raise ModelError(f"It uses {shorten(name)}, which the model does not define. {hint}")

    def _call(self, name: str, operands: list[Expression], depth: int) -> Expression:
        if name not in self.functions:
            definition = self.definitions.get(name)
            if definition is None or definition.getBody() is None:
                raise ModelError(f"It uses the function {shorten(name)}, which the model does not define.")
            if "sbml.org/annotations/distribution" in definition.getAnnotationString():
                raise ModelError(
                    f"It uses {name}(), a random draw that only an annotation describes (an early form of "
                    "distrib). Export the model with the distrib package's own functions."
                )
            self.functions[name] = None
            arguments = map(definition.getArgument, range(definition.getNumArguments()))
            scope = {argument.getName(): f"#{i}" for i, argument in enumerate(arguments)}
            body = self._visit(definition.getBody(), scope, depth + 1)
            places = [Symbol(place) for place in scope.values()]
            for function, stand_in in STAND_INS.items():
                pattern = substitute(stand_in, {f"x{i}": place for i, place in enumerate(places)})
                if body == pattern and len(places) == len(names_in(stand_in)):
                    body = call(function, *places)
            self.functions[name] = definition.getNumArguments(), body
        if (function_read := self.functions[name]) is None:
            raise ModelError(f"The function {name} is defined in terms of itself.")
        count, body = function_read
        if count != len(operands):
            raise ModelError(f"The function {name} takes {count} argument(s), not {len(operands)}.")
        self.spent += getattr(body, "size", 1)
        return self._fill(body, operands, f"{name}()")
