"""Exact paths with weights that are learned from a pilot, as large as the job can repay."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from vecssa.estimators.controls.base import knot_count
from vecssa.estimators.controls.calibrated import Calibrated, calibrate, record
from vecssa.estimators.controls.learned import LARGEST, LearnedWeights, NeuralWeights, state_rows
from vecssa.estimators.controls.thresholds import SignalSet
from vecssa.estimators.levels import PILOT
from vecssa.estimators.planning.budget import Budget
from vecssa.estimators.planning.facts import Facts
from vecssa.estimators.planning.plan import Bid
from vecssa.estimators.planning.strategies.exact_paths import COSTLY_PILOT, controlled_paths, why_no_controls
from vecssa.kernels import plan_costs
from vecssa.methods.direct import Direct

_FEWEST_PATHS, _MOST_PATHS = 600, 16_000
_FEWEST_STEPS, _MOST_STEPS = 300, 8000
_MOST_VALUES = 4e7  # in a recording
_SHARES = 1 / 25, 1 / 5  # of the best bid, that the first round and a second aim to cost


class Lesson:
    """A round of learning that should cost about `work`: which paths to record, and what fitting them costs."""

    def __init__(self, facts: Facts, work: float) -> None:
        self.facts, self.rows, first = facts, len(state_rows(facts.question)), facts.stand_in
        self.outputs = (
            len(signals := SignalSet(facts.question)) + signals.sources.size
        ) * facts.question.times.size
        finer = [
            each
            for each in facts.leading
            if first and each.steps >= first.steps and each.method.has_martingale
        ]
        level = next((each for each in finer[::-1] if facts.controlled_pilot(each)(2000) < work / 2), None)
        level = level or (finer[0] if finer else None)
        self.cost, self.knots = facts.controlled_pilot(level), knot_count(facts.network, facts.events * 2 / 3)
        most = int(min(_MOST_PATHS, _MOST_VALUES / (2 * self.rows * self.knots * facts.points)))
        with_fit = self.cost.plus((self._fit(1001) - self._fit(1)) / 1000)
        paths = min(most, max(_FEWEST_PATHS, with_fit.paths_within(work / 2, _MOST_PATHS) // 100 * 100))
        checks = facts.pilot_size(self.cost) if level else max(PILOT, paths // 2)
        self.recipe = LearnedWeights(
            level.method if level else Direct(), checks, paths=max(paths, 2), knots=self.knots
        )
        self.recording_work = self.cost(paths) if paths >= _FEWEST_PATHS else np.inf
        self.check_work = self.cost(checks)

    def _fit(self, paths: int) -> float:
        return self.facts.points * plan_costs.polynomial_fit(self.knots, paths, self.rows, self.outputs)

    def polynomials(self) -> tuple[LearnedWeights, float]:
        return self.recipe, self._fit(self.recipe.paths) + self.check_work

    def network(self, work: float) -> tuple[LearnedWeights, float]:
        sweeps, step = (
            plan_costs.neural_fit(self.knots, self.recipe.paths, self.rows, self.outputs),
            plan_costs.neural_step(self.rows),
        )
        steps = int(np.clip(work / self.facts.points / step, _FEWEST_STEPS, _MOST_STEPS)) // 100 * 100
        recipe = NeuralWeights(**vars(self.recipe), steps=steps)
        return recipe, self.facts.points * (sweeps + steps * step) + self.check_work


def why_not_learn(facts: Facts) -> str | None:
    too_large = len(state_rows(facts.question)) > LARGEST
    return why_no_controls(facts) or (
        f"the state has over {LARGEST} parts that matter" if too_large else None
    )


def learned_controls(facts: Facts, budget: Budget) -> Bid | str:
    """Polynomials first, and then on the same paths a network. A second round is larger, if the job still is."""
    if why := why_not_learn(facts):
        return why
    bids: list[Bid] = []
    question, paths = facts.question, 0

    def offer(controls: Calibrated | None) -> None:
        if controls:
            bids.append(controlled_paths(facts, controls, "learned controls"))
            budget.consider(bids[-1])

    for share in _SHARES:
        lesson = Lesson(facts, share * budget.job)
        recipe, work = lesson.polynomials()
        if bids and (budget.best not in bids or recipe.paths < 2.5 * paths):
            break
        if not budget.affords(lesson.recording_work + work, 2.5):
            break
        recording, paths = (
            budget.run(lesson.recording_work, record, question, recipe, budget.seed, facts.adjoints),
            recipe.paths,
        )
        if recording is None:
            return min(bids, key=lambda bid: bid.cost, default="their pilot failed")
        if not (
            budget.best
            and budget.best.plan.controls
            and isinstance(budget.best.plan.controls.recipe, NeuralWeights)
        ):
            offer(budget.run(work, calibrate, question, recipe, budget.seed, recording))
        recipe, work = lesson.network(share * budget.job / 2)
        if budget.affords(work, 2.0):
            offer(budget.run(work, calibrate, question, replace(recipe), budget.seed, recording))
    return min(bids, key=lambda bid: bid.cost, default=COSTLY_PILOT)
