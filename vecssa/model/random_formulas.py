"""Formulas that make random draws: their checks, their means, and their values as functions of uniforms."""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from vecssa.errors import ModelError
from vecssa.model.calculus import derivative
from vecssa.model.draws import DRAWS, QUANTILES
from vecssa.model.expression import (
    ZERO,
    Call,
    Expression,
    Number,
    Symbol,
    call,
    draws_in,
    evaluate,
    names_in,
    parts_of,
    rewrite,
    substitute,
    walk,
)
from vecssa.model.quantiles import Floats
from vecssa.model.syntax import parse

COUNT = Symbol("@count")
_TRIALS = 512
_NEGLIGIBLE = 1e-9  # the chance of a value that a check lets pass, for the run to report


def of_arguments(text: str, draw: Call, **more: Expression) -> Expression:
    """A formula from the table of draws, such as a mean, at this draw's arguments."""
    arguments = dict(zip(DRAWS[draw.function].arguments, draw.arguments, strict=True))
    return substitute(parse(text, draws=True), arguments | more)


class RandomFormula:
    """A formula with a uniform of its own for each draw that it makes, so that equal draws are independent."""

    def __init__(self, node: Expression) -> None:
        self.node, self.names = node, sorted(names_in(node))
        self.uniforms: list[str] = []
        self.inverted = rewrite(node, self._invert)

    def _invert(self, part: Expression) -> Expression:
        if not isinstance(part, Call) or part.function not in DRAWS:
            return part
        self.uniforms.append(f"@uniform{len(self.uniforms)}")
        return call(f"{part.function} quantile", Symbol(self.uniforms[-1]), *part.arguments)

    def __call__(self, values: Mapping[str, ArrayLike], uniforms: Floats) -> Floats:
        """`uniforms` has a row for each draw. The value is NaN where an argument is not allowed."""
        return evaluate(self.inverted, {**values, **dict(zip(self.uniforms, uniforms, strict=True))})

    @cached_property
    def trial_uniforms(self) -> Floats:
        """Evenly spread, over (draw, trial)."""
        evenly = (np.arange(_TRIALS) + 0.5) / _TRIALS
        strides = 1 + 194 * np.arange(len(self.uniforms))[:, None]  # odd, so each draw meets every uniform
        return evenly[np.arange(_TRIALS) * strides % _TRIALS]

    def trials(self, values: Mapping[str, ArrayLike]) -> Floats:
        """Its values at `trial_uniforms`, along a last axis."""
        return self(values, self.trial_uniforms) + np.zeros(_TRIALS)

    def complaint(self, values: Mapping[str, ArrayLike], uniforms: Floats | None = None) -> str | None:
        """What is wrong with the arguments of its draws, as far as these values and uniforms tell."""
        known = {**values, **dict(zip(self.uniforms, () if uniforms is None else uniforms, strict=False))}
        for part in reversed(list(walk(self.inverted))):
            if isinstance(part, Call) and (draw := QUANTILES.get(part.function)):
                arguments = zip(draw.arguments, part.arguments[1:], strict=True)
                found = {
                    name: float(evaluate(a, known)) for name, a in arguments if names_in(a) <= known.keys()
                }
                if complaint := draw.complaint(found):
                    return complaint
        return None

    @cached_property
    def exact_mean(self) -> Expression | None:
        """Its mean as a formula, if that has a closed form."""
        return _exact_mean(self.node)

    @cached_property
    def mean(self) -> Expression:
        """Its mean if that is known, or else near enough to steer by."""
        if self.exact_mean is not None:
            return self.exact_mean
        return at_means(self.node) if self.names else Number(float(self.trials({}).mean()))

    @cached_property
    def summed(self) -> RandomFormula | None:
        """The sum of `COUNT` independent values, in as many draws as one takes, if there is a closed form."""
        terms = []
        for term in parts_of(self.node, "add"):
            random = [factor for factor in parts_of(term, "mul") if draws_in(factor)]
            plain = [factor for factor in parts_of(term, "mul") if not draws_in(factor)]
            match random:
                case []:
                    terms.append(call("mul", COUNT, term))
                case [Call() as draw] if draws_in(draw) == [draw] and (text := DRAWS[draw.function].summed):
                    terms.append(call("mul", *plain, of_arguments(text, draw, count=COUNT)))
                case _:
                    return None
        return RandomFormula(call("add", *terms))


def at_means(node: Expression) -> Expression:
    """The formula with each draw replaced by its mean."""

    def rule(part: Expression) -> Expression:
        if isinstance(part, Call) and part.function in DRAWS:
            return of_arguments(DRAWS[part.function].mean, part)
        return part

    return rewrite(node, rule) if draws_in(node) else node


def _exact_mean(node: Expression) -> Expression | None:
    """Draws are independent, so their means pass through whatever is linear in each of them."""
    if not isinstance(node, Call) or not draws_in(node):
        return node
    places = tuple(Symbol(f"@{place}") for place in range(len(node.arguments)))
    outer = at_means(Call(node.function, places))
    means = {}
    for position, (place, argument) in enumerate(zip(places, node.arguments, strict=True)):
        if node.function in DRAWS:
            is_linear = derivative(derivative(outer, place.name), place.name) == ZERO
        else:
            is_linear = {"div": position == 0, "where": position > 0}.get(
                node.function, node.function in ("add", "neg", "mul")
            )
        if (mean := _exact_mean(argument)) is None or (draws_in(argument) and not is_linear):
            return None
        means[place.name] = mean
    return substitute(outer, means)


def check_draws(node: Expression, what: str, signed: bool = True, whole: bool = False) -> None:
    """Refuse arguments that no draw allows and, if nothing else is read, values that are out of range."""
    formula = RandomFormula(node)
    if complaint := formula.complaint({}):
        raise ModelError(f"{what} cannot be drawn: {complaint}.")
    if formula.names:
        return
    values = formula.trials({})
    if formula.uniforms:
        extremes = np.tile([_NEGLIGIBLE, 1 - _NEGLIGIBLE], (len(formula.uniforms), 1))
        values = np.append(values, formula({}, extremes))
    verb = "can be" if formula.uniforms else "is"
    for value in values[~np.isfinite(values) | ((values < 0) & (not signed))][:1]:
        cure = " Use max(0, ...), or a draw such as gamma or poisson." * bool(formula.uniforms and value < 0)
        raise ModelError(
            f"{what} {verb} {value:g}. It must be finite{', and zero or more' * (not signed)}.{cure}"
        )
    for value in values[~np.isclose(values, np.rint(values), 1e-14, 1e-9) & whole][:1]:
        raise ModelError(
            f"{what} {verb} {value:g}, but must be a whole number. Use floor(...), or a draw of a count such as "
            "poisson or geometric."
        )
