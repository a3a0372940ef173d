"""From a question and an accuracy to a finished run: plan, sample, and fall back if the plan fails."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from vecssa.estimators.accuracy import Accuracy
from vecssa.estimators.driver import Driver
from vecssa.estimators.ladder import LadderRun
from vecssa.estimators.multilevel import Multilevel
from vecssa.estimators.planner import prepare
from vecssa.estimators.question import Question
from vecssa.execution.runner import Runner


@dataclass
class Solution:
    """It is filled in as the work goes on, so that Ctrl-C leaves what is finished."""

    question: Question
    accuracy: Accuracy
    seed: int
    runner: Runner
    keep: int = 0
    reason: str = ""
    converged: bool = False
    _run: LadderRun | None = None

    @property
    def run(self) -> LadderRun:
        if self._run is None:  # Ctrl-C came during planning, so there is nothing to return
            raise KeyboardInterrupt
        return self._run

    def solve(
        self,
        ladder: Multilevel | None,
        control_variates: bool | None,
        restore: Callable[[Driver], None] | None = None,
    ) -> Solution:
        """Call inside the runner's context. `restore` fills the levels from an earlier result."""
        question = self.question
        if ladder is not None and control_variates is not None:
            ladder = replace(ladder, control_variates=control_variates and (ladder.control_variates or True))
        plan = prepare(question, self.accuracy, ladder, control_variates is not False, self.seed, self.runner)
        for attempt in plan.attempts():
            driver = Driver(
                question.reported_units(), self.seed, self.runner, self.keep, report=question.reported
            )
            self._run, self.reason = (
                LadderRun(question, attempt.ladder, driver, attempt.controls),
                attempt.reason,
            )
            if attempt.pilot is not None and driver.units.size == question.outputs:
                driver.levels[0] = replace(
                    attempt.pilot, kept=[np.hstack(attempt.pilot.kept)[:, : self.keep]]
                )
            if restore:
                restore(driver)
            with attempt.falling_back():
                self.converged = self._run.reach(self.accuracy)
                break
        return self
