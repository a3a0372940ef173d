"""From what the caller asked for to a plan: a ladder, its controls, and the reason for them."""

from __future__ import annotations

from contextlib import AbstractContextManager, nullcontext, suppress
from dataclasses import dataclass, replace

import numpy as np

from vecssa.errors import SimulationError
from vecssa.estimators.accuracy import Accuracy
from vecssa.estimators.controls.base import Weights
from vecssa.estimators.controls.calibrated import calibrate
from vecssa.estimators.controls.learned import LearnedWeights
from vecssa.estimators.driver import Level
from vecssa.estimators.ladder import Controls
from vecssa.estimators.multilevel import Multilevel
from vecssa.estimators.planning.given import controls_for
from vecssa.estimators.planning.pilots import Pilots
from vecssa.estimators.planning.search import EASY, Search
from vecssa.estimators.question import Question
from vecssa.execution.runner import Runner
from vecssa.kernels.network.network import Network
from vecssa.methods.direct import Direct


@dataclass(frozen=True)
class Plan:
    """`pilot` holds the first paths of the plan's only level, if choosing it already made them."""

    ladder: Multilevel
    controls: Controls | None
    reason: str
    pilot: Level | None = None
    fallback: Plan | None = None

    def attempts(self) -> list[Plan]:
        return [self, self.fallback] if self.fallback else [self]

    def falling_back(self) -> AbstractContextManager[None]:
        """A leap can reach states that no exact path does. If we chose to leap, that must not fail the call."""
        return suppress(SimulationError) if self.fallback else nullcontext()


def prepare(
    question: Question,
    accuracy: Accuracy,
    ladder: Multilevel | None,
    may_control: bool,
    seed: int,
    runner: Runner,
) -> Plan:
    """Complete the ladder given with the controls that it asks for, or else choose the cheapest unbiased plan."""
    pilots = Pilots(seed, runner)
    if ladder is None and accuracy.paths is not None:
        return Plan(
            Multilevel([Direct()]), None, "A fixed number of paths was asked for, so they are exact ones."
        )
    search = Search(question, accuracy, pilots, min(1e12, 4e8 * runner.seconds_allowed))
    if ladder is not None:
        return _complete(ladder, search)
    obstacle = _obstacle(question.ensemble.network)
    search.run(may_leap=obstacle is None, may_control=may_control)
    best = search.best
    if best.cost < search.plain_cost:
        exact = Plan(
            Multilevel([Direct()]), None, "Plain exact paths were used because the chosen leaps failed."
        )
        reason = _gain(best.ladder, search.plain_cost / best.cost)
        return Plan(
            best.ladder, best.controls, reason, fallback=exact if len(best.ladder.levels) > 1 else None
        )
    why = obstacle or "pilots found no leap or control that would pay"
    if search.plain_cost < EASY:
        why = "they answer this in about the time that planning would take"
    return Plan(best.ladder, None, f"Plain exact paths were chosen because {why}.", search.exact_pilot)


def _complete(ladder: Multilevel, search: Search) -> Plan:
    wanted, pilots = ladder.control_variates, search.pilots
    if not wanted:
        return Plan(ladder, None, "The method was given.")
    if isinstance(wanted, Weights):
        controls = pilots.attempt(0, calibrate, search.question, wanted, pilots.seed)
    else:
        controls = controls_for(ladder, search)
    if controls is None:
        return Plan(
            replace(ladder, control_variates=False), None, "The method was given, and no control would pay."
        )
    return Plan(
        replace(ladder, control_variates=controls.recipe), controls, "The method was given, with controls."
    )


def _obstacle(network: Network) -> str | None:
    """What rules out closing a ladder of leaps with exact paths."""
    if network.kinetics.delayed:
        return "a leap cannot delay a reaction's products"
    return None


def _gain(ladder: Multilevel, gain: float) -> str:
    leaps = len(ladder.levels) - 1
    plan = (
        f"A ladder of {leaps} {type(ladder.levels[0]).__name__} level(s) closed exactly"
        if leaps
        else "Exact sampling"
    )
    if ladder.control_variates:
        plan += f" with {'learned' if isinstance(ladder.control_variates, LearnedWeights) else 'adjoint'} controls"
    times = np.format_float_positional(gain, 2, fractional=False, trim="-")
    return f"{plan} was chosen because pilots put its cost {times} times below that of plain exact paths."
