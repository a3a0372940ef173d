"""Chooses, as a posterior takes shape, how to find its likelihoods: the algorithm, the particles and the ceiling."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from vecssa.inference.likelihood.evaluation import Evaluator
from vecssa.inference.likelihood.forward import ForwardAlgorithm
from vecssa.inference.likelihood.ledger import FilterSettings, LikelihoodAlgorithm
from vecssa.inference.likelihood.particle_filter import ParticleFilter
from vecssa.inference.likelihood.weighted import Tempered
from vecssa.kernels.arrays import Floats, Integers

_NOISE, _COLLAPSE = (
    0.8,
    3.0,
)  # the variance of a log-likelihood: that which costs least, and that which is too much
_PAIRS = 16  # of filters, to measure that variance
_PATIENCE = 6e10  # counted work of one such measurement, or of a round in which nothing fits
_STANDS = 2.5  # times the power at which they were last chosen, up to which filters are not measured again
_FEWEST, _MOST = 4, 1 << 16  # particles in a filter, or for each snapshot
_TO_HIT = 4096  # particles that a filter is expected to need for a value that is seen exactly
_WORTH = 3.0  # draws with noisy likelihoods that are worth one with an exact likelihood
_RACERS = 8  # points on which the master equation is tried
_LEEWAY = 30.0  # times the work of a filter, past which the master equation leaves a point to it


class Tuner:
    """Begins with the `solver` if it is named, and otherwise takes it once it proves cheaper than the `filters`.

    `collapsed` tells that no affordable filter will do, and `hardest_row` is the row that most often fitted least.
    """

    def __init__(self, evaluate: Evaluator, filters: ParticleFilter, solver: ForwardAlgorithm | None) -> None:
        self._evaluate, self._filters, self._solver = evaluate, filters, solver
        self.algorithm: LikelihoodAlgorithm = solver if solver and solver.is_named else filters
        self._fewest = _FEWEST * filters.fewest_particles
        self.effort = FilterSettings(self._fewest, filters.experiment.first_ceiling)
        self.noise, self.hardest_row, self.collapsed = 0.0, 0, False
        self._looked_at = 0.0  # the power at which filters that look ahead were last compared with plain ones
        self._tuned_at, self._was_steady = 0.0, False
        self._raced_with = 0.0  # the particles that the master equation last lost to

    @property
    def solves(self) -> bool:
        return self.algorithm is not self._filters

    def begin(self, scores: Floats) -> None:
        """Try the master equation at once on data that suit it, at these scores from the middle of the priors."""
        filters, evaluate = self._filters, self._evaluate
        if (
            self._solver
            and not self.solves
            and (filters.experiment.data.snapshots or filters.measurement.has_exact)
        ):
            points = evaluate.priors.points(
                (v := evaluate.priors.values(scores))[:, evaluate.priors.valid(v)]
            )
            with evaluate.priors.blamed():
                work = filters.work_per_particle(points, evaluate.stream()) if len(points) else 0.0
            self._race(scores, max(_TO_HIT, self._fewest), work, 1e-3)

    def _race(self, scores: Floats, particles: float, work_per_particle: float, power: float) -> bool:
        """Take the master equation, if at most of these points it beats filters of that size."""
        if not self._solver or particles < max(4 * self._raced_with, 16 * self._fewest * (power > 1e-3)):
            return False
        self._raced_with, work = particles, min(_WORTH * particles * work_per_particle, _PATIENCE / _RACERS)
        effort, before = replace(self.effort, power=power), self._evaluate.work_per_particle
        for some in (scores[:, :2], scores[:, 2:_RACERS]):
            found = self._evaluate(self._solver.within(work), effort, some)
            self._evaluate.work_per_particle = before
            if found is None or not found.ratios.size or found.ledger.unsolved.mean() > 0.5:
                return False
        self.algorithm, self.noise = replace(self._solver.within(_LEEWAY * work), fallback=self._filters), 0.0
        return True

    def raise_ceiling(self, target: Tempered) -> bool:
        """Keep the ceiling well above the counts of paths that fit. Tells whether it was in their way."""
        peaks, ceiling = target.draws.ledger.peaks, self.effort.ceiling
        if target.depth and target.weights.any():
            peak = float(np.quantile(peaks[target.typical(100)], 0.9))
        else:
            peak = float(np.quantile(peaks, 0.1)) if peaks.size else 0.0
        self.effort = replace(self.effort, ceiling=max(ceiling, 3 * min(peak, 2 * ceiling)))
        return peak > 0.75 * ceiling

    def tune(self, target: Tempered, power: float) -> None:
        """Choose the filters for this power of the likelihood."""
        if self.solves:
            self.hardest_row = commonest(target.draws.ledger.worst_rows[target.typical(_PAIRS)])
            if target.weights @ target.draws.ledger.unsolved < 0.05:
                return
            self.algorithm, self._solver = self._filters, None
        # Filters for a few points run on narrow, slow blocks, so a choice stands until the power has grown.
        if power < _STANDS * self._tuned_at and (power < 1 or (self._tuned_at == 1 and self._was_steady)):
            return
        self._tuned_at, self._was_steady = power, False
        filters, first, evaluate = self._filters, self.effort, self._evaluate
        typical = target.draws.scores[:, target.typical(_PAIRS)]
        while not evaluate.stopped:
            cost = self._measure_noise(typical, power)
            needed = self.effort.particles * self.noise / _NOISE
            if filters.can_look_ahead and needed > 4 * self._fewest and power > 4 * self._looked_at:
                before, self._looked_at = (self.effort, self.noise, self.hardest_row), power
                self.effort = replace(self.effort, looks_ahead=not self.effort.looks_ahead)
                if self._measure_noise(typical, power) > cost:
                    self.effort, self.noise, self.hardest_row = before
            factor = self.noise / _NOISE
            if self._race(typical, self.effort.particles * min(factor, 8), evaluate.work_per_particle, power):
                return
            if factor < 2:
                particles = max(round(self.effort.particles * max(factor**0.8, 0.5)), self._fewest)
                self.effort = replace(self.effort, particles=min(particles, filters.most_particles))
                self._was_steady = factor > 0.5
                return
            if not self._grow(min(factor, 8), 2 * _PAIRS):
                if self.noise > _COLLAPSE:
                    self.effort = replace(first, particles=min(first.particles, 16 * self._fewest))
                    self.collapsed = True
                return

    def try_harder(self, target: Tempered, tries: int) -> bool:
        """For when no draw gets past a row: look ahead, and take more particles. False if that is too dear."""
        if self.solves:
            return False
        if self._filters.can_look_ahead:
            self.effort = replace(self.effort, looks_ahead=True)
        if target.weights.any():
            typical, work = target.draws.scores[:, target.typical(_RACERS)], self._evaluate.work_per_particle
            if self._race(typical, 4 * self.effort.particles, work, 1.0):
                return True
        return self._grow(4, tries)

    def _measure_noise(self, scores: Floats, power: float) -> float:
        """Run a pair of filters at each point. Gives the noise times the work, leaning to those that look ahead."""
        found = self._evaluate(self._filters, self.effort, scores.repeat(2, axis=1))
        if found is None or self._evaluate.stopped:
            return np.inf
        self.noise, self.hardest_row = (
            _noise(power * found.ledger.by_step),
            commonest(found.ledger.worst_rows),
        )
        return float(self.noise * found.ledger.work.sum() * (1.0 if self.effort.looks_ahead else 1.3))

    def _grow(self, factor: float, count: int) -> bool:
        """Take that many times more particles, if `count` such filters can be afforded."""
        filters, patient = self._filters, self._evaluate.max_paths < np.inf
        most = (
            filters.most_particles
            if patient
            else min(filters.most_particles, _MOST * filters.fewest_particles)
        )
        particles = min(round(self.effort.particles * factor), most)
        work = particles * count * self._evaluate.work_per_particle
        if particles <= self.effort.particles or (work > _PATIENCE and not patient):
            return False
        self.effort = replace(self.effort, particles=particles)
        return True


def _noise(by_step: Floats) -> float:
    """The variance of a log-likelihood, from adjacent pairs, in a way that allows for estimates of 0.

    The sum of the steps' own variances is the steadier measure, but leaves out how they go together.
    """
    with np.errstate(invalid="ignore"):
        gaps = by_step[:, ::2] - by_step[:, 1::2]
        unlike = np.nan_to_num(np.tanh(gaps.sum(axis=0) / 2) ** 2, nan=1.0).mean()
    whole = 2 * unlike / max(1 - unlike, 0.01) ** 2
    return float((whole + (gaps**2).sum(axis=0).mean() / 2) / 2 if np.isfinite(gaps).all() else whole)


def commonest(rows: Integers) -> int:
    return int(np.bincount(rows, minlength=1).argmax())
