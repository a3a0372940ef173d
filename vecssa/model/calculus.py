"""Derivatives of formulas."""

from __future__ import annotations

import math
from collections.abc import Callable

from vecssa.model.curve import Curve
from vecssa.model.expression import LOGICAL, ONE, ZERO, Expression, Number, Symbol, call, subtract


def _square(x: Expression) -> Expression:
    return call("mul", x, x)


def _digamma_after(x: Expression) -> Expression:
    """ψ(x + 1) to about 1e-7: twelve steps of its recurrence, then ψ(y + 1/2) ≈ log(y + 1 / 24y)."""
    y = call("add", x, 12.5)
    steps = [call("div", -1, call("add", x, k)) for k in range(1, 13)]
    return call("add", call("log", call("add", y, call("div", 1 / 24, y))), *steps)


_SLOPES: dict[str, Callable[[Expression], Expression]] = {
    "neg": lambda x: Number(-1.0),
    "exp": lambda x: call("exp", x),
    "log": lambda x: call("div", 1, x),
    "log10": lambda x: call("div", 1 / math.log(10), x),
    "log2": lambda x: call("div", 1 / math.log(2), x),
    "sqrt": lambda x: call("div", 0.5, call("sqrt", x)),
    "abs": lambda x: call("sign", x),
    "sin": lambda x: call("cos", x),
    "cos": lambda x: call("neg", call("sin", x)),
    "tan": lambda x: call("div", 1, _square(call("cos", x))),
    "asin": lambda x: call("pow", subtract(1, _square(x)), -0.5),
    "acos": lambda x: call("neg", call("pow", subtract(1, _square(x)), -0.5)),
    "atan": lambda x: call("div", 1, call("add", 1, _square(x))),
    "sinh": lambda x: call("cosh", x),
    "cosh": lambda x: call("sinh", x),
    "tanh": lambda x: subtract(1, _square(call("tanh", x))),
    "asinh": lambda x: call("pow", call("add", _square(x), 1), -0.5),
    "acosh": lambda x: call("pow", subtract(_square(x), 1), -0.5),
    "atanh": lambda x: call("div", 1, subtract(1, _square(x))),
    "factorial": lambda x: call("mul", call("factorial", x), _digamma_after(x)),
}


def derivative(node: Expression, name: str) -> Expression:
    """The partial derivative in `name`, taking jumps (comparisons, `floor`, `sign`) as flat."""
    if isinstance(node, Number):
        return ZERO
    if isinstance(node, Symbol):
        return ONE if node.name == name else ZERO
    function, arguments = node.function, node.arguments
    if function in LOGICAL or function in ("floor", "ceil", "sign"):
        return ZERO
    slopes = [derivative(argument, name) for argument in arguments]
    if all(slope == ZERO for slope in slopes):
        return ZERO
    if function == "add":
        return call("add", *slopes)
    if function == "mul":
        terms = [
            call("mul", slope, *arguments[:position], *arguments[position + 1 :])
            for position, slope in enumerate(slopes)
            if slope != ZERO
        ]
        return call("add", *terms)
    if function == "where":
        return call("where", arguments[0], slopes[1], slopes[2])
    if function in ("min", "max"):
        result = slopes[-1]
        for argument, slope in zip(arguments[-2::-1], slopes[-2::-1], strict=True):
            result = call("where", call("eq", argument, node), slope, result)
        return result
    if isinstance(function, Curve):
        return call("mul", call(function.slope, *arguments), slopes[0])
    if function in _SLOPES:
        return call("mul", _SLOPES[function](arguments[0]), slopes[0])
    (left, right), (left_slope, right_slope) = arguments, slopes
    if function == "div":
        return call("div", subtract(left_slope, call("mul", node, right_slope)), right)
    if function == "mod":
        return subtract(left_slope, call("mul", call("floor", call("div", left, right)), right_slope))
    in_base = call("mul", right, call("pow", left, subtract(right, 1)), left_slope)
    return call("add", in_base, call("mul", node, call("log", left), right_slope))
