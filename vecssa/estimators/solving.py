"""From a question and an accuracy to a finished run: plan, sample, and fall back if the plan fails."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace

from vecssa.errors import SimulationError
from vecssa.estimators.accuracy import Accuracy
from vecssa.estimators.driver import Driver
from vecssa.estimators.ladder import LadderRun
from vecssa.estimators.levels import FEWEST
from vecssa.estimators.multilevel import Multilevel
from vecssa.estimators.planner import prepare
from vecssa.estimators.planning.plan import Plan
from vecssa.estimators.planning.strategies.splitting import Rescue
from vecssa.estimators.question import Question
from vecssa.estimators.splitting.run import SplittingRun, check_splitting, is_splitting
from vecssa.estimators.splitting.sampler import why_not_split
from vecssa.execution.runner import Runner


@dataclass
class Solution:
    """It is filled in as the work goes on, so that Ctrl-C leaves what is finished."""

    question: Question
    accuracy: Accuracy
    seed: int
    runner: Runner
    keep: int = 0
    converged: bool = False
    _work: float | None = None  # that the plan forecast
    _runs: list[tuple[LadderRun, str]] = field(default_factory=list)

    @property
    def _best(self) -> tuple[LadderRun, str]:
        """The plan's run, unless time ran out while the pilots' paths were still the better answer."""
        if not self._runs:  # Ctrl-C came during planning, so there is nothing to return
            raise KeyboardInterrupt

        def rank(run: LadderRun) -> tuple[bool, bool, float]:
            driver, has_paths = run.driver, bool(run.driver.sampled)
            is_exact = has_paths and run.unbiased
            return is_exact, has_paths, -driver.guarded_variance()[driver.demanded].sum() if is_exact else 0.0

        finished = self.converged or not self.runner.stopped
        return self._runs[0] if finished else max(self._runs, key=lambda each: rank(each[0]))

    @property
    def run(self) -> LadderRun:
        return self._best[0]

    @property
    def reason(self) -> str:
        return self._best[1]

    @property
    def is_reserve(self) -> bool:
        """Whether the answer is not the plan's own, so that it would be slow to go on with."""
        return self.run is not self._runs[0][0] or self.run.driver.levels[-1].most_at_first == 0

    @property
    def forecast(self) -> float | None:
        """The counted work of the whole plan, if that says more of what is left than the samples do."""
        driver = self.run.driver
        has_few = len(driver.sampled) < len(driver.levels) or driver.paths[0] < FEWEST
        return self._work if self.is_reserve or has_few else None

    def solve(
        self,
        ladder: Multilevel | None,
        control_variates: bool | None,
        restore: Callable[[Driver], None] | None = None,
    ) -> Solution:
        """Call inside the runner's context. `restore` fills the levels from an earlier result."""
        check_splitting(self.question, ladder, control_variates)
        if ladder is not None and control_variates is not None:
            ladder = replace(ladder, control_variates=control_variates and (ladder.control_variates or True))
        plan = prepare(
            self.question, self.accuracy, ladder, control_variates is not False, self.seed, self.runner
        )
        self._work = plan.work
        is_free = ladder is None and not control_variates and not why_not_split(self.question)
        rescue = Rescue(self.question, self.accuracy) if is_free else None
        try:
            self._carry_out(plan, restore, rescue)
        except SimulationError:
            # A leap can reach states that no exact path does. If we chose to leap, that must not fail the call.
            if plan.fallback is None:
                raise
            self._carry_out(plan.fallback, restore, rescue)
        return self

    def _carry_out(self, plan: Plan, restore: Callable[[Driver], None] | None, rescue: Rescue | None) -> None:
        self._runs = [(self._begin(each, restore), each.reason) for each in (plan, plan.reserve) if each]
        run, reason = self._runs[0]
        run.driver.gives_way = rescue
        self.converged = run.reach(self.accuracy)
        if rescue and rescue.plan:
            self._work = rescue.plan.work
            self._runs.insert(0, (self._begin(rescue.plan, None), rescue.verdict))
            self.converged = self._runs[0][0].reach(self.accuracy)
        elif rescue and rescue.verdict:
            self._runs[0] = run, f"{reason} {rescue.verdict}"

    def _begin(self, plan: Plan, restore: Callable[[Driver], None] | None) -> LadderRun:
        question = self.question
        units, demanded = question.reported_units(), question.demanded
        driver = Driver(units, self.seed, self.runner, self.keep, report=question.reported, demanded=demanded)
        run: LadderRun
        if is_splitting(plan.ladder):
            run = SplittingRun(question, plan.ladder, driver, plan.schemes)
        else:
            run = LadderRun(question, plan.ladder, driver, plan.controls, plan.in_time)
        driver = run.driver
        driver.risks = plan.risks if plan.controls or not plan.risks else plan.risks.without_strays()
        if restore:
            restore(driver)
        if plan.first and not driver.levels[0].paths:
            driver.adopt(plan.first)
        elif plan.controls and len(driver.levels) == 1 and not driver.levels[0].paths:
            driver.expect(plan.controls.check)
        return run
