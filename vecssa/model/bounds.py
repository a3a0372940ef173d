"""Interval arithmetic: proved bounds on a formula, given bounds on its names."""

from __future__ import annotations

from collections.abc import Mapping
from functools import reduce
from typing import Any

import numpy as np

from vecssa.model.curve import Curve
from vecssa.model.draws import DRAWS
from vecssa.model.expression import COMPARISONS, Expression, Number, Symbol, operation_of

Interval = tuple[Any, Any]  # lowest and highest, as numbers or arrays

_RISING = {"exp", "floor", "ceil", "sign", "atan", "sinh", "tanh", "asinh"}
_RISING_ON = {
    **dict.fromkeys(("log", "log10", "log2", "sqrt"), (0.0, np.inf)),
    **{"asin": (-1.0, 1.0), "atanh": (-1.0, 1.0), "acosh": (1.0, np.inf)},
}


def bounds(node: Expression, ranges: Mapping[str, Interval]) -> Interval:
    """Bounds that hold wherever the formula is defined, with every name anywhere in its range."""

    def visit(part: Expression) -> Interval:
        if isinstance(part, Number):
            return np.float64(part.value), np.float64(part.value)
        if isinstance(part, Symbol):
            low, high = ranges[part.name]
            return np.asarray(low, np.float64), np.asarray(high, np.float64)
        low, high = _enclose(part.function, [visit(argument) for argument in part.arguments])
        return np.fmax(low, -np.inf), np.fmin(high, np.inf)  # NaN means that nothing is known

    with np.errstate(all="ignore"):
        return visit(node)


def _enclose(function: str, operands: list[Interval]) -> Interval:
    low, high = operands[0]
    if isinstance(function, Curve):
        return function.bounds(low, high)
    if draw := DRAWS.get(function):
        named = dict(zip(draw.arguments, operands, strict=True))
        least, most = draw.support
        return (
            named[least][0] if isinstance(least, str) else least,
            named[most][1] if isinstance(most, str) else most,
        )
    apply = operation_of(function)
    if function in ("add", "min", "max"):
        return reduce(apply, [each[0] for each in operands]), reduce(apply, [each[1] for each in operands])
    if function == "mul":
        return reduce(_product, operands)
    if function in _RISING:
        return apply(low), apply(high)
    if function in _RISING_ON:
        return apply(np.clip(low, *_RISING_ON[function])), apply(np.clip(high, *_RISING_ON[function]))
    if function in COMPARISONS:
        return _compare(function, *operands)
    if function in ("and", "or"):
        return _enclose("min" if function == "and" else "max", [_truth(each) for each in operands])
    match function:
        case "neg":
            return -high, -low
        case "not":
            surely, possibly = _truth(operands[0])
            return 1 - possibly, 1 - surely
        case "abs":
            return _magnitude(operands[0])
        case "cosh":
            return tuple(map(np.cosh, _magnitude(operands[0])))  # type: ignore[return-value]
        case "acos":
            return np.arccos(np.clip(high, -1, 1)), np.arccos(np.clip(low, -1, 1))
        case "div":
            return _product(operands[0], _reciprocal(operands[1]))
        case "pow":
            return _power(*operands)
        case "mod":
            return _remainder(*operands)
        case "sin" | "cos":
            peak = np.pi / 2 if function == "sin" else 0.0
            ends = apply(low), apply(high)
            return (
                np.where(_holds(operands[0], peak + np.pi, 2 * np.pi), -1.0, np.minimum(*ends)),
                np.where(_holds(operands[0], peak, 2 * np.pi), 1.0, np.maximum(*ends)),
            )
        case "tan":
            pole = _holds(operands[0], np.pi / 2, np.pi)
            return np.where(pole, -np.inf, np.tan(low)), np.where(pole, np.inf, np.tan(high))
        case "factorial":  # convex and positive above -1
            return np.where(low > -1, 0.0, -np.inf), np.where(
                low > -1, np.maximum(apply(low), apply(high)), np.inf
            )
    surely, possibly = _truth(operands[0])
    (then_low, then_high), (else_low, else_high) = operands[1:]
    return (
        np.minimum(np.where(possibly, then_low, np.inf), np.where(surely, np.inf, else_low)),
        np.maximum(np.where(possibly, then_high, -np.inf), np.where(surely, -np.inf, else_high)),
    )


def _hull(values: list[Any]) -> Interval:
    return reduce(np.minimum, values), reduce(np.maximum, values)


def _product(left: Interval, right: Interval) -> Interval:
    for (low, high), other in ((left, right), (right, left)):
        if not np.ndim(low) and not np.ndim(high) and low == high and 0 < abs(low) < np.inf:
            return (low * other[0], low * other[1]) if low > 0 else (low * other[1], low * other[0])
    corners = [a * b for a in left for b in right]
    return _hull([np.where(corner == corner, corner, 0.0) for corner in corners])  # 0 * inf is 0 here


def _reciprocal(interval: Interval) -> Interval:
    low, high = interval
    one_sign = (low > 0) | (high < 0)
    return (
        np.where(one_sign | ((low == 0) & (high > 0)), 1 / high, -np.inf),
        np.where(one_sign | ((high == 0) & (low < 0)), 1 / low, np.inf),
    )


def _magnitude(interval: Interval) -> Interval:
    low, high = interval
    return np.maximum(np.maximum(low, -high), 0.0), np.maximum(-low, high)


def _power(base: Interval, exponent: Interval) -> Interval:
    low, high = _hull([size**power for size in _magnitude(base) for power in exponent])
    fixed = exponent[0] == exponent[1]
    may_be_negative = (base[0] < 0) & ~(fixed & (exponent[0] % 2 != 1))
    odd_and_rising = may_be_negative & fixed & (exponent[0] > 0)
    return (
        np.where(odd_and_rising, base[0] ** exponent[0], np.where(may_be_negative, -high, low)),
        np.where(odd_and_rising, base[1] ** exponent[0], high),
    )


def _remainder(value: Interval, divisor: Interval) -> Interval:
    period = divisor[0]
    unbroken = (period == divisor[1]) & (value[0] // period == value[1] // period)
    return (
        np.where(unbroken, value[0] % period, np.minimum(divisor[0], 0.0)),
        np.where(unbroken, value[1] % period, np.maximum(divisor[1], 0.0)),
    )


def _holds(interval: Interval, point: float, period: float) -> Any:
    """Whether the interval holds `point` plus some multiple of `period`."""
    return np.floor((interval[1] - point) / period) >= np.ceil((interval[0] - point) / period)


def _truth(interval: Interval) -> Interval:
    low, high = interval
    return ((low > 0) | (high < 0)) * 1.0, ((low != 0) | (high != 0)) * 1.0


def _compare(function: str, left: Interval, right: Interval) -> Interval:
    if function in ("eq", "ne"):
        surely = (left[0] == right[1]) & (left[1] == right[0])
        possibly = (left[0] <= right[1]) & (left[1] >= right[0])
        return (surely * 1.0, possibly * 1.0) if function == "eq" else (1.0 - possibly, 1.0 - surely)
    test = COMPARISONS[function]
    return _hull([test(left[0], right[1]) * 1.0, test(left[1], right[0]) * 1.0])
