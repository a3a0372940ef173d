"""Adjoint weights for the likelihood ratio: those of the answer, and those of the noise in its derivative."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from vecssa.estimators.controls.adjoint import Adjoints
from vecssa.estimators.controls.base import stretch_lengths
from vecssa.estimators.controls.mean_field import MeanPath
from vecssa.estimators.question import Question
from vecssa.kernels.arrays import Floats, Integers
from vecssa.kernels.network.jacobian import Jacobian
from vecssa.kernels.observe.scores import RateSlope
from vecssa.model.expression import TIME, names_in

_FEWEST_KNOTS = 48
_MOST_NUMBERS = 1 << 24  # of the weights of derivatives, at all points of a sweep


@dataclass(frozen=True)
class ScoreWeights:
    """The weight of a firing between `knots`, for each point of the sweep.

    `of_means` are over (channel, interval, output): how much the firing moves each mean, by the rate equations.
    `of_derivatives` are over (channel, interval, parameter, output): how much it moves the integral of those times
    the slopes of the propensities. Either list may be empty. `ticks` are for `Noise`.
    """

    knots: Floats
    ticks: Integers | None = None
    of_means: Sequence[Floats] = ()
    of_derivatives: Sequence[Floats] = ()

    @classmethod
    def none(cls, question: Question) -> ScoreWeights:
        return cls(np.unique([0.0, *score_times(question)]))

    def at(self, points: Integers) -> ScoreWeights:
        means, derivatives = (
            [each[p] for p in points if each] for each in (self.of_means, self.of_derivatives)
        )
        return replace(self, of_means=means, of_derivatives=derivatives)

    def for_parameters(self, numbers: Sequence[int]) -> ScoreWeights:
        return replace(self, of_derivatives=[each[:, :, numbers] for each in self.of_derivatives])


def score_times(question: Question) -> Floats:
    """Up to when each of a question's outputs depends on the path."""
    return question.readings[-question.times.size :]


class _ForcedAdjoints(Adjoints):
    """Carries back other sources than the statistics'."""

    forcing: Floats | None = None

    def _sources(self, path: MeanPath, point: int) -> Floats:
        return super()._sources(path, point) if self.forcing is None else self.forcing

    def weights(self, slopes: Sequence[RateSlope], parameters: int) -> ScoreWeights:
        question, network, signals = self.question, self.network, self.signals
        # What the knots leave is multiplied by the score, so short paths get more of them than a mean needs.
        count = int(min(self.most_knots, max(_FEWEST_KNOTS, self.events / 16)))
        knots = np.union1d(self._spread_out(count, 0.2, lambda each: each.knot_density), question.times)
        events = np.min([path.events_by(knots) for path in self.paths], axis=0)
        outputs = (
            signals.of_statistic[:, None] * question.times.size + np.arange(question.times.size)
        ).ravel()
        nodes = sum(path.mesh.size for path in self.paths)
        largest = max(parameters * outputs.size, len(slopes) * network.voxels) * max(
            network.counted, network.size
        )
        of_means, of_derivatives = [], []
        for point, adjoint in enumerate(self._solved(None)):
            by_firing = adjoint.along.per_firing(adjoint.cells[..., outputs])
            of_means.append(adjoint.averages(knots, by_firing.swapaxes(0, 1)).swapaxes(0, 1))
            if slopes and nodes * largest <= 4 * _MOST_NUMBERS:
                forced = copy.copy(self)
                forced.forcing = self._forcing(adjoint.path, by_firing, slopes, parameters)
                second = forced._solve_backwards(adjoint.path, point, False)
                found = second.averages(knots, second.along.per_firing(second.cells).swapaxes(0, 1)).swapaxes(
                    0, 1
                )
                of_derivatives.append(found.reshape(*found.shape[:2], parameters, -1))
        return ScoreWeights(knots, stretch_lengths(knots, events, question.times), of_means, of_derivatives)

    def _forcing(
        self, path: MeanPath, weights: Floats, slopes: Sequence[RateSlope], parameters: int
    ) -> Floats:
        """The derivatives in the counts of the integral of weights times slopes, over (node, count, column)."""
        network, kinetics, widths = self.network, self.network.kinetics, np.diff(path.mesh)
        states = (path.states[:, 1:] + path.states[:, :-1]) / 2
        states[network.counted :] = path.states[network.counted :, 1:]
        if TIME.name in network.row_of:
            states[network.row_of[TIME.name]] = path.mesh[:-1] + widths / 2
        formulas = [each.slope for each in slopes]
        usable = [i for i, each in enumerate(formulas) if names_in(each) <= kinetics.row_of.keys()]
        found = np.zeros((widths.size, network.counted, parameters, weights.shape[2]))
        if usable:
            counts = kinetics.names[: kinetics.counted]
            jacobian = Jacobian([formulas[i] for i in usable], kinetics.row_of, counts, None, network)(states)
            by_kind = weights.reshape(kinetics.size, network.voxels, *weights.shape[1:])
            for index, own in zip(usable, np.split(jacobian, len(usable)), strict=True):
                term = slopes[index]
                found[:, :, term.parameter] += own.transpose(2, 1, 0) @ by_kind[term.kind].transpose(1, 0, 2)
        halves = found.reshape(*found.shape[:2], -1) * (widths / 2)[:, None, None]
        return np.pad(halves, ((1, 0), (0, 0), (0, 0))) + np.pad(halves, ((0, 1), (0, 0), (0, 0)))


def score_weights(question: Question, slopes: Sequence[RateSlope], parameters: int) -> ScoreWeights:
    """Raises `NoControl`."""
    with np.errstate(all="ignore"):
        return _ForcedAdjoints(question).weights(slopes, parameters)
