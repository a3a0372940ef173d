"""The one sequential driver: it allots paths among samplers until their sum is accurate enough."""

from __future__ import annotations

import time
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from vecssa.errors import warn
from vecssa.estimators.accuracy import Accuracy
from vecssa.estimators.allocation import allocate_guarded, tiers
from vecssa.estimators.guards import NEARLY_LINEAR, Guard, silent
from vecssa.estimators.levels import FEWEST, PILOT, BlockSummary, Report, SampledLevel
from vecssa.estimators.moments import Moments
from vecssa.estimators.rare.hazards import LARGEST
from vecssa.estimators.rare.risks import Risks, assess
from vecssa.estimators.samplers import Sampler, Samples
from vecssa.execution.runner import Runner, Task
from vecssa.execution.seeds import Purpose, split_evenly, stream
from vecssa.kernels import plan_costs
from vecssa.kernels.arrays import Floats, Integers, Mask

__all__ = ["PILOT", "Driver"]

_MOST_BLOCKS = 512  # of one level in one round


def _run_block(
    sampler: Sampler,
    report: Report | None,
    seed: int,
    key: tuple[int, ...],
    first: int,
    count: int,
    keep: int,
) -> BlockSummary:
    return BlockSummary.of(sampler(stream(seed, *key, first), first, count), report, keep - first)


