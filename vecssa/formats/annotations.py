"""What other tools keep outside SBML's core, and simulate: a file can mean more to its author than it says."""

from __future__ import annotations

import re
from collections.abc import Collection
from typing import Any

from vecssa.formats.names import some

_DELAY = re.compile(r"<(?:\w+:)?DelayType>[^<]*\btype=(?!none)", re.IGNORECASE)
_FREQUENCY = re.compile(r"\brule_frequency=(?!repeat)")
# iBioSim and older COPASI write a random draw as a function of this name that returns the mean.
_DRAW = re.compile(
    "r?(uniform|normal|exponential|gamma|poisson|binomial|lognormal|chisq|laplace|cauchy|rayleigh|bernoulli)",
    re.IGNORECASE,
)


def unread_meanings(model: Any, functions: Collection[str]) -> list[str]:
    """Doubts about what the model's own tool would do otherwise. `functions` are those that formulas call."""
    reactions, doubts = list(model.getListOfReactions()), []
    if delayed := [each.getId() for each in reactions if _DELAY.search(each.getAnnotationString())]:
        doubts.append(
            f"Reaction {some(delayed)} has a delay in a bioscrape annotation. That is no part of SBML, so the "
            "delay and its reactants and products were left out. Write it as vs.Reaction(..., delay=...)."
        )
    rules = model.getListOfRules()
    if timed := [each.getVariable() for each in rules if _FREQUENCY.search(each.getAnnotationString())]:
        doubts.append(
            f"The rule for {some(timed)} has a rule_frequency in a bioscrape annotation. That is no part of SBML, "
            "so the rule holds at all times. Write it as an initial assignment or an event."
        )
    if draws := [name for name in functions if _DRAW.fullmatch(name)]:
        doubts.append(
            f"The function {some(draws)} is named like a random draw, but its body is a plain formula, and that "
            "is what is used. Rename it to confirm this."
        )
    laws = [each.getKineticLaw() for each in reactions]
    if len({(law.getSubstanceUnits() or "substance", law.getTimeUnits() or "time") for law in laws}) > 1:
        doubts.append(
            "The kinetic laws declare different substanceUnits or timeUnits, which were not converted. Write "
            "them all in the same units."
        )
    return doubts
