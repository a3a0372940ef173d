"""A recipe carried out: weights made, and coefficients fitted on paths that the estimate never uses."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from vecssa.estimators.controls.base import Fitted, Scaled, Weights, allows_controls, fit_coefficients
from vecssa.estimators.question import Question
from vecssa.estimators.samplers import Batch, Sampler, Term
from vecssa.execution.seeds import Purpose, split_evenly, stream
from vecssa.kernels.arrays import Floats
from vecssa.methods.base import Method


@dataclass(frozen=True)
class Calibrated:
    """Call it with a level's methods to get their controls. `check` is the pilot, with the controls applied."""

    question: Question
    recipe: Weights
    fitted: Fitted
    coefficients: Floats
    check: Batch

    def __call__(self, methods: Sequence[Method]) -> list[Scaled | None]:
        network = self.question.ensemble.network
        wanted = len(methods) == 1 or self.recipe.corrections
        if not wanted or not all(allows_controls(method, network) for method in methods):
            return [None] * len(methods)
        return [Scaled(control, self.coefficients) for control in self.fitted.controls(methods)]

    def with_corrections(self, corrections: bool) -> Calibrated:
        return replace(self, recipe=replace(self.recipe, corrections=corrections))


def calibrate(question: Question, recipe: Weights, seed: int, fitted: Fitted | None = None) -> Calibrated:
    """`fitted` saves making weights again that do not depend on the seed."""
    fitted = fitted or recipe.fit(question, stream(seed, Purpose.CONTROLS, 0))
    sampler = Sampler([Term(question, recipe.pilot, 1.0, fitted.controls([recipe.pilot])[0])])
    blocks = split_evenly(0, recipe.checks, sampler.width)
    check = Batch.joined(
        [sampler(stream(seed, Purpose.CONTROLS, 1, first), first, count) for first, count in blocks]
    )
    control = np.nan_to_num(check.plain - check.values)
    coefficients = fit_coefficients(check.plain, control)
    check = replace(check, values=check.plain - coefficients[:, None] * control)
    return Calibrated(question, recipe, fitted, coefficients.reshape(question.shape), check)
