"""What paths would cost, by each method that suits a question."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from vecssa.estimators.controls.adjoint import Adjoints
from vecssa.estimators.levels import FEWEST, PILOT
from vecssa.estimators.moments import Moments
from vecssa.estimators.planning.budget import Budget
from vecssa.estimators.planning.candidate_levels import CandidateLevel, TimeScales, families
from vecssa.estimators.planning.forecasts import BlockCost, exact_cost, leap_cost
from vecssa.estimators.question import Question
from vecssa.estimators.rare.risks import Risks, assess
from vecssa.estimators.samplers import Samples
from vecssa.execution.runner import Task
from vecssa.execution.seeds import Purpose, stream
from vecssa.kernels import plan_costs
from vecssa.methods.base import Method
from vecssa.methods.direct import Direct


class PathCosts:
    """Its forecasts improve as `events`, `adjoints` and `sample` are filled in.

    `sample` is the best there is of the statistics, from paths of `method`.
    """

    def __init__(self, question: Question, budget: Budget) -> None:
        self.question, self.budget = question, budget
        self.network, self.points = question.ensemble.network, question.ensemble.points
        self.events = 0.0
        self.adjoints: Adjoints | None = None
        self.method: Method = Direct()
        self.sample: Samples | None = None
        self.known_risks: Risks | None = None

    def assess(self, samples: Samples) -> Risks | None:
        """What these paths may have missed, if they are enough to tell."""
        if not samples.snapshots or samples.paths < FEWEST:
            return None
        plain, rng = (
            Moments.of(self.question.reported(samples.plain)),
            stream(self.budget.seed, Purpose.PLANNING),
        )
        known = samples.snapshots, plain, max(self.events, samples.steps), samples.values is not samples.plain
        return next(self.budget.runner.map([Task(assess, (self.question, *known, rng))]), None)

    @property
    def first_exact_paths(self) -> int:
        """As many as cost little more than the fewest do."""
        work = max(1.3 * self.exact(FEWEST), 4 * plan_costs.GLANCE)
        return max(3 * FEWEST // 2, self.exact.paths_within(work, PILOT))

    @property
    def exact_in_time(self) -> bool:
        """False if exact paths cannot finish before the deadline, on a quick machine or at this one's pace."""
        work, runner = self.exact(2), self.budget.runner
        counted = work < 1.5 * plan_costs.SLOW_MACHINE * self.budget.deadline
        return counted and runner.pace.seconds(work) <= 4 * runner.seconds_allowed

    @cached_property
    def scales(self) -> TimeScales:
        return TimeScales.of(self.adjoints.paths if self.adjoints else [])

    def _exact_cost(self, events: float, relaxations: float) -> BlockCost:
        cost = exact_cost(self.network, events, self.points, relaxations)
        return cost.plus(self.question.work(events, 1) * self.points)

    @property
    def exact(self) -> BlockCost:
        key = self.events, self.scales.varying if self.adjoints else np.inf
        if vars(self).get("_exact", (None,))[0] != key:
            self._exact = key, self._exact_cost(*key)
        return self._exact[1]

    def leaping(self, level: CandidateLevel) -> BlockCost:
        return leap_cost(self.network, level.method, level.steps, self.points).plus(
            self.question.work(0, self.points)
        )

    def controlled_pilot(self, level: CandidateLevel | None) -> BlockCost:
        """The cost of that leap, or else of exact paths, with the noise watched."""
        cost = self.leaping(level) if level else self.exact
        return cost.plus(0.5 * cost.work, 0.5 * cost.latency)

    def pilot_size(self, cost: BlockCost) -> int:
        """More paths than the least, where they are nearly free beside the overhead or the job."""
        spare = max(cost.latency, self.budget.job / 300 if self.budget.best else 0.0)
        return int(2 ** np.clip(np.floor(np.log2(spare / cost.work + 1)), 8, 13))

    @cached_property
    def families(self) -> list[list[CandidateLevel]]:
        """The leaps that are clearly cheaper than exact paths, each family with one more to compare with."""
        if "delay" in self.network.features:
            return []
        paths, kept = self.adjoints.paths if self.adjoints else [], []
        for levels in families(self.network, self.question.horizon, paths, self.scales, self.events):
            cheap = sum(self.leaping(level).work < self.exact.work / 4 for level in levels)
            if cheap and len(levels) > 1:
                kept.append(levels[: cheap + 1])
        return kept

    @property
    def leading(self) -> list[CandidateLevel]:
        return self.families[0] if self.families else []

    @property
    def stand_in(self) -> CandidateLevel | None:
        """A leap fine enough to stand for exact paths in a pilot, unless those are the quicker."""
        # Weights that go by phase change sharply, so their pilot needs about a leap between each two knots.
        least = 500 if self.adjoints and self.adjoints.goes_by_phase else 100
        levels, fewest = self.leading if self.adjoints else [], max(least, self.scales.following)
        level = next((level for level in levels if level.steps >= fewest), levels[-1] if levels else None)
        most = min(0.7 * self.exact(self.first_exact_paths), self.budget.deadline / 4)
        return level if level and self.leaping(level)(PILOT) < most else None
