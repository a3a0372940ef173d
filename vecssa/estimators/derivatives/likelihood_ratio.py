"""One set of paths for many parameters: a pilot, what it says of each, and the run to the accuracy."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from vecssa.errors import warn
from vecssa.estimators.accuracy import Accuracy
from vecssa.estimators.controls.base import fit_coefficients
from vecssa.estimators.derivatives.chain_rule import ChainRule, Linearised
from vecssa.estimators.derivatives.scoring import PathSums, ScoreSampler, Scoring
from vecssa.estimators.driver import Driver
from vecssa.estimators.moments import Moments
from vecssa.estimators.rare.risks import UNSEEN, Risks, RiskShare
from vecssa.estimators.samplers import Samples
from vecssa.execution.runner import Runner, Task
from vecssa.execution.seeds import Purpose, split_evenly, stream
from vecssa.kernels import plan_costs
from vecssa.kernels.arrays import Floats, Mask
from vecssa.kernels.observe.scores import UNBOUNDED, ScoreTerms

_SEEN = 5.0  # firings that carry a score, in all the paths, with which what they may hide falls by e
_SHARE = 0.9  # of an answer's variance, that its samples may have; the rest is for what they do not show
_MOST_ROUNDS = 24
_MOST_KEPT = 1 << 24  # numbers of a pilot


@dataclass(frozen=True)
class ScorePilot:
    """The first paths, kept whole, so that any of the parameters can go on from them.

    `scale` is that of `Linearised`. `sizes` (parameter, point) are changes that would matter, such as the values.
    """

    sampler: ScoreSampler
    rule: ChainRule
    scale: Floats
    sizes: Floats
    blocks: Sequence[tuple[Samples, PathSums]] = ()
    risks: Risks | None = None

    def grown(self, paths: int, seed: int, runner: Runner) -> ScorePilot:
        done = self.paths
        paths = min(paths, max(200, _MOST_KEPT // (self.sampler.question.outputs * (1 + len(self.scale)))))
        cost = self.own.work / done if done else 1.0
        tasks = [
            Task(self.sampler.sums, (stream(seed, Purpose.LEVELS, 0, first), first, count), count * cost)
            for first, count in split_evenly(done, max(0, paths - done), self.sampler.width)
        ]
        return replace(self, blocks=[*self.blocks, *runner.map(tasks)])

    def for_parameters(self, numbers: list[int]) -> ScorePilot:
        """The same for some of the parameters, with a sampler that makes no survey."""
        scoring, place = self.sampler.scoring, {old: new for new, old in enumerate(numbers)}
        slopes = [
            replace(s, parameter=place[s.parameter]) for s in scoring.terms.slopes if s.parameter in place
        ]
        terms = ScoreTerms(scoring.terms.network, slopes, len(numbers), False)
        return replace(
            self,
            sampler=replace(self.sampler, scoring=Scoring(terms, scoring.weights.for_parameters(numbers))),
            scale=self.scale[numbers],
            sizes=self.sizes[numbers],
            blocks=[(own, sums.for_parameters(numbers)) for own, sums in self.blocks],
        )

    @property
    def paths(self) -> int:
        return sum(own.paths for own, _ in self.blocks)

    @cached_property
    def own(self) -> Samples:
        """The question's own samples."""
        return Samples.joined([own for own, _ in self.blocks])

    @cached_property
    def sums(self) -> PathSums:
        return PathSums(
            *(np.concatenate(each, axis=-1) for each in zip(*(s for _, s in self.blocks), strict=True))
        )

    @cached_property
    def mass(self) -> Floats:
        """The firings gained or lost for each unit of a parameter, over (parameter, point, time)."""
        return np.asarray(self.sums.mass.mean(axis=-1))

    @cached_property
    def _information(self) -> Floats:
        return np.asarray(self.sums.information.mean(axis=-1))

    @property
    def is_valid(self) -> Mask:
        """False for a parameter that can switch on a channel, of which these paths can tell nothing."""
        return np.asarray((self._information < np.sqrt(UNBOUNDED)).all(axis=(1, 2)))

    @cached_property
    def firings(self) -> Floats:
        """How many of a path's firings carry each score, in effect."""
        return self.mass**2 / np.maximum(self._information, 1e-300)

    @cached_property
    def coefficients(self) -> Floats:
        values, controls = (each.reshape(-1, self.paths) for each in self.sums[:2])
        if not controls.any() or not np.isfinite(controls).all():
            return np.zeros(self.sampler.question.shape)
        return fit_coefficients(values, controls[None]).reshape(self.sampler.question.shape)

    @cached_property
    def _samples(self) -> tuple[Floats, Floats]:
        return self.sums.samples(self.coefficients)

    @cached_property
    def form(self) -> Linearised:
        return Linearised.about(self.rule, self.scale, *(each.mean(axis=-1) for each in self._samples))

    @cached_property
    def _units(self) -> Floats:
        question = self.sampler.question
        return question.units().reshape(question.shape)

    def units(self, form: Linearised) -> Floats:
        """Of each output: a statistic's unit, times a score far out."""
        scores = np.maximum(3 * np.sqrt(self._information), 1 / self.sizes[..., None])
        return form.units(self._units, self._units * scores[:, None])

    def unseen(self, form: Linearised, paths: Floats) -> Floats:
        """The error of each answer from what `paths` (point, 1) cannot have shown.

        A score shows only through the firings that carry it. And if a mean has missed a rare event, its derivative
        has missed about as much over the parameter's size.
        """
        effects = np.maximum(self._units, np.ptp(self._samples[0], axis=-1)) * (self._units > 0)
        predicted = np.abs(self.coefficients * self.sums.covariances.mean(axis=-1)) * (self.mass > 0)[:, None]
        errors = (effects * self.mass[:, None] + predicted) * np.exp(-paths * self.firings / _SEEN)[:, None]
        if self.risks and self.risks.causes:
            counts, shown = np.broadcast_to(paths, self._units.shape).ravel(), self.own.plain.var(axis=1)
            missed = 2 * np.sqrt(self.risks.squared_error(counts, shown, RiskShare()))
            errors = np.hypot(errors, missed.reshape(self._units.shape) / self.sizes[:, None, :, None])
        return form.sizes(errors)

    def paths_needed(self, accuracy: Accuracy) -> Floats:
        """For each parameter, to meet the accuracy."""
        form, shape = self.form, self.form.centre.value.shape
        moments = Moments.of(form.rows(*self._samples)[: form.centre.value.size])
        jumps = np.where(moments.second > 0, moments.largest_deviation, self.units(form)[: moments.mean.size])
        variance = (moments.variance + UNSEEN * jumps**2 / self.paths).reshape(shape)
        sizes = np.abs(moments.mean).reshape(shape) + np.sqrt(variance / self.paths)
        allowed = np.maximum(accuracy.allowed_variance(sizes), 1e-300)
        needed, paths = (variance / allowed / _SHARE).max(axis=(1, 2, 3)), float(self.paths)
        while paths < 1e12:
            unmet = self.unseen(form, np.full((shape[2], 1), paths)) ** 2 > allowed * accuracy.score**2 / 4
            if not unmet.any():
                break
            needed = np.where(unmet.any(axis=(1, 2, 3)), np.maximum(needed, paths := 4 * paths), needed)
        return np.asarray(needed)

    @property
    def is_centred(self) -> bool:
        """Whether every answer that can vary is defined at the pilot's means."""
        return bool(np.isfinite(self.form.centre.value)[:, :, (self._units > 0).any(axis=0)].all())


