"""What every loop is given: a network as lists and small functions, and scalar random numbers."""

from __future__ import annotations

import math
import random
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import vecssa as vs
from vecssa.model.degree import degree
from vecssa.model.expression import FUNCTIONS, TIME, Expression, Number, Symbol, call, names_in, substitute

from benchmarks.scalar import Step, Unsupported, steps_of

State = list[int]
Rates = list[float]

_INFIX = {"add": "+", "mul": "*", "div": "/", "pow": "**", "mod": "%"}
_INFIX |= {"lt": "<", "le": "<=", "gt": ">", "ge": ">=", "eq": "==", "ne": "!="}
_FORMS = {"neg": "(-{})", "not": "(not {})", "where": "({1} if {0} else {2})"}
_FUNCTIONS = {name: getattr(math, name, function) for name, function in FUNCTIONS.items()}
_FUNCTIONS |= {"min": min, "max": max, "abs": abs, "and": lambda *a: all(a), "or": lambda *a: any(a)}


class Randomness:
    """The quickest scalar source of each kind of number."""

    def __init__(self, seed: int) -> None:
        generator = np.random.default_rng(seed)
        self.uniform = random.Random(seed).random
        self.poisson, self.binomial, self.gamma = (
            generator.poisson,
            generator.binomial,
            generator.standard_gamma,
        )


class Network:
    """`rates(x)` lists the propensities. `fire[j](x, a)` fires channel j and refreshes its `dependents[j]` in `a`.

    In space, the species and the channels are listed voxel by voxel.
    """

    def __init__(self, species: Mapping[str, int], steps: Sequence[Step], voxels: int = 1) -> None:
        self.species, self.start, self.voxels = list(species), list(species.values()), voxels
        row = {name: index for index, name in enumerate(species)}
        self.changes = [[(row[name], amount) for name, amount in step.change.items()] for step in steps]
        laws = [_source(step.propensity, row) for step in steps]
        readers: list[list[int]] = [[] for _ in species]
        self.orders = [0.0] * len(species)  # the highest order of any propensity that reads each species
        for channel, step in enumerate(steps):
            for name in names_in(step.propensity):
                readers[row[name]].append(channel)
                self.orders[row[name]] = max(self.orders[row[name]], degree(step.propensity, row.keys()), 1)
        self.dependents = [sorted({j for i, _ in change for j in readers[i]}) for change in self.changes]
        self.rates: Callable[[State], Rates] = _function("x", [f"return [{', '.join(laws)}]"])
        self.fire: list[Callable[[State, Rates], None]] = [
            _function(
                "x, a", [f"x[{i}] += {n}" for i, n in change] + [f"a[{j}] = {laws[j]}" for j in dependents]
            )
            for change, dependents in zip(self.changes, self.dependents, strict=True)
        ]

    @classmethod
    def of(cls, model: vs.Model, parameters: Mapping[str, float] | None = None) -> Network:
        if model.rules:
            raise Unsupported("the plain loops have no events")
        return cls(model.species, steps_of(model, parameters))

    @classmethod
    def on_line(
        cls,
        model: vs.Model,
        initial: Mapping[str, Sequence[int]],
        jumps: Mapping[str, tuple[float, float]],
        parameters: Mapping[str, float] | None = None,
    ) -> Network:
        """The model in each of a row of voxels with reflecting ends. `jumps` are rates to the left and right."""
        voxels = len(next(iter(initial.values())))
        local = steps_of(model, parameters, assigned=model.species)
        species, steps = {}, []
        for k in range(voxels):
            here = {name: Symbol(f"{name}@{k}") for name in model.species}
            species |= {f"{name}@{k}": int(initial[name][k]) for name in model.species}
            for step in local:
                change = {f"{name}@{k}": amount for name, amount in step.change.items()}
                steps.append(Step(change, substitute(step.propensity, here)))
            for name, rates in jumps.items():
                for rate, to in zip(rates, (k - 1, k + 1), strict=True):
                    jump = Step({f"{name}@{k}": -1, f"{name}@{to}": 1}, call("mul", rate, here[name]))
                    steps.append(jump if 0 <= to < voxels else Step({}, Number(0.0)))
        return cls(species, steps, voxels)


def _source(node: Expression, row: Mapping[str, int]) -> str:
    """Python for a formula. Only numbers, row numbers and our own function names get into it."""
    if isinstance(node, Number):
        return f"({node.value!r})"
    if isinstance(node, Symbol):
        if node == TIME:
            raise Unsupported("the plain loops have no time-dependent rates")
        return f"x[{row[node.name]}]"
    parts = [_source(argument, row) for argument in node.arguments]
    if node.function in _INFIX:
        return f"({f' {_INFIX[node.function]} '.join(parts)})"
    if node.function in _FORMS:
        return _FORMS[node.function].format(*parts)
    return f"{node.function}_({', '.join(parts)})"


def _function(arguments: str, lines: Sequence[str]) -> Any:
    scope: dict[str, Any] = {f"{name}_": function for name, function in _FUNCTIONS.items()}
    exec(f"def function({arguments}): {'; '.join(lines) or 'pass'}", scope)
    return scope["function"]


def choose(rates: Sequence[float], threshold: float) -> int:
    """The channel in whose share of the total `threshold` falls."""
    for channel, rate in enumerate(rates):
        threshold -= rate
        if threshold < 0:
            return channel
    return max(j for j, rate in enumerate(rates) if rate)  # rounding carried it past the last
