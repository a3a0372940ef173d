"""Random draws as SBML's distrib package has them."""

from __future__ import annotations

from collections.abc import Mapping

from vecssa.errors import ModelError
from vecssa.model.expression import ONE, Call, Expression, Symbol, draws_in, walk
from vecssa.model.syntax import parse

DISTRIB = "http://www.sbml.org/sbml/level3/version1/distrib/version1"
SYMBOLS = "http://www.sbml.org/sbml/symbols/distrib/"

# Each of its draws in ours, by the number of arguments. Two more would be bounds that truncate it.
_FORMS = {
    "normal": {2: "normal(x0, x1)"},
    "lognormal": {2: "lognormal(x0, x1)"},
    "uniform": {2: "uniform(x0, x1)"},
    "gamma": {2: "gamma(x0, x1)"},
    "binomial": {2: "binomial(x0, x1)"},
    "poisson": {1: "poisson(x0)"},
    "exponential": {1: "exponential(1 / x0)"},
    "bernoulli": {1: "binomial(1, x0)"},
    "chisquare": {1: "gamma(x0 / 2, 2)"},
    "rayleigh": {1: "x0 * sqrt(exponential(2))"},
    "laplace": {
        1: "x0 * (exponential(1) - exponential(1))",
        2: "x0 + x1 * (exponential(1) - exponential(1))",
    },
    "cauchy": {1: "x0 * normal(0, 1) / normal(0, 1)", 2: "x0 + x1 * normal(0, 1) / normal(0, 1)"},
}
KINDS = tuple(_FORMS)
# Ours that it lacks. Its exponential takes a rate, whose reciprocal would lose a digit of the mean.
MIXTURES = {
    "exponential": parse("x0 * exponential(1)", draws=True),
    "geometric": parse("poisson(x0 * exponential(1))", draws=True),
    "negative_binomial": parse("poisson(x0 * gamma(x1, 1) / x1)", draws=True),
}


def form_of(kind: str, count: int) -> Expression:
    """That draw of `count` arguments, as a formula of x0, x1 and so on."""
    forms = _FORMS[kind]
    if count in forms:
        return parse(forms[count], draws=True)
    if count - 2 == max(forms) and kind not in ("uniform", "bernoulli"):
        raise ModelError(
            f"It truncates {kind}() between two bounds (distrib), which is not supported. Leave them out, or "
            "clip the draw with min and max."
        )
    raise ModelError(f"It applies {kind}() to {count} argument(s).")


def is_native(draw: Call) -> bool:
    """Whether the package has this draw under the same name, with the same arguments."""
    return draw.function not in MIXTURES or (draw.function, draw.arguments) == ("exponential", (ONE,))


def check_drawn_once(body: Expression, arguments: Mapping[str, Expression], function: str) -> None:
    """An argument is drawn once in SBML, but would be drawn afresh in each place that it is written out."""
    for name, argument in arguments.items():
        if draws_in(argument) and sum(part == Symbol(name) for part in walk(body)) > 1:
            raise ModelError(
                f"It passes a random draw to {function}, which uses it more than once. Let an earlier event "
                "assign the draw to a parameter."
            )