class LikelihoodRatio:
    """It is filled in as the work goes on, so that Ctrl-C leaves what is finished. It begins with the pilot's paths."""

    def __init__(self, pilot: ScorePilot, seed: int, runner: Runner, keep: int) -> None:
        self.pilot, self.converged, self._settings = pilot, False, (seed, runner, keep)
        self.form, self.driver = pilot.form, self._driver(pilot.form, (Purpose.LEVELS,))
        sampler = self.driver.levels[0].sampler
        assert isinstance(sampler, ScoreSampler)
        self.driver.adopt(sampler.from_sums(pilot.own, pilot.sums))

    def _driver(self, form: Linearised, key: tuple[int, ...]) -> Driver:
        units = self.pilot.units(form)
        driver = Driver(units, *self._settings, key, demanded=np.arange(units.size) < form.centre.value.size)
        driver.add(
            replace(
                self.pilot.sampler, coefficients=self.pilot.coefficients, form=form, takes_snapshots=False
            )
        )
        return driver

    def answers(self, accuracy: Accuracy) -> tuple[Floats, Floats]:
        """Each derivative and its half-width, over (parameter, answer, point, time)."""
        value, *errors = self._answers(self.form, self.driver, accuracy)
        return value, _total(*errors)

    def _answers(self, form: Linearised, driver: Driver, accuracy: Accuracy) -> tuple[Floats, ...]:
        found = form.answers(driver.mean, accuracy.score * np.sqrt(driver.guarded_variance()))
        return *found, self.pilot.unseen(form, driver.counts[0][:, None])

    def reach(self, accuracy: Accuracy) -> None:
        if accuracy.paths:
            self.converged = self.driver.reach(accuracy)
            return
        form, driver = self.form, self.driver
        own_share = replace(accuracy, variance_share=_SHARE * accuracy.variance_share)
        for stage in range(_MOST_ROUNDS):
            reached = driver.reach(own_share)
            if reached or driver.paths[0] > self.driver.paths[0]:
                self.form, self.driver = form, driver
            if not reached:
                return
            value, own, moved, unseen = self._answers(form, driver, accuracy)
            allowed = accuracy.score * np.sqrt(accuracy.allowed_variance(np.nan_to_num(value)))
            unmet = (_total(own, moved, unseen) > allowed) & ~np.isnan(value)
            if not unmet.any():
                self.converged = True
                return
            if (moved > 0.4 * allowed)[unmet].any():  # a new centre needs new paths, as these chose it
                form = Linearised.about(form.rule, form.scale, *form.split(driver.mean)[1:])
                driver = self._driver(form, (Purpose.DIFFERENCES, stage))
            elif (unseen > own)[unmet].any() and driver.levels[0].work > plan_costs.PATIENCE:
                break
            else:
                growth = np.where(unmet, _total(own, moved, unseen) / np.maximum(allowed, 1e-300), 0.0)
                driver.sample(driver.counts * np.square(1.05 * growth.max(axis=(0, 1, 3))).clip(1, 4))
        warn(
            "The accuracy is not met, as the paths may have missed a rare event. The interval allows for it."
        )


def _total(own: Floats, moved: Floats, unseen: Floats) -> Floats:
    return np.hypot(own + moved, unseen)
