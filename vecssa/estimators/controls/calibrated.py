"""A recipe carried out: weights made, and their coefficients fitted on a pilot."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace

import numpy as np

from vecssa.estimators.controls.adjoint import Adjoints, AdjointWeights
from vecssa.estimators.controls.base import (
    Fitted,
    NoControl,
    Scaled,
    Weights,
    fit_coefficients,
)
from vecssa.estimators.controls.learned import LearnedWeights, RecordedPilot
from vecssa.estimators.question import Question
from vecssa.estimators.samplers import Sampler, Samples, Term
from vecssa.execution.seeds import Purpose, split_evenly, stream
from vecssa.kernels.arrays import Floats
from vecssa.kernels.observe.observers import Noise
from vecssa.methods.base import Method

_FOLDS = 8


@dataclass(frozen=True)
class Calibrated:
    """Call it with a level's methods to get their controls.

    `check` is the pilot. Each of its paths has coefficients that were fitted on others, so it is a fair sample.
    `as_a_side` has their values with only the components that the side of a pair has.
    """

    question: Question
    recipe: Weights
    fitted: Fitted
    coefficients: Floats
    check: Samples
    as_a_side: Floats

    def __call__(self, methods: Sequence[Method]) -> list[Scaled | None]:
        wanted = len(methods) == 1 or self.recipe.corrections
        if not wanted or not all(method.has_martingale for method in methods):
            return [None] * len(methods)
        return [
            Scaled(control, self.coefficients[: control.paired_components if len(methods) > 1 else None])
            for control in self.fitted.controls(methods)
        ]

    def with_corrections(self, corrections: bool) -> Calibrated:
        return replace(self, recipe=replace(self.recipe, corrections=corrections))


@dataclass(frozen=True)
class _Tap(Scaled):
    """Keeps a control's components, and subtracts nothing."""

    seen: list[Floats] = field(default_factory=list)

    def values(self, observer: Noise, lanes: int) -> Floats:
        self.seen.append(self.control.components(observer, lanes))
        return np.zeros(self.seen[-1].shape[1:])


def record(question: Question, recipe: LearnedWeights, seed: int, adjoints: Adjoints | None) -> RecordedPilot:
    return RecordedPilot(question, recipe, adjoints, stream(seed, Purpose.CONTROLS, 0))


def calibrate(
    question: Question, recipe: Weights, seed: int, made: Adjoints | RecordedPilot | None = None
) -> Calibrated:
    """`made` saves making again what the weights are fitted to."""
    fitted: Fitted
    if isinstance(recipe, AdjointWeights):
        fitted = (made if isinstance(made, Adjoints) else Adjoints(question)).with_knots(recipe.knots)
    else:
        assert isinstance(recipe, LearnedWeights)
        if not isinstance(made, RecordedPilot):
            with suppress(NoControl):
                made = made or Adjoints(question)
            made = record(question, recipe, seed, made)
        fitted = made.fit(recipe, stream(seed, Purpose.CONTROLS, 2))
    tap = _Tap(fitted.controls([recipe.pilot])[0], np.zeros((1, *question.shape)))
    sampler = Sampler([Term(question, recipe.pilot, 1.0, tap)], takes_snapshots=True)
    parts: list[Samples] = []
    components = []
    for first, count in split_evenly(0, recipe.checks, sampler.width):
        parts.append(sampler(stream(seed, Purpose.CONTROLS, 1, first), first, count))
        components.append([question.by_output(each)[:, :count] for each in tap.seen.pop()])
        if parts[-1].paths < count:  # the deadline has come
            break
    check, found = Samples.joined(parts), np.nan_to_num(np.concatenate(components, axis=-1))
    values = check.plain.copy()
    for fold in range(_FOLDS if check.paths >= 2 * _FOLDS else 0):
        own = np.arange(check.paths) % _FOLDS == fold
        values[:, own] -= np.einsum(
            "co,con->on", fit_coefficients(check.plain[:, ~own], found[..., ~own]), found[..., own]
        )
    coefficients = fit_coefficients(check.plain, found)
    unpaired = slice(tap.control.paired_components or len(found), None)
    as_a_side = values + np.einsum("co,con->on", coefficients[unpaired], found[unpaired])
    return Calibrated(
        question,
        recipe,
        fitted,
        coefficients.reshape(-1, *question.shape),
        replace(check, values=values),
        as_a_side,
    )
