"""Choosing controls for a ladder that the caller has named."""

from __future__ import annotations

from vecssa.estimators.controls.adjoint import AdjointWeights
from vecssa.estimators.controls.calibrated import Calibrated, calibrate
from vecssa.estimators.controls.learned import LearnedWeights
from vecssa.estimators.ladder import level_sampler
from vecssa.estimators.levels import PILOT
from vecssa.estimators.multilevel import Multilevel
from vecssa.estimators.planning.facts import Facts
from vecssa.estimators.planning.strategies.learning import learning_knots, why_not_learn
from vecssa.kernels.arrays import Floats

_ENOUGH = 30  # a gain from the adjoint, from which nothing is learned
_TRAINING = 2000  # paths


def controls_for(ladder: Multilevel, facts: Facts) -> Calibrated | None:
    """The weights that leave the least variance times work on the base level, if any beat having none.

    The caller asked for controls, so the adjoint is always tried, and learning unless the adjoint does well.
    """
    base, budget, question = ladder.levels[0], facts.budget, facts.question
    if not base.has_martingale:
        return None
    facts.solve_rate_equations()
    stand_in = facts.stand_in if base.exact else None
    pilot = stand_in.method if stand_in else base

    def worst_share(values: Floats, plain: Floats) -> float:
        """Of the variance that is left, among the outputs that have much of it."""
        left, whole = (facts.forecast(facts.exact, each, plain).variance for each in (values, plain))
        return float(left[question.demanded].max() / max(whole[question.demanded].max(), 1e-300))

    def gain(controls: Calibrated) -> float:
        check = controls.check
        return (1 - check.control_work / check.work) / max(worst_share(check.values, check.plain), 1e-300)

    found = []
    if facts.adjoints and facts.adjoints.follows_noise():
        found.append(budget.run(0, calibrate, question, AdjointWeights(pilot), budget.seed, facts.adjoints))
    if not (found and found[0] and gain(found[0]) > _ENOUGH) and not why_not_learn(facts):
        recipe = LearnedWeights(pilot, paths=_TRAINING, knots=learning_knots(facts))
        found.append(budget.run(0, calibrate, question, recipe, budget.seed, facts.adjoints))
    best = max((controls for controls in found if controls and gain(controls) > 1.2), key=gain, default=None)
    if best is None or len(ladder.levels) == 1 or ladder.levels[1].exact:
        return best
    sides = budget.sides(0, level_sampler(question, ladder, 1, best), PILOT, float("inf"))
    if not sides:
        return best
    return best.with_corrections(
        worst_share(sides[1].values - sides[0].values, sides[1].plain - sides[0].plain) < 0.75
    )
