"""The one sequential driver: it allots paths among samplers until their sum is accurate enough."""

from __future__ import annotations

import copy
import time
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace

import numpy as np

from vecssa.errors import warn
from vecssa.estimators.accuracy import Accuracy
from vecssa.estimators.allocation import allocate_guarded, tiers
from vecssa.estimators.guards import NEARLY_LINEAR, Guard, silent
from vecssa.estimators.levels import FEWEST, PILOT, BlockSummary, Report, SampledLevel
from vecssa.estimators.moments import Moments
from vecssa.estimators.planning.rival import offer_the_rest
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
    `demanded` ask for no paths. `doubts` collects what a reader of the result should be told. `gives_way` is told
    before each round of all the work that is expected, and may end the run.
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
        self.gives_way: Callable[[Driver, float], bool] | None = None
        self._key, self._report = tuple(key), report
        self._expected: SampledLevel | None = None

    def add(self, sampler: Sampler) -> SampledLevel:
        nothing = Moments.empty(self.units.size)
        key, first_paths = (*self._key, len(self.levels)), max(PILOT, sampler.free_paths)
        self.levels.append(SampledLevel(sampler, key, nothing, nothing, first_paths))
        return self.levels[-1]

    def adopt(self, samples: Samples) -> None:
        """Begin the first level with paths that were made while planning."""
        self.levels[0].add(BlockSummary.of(samples, self._report, self.keep))

    def expect(self, samples: Samples) -> None:
        """Size the first level's first round by a pilot of like paths, which are not part of the estimate."""
        self._expected = replace(self.levels[0], kept=[])
        self._expected.add(BlockSummary.of(samples, self._report, 0))

    def sample(self, wanted: Iterable[Floats | float], in_the_end: Floats | None = None) -> None:
        """Bring each level, or each (level, point), up to its wanted paths. `in_the_end` tells the bar of more."""
        plan, later = [], 0.0
        for number, (level, total) in enumerate(zip(self.levels, wanted, strict=False)):
            needs = (np.ceil(total) - level.by_point(level.moments.count)).astype(np.int64)
            blocks, first = [], level.paths
            for paths, points in tiers(needs):
                sampler = level.sampler if points.size == needs.size else level.sampler.at(points)
                cost = level.cost * points.size / needs.size
                width = self._width(sampler, cost)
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
        started, pace = time.monotonic(), self.runner.pace
        for (_, level, sampler, points, *_), block in zip(plan, self.runner.map(tasks, later), strict=False):
            level.add(
                block if sampler is level.sampler else block.among(self._places(points), self.units.size)
            )
            if not self.runner.stopped:
                pace.taken += time.monotonic() - started
                pace.work += block.work + level.latency(block.paths)
                started = time.monotonic()

    def _width(self, sampler: Sampler, cost: float) -> int:
        """Long paths go in narrower blocks, so that workers share them and a deadline loses little."""
        width = min(sampler.width, max(sampler.width // 4, int(plan_costs.LONGEST_BLOCK / cost), 1))
        in_time = self.runner.seconds_allowed * plan_costs.SECOND / (4 * plan_costs.SLOW_MACHINE) / cost
        return int(min(width, max(in_time, 256 // sampler.question.ensemble.points, 8)))

    def _places(self, points: Integers) -> Integers:
        """The outputs at these points of the sweep."""
        shape = -1, *self.levels[0].sampler.question.shape[1:]
        return np.arange(self.units.size).reshape(shape)[:, points].reshape(-1)

    def begin(self) -> None:
        """Give every level its first paths, and find what rare events the first level's could have missed."""
        self._open(None)
        self.sample(self._fewest())
        self._assess_risks()

    def _open(self, accuracy: Accuracy | None) -> None:
        """The first round, of the levels that have no paths yet."""
        first = self._fewest()
        if self._expected and accuracy and not self.levels[0].paths:
            self._assess_risks()
            like, level = copy.copy(self), self.levels[0]
            like.levels = [self._expected]
            fewest = int(like._fewest().max())
            first = like._wanted(accuracy, fewest=fewest)
            first = np.where(first > 4 * PILOT, np.maximum(4 * PILOT, 0.7 * first), first)
            first = np.where(like._maybe_zero(accuracy).any(), fewest, first.clip(max=level.sampler.width))
        self.sample(
            [
                own.clip(max=0 if level.paths > 1 else level.most_at_first or np.inf)
                for own, level in zip(first, self.levels, strict=True)
            ]
        )

    def _fewest(self) -> Floats:
        """The paths, over (level, point), below which a level's variance is not believed."""
        fewest = [FEWEST if self._is_bounded(level) else level.first_paths for level in self.levels]
        return np.array(fewest)[:, None] + np.zeros(self.counts.shape)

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
        base = self.levels[0] if self.levels[0].paths else self._expected or self.levels[0]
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
        self._open(accuracy)
        while not self.runner.stopped:
            self._assess_risks()
            variance, rounding, fewest = self.guarded_variance(), self._rounding(), self._fewest()
            unmet = (variance > accuracy.allowed_variance(self.mean)) & self.demanded
            if not unmet.any():
                if (self.counts >= fewest).all():
                    return not self.runner.stopped
                self.sample(fewest)
                continue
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
            work = self._work_of(wanted)
            offer_the_rest(self.levels[0], work, in_doubt)
            if self.gives_way and self.gives_way(self, work):
                return False
            if work > plan_costs.HOUR and not in_doubt and self.runner.seconds_allowed == np.inf:
                warn(
                    f"This accuracy needs about {wanted.max(axis=1).sum():.2g} paths, roughly "
                    f"{work / plan_costs.HOUR:.2g} hours on one core. Ctrl-C or max_seconds= returns the estimate "
                    "so far.",
                    topic="long",
                )
            self.sample(np.maximum(self._next_round(wanted, in_doubt), fewest), wanted)
        return False

    def _maybe_zero(self, accuracy: Accuracy) -> Mask:
        """The outputs whose relative accuracy has no scale yet."""
        relative = accuracy.atol is None and accuracy.rmse is None
        return relative & (np.abs(self.mean) <= accuracy.score * np.sqrt(self.guarded_variance()))

    def _allowed(self, accuracy: Accuracy) -> Floats:
        margin = self._maybe_zero(accuracy) * accuracy.score * np.sqrt(self.guarded_variance())
        return np.where(self.demanded, accuracy.allowed_variance(np.abs(self.mean) + margin), np.inf)

    def _wanted(self, accuracy: Accuracy, with_risks: bool = True, fewest: int | None = None) -> Floats:
        """The paths, over (level, point), that should meet the accuracy: from the `fewest` on, or those done."""
        levels, allowed, rounding = self.sampled, self._allowed(accuracy), self._rounding()
        done, guard = np.array([level.moments.count for level in levels]), self._guard(with_risks)
        # Aim a little high: a further small round would run on narrow, slow blocks.
        kurtosis = np.nan_to_num([level.moments.kurtosis for level in levels], nan=3.0).clip(3, 10)
        spare = 1.02 + np.sqrt((1 + kurtosis) / 2 / done)
        done = done if fewest is None else np.full(done.shape, float(fewest))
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
        least = done * 1.03 + np.minimum(24, 2 * widths)  # a repeat of splitting is a whole block
        return np.where(wanted >= done + 1, np.maximum(wanted, least), done)

    def seconds_left(self, accuracy: Accuracy) -> float:
        """How much longer the accuracy would take at the pace so far. NaN until every level has paths."""
        if len(self.sampled) < len(self.levels):
            return np.nan
        if accuracy.paths is None:
            wanted = self._wanted(accuracy)
        else:
            wanted = np.maximum(np.array(accuracy.paths_by_level(len(self.levels)))[:, None], self.counts)
        more = np.maximum(wanted, self._fewest() * (accuracy.paths is None)) - self.counts
        latency = sum(level.latency(own.max()) for level, own in zip(self.levels, more, strict=True))
        return self.runner.pace.seconds(self._work_of(more) + latency)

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