class Driver:
    """`units` (output) says how far each output might move in an event too rare to have been seen.

    `report` is the question's `reported`, where the driver's outputs are not the samplers'. Outputs that are not
    `demanded` ask for no paths. `doubts` collects what a reader of the result should be told.
    """

    def __init__(
        self,
        units: Floats,
        seed: int,
        runner: Runner,
        keep: int = 0,
        key: Sequence[int] = (Purpose.LEVELS,),
        report: Report | None = None,
        demanded: Mask | None = None,
    ):
        self.levels: list[SampledLevel] = []
        self.units, self.seed, self.runner, self.keep = units, seed, runner, keep
        self.demanded = np.ones(units.size, bool) if demanded is None else demanded
        self.risks: Risks | None = None
        self.doubts: list[str] = []
        self._key, self._report = tuple(key), report
        self._seconds = self._timed_work = 0.0  # only ever told to the user

    def add(self, sampler: Sampler) -> SampledLevel:
        nothing = Moments.empty(self.units.size)
        key, first_paths = (*self._key, len(self.levels)), max(PILOT, sampler.free_paths)
        self.levels.append(SampledLevel(sampler, key, nothing, nothing, first_paths))
        return self.levels[-1]

    def adopt(self, samples: Samples) -> None:
        """Begin the first level with paths that were made while planning."""
        self.levels[0].add(BlockSummary.of(samples, self._report, self.keep))

    def sample(self, wanted: Sequence[float] | Floats, in_the_end: Floats | None = None) -> None:
        """Bring each level, or each (level, point), up to its wanted paths. `in_the_end` tells the bar of more."""
        plan, later = [], 0.0
        for number, (level, total) in enumerate(zip(self.levels, wanted, strict=False)):
            needs = (np.ceil(total) - level.by_point(level.moments.count)).astype(np.int64)
            blocks, first = [], level.paths
            for paths, points in tiers(needs):
                sampler = level.sampler if points.size == needs.size else level.sampler.at(points)
                cost = level.cost * points.size / needs.size
                # Long paths go in narrower blocks, so that workers share them and a deadline loses little.
                width = min(sampler.width, max(sampler.width // 4, int(plan_costs.LONGEST_BLOCK / cost), 1))
                blocks += [
                    (level, sampler, points, cost, *block) for block in split_evenly(first, paths, width)
                ]
                first += paths
            plan += [((index + 0.5) / len(blocks), *block) for index, block in enumerate(blocks)]
            if in_the_end is not None:
                later += level.cost * float(np.mean(np.maximum(in_the_end[number] - total, 0)))
        plan.sort(key=lambda entry: entry[0])  # levels advance together, in case time runs out
        tasks = []
        for _, level, sampler, _, cost, first, count in plan:
            report = (
                self._report if sampler is level.sampler or not self._report else sampler.question.reported
            )
            arguments = sampler, report, self.seed, level.key, first, count, self.keep
            tasks.append(Task(_run_block, arguments, count * cost))
        started = time.monotonic()
        for (_, level, sampler, points, *_), block in zip(plan, self.runner.map(tasks, later), strict=False):
            level.add(
                block if sampler is level.sampler else block.among(self._places(points), self.units.size)
            )
            if not self.runner.stopped or not self._timed_work:
                self._seconds += time.monotonic() - started
                self._timed_work, started = self._timed_work + block.work, time.monotonic()

    def _places(self, points: Integers) -> Integers:
        """The outputs at these points of the sweep."""
        shape = -1, *self.levels[0].sampler.question.shape[1:]
        return np.arange(self.units.size).reshape(shape)[:, points].reshape(-1)

    def begin(self) -> None:
        """Give every level its first paths, and find what rare events the first level's could have missed."""
        first = [FEWEST if self._is_bounded(level) else level.first_paths for level in self.levels]
        soon = [
            min(paths, level.most_at_first or paths) for paths, level in zip(first, self.levels, strict=True)
        ]
        self.sample(soon)
        self.sample(first)
        self._assess_risks()

    def _is_bounded(self, level: SampledLevel) -> bool:
        """Whether a level's few paths will do, because the model's rates bound what they can have missed."""
        if level is not self.levels[0] or level.paths < FEWEST or self._firing() is None:
            return False
        linear = level.plain.variance >= NEARLY_LINEAR * level.moments.variance
        return (
            bool(linear[self.demanded].all()) and level.sampler.question.ensemble.network.counted <= LARGEST
        )

    def _firing(self) -> Floats | None:
        terms = self.levels[0].sampler.terms
        firing = terms[0].control.largest_firing if len(terms) == 1 and terms[0].control else None
        return firing if firing is not None and firing.size == self.units.size else None

    def _assess_risks(self) -> None:
        base = self.levels[0]
        if self.risks is None and base.sampler.takes_snapshots and base.paths >= FEWEST:
            if base.snapshots is None:  # the paths are an earlier result's
                again = Task(_run_block, (base.sampler, None, self.seed, (Purpose.PLANNING,), 0, PILOT, 0))
                base.snapshots = next((block.snapshots for block in self.runner.map([again])), None)
            known = base.snapshots, base.plain, base.steps / base.paths, bool(base.sampler.terms[0].control)
            task = Task(assess, (base.sampler.question, *known, stream(self.seed, Purpose.PLANNING)))
            self.risks = next(self.runner.map([task]), None)
        if self.risks and self.risks.unknown:
            self._doubt(
                f"The samples may have missed {self.risks.unknown}, which is rare, and whose effect is too large "
                "to work out. The interval leaves it out."
            )

    def _doubt(self, message: str) -> None:
        warn(message)
        self.doubts += [message] * (message not in self.doubts)

    def reach(self, accuracy: Accuracy) -> bool:
        """Sample until the accuracy is met (thesis Algorithm 3.3). False if that was not possible."""
        if accuracy.paths is not None:
            wanted = np.array(accuracy.paths_by_level(len(self.levels)))
            while (self.counts.min(axis=1) < wanted).any() and not self.runner.stopped:
                self.sample(np.minimum(wanted[:, None], self._most_next_round()), wanted)
            self._assess_risks()
            return bool((self.counts.min(axis=1) >= wanted).all())
        self.begin()
        while not self.runner.stopped:
            variance, rounding = self.guarded_variance(), self._rounding()
            unmet = (variance > accuracy.allowed_variance(self.mean)) & self.demanded
            if not unmet.any():
                return True
            if (variance <= 2 * rounding)[unmet].all() and (self._allowed(accuracy) <= rounding)[unmet].all():
                self._doubt(
                    f"The accuracy cannot be met, because numbers near {np.abs(self.mean[unmet]).max():.2g} are "
                    "rounded by more than it allows. Subtract a constant in the statistic."
                )
                return False
            maybe_zero = self._maybe_zero(accuracy)
            spent = sum(level.work for level in self.levels)
            if maybe_zero[unmet].all() and (spent > plan_costs.PATIENCE or self.paths.max() >= 1e7):
                warn(
                    "The relative accuracy cannot be met, because the estimate cannot be told from zero. "
                    "Give an atol= as well."
                )
                return False
            wanted, in_doubt = self._wanted(accuracy), bool((maybe_zero & unmet).any())
            if self._gives_up_risks(accuracy, wanted):
                continue
            if (work := self._work_of(wanted)) > plan_costs.HOUR and not in_doubt:
                warn(
                    f"This accuracy needs about {wanted.max(axis=1).sum():.2g} paths, roughly "
                    f"{work / plan_costs.HOUR:.2g} hours on one core. Ctrl-C or max_seconds= returns the estimate "
                    "so far.",
                    topic="long",
                )
            self.sample(self._next_round(wanted, in_doubt), wanted)
        return False

    def _maybe_zero(self, accuracy: Accuracy) -> Mask:
        """The outputs whose relative accuracy has no scale yet."""
        relative = accuracy.atol is None and accuracy.rmse is None
        return relative & (np.abs(self.mean) <= accuracy.score * np.sqrt(self.guarded_variance()))

    def _allowed(self, accuracy: Accuracy) -> Floats:
        margin = self._maybe_zero(accuracy) * accuracy.score * np.sqrt(self.guarded_variance())
        return np.where(self.demanded, accuracy.allowed_variance(np.abs(self.mean) + margin), np.inf)

    def _wanted(self, accuracy: Accuracy, with_risks: bool = True) -> Floats:
        """The paths, over (level, point), that should meet the accuracy."""
        levels, allowed, rounding = self.sampled, self._allowed(accuracy), self._rounding()
        done, guard = np.array([level.moments.count for level in levels]), self._guard(with_risks)
        # Aim a little high: a further small round would run on narrow, slow blocks.
        spare = 1.02 + np.sqrt(2 / done)
        room = np.where(allowed > rounding, allowed - rounding, rounding)
        costs = np.array([level.cost for level in levels])
        return levels[0].by_point(allocate_guarded(lambda paths: spare * guard(paths), costs, done, room))

    def _work_of(self, paths: Floats) -> float:
        return float(sum(level.cost * own.mean() for level, own in zip(self.levels, paths, strict=False)))

    def _gives_up_risks(self, accuracy: Accuracy, wanted: Floats) -> bool:
        """Warn, in place of taking far longer than the samples call for."""
        if not (self.risks and self.risks.causes) or (work := self._work_of(wanted)) < plan_costs.PATIENCE:
            return False
        if work < plan_costs.MOST_FOR_RISKS * self._work_of(self._wanted(accuracy, with_risks=False)):
            return False
        base, allowed = self.levels[0], np.maximum(self._allowed(accuracy), 1e-300)
        known = base.moments.count, base.plain.variance
        errors = self.risks.squared_error(*known, base.risk_share) / allowed
        self._doubt(
            f"The samples may have missed {self.risks.worst(*known, int(errors.argmax()))}. The interval leaves "
            f"that out, as it would take about {wanted.max():.1g} paths to count it in. Give that many as paths=."
        )
        self.risks = replace(self.risks, causes=[])
        return True

    def _most_next_round(self) -> Floats:
        return self.counts + _MOST_BLOCKS * np.array([[level.sampler.width] for level in self.levels])

    def _next_round(self, wanted: Floats, in_doubt: bool) -> Floats:
        """A variance from few paths can be far too large, so a long way is not gone in one round."""
        done, widths = self.counts, np.array([[level.sampler.width] for level in self.levels])
        wanted = np.minimum(wanted, np.maximum(16 * done, done + widths))
        wanted = np.minimum(wanted, np.minimum(done * (4 if in_doubt else np.inf), self._most_next_round()))
        if not (wanted >= done + 1).any():
            wanted = done * 1.1
        return np.where(wanted >= done + 1, np.maximum(wanted, done * 1.02 + 16), done)

    def seconds_left(self, accuracy: Accuracy) -> float:
        """How much longer the accuracy would take at the pace so far. NaN until every level has paths."""
        if len(self.sampled) < len(self.levels):
            return np.nan
        if accuracy.paths is None:
            wanted = self._wanted(accuracy)
        else:
            wanted = np.maximum(np.array(accuracy.paths_by_level(len(self.levels)))[:, None], self.counts)
        pace = self._seconds / self._timed_work if self._timed_work else 1 / plan_costs.SECOND
        return self._work_of(wanted - self.counts) * pace

    @property
    def sampled(self) -> list[SampledLevel]:
        """The levels before the first that has no paths to speak of. The estimate is their sum."""
        return self.levels[: [*(level.paths > 1 for level in self.levels), False].index(False)]

    @property
    def paths(self) -> Floats:
        return np.array([float(level.paths) for level in self.levels])

    @property
    def counts(self) -> Floats:
        """The paths over (level, point)."""
        return np.array([level.by_point(level.moments.count) for level in self.levels])

    @property
    def mean(self) -> Floats:
        means = [level.moments.mean for level in self.sampled]
        return np.sum(means, axis=0) if means else np.full(self.units.shape, np.nan)

    def silent(self) -> Mask:
        """Where (level, output) no sample has differed from another, though one could."""
        return silent(self.sampled, self.units)

    def _guard(self, with_risks: bool = True) -> Guard:
        return Guard(self.sampled, self.units, self.risks if with_risks else None, self._firing())

    def _rounding(self) -> Floats:
        """The squared error of holding each mean in a float."""
        return np.sum([np.spacing(level.moments.mean) ** 2 / 4 for level in self.sampled], axis=0) * (
            self.units > 0
        )

    def guarded_variance(self, with_risks: bool = True) -> Floats:
        """The variance of the estimate that its interval is built from."""
        if not self.sampled:
            return np.full(self.units.shape, np.inf)
        paths = np.array([level.moments.count for level in self.sampled])
        return (self._guard(with_risks)(paths) / paths).sum(axis=0) + self._rounding()

    def standard_error(self) -> Floats:
        """From the sample variances, except where there are none."""
        plain = np.sum([level.moments.variance / level.moments.count for level in self.sampled], axis=0)
        return np.sqrt(np.where(plain > 0, plain + self._rounding(), self.guarded_variance()))
