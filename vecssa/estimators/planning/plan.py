"""What planning gives: a plan, and the bid that offers it."""

from __future__ import annotations

from dataclasses import dataclass

from vecssa.estimators.controls.calibrated import Calibrated
from vecssa.estimators.multilevel import Multilevel
from vecssa.estimators.rare.risks import Risks
from vecssa.estimators.samplers import Samples
from vecssa.estimators.splitting.scheme import Schemes


@dataclass(frozen=True)
class Plan:
    """A ladder and its controls, with whatever choosing them has already found.

    `first` holds paths of its first level. Its last level begins with at most `in_time` paths, which is 0 if not
    even one could finish before the deadline. `reserve` is what pilots gave, in case time runs out before this has
    anything better, and `fallback` is for when its leaps fail. `work` is its forecast.
    """

    ladder: Multilevel
    controls: Calibrated | None = None
    reason: str = ""
    first: Samples | None = None
    risks: Risks | None = None
    in_time: int | None = None
    reserve: Plan | None = None
    fallback: Plan | None = None
    work: float | None = None
    schemes: Schemes | None = None  # of splitting, by output


@dataclass(frozen=True)
class Bid:
    """A plan, its name in a sentence, and its forecast `cost` in counted work. It has no answer before `least`."""

    plan: Plan
    name: str
    cost: float
    least: float = 0.0
