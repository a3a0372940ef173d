"""What is known of a question before any strategy bids: its paths' length, its variance, and what it may miss."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from vecssa.estimators.accuracy import Accuracy
from vecssa.estimators.controls.adjoint import Adjoints, AdjointWeights
from vecssa.estimators.controls.calibrated import Calibrated, calibrate
from vecssa.estimators.levels import FEWEST, PILOT
from vecssa.estimators.moments import Moments
from vecssa.estimators.planning.budget import Budget, attempt, sample_sides
from vecssa.estimators.planning.candidate_levels import CandidateLevel
from vecssa.estimators.planning.forecasts import BlockCost, LevelForecast, total_cost
from vecssa.estimators.planning.path_costs import PathCosts
from vecssa.estimators.planning.reserve import Reserve
from vecssa.estimators.question import Question
from vecssa.estimators.rare.risks import Risks, RiskShare
from vecssa.estimators.samplers import Sampler, Samples, Term
from vecssa.execution.runner import Task
from vecssa.execution.seeds import Purpose
from vecssa.kernels import plan_costs
from vecssa.kernels.arrays import Floats
from vecssa.kernels.observe.step_limit import TooManySteps
from vecssa.methods.base import Method
from vecssa.methods.direct import Direct

_MOST_PATHS = 1e9
_LEVEL_KEY = (Purpose.LEVELS, 0)  # the first level's own streams, so that plain paths are the same unplanned


def _glance(sampler: Sampler, seed: int, paths: int, most_steps: float) -> Samples | float:
    """Exact paths if they are short, and otherwise about how many events they have."""
    try:
        return sample_sides(sampler, seed, _LEVEL_KEY, paths, most_steps, sampler.question.horizon)[0]
    except TooManySteps as error:
        return float(error.args[0])


class Facts(PathCosts):
    """`gather` finds them, with one pass of exact paths at most.

    `adjoint_controls` were tried on the first pass if they could be. Arrays are over the reported outputs.
    """

    def __init__(
        self, question: Question, accuracy: Accuracy, budget: Budget, may_control: bool = True
    ) -> None:
        super().__init__(question, budget)
        self.accuracy = accuracy
        self.may_control = may_control
        self.units = question.reported_units()
        self.adjoint_controls: Calibrated | None = None
        self.reserve = Reserve(self)
        self.variance, self.allowed = np.ones((2, self.units.size))
        self.surveyed: list[Calibrated | None] = []  # the controls with which ladders have been tried

    def gather(self) -> Facts:
        if glimpsed := self.glance(PILOT):
            self._learn(Direct(), glimpsed)
            if self.is_easy:
                return self
        work = plan_costs.mean_field(self.network) * self.points
        if self.sample is None and work > self.exact(PILOT):
            self._exact_pass()
        if self.sample is None or self.budget.affords(work, 1.0, self.plain_cost):
            self.solve_rate_equations()
        self.budget.before = self.reserve.before
        if self.sample is None:
            self._first_pass()
        return self

    def glance(self, paths: int) -> Samples | None:
        """That many exact paths, if they are short. Either way it finds about how many `events` they have."""
        work = min(plan_costs.GLANCE, self.budget.deadline / 40)
        ticks = work / (self._exact_cost(1000, np.inf)(paths) / 1000)
        glance = Task(_glance, (self._sampler(Direct()), self.budget.seed, paths, max(ticks, 32)))
        with self.budget.runner.timing(work / 4):  # it mostly ends early
            found = next(self.budget.runner.map([glance]), 0.0)
        self.events = found.steps if isinstance(found, Samples) else found
        return found if isinstance(found, Samples) else None

    def size_up(self, paths: int) -> None:
        """Find what exact paths cost, with the rate equations' help if that many would cost far more."""
        if not self.glance(4) and self.exact(paths) > 4 * plan_costs.mean_field(self.network) * self.points:
            self.solve_rate_equations()

    @property
    def risks(self) -> Risks:
        return self.known_risks or Risks.none(self.units.size)

    def solve_rate_equations(self) -> None:
        work = plan_costs.mean_field(self.network) * self.points
        self.adjoints = self.budget.run(work, Adjoints, self.question)
        if self.adjoints and self.sample is None:
            self.events = self.adjoints.events
            self.reserve.read_rate_equations()

    def _sampler(self, method: Method) -> Sampler:
        return Sampler([Term(self.question, method)], takes_snapshots=True)

    def _first_pass(self) -> None:
        """On a leap that can stand in for exact paths if there is one, and with adjoint controls if there are any."""
        level = self.stand_in
        if level is None and not self.exact_in_time:
            return
        if self.may_control and self.adjoints and self.adjoints.follows_noise():
            self.try_adjoint(level)
        if controls := self.adjoint_controls:
            self._learn(controls.recipe.pilot, controls.check)
        elif level and (sides := self._leap(level, self.pilot_size(self.leaping(level)))):
            self._learn(level.method, sides[0])
        elif self.exact_in_time:
            self._exact_pass()

    def _leap(self, level: CandidateLevel, paths: int) -> list[Samples] | None:
        return self.budget.sides(
            self.leaping(level)(paths), self._sampler(level.method), paths, 8 * level.steps
        )

    def _exact_pass(self) -> None:
        """Its errors are the call's own."""
        runner, paths = self.budget.runner, self._in_time(PILOT)
        self.reserve.before_exact(self.exact(paths))
        arguments = self._sampler(Direct()), self.budget.seed, _LEVEL_KEY, paths, np.inf
        with runner.timing(self.exact(paths)):
            found = list(runner.map([Task(sample_sides, arguments)]))
        for sides in found:
            self._learn(Direct(), sides[0])

    def _in_time(self, paths: int) -> int:
        return max(4, self.exact.paths_within(self.budget.deadline, paths))

    def predicted_paths(self) -> Floats:
        """The plain paths that each output needs, by the linear noise approximation or the sample."""
        if self.sample is not None:
            return self.variance / self.allowed
        return self._linear_paths()

    def _linear_paths(self) -> Floats:
        if not self.adjoints or self.accuracy.paths:
            return np.full(1, np.inf)
        allowed = np.maximum(self.accuracy.allowed_variance(np.abs(self.adjoints.means())), 1e-300)
        return (self.adjoints.variances() / allowed)[self.question.demanded[: allowed.size]]

    def try_adjoint(self, level: CandidateLevel | None) -> None:
        """Set `adjoint_controls`, with a pilot of that leap or else of exact paths."""
        assert self.adjoints
        budget, needed = self.budget, float(np.max(self.predicted_paths(), initial=1.0))
        knots = self.adjoints.knots_to_leave(max(8 / needed, 1e-6))
        if level:
            recipe = AdjointWeights(level.method, self.pilot_size(self.leaping(level)), knots=knots)
        else:
            recipe = AdjointWeights(Direct(), self._in_time(self.first_exact_paths), knots=knots)
        work = self.controlled_pilot(level)(recipe.checks)
        (self.reserve.before if level else self.reserve.before_exact)(work)
        budget.spent += work
        with budget.runner.timing(work):
            self.adjoint_controls = attempt(
                budget.runner, work, calibrate, self.question, recipe, budget.seed, self.adjoints
            )

    def _learn(self, method: Method, samples: Samples) -> None:
        """From a first sample: the variance that the answer has and may have, and what that sample may have missed."""
        self.method, self.sample, budget = method, samples, self.budget
        if method.exact:
            self.events = samples.steps
            vars(self).pop("families", None)
        plain = Moments.of(self.question.reported(samples.plain))
        self.variance = self.forecast(BlockCost(1.0), samples.plain, samples.plain).variance
        allowed = self.accuracy.allowed_variance(np.abs(plain.mean) + np.sqrt(self.variance / samples.paths))
        if self.accuracy.paths:
            allowed = self.variance / self.accuracy.paths[0]
        self.allowed = np.where(self.question.demanded, np.maximum(allowed, 1e-300), np.inf)
        if samples.paths >= FEWEST and not self.accuracy.paths:
            # The driver goes no further than this for the sake of hazards.
            at_stake = max(plan_costs.PATIENCE / 3, plan_costs.MOST_FOR_RISKS * self.plain_cost)
            budget.most_at_stake = min(budget.most_at_stake, at_stake)
            self.known_risks = self.assess(samples)

    def forecast(self, cost: BlockCost, values: Floats, plain: Floats) -> LevelForecast:
        return LevelForecast.of(
            cost, self.question.reported(values), self.question.reported(plain), self.units
        )

    def total_cost(self, *levels: LevelForecast, controlled: bool = False) -> float:
        risks = self.risks if controlled else self.risks.without_strays()
        # The driver will only warn of a hazard that no plan could count in.
        hopeless = risks.squared_error(np.full(1, _MOST_PATHS), self.variance, RiskShare()) > self.allowed
        risks = Risks.none(self.units.size) if hopeless.any() else risks
        return total_cost(levels, self.allowed, risks, self.variance)

    @property
    def plain_cost(self) -> float:
        """Of meeting the accuracy with plain exact paths, beyond those that there are."""
        if self.sample is None:
            return np.inf
        level = self.forecast(self.exact, self.sample.plain, self.sample.plain)
        return self.total_cost(replace(level, has=self.sample.paths * self.method.exact))

    @property
    def rough_cost(self) -> float:
        """The same, from the linear noise approximation if there is no sample to speak of."""
        if self.accuracy.paths:
            return self.exact(self.accuracy.paths[-1])
        if self.sample and self.sample.paths >= FEWEST:
            return self.plain_cost
        return self.exact(float(np.max(self._linear_paths(), initial=PILOT)))

    @property
    def is_easy(self) -> bool:
        return self.plain_cost < plan_costs.EASY
