"""Exact paths with weights that are learned from a pilot, as large as the job can repay."""

from __future__ import annotations

import numpy as np

from vecssa.estimators.controls.base import knot_count
from vecssa.estimators.controls.calibrated import calibrate, record
from vecssa.estimators.controls.learned import LARGEST, LearnedWeights, NeuralWeights, state_rows
from vecssa.estimators.controls.thresholds import SignalSet
from vecssa.estimators.guards import NEARLY_LINEAR
from vecssa.estimators.levels import PILOT
from vecssa.estimators.planning.budget import Budget
from vecssa.estimators.planning.facts import Facts
from vecssa.estimators.planning.plan import Bid
from vecssa.estimators.planning.strategies.exact_paths import (
    COSTLY_PILOT,
    controlled_paths,
    variance_gain,
    why_no_controls,
)
from vecssa.kernels import plan_costs
from vecssa.methods.direct import Direct

_FEWEST_PATHS, _MOST_PATHS = 1200, 16_000
_FEWEST_STEPS, _MOST_STEPS = 600, 12_000
_MOST_VALUES = 5e7  # in a recording
_FEW_ROWS = 3  # with more, polynomials run wild in the directions that few paths take
_BEST_GAIN = 300  # in variance, that a network reaches
_ROUNDS = 1 / 40, 1 / 4  # shares of the best bid, that the first round and a second aim to cost


def learning_knots(facts: Facts) -> int:
    return knot_count(facts.network, facts.events * 2 / 3)


def why_not_learn(facts: Facts) -> str | None:
    too_large = len(state_rows(facts.question)) > LARGEST
    return why_no_controls(facts) or (
        f"the state has over {LARGEST} parts that matter" if too_large else None
    )


class _Round:
    """A round of learning that should cost about `work`: which paths to record, and what to fit to them."""

    def __init__(self, facts: Facts, work: float) -> None:
        question, first = facts.question, facts.stand_in
        signals, knots = SignalSet(question), learning_knots(facts)
        self._points, self._rows = facts.points, len(state_rows(question))
        self._outputs = (len(signals) + signals.sources.size) * question.times.size
        leaps = [
            each
            for each in facts.leading
            if first and each.steps >= first.steps and each.method.has_martingale
        ]
        level = next((each for each in leaps[::-1] if facts.controlled_pilot(each)(2000) < work / 2), None)
        level = level or next(iter(leaps), None)
        cost = facts.controlled_pilot(level)
        fitting = self._points * plan_costs.neural_fit(knots, 1000, self._rows, self._outputs) / 1000
        paths = max(_FEWEST_PATHS, cost.plus(fitting).paths_within(0.6 * work, _MOST_PATHS) // 100 * 100)
        paths = int(min(paths, _MOST_VALUES / (2 * self._rows * knots * facts.points)))
        checks = facts.pilot_size(cost) if level else max(PILOT, paths // 2)
        self.recipe = LearnedWeights(
            level.method if level else Direct(), checks, paths=max(paths, 2), knots=knots
        )
        self.recording = cost(paths) if 2 * paths >= _FEWEST_PATHS else np.inf
        # Exact paths that check the weights are samples too, if those are chosen.
        self._checking = cost(checks) / (1 if level else 2)
        self._training = 0.4 * work

    def fits(self) -> list[tuple[LearnedWeights, float]]:
        """Each recipe for the recording, and its further work."""
        sizes = self.recipe.knots, self.recipe.paths, self._rows, self._outputs
        step = self._points * plan_costs.neural_step(self._rows)
        steps = int(np.clip(self._training / step, _FEWEST_STEPS, _MOST_STEPS)) // 100 * 100
        network = NeuralWeights(**vars(self.recipe), steps=steps)
        found = [
            (self.recipe, self._points * plan_costs.polynomial_fit(*sizes) + self._checking),
            (network, self._points * plan_costs.neural_fit(*sizes) + steps * step + self._checking),
        ]
        return found[self._rows > _FEW_ROWS :]


def learned_controls(facts: Facts, budget: Budget) -> Bid | str:
    """Polynomials and a network are fitted to the same paths. A second round is larger, if the job still is."""
    if why := why_not_learn(facts):
        return why
    controls = facts.adjoint_controls
    if (
        controls
        and facts.adjoints
        and facts.adjoints.goes_by_phase
        and variance_gain(facts, controls) > NEARLY_LINEAR
    ):
        return "the adjoint's already go by the state"
    bids: list[Bid] = []
    last_work = 0.0
    for share in _ROUNDS:
        best = budget.best.plan.controls if budget.best else None
        gain = variance_gain(facts, best) if best else 1.0
        # No control shortens a plan's first paths.
        at_stake = max(budget.job - 2 * (budget.best.least if budget.best else 0.0), 0.0)
        learning = _Round(facts, share * at_stake)
        fits = [each for each in learning.fits() if gain < _BEST_GAIN / 3 or type(each[0]) is LearnedWeights]
        if bids:  # only the kind that has done best goes on
            fits = [
                each for each in fits if budget.best in bids and best and type(each[0]) is type(best.recipe)
            ]
        work = learning.recording + (fits[0][1] if fits else np.inf)
        if work < 3 * last_work or not budget.affords(work, 2.5, at_stake):
            break
        last_work = work
        recording = budget.run(
            learning.recording, record, facts.question, learning.recipe, budget.seed, facts.adjoints
        )
        for place, (recipe, work) in enumerate(fits if recording else ()):
            if place and (gain > _BEST_GAIN / 3 or not budget.affords(work, 2.0)):
                break
            if controls := budget.run(work, calibrate, facts.question, recipe, budget.seed, recording):
                bids.append(controlled_paths(facts, controls))
                budget.consider(bids[-1])
                if controls.fitted.is_enough():
                    return bids[-1]
                gain = max(gain, variance_gain(facts, controls))
        if not bids:
            return "their pilot failed"
    why = COSTLY_PILOT if fits else "the adjoint's leave less than they could"
    return min(bids, key=lambda bid: bid.cost, default=why)
