"""Sampling every derivative from one set of exact paths, by the likelihood ratio.

With a score S, a martingale control C of weights w, and any c that does not depend on the path, the derivative of the
mean of f is that of

    integral of w * (d a / d parameter) dt  +  (f - C - c) * S

The first term is the covariance of C and S, so this holds for any weights. Good ones leave little of f - C - c.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from vecssa.estimators.derivatives.chain_rule import Linearised
from vecssa.estimators.derivatives.score_weights import ScoreWeights, score_times
from vecssa.estimators.samplers import Sampler, Samples
from vecssa.kernels import plan_costs
from vecssa.kernels.arrays import Floats, Integers
from vecssa.kernels.observe.observers import Observer
from vecssa.kernels.observe.scores import Scores, ScoreTerms

_FEWEST = 16  # paths of a block, as each is centred on the others
_BLOCK_VALUES = 1 << 24


class PathSums(NamedTuple):
    """What some paths give. Every array ends in (point, time, path).

    `values` and `controls` begin with the row, and `covariances` with (parameter, row). The rest begin with the
    parameter. `mass` and `information` are the survey of `ScoreTerms`, and are 0 without one.
    """

    values: Floats
    controls: Floats
    covariances: Floats
    scores: Floats
    mass: Floats
    information: Floats

    def for_parameters(self, numbers: list[int]) -> PathSums:
        return PathSums(*self[:2], *(each[numbers] for each in self[2:]))

    def samples(self, coefficients: Floats) -> tuple[Floats, Floats]:
        """Of each mean and each derivative, with controls times `coefficients` (row, point, time)."""
        values, paths = self.values - coefficients[..., None] * self.controls, self.values.shape[-1]
        centred = values - values[..., :1]  # so that a constant leaves exactly 0
        centred -= centred.mean(axis=-1, keepdims=True)
        centred *= paths / (paths - 1)  # which leaves each path out of its own centre
        return values, coefficients[..., None] * self.covariances + centred * self.scores[:, None]


@dataclass(frozen=True)
class Scoring:
    """Turns what `Scores` saw into `PathSums`."""

    terms: ScoreTerms
    weights: ScoreWeights

    def sums(self, seen: Scores, values: Floats, times: Floats) -> PathSums:
        """`values` are the question's, over (row, point, time, path)."""
        terms, (rows, points, _, paths) = self.terms, values.shape
        lanes, slots, steady = points * paths, self.weights.knots.searchsorted(times), seen.steady_slopes()
        at_times = self._by_parameter(seen.values[:, slots, :lanes], steady[:, None, :lanes])
        scores, mass, information = at_times.reshape(3, terms.parameters, -1, paths, points).transpose(
            0, 1, 4, 2, 3
        )
        controls, covariances = np.zeros(values.shape), np.zeros((terms.parameters, *values.shape))
        for point in range(len(self.weights.of_means)):
            own = slice(point, lanes, points)
            control, covariance = self._weigh(point, seen.values[..., own], steady[:, own])
            controls[:, point] = control.reshape(rows, -1, paths)
            covariances[:, :, point] = covariance.reshape(terms.parameters, rows, -1, paths)
        return PathSums(values, controls, covariances, scores, mass, information)

    def _by_kind(self, rows: Floats) -> Floats:
        return rows.reshape(-1, self.terms.network.voxels, *rows.shape[1:])

    def _by_parameter(self, sums: Floats, steady: Floats) -> Floats:
        """The score, mass and information, over (3, parameter, time, lane)."""
        terms, found = self.terms, np.zeros((3, self.terms.parameters, *sums.shape[1:]))
        firings, exposure = (
            self._by_kind(sums[rows]).sum(axis=1) for rows in (terms.firings, terms.own_exposure)
        )
        for term, slope in zip(terms.steady, steady, strict=True):
            found[0, term.parameter] += slope * (firings[term.kind] - exposure[term.kind])
            if terms.survey:
                # The exposure of an idle channel can round to just below 0.
                found[1:, term.parameter] += np.abs(np.array([slope, slope**2]) * exposure[term.kind])
        totals = sums[terms.totals].reshape(1 + 2 * terms.survey, len(terms.varying), *sums.shape[1:])
        for index, term in enumerate(terms.varying):
            found[: len(totals), term.parameter] += totals[:, index]
        return found

    def _weigh(self, point: int, sums: Floats, steady: Floats) -> tuple[Floats, Floats]:
        """One point's controls (output, path), and their covariances with the scores (parameter, output, path)."""
        terms, paths, weights = self.terms, sums.shape[2], self.weights.of_means[point]
        exposure = np.diff(sums[terms.exposure], axis=1)
        noise = (np.diff(sums[terms.firings], axis=1) - exposure).reshape(-1, paths)
        covariances = np.zeros((terms.parameters, weights.shape[2], paths))
        by_kind, exposure = self._by_kind(weights), self._by_kind(exposure)
        drifts = self._by_kind(np.diff(sums[terms.drifts], axis=1)) if terms.varying else ()
        for term, slope in zip(terms.steady, steady, strict=True):
            covariances[term.parameter] += slope * np.tensordot(
                by_kind[term.kind], exposure[term.kind], ((0, 1),) * 2
            )
        for term, drift in zip(terms.varying, drifts, strict=True):
            covariances[term.parameter] += np.tensordot(by_kind[term.kind], drift, ((0, 1),) * 2)
        if self.weights.of_derivatives:
            second = self.weights.of_derivatives[point].reshape(len(noise), -1)
            covariances -= (second.T @ noise).reshape(covariances.shape)
        return weights.reshape(len(noise), -1).T @ noise, covariances

    def work(self, steps: float, outputs: int) -> float:
        """Of one lane, for that many outputs of each parameter."""
        terms, weights = self.terms, self.weights
        columns = outputs * (2 * bool(weights.of_means) + terms.parameters * bool(weights.of_derivatives))
        sums = plan_costs.scoring(terms.network, steps, weights.knots.size, len(terms.program), terms.rows)
        weighing = weights.knots.size * plan_costs.weighing(terms.network.size, columns, 0)
        return sums + weighing + 20 * outputs * terms.parameters


