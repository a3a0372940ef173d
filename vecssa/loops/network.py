"""What every loop is given: a network as lists and small functions, and scalar random numbers."""

from __future__ import annotations

import ast
import math
import random
from collections.abc import Callable, Mapping, Sequence
from functools import reduce
from types import CodeType, FunctionType
from typing import Any

import numpy as np

from vecssa.model.degree import degree
from vecssa.model.expression import FUNCTIONS, Expression, Number, Symbol, names_in

State = list[int]
Rates = list[float]

_OPERATORS = {"add": ast.Add(), "mul": ast.Mult(), "div": ast.Div(), "pow": ast.Pow(), "mod": ast.Mod()}
_COMPARISONS = {
    "lt": ast.Lt(),
    "le": ast.LtE(),
    "gt": ast.Gt(),
    "ge": ast.GtE(),
    "eq": ast.Eq(),
    "ne": ast.NotEq(),
}
_LONGEST_CHAIN = 50  # operands, past which Python's compiler would recurse too deeply
_FUNCTIONS: dict[str, Any] = {name: getattr(math, name, function) for name, function in FUNCTIONS.items()}
_FUNCTIONS |= {"min": min, "max": max, "abs": abs, "factorial": FUNCTIONS["factorial"]}
_FUNCTIONS |= {"and": lambda *a: all(a), "or": lambda *a: any(a), "not": lambda a: not a}
_FUNCTIONS |= {"add": lambda *a: sum(a), "mul": lambda *a: math.prod(a)}


class Randomness:
    """The quickest scalar source of each kind of number."""

    def __init__(self, seed: int) -> None:
        generator = np.random.default_rng(seed)
        self.uniform = random.Random(seed).random
        self.poisson: Callable[[float], int] = generator.poisson
        self.binomial: Callable[[int, float], int] = generator.binomial
        self.gamma: Callable[[float], float] = generator.standard_gamma


class ScalarNetwork:
    """`rates(x)` lists the propensities. `fire[j](x, a)` fires channel j and refreshes its `dependents[j]` in `a`."""

    def __init__(
        self,
        species: Mapping[str, int],
        changes: Sequence[Mapping[str, int]],
        propensities: Sequence[Expression],
    ) -> None:
        self.species, self.start = list(species), list(species.values())
        row = {name: index for index, name in enumerate(species)}
        self.changes = [[(row[name], amount) for name, amount in change.items()] for change in changes]
        readers: list[list[int]] = [[] for _ in species]
        self.orders = [0.0] * len(species)  # the highest order of any propensity that reads each species
        for channel, propensity in enumerate(propensities):
            for name in names_in(propensity):
                readers[row[name]].append(channel)
                self.orders[row[name]] = max(self.orders[row[name]], degree(propensity, row.keys()), 1)
        self.dependents = [sorted({j for i, _ in change for j in readers[i]}) for change in self.changes]
        laws = [_in_python(propensity, row) for propensity in propensities]
        self.rates: Callable[[State], Rates] = _function("x", [ast.Return(ast.List(laws, ast.Load()))])
        self.fire: list[Callable[[State, Rates], None]] = [
            _function(
                "xa",
                [ast.AugAssign(_item("x", i, ast.Store()), ast.Add(), ast.Constant(n)) for i, n in change]
                + [ast.Assign([_item("a", j, ast.Store())], laws[j]) for j in dependents],
            )
            for change, dependents in zip(self.changes, self.dependents, strict=True)
        ]


def _item(name: str, index: int, context: ast.expr_context) -> ast.Subscript:
    return ast.Subscript(ast.Name(name, ast.Load()), ast.Constant(index), context)


def _in_python(node: Expression, row: Mapping[str, int]) -> ast.expr:
    """A formula as a person would write it out. It holds only numbers, row numbers and our own functions."""
    if isinstance(node, Number):
        return ast.Constant(float(node.value))
    if isinstance(node, Symbol):
        return _item("x", row[node.name], ast.Load())
    name, parts = node.function, [_in_python(argument, row) for argument in node.arguments]
    if name in _OPERATORS and len(parts) <= _LONGEST_CHAIN:
        return reduce(lambda left, right: ast.BinOp(left, _OPERATORS[name], right), parts)
    if name in _COMPARISONS:
        return ast.Compare(parts[0], [_COMPARISONS[name]], parts[1:])
    if name == "neg":
        return ast.UnaryOp(ast.USub(), parts[0])
    if name == "where":
        return ast.IfExp(parts[0], parts[1], parts[2])
    return ast.Call(ast.Name(name, ast.Load()), parts, [])


def _function(arguments: str, body: Sequence[ast.stmt]) -> Any:
    module: Any = ast.parse(f"def function({', '.join(arguments)}): pass")
    module.body[0].body += body
    constants = compile(ast.fix_missing_locations(module), "<propensities>", "exec").co_consts
    return FunctionType(next(each for each in constants if isinstance(each, CodeType)), _FUNCTIONS)


def choose(rates: Sequence[float], threshold: float) -> int:
    """The channel in whose share of the total `threshold` falls."""
    for channel, rate in enumerate(rates):
        threshold -= rate
        if threshold < 0:
            return channel
    return max(j for j, rate in enumerate(rates) if rate)  # rounding carried it past the last
