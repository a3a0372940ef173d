"""Exact paths, plain or with the adjoint's controls."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from vecssa.estimators.controls.adjoint import AdjointWeights
from vecssa.estimators.controls.calibrated import Calibrated
from vecssa.estimators.guards import NEARLY_LINEAR, missed_by_control
from vecssa.estimators.levels import FEWEST
from vecssa.estimators.multilevel import Multilevel
from vecssa.estimators.planning.budget import Budget
from vecssa.estimators.planning.candidate_levels import CandidateLevel
from vecssa.estimators.planning.facts import Facts
from vecssa.estimators.planning.forecasts import BlockCost
from vecssa.estimators.planning.plan import Bid, Plan
from vecssa.kernels import plan_costs
from vecssa.kernels.arrays import Floats
from vecssa.methods.direct import Direct

COSTLY_PILOT = "a pilot would cost too much beside the job"
_COARSE = 3  # times the variance on a finer leap


def plain(facts: Facts, budget: Budget) -> Bid:
    first = facts.sample and replace(
        facts.sample, values=facts.sample.plain, work=facts.sample.work - facts.sample.control_work
    )
    first = first if facts.method.exact else None
    cost, least = facts.plain_cost / plan_costs.CLEAR_GAIN, 0.0 if first else facts.exact(2)
    return Bid(Plan(Multilevel([Direct()]), first=first), "plain exact paths", cost, least)


def why_no_controls(facts: Facts) -> str | None:
    return None if facts.may_control else "control_variates is False"


def with_control(facts: Facts, controls: Calibrated | None) -> BlockCost:
    """The cost of exact paths."""
    control = controls([Direct()])[0] if controls else None
    return facts.exact.plus(control.work(facts.events, 1) * facts.points) if control else facts.exact


def variance_gain(facts: Facts, controls: Calibrated) -> float:
    """How many times fewer paths the controls need."""
    check = controls.check
    before, after = (
        facts.forecast(facts.exact, each, check.plain).variance for each in (check.plain, check.values)
    )
    return float((before / facts.allowed).max() / max((after / facts.allowed).max(), 1e-300))


def controls_name(controls: Calibrated) -> str:
    return f"{'adjoint' if isinstance(controls.recipe, AdjointWeights) else 'learned'} controls"


def controlled_paths(facts: Facts, controls: Calibrated) -> Bid:
    check, is_exact = controls.check, controls.recipe.pilot == Direct()
    level = facts.forecast(with_control(facts, controls), check.values, check.plain)
    level = replace(level, has=check.paths * is_exact)
    if facts.adjoint_controls is controls and variance_gain(facts, controls) > NEARLY_LINEAR:
        assert facts.adjoints
        firing = np.resize(facts.adjoints.largest_firings(), level.variance.size)
        missed = missed_by_control(firing, level.variance, facts.variance)
        level = replace(level, first_paths=FEWEST, jump=np.maximum(level.jump, 0.7 * missed))
    plan = Plan(
        Multilevel([Direct()], control_variates=controls.recipe), controls, first=check if is_exact else None
    )
    name = f"exact paths with {controls_name(controls)}"
    return Bid(plan, name, facts.total_cost(level, controlled=True), 0.0 if is_exact else level.cost(2))


def check_again(facts: Facts, budget: Budget, level: CandidateLevel, variance: Floats) -> None:
    """Bid afresh if the adjoint's controls leave that `variance` on a finer leap, and far more on their own pilot.

    What they left there was the coarse leap's own doing, and exact paths would be sized by it.
    """
    if (old := facts.adjoint_controls) is None or old.recipe.pilot.exact or level.steps <= old.check.steps:
        return
    before = facts.forecast(facts.exact, old.check.values, old.check.plain).variance
    if (before / facts.allowed).max() > _COARSE * (variance / facts.allowed).max():
        facts.try_adjoint(level)
        facts.adjoint_controls = facts.adjoint_controls or old
        budget.consider(controlled_paths(facts, facts.adjoint_controls))


def adjoint_controls(facts: Facts, budget: Budget) -> Bid | str:
    if why := why_no_controls(facts):
        return why
    if facts.adjoints is None:
        return "the rate equations are too large, too costly or have no solution"
    if not facts.adjoints.follows_noise():
        return "the statistic is flat along the path of the rate equations"
    if facts.adjoint_controls is None:
        level = facts.stand_in
        paths = facts.pilot_size(facts.leaping(level)) if level else facts.first_exact_paths
        if not budget.affords(facts.controlled_pilot(level)(paths), 2.0):
            return COSTLY_PILOT
        facts.try_adjoint(level)
    if facts.adjoint_controls is None:
        return "their pilot failed"
    return controlled_paths(facts, facts.adjoint_controls)