@dataclass(frozen=True, kw_only=True)
class ScoreSampler(Sampler):
    """Its samples are the rows of `form`, from controls times `coefficients`. A pilot has neither, and gives sums."""

    scoring: Scoring
    coefficients: Floats | None = None
    form: Linearised | None = None

    @property
    def width(self) -> int:
        terms, question = self.scoring.terms, self.question
        held = 2 * terms.rows * self.scoring.weights.knots.size * question.ensemble.points
        held += 6 * (terms.parameters + 1) * question.outputs
        return max(2 * _FEWEST, min(super().width, 2 * _BLOCK_VALUES // held))

    def at(self, points: Integers) -> ScoreSampler:
        assert self.coefficients is not None and self.form is not None
        return replace(
            self,
            terms=[term.at(points) for term in self.terms],
            scoring=replace(self.scoring, weights=self.scoring.weights.at(points)),
            coefficients=self.coefficients[:, points],
            form=self.form.at(points),
        )

    def sums(self, rng: np.random.Generator, first: int, count: int) -> tuple[Samples, PathSums]:
        """The question's own samples, and the sums of the same paths, of which there may be more than `count`."""
        question, weights, count = self.question, self.scoring.weights, max(count, _FEWEST)
        points = question.ensemble.points
        seen = Scores(self.scoring.terms, weights.knots, count * points, weights.ticks)
        (own,) = self.by_term(rng, first, count, lambda: seen)
        with np.errstate(all="ignore"):
            sums = self.scoring.sums(seen, own.plain.reshape(*question.shape, -1), score_times(question))
        work = own.paths * points * self.scoring.work(own.steps, question.outputs // points)
        return replace(own, work=own.work + work, control_work=work), sums

    def from_sums(self, own: Samples, sums: PathSums, count: int | None = None) -> Samples:
        assert self.coefficients is not None and self.form is not None
        values = plain = self.form.rows(*sums.samples(0 * self.coefficients))[:, :count]
        if self.coefficients.any():
            values = self.form.rows(*sums.samples(self.coefficients))[:, :count]
        return replace(own, values=values, plain=plain)

    def __call__(
        self, rng: np.random.Generator, first: int, count: int, extra: Callable[[], Observer] | None = None
    ) -> Samples:
        return self.from_sums(*self.sums(rng, first, count), count)
