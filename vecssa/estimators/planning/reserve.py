"""An answer that is held in reserve, in case the deadline comes before the plan has a better one."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from vecssa.estimators.controls.mean_reading import read_mean_paths
from vecssa.estimators.levels import FEWEST, PILOT
from vecssa.estimators.multilevel import Multilevel
from vecssa.estimators.planning.budget import attempt, sample_sides
from vecssa.estimators.planning.path_costs import PathCosts
from vecssa.estimators.planning.plan import Plan
from vecssa.estimators.rare.risks import Risks
from vecssa.estimators.samplers import Sampler, Samples, Term
from vecssa.execution.seeds import Purpose
from vecssa.methods.base import Method
from vecssa.methods.direct import Direct
from vecssa.methods.hybrid import Deterministic

_MARGIN = 2.5  # on how long any work may take
_FEW = 8  # exact paths, that give an interval
_KEY = Purpose.PLANNING, 0
_FLOWS = Deterministic(1e-3)


class Reserve:
    """It is taken at the last moment that is safe, by the clock.

    No decision reads it, and its paths have streams of their own. So a call that is not cut short has the same
    answer whether or not it was taken.
    """

    def __init__(self, facts: PathCosts) -> None:
        self._facts, self._runner = facts, facts.budget.runner
        self._exact: Samples | None = None
        self._rough: tuple[Method, Samples] | None = None
        self._risks: Risks | None = None
        self._tried_exact = self._tried_rough = False

    def _work_left(self) -> float:
        return self._runner.seconds_left / self._runner.pace.seconds(1.0)

    def before(self, work: float) -> None:
        """Take exact paths now, if there might be no time for them after this much work."""
        if self._is_wanted() and _MARGIN * (work + self._facts.exact(_FEW)) > self._work_left():
            self._take_exact()

    def before_exact(self, work: float) -> None:
        """The same before exact paths, whose block can drop some of them to be in time."""
        if not self._is_wanted():
            return
        if 2 * _MARGIN * self._facts.exact(_FEW) > self._work_left():
            self.take_rough()
        if work > max(1.3 * self._work_left(), 1.5 * self._facts.exact(_FEW)):
            self._take_exact()

    def _is_wanted(self) -> bool:
        has_exact = self._tried_exact or (self._facts.sample and self._facts.method.exact)
        return self._runner.seconds_left < np.inf and not has_exact

    def _take_exact(self) -> None:
        cost = self._facts.exact
        if cost(2) < 1.2 * self._work_left():
            self._tried_exact = True
            if 2 * _MARGIN * cost(_FEW) > self._work_left():
                self.take_rough()
            paths = max(4, cost.paths_within(self._work_left() / _MARGIN, PILOT))
            self._exact = self._sample(Direct(), paths, np.inf, cost(paths))

    @property
    def _can_flow(self) -> bool:
        return not self._facts.network.spatial and "delay" not in self._facts.network.features

    def read_rate_equations(self) -> None:
        """The answer of last resort, which costs next to nothing once they are solved."""
        facts = self._facts
        if (
            self._is_wanted()
            and self._can_flow
            and facts.adjoints
            and not facts.network.kinetics.watches_state
        ):
            self._keep(
                _FLOWS, attempt(self._runner, 0, read_mean_paths, facts.question, facts.adjoints.paths)
            )

    def take_rough(self) -> None:
        """From the finest leap that is quick enough, or else from the rate equations."""
        facts = self._facts
        if self._tried_rough or facts.sample:
            return
        self._tried_rough, spare = True, self._work_left() / (4 * _MARGIN)
        quick = [each for each in facts.leading if facts.leaping(each)(PILOT) < spare]
        for level in quick[-1:] or facts.leading[:1]:
            cost = facts.leaping(level)
            if cost(FEWEST) < self._work_left():
                paths = max(FEWEST, cost.paths_within(max(spare, 1.3 * cost(FEWEST)), 5 * PILOT))
                self._keep(level.method, self._sample(level.method, paths, 8 * level.steps, cost(paths)))
        if not self._rough and self._can_flow:
            self._keep(_FLOWS, self._sample(_FLOWS, 2, 10_000, 0.0))

    def _keep(self, method: Method, samples: Samples | None) -> None:
        self._rough = (method, samples) if samples else self._rough

    def _sample(self, method: Method, paths: int, most_steps: float, work: float) -> Samples | None:
        facts, key = self._facts, (*_KEY, method.exact)
        sampler = Sampler([Term(facts.question, method)], takes_snapshots=method.whole_counts)
        with self._runner.timing(work):
            sides = attempt(
                self._runner, work, sample_sides, sampler, facts.budget.seed, key, paths, most_steps
            )
        if sides and not (self._risks or facts.known_risks):
            self._risks = facts.assess(sides[0])
        return sides[0] if sides else None

    def plan(self, why: str) -> Plan | None:
        """The best answer that there is so far. `why` begins the reason for giving it."""
        facts, risks = self._facts, self._facts.known_risks or self._risks
        if self._exact:
            reason = f"{why}, so this is from a few plain exact paths."
            return Plan(Multilevel([Direct()]), reason=reason, first=self._exact, risks=risks)
        method, samples = self._rough if self._rough and not facts.sample else (facts.method, facts.sample)
        if samples is None or method.exact:
            return None
        source = "approximate paths" if method.whole_counts else "the rate equations, which give no interval"
        return Plan(
            Multilevel([method, Direct()]).checked(facts.network),
            reason=f"{why}, so this is from {source}.",
            first=replace(samples, values=samples.plain),
            risks=risks,
            in_time=0,
        )
