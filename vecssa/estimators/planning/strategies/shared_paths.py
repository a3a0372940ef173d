"""Which parameters share one set of paths, and which are cheaper as differences of their own."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from vecssa.estimators.accuracy import Accuracy
from vecssa.estimators.derivatives.likelihood_ratio import ScorePilot
from vecssa.estimators.levels import FEWEST, PILOT
from vecssa.estimators.moments import Moments
from vecssa.estimators.planning.budget import Budget
from vecssa.estimators.planning.forecasts import BlockCost, exact_cost
from vecssa.estimators.planning.strategies.coupled_pairs import pair_cost
from vecssa.estimators.rare.risks import assess
from vecssa.execution.seeds import Purpose, stream
from vecssa.kernels import plan_costs

_PILOTS_OF_A_DIFFERENCE = 4  # blocks of pairs, at the least: two steps, each in two rounds
_FOR_CENTRE = 1 / 20  # of the paths, from which an answer that is not linear is made so


def first_paths(pilot: ScorePilot, accuracy: Accuracy, budget: Budget) -> ScorePilot:
    """Run the pilot, for longer if its answers are not yet defined, and find what it may have missed."""
    most = accuracy.paths[0] if accuracy.paths else np.inf
    pilot = pilot.grown(int(min(most, PILOT)), budget.seed, budget.runner)
    while pilot.blocks and not pilot.is_centred and pilot.own.work < plan_costs.PATIENCE / 10:
        before, pilot = pilot.paths, pilot.grown(int(min(most, 4 * pilot.paths)), budget.seed, budget.runner)
        if pilot.paths == before:
            break
    if pilot.blocks and (snapshots := pilot.own.snapshots) and pilot.paths >= FEWEST:
        own, rng = pilot.own, stream(budget.seed, Purpose.PLANNING)
        known = snapshots, Moments.of(own.plain), own.steps, bool(pilot.coefficients.any())
        pilot = replace(pilot, risks=budget.run(0, assess, pilot.sampler.question, *known, rng))
    return pilot


def path_cost(pilot: ScorePilot) -> BlockCost:
    ensemble = pilot.sampler.question.ensemble
    return exact_cost(ensemble.network, pilot.own.steps, ensemble.points).plus(
        pilot.own.control_work / pilot.paths
    )


def sharing(
    pilot: ScorePilot, accuracy: Accuracy, budget: Budget, difference_cost: Callable[[int, float], float]
) -> list[int]:
    """The parameters that are best left to the likelihood ratio.

    The paths must serve the neediest, so only the few at the top can be worth moving. `difference_cost` bids for a
    parameter, given the work that is at stake.
    """
    valid, cost = np.flatnonzero(pilot.is_valid).tolist(), path_cost(pilot)
    if not valid or accuracy.paths:
        return valid
    pilot = pilot.for_parameters(valid)
    needed = pilot.paths_needed(accuracy) - pilot.paths
    order = np.argsort(-needed, kind="stable")
    # With k moved, the rest cost left[k].
    left = np.array([*(cost(paths) if paths > 0 else 0.0 for paths in needed[order]), 0.0])
    ensemble, method = pilot.sampler.question.ensemble, pilot.sampler.terms[0].method
    least = _PILOTS_OF_A_DIFFERENCE * pair_cost(ensemble.network, method, pilot.own.steps, ensemble.points)(
        PILOT
    )
    least, spent, best = least + plan_costs.EASY, 0.0, (float(left[0]), 0)
    for moved, index in enumerate(order, 1):
        hoped = spent + (left[moved:] + least * np.arange(1, left.size - moved + 1)).min()
        if budget.runner.stopped or plan_costs.CLEAR_GAIN * hoped >= best[0] or least > budget.deadline:
            break
        spent += difference_cost(valid[index], min(best[0], budget.deadline))
        best = min(best, (spent + float(left[moved]), moved))
    return sorted(valid[index] for index in order[best[1] :])


def centred(pilot: ScorePilot, accuracy: Accuracy, budget: Budget) -> ScorePilot:
    """With enough paths that the run will not have to begin again about a better centre."""
    if pilot.rule.is_linear:
        return pilot
    needed = accuracy.paths[0] if accuracy.paths else pilot.paths_needed(accuracy).max()
    paths = int(min(needed * _FOR_CENTRE, 1e6))
    return pilot.grown(paths, budget.seed, budget.runner) if paths > 2 * pilot.paths else pilot
