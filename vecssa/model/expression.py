"""The formula tree: three kinds of node, and the ways to build, rewrite and evaluate it."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any, TypeAlias

import numpy as np

from vecssa.errors import ModelError
from vecssa.model.curve import Curve
from vecssa.model.draws import DRAWS, QUANTILES

DEEPEST = 100
LARGEST = 200_000


@dataclass(frozen=True, slots=True)
class Number:
    value: float


@dataclass(frozen=True, slots=True)
class Symbol:
    name: str


class Call:
    """A function of other nodes. Make one with `call`, which also simplifies."""

    __slots__ = ("_hash", "arguments", "depth", "function", "size")

    def __init__(self, function: str, arguments: tuple[Expression, ...]) -> None:
        self.function = function
        self.arguments = arguments
        self.depth: int = 1 + max(getattr(argument, "depth", 0) for argument in arguments)
        self.size: int = 1 + sum(getattr(argument, "size", 1) for argument in arguments)
        if self.depth > DEEPEST or self.size > LARGEST:
            raise ModelError(
                f"A formula may be nested {DEEPEST} deep and have {LARGEST:,} parts, and this one is larger. "
                "Simplify it."
            )
        self._hash = hash((function, arguments))

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, Call)
            and self._hash == other._hash
            and (self.function, self.arguments) == (other.function, other.arguments)
        )

    def __reduce__(self) -> tuple[Any, ...]:
        return Call, (self.function, self.arguments)  # hashes of text differ between processes

    def __repr__(self) -> str:
        return f"Call({self.function!r}, {self.arguments!r})"


Expression: TypeAlias = Number | Symbol | Call

ZERO, ONE = Number(0.0), Number(1.0)
TIME = Symbol("time")


def _factorial(values: Any) -> Any:
    from scipy.special import gamma

    return gamma(values + 1.0)


COMPARISONS: dict[str, np.ufunc] = {
    "lt": np.less,
    "le": np.less_equal,
    "gt": np.greater,
    "ge": np.greater_equal,
    "eq": np.equal,
    "ne": np.not_equal,
}
LOGICAL = {*COMPARISONS, "and", "or", "not"}  # these give 0.0 or 1.0, so that truths add up as numbers
VARIADIC: dict[str, np.ufunc] = {
    "add": np.add,
    "mul": np.multiply,
    "min": np.minimum,
    "max": np.maximum,
    "and": np.logical_and,
    "or": np.logical_or,
}
UNARY: dict[str, Callable[..., Any]] = {
    "neg": np.negative,
    "not": np.logical_not,
    "factorial": _factorial,
    **{
        name: getattr(np, name)
        for name in (
            *("exp", "log", "log10", "log2", "sqrt", "abs", "floor", "ceil", "sign"),
            *("sin", "cos", "tan", "asin", "acos", "atan"),
            *("sinh", "cosh", "tanh", "asinh", "acosh", "atanh"),
        )
    },
}
FUNCTIONS: dict[str, Callable[..., Any]] = {
    **COMPARISONS,
    **VARIADIC,
    **UNARY,
    "div": np.divide,
    "pow": np.power,
    "mod": np.mod,
    "where": np.where,
    **{name: draw.quantile for name, draw in QUANTILES.items()},
}
OVER_VOXELS = {"sum", "mean", "index"}  # a spatial model rewrites these before anything is evaluated


def operation_of(function: str) -> Callable[..., Any]:
    """What works a function out on arrays."""
    return function if isinstance(function, Curve) else FUNCTIONS[function]


def call(function: str, *operands: Expression | float) -> Expression:
    """Apply `function`, folding constants and flattening sums and products."""
    arguments = tuple(a if isinstance(a, Number | Symbol | Call) else Number(float(a)) for a in operands)
    if function in ("add", "mul"):
        return _gather(function, arguments)
    if function in OVER_VOXELS or function in DRAWS:
        return Call(function, arguments)
    if function in VARIADIC and len(arguments) == 1:
        return call("ne", arguments[0], ZERO) if function in LOGICAL else arguments[0]
    numbers = [argument.value for argument in arguments if isinstance(argument, Number)]
    if len(numbers) == len(arguments):
        with np.errstate(all="ignore"):
            return Number(float(_apply(function, numbers)))
    first = arguments[0]
    if function == "neg" and isinstance(first, Call) and first.function == "neg":
        return first.arguments[0]
    if function == "where" and isinstance(first, Number):
        return arguments[1] if first.value else arguments[2]
    if function in ("div", "pow") and arguments[1] == ONE:
        return first
    if (function == "div" and first == ZERO) or (function == "and" and ZERO in arguments):
        return ZERO
    if function == "pow" and arguments[1] == ZERO:
        return ONE
    return Call(function, arguments)


def _gather(function: str, arguments: tuple[Expression, ...]) -> Expression:
    """A sum with its one constant last, or a product with its one constant first."""
    flat = [part for argument in arguments for part in parts_of(argument, function)]
    numbers = [part.value for part in flat if isinstance(part, Number)]
    rest: list[Expression] = [part for part in flat if not isinstance(part, Number)]
    constant = float(sum(numbers) if function == "add" else math.prod(numbers))
    if not rest or (function == "mul" and constant == 0):
        return Number(constant)
    if function == "add" and constant != 0:
        rest.append(Number(constant))
    if function == "mul" and constant != 1:
        rest.insert(0, Number(constant))
    return rest[0] if len(rest) == 1 else Call(function, tuple(rest))


def parts_of(node: Expression, function: str) -> tuple[Expression, ...]:
    """The terms of a sum or the factors of a product; any other node is its own only part."""
    return node.arguments if isinstance(node, Call) and node.function == function else (node,)


def piecewise(parts: Sequence[Expression]) -> Expression:
    """From (value, condition, ..., otherwise): the value of the first condition that holds.

    A long list is halved, so that its depth grows only as the logarithm of its length. That repeats its
    conditions, so it is not done to random ones.
    """
    if len(parts) == 1:
        return parts[0]
    middle = 2 if len(parts) < 40 or draws_in(*parts[1::2]) else len(parts) // 4 * 2
    early = parts[1] if middle == 2 else call("or", *parts[1:middle:2])
    return call("where", early, piecewise(parts[: middle - 1]), piecewise(parts[middle:]))


def subtract(left: Expression | float, right: Expression | float) -> Expression:
    return call("add", left, call("neg", right))


def walk(node: Expression) -> Iterator[Expression]:
    """Every node of the tree, parents first."""
    waiting = [node]
    while waiting:
        node = waiting.pop()
        yield node
        if isinstance(node, Call):
            waiting.extend(reversed(node.arguments))


def names_in(*nodes: Expression) -> set[str]:
    return {part.name for node in nodes for part in walk(node) if isinstance(part, Symbol)}


def draws_in(*nodes: Expression) -> list[Call]:
    """Every random draw that the formulas make. One that is written twice is drawn twice."""
    return [
        part for node in nodes for part in walk(node) if isinstance(part, Call) and part.function in DRAWS
    ]


def rewrite(node: Expression, rule: Callable[[Expression], Expression]) -> Expression:
    """Rebuild the tree from its leaves, passing every node through `rule`."""
    if isinstance(node, Call):
        node = call(node.function, *[rewrite(argument, rule) for argument in node.arguments])
    return rule(node)


def substitute(node: Expression, values: Mapping[str, Expression | float]) -> Expression:
    """Replace names by numbers or formulas, all at once."""
    done: dict[Call, Expression] = {}  # definitions that are written out repeat their parts many times

    def visit(part: Expression) -> Expression:
        if not isinstance(part, Call):
            return (
                call("add", values[part.name]) if isinstance(part, Symbol) and part.name in values else part
            )
        if part not in done:
            arguments = [visit(argument) for argument in part.arguments]
            same = all(new is old for new, old in zip(arguments, part.arguments, strict=True))
            done[part] = part if same else call(part.function, *arguments)
        return done[part]

    return visit(node)


def _apply(function: str, values: list[Any]) -> Any:
    operation = operation_of(function)
    result = reduce(operation, values) if function in VARIADIC else operation(*values)
    return np.asarray(result, dtype=np.float64) if function in LOGICAL else result


def evaluate(node: Expression, values: Mapping[str, Any]) -> Any:
    """The formula's value, given a number or a float array for each name. Hot loops use a `Program`."""

    def visit(part: Expression) -> Any:
        if isinstance(part, Number):
            return np.float64(part.value)
        if isinstance(part, Symbol):
            return values[part.name]
        return _apply(part.function, [visit(argument) for argument in part.arguments])

    with np.errstate(all="ignore"):
        return visit(node)
