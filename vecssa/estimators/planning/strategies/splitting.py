"""Splitting, as a rescue for a run that finds its event to be rare.

No first pilot can tell one chance in a thousand from one in a billion. So the run goes on until it is about to cost
what the pilots of splitting would, and only then are the two compared.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from vecssa.estimators.accuracy import Accuracy
from vecssa.estimators.driver import Driver
from vecssa.estimators.levels import FEWEST
from vecssa.estimators.multilevel import Multilevel
from vecssa.estimators.planning.forecasts import exact_cost
from vecssa.estimators.planning.plan import Plan
from vecssa.estimators.question import Question
from vecssa.estimators.splitting.run import find_schemes
from vecssa.estimators.splitting.scheme import Scheme, Schemes
from vecssa.kernels import plan_costs
from vecssa.methods.splitting import Splitting

_RARE = 3e-3  # above this, plain paths are as good
_SEEN = 10  # paths that met the event, from which their own forecast is believed


@dataclass
class Rescue:
    """Call it with the work that a driver expects. True means that `plan` is to be run in its place."""

    question: Question
    accuracy: Accuracy
    plan: Plan | None = None
    verdict: str = ""

    def __call__(self, driver: Driver, work: float) -> bool:
        allowed = self.accuracy.allowed_variance(driver.mean)
        shortfall = driver.guarded_variance() / np.maximum(allowed, 1e-300) * driver.demanded
        if self.verdict or not abs(driver.mean[shortfall.argmax()]) < _RARE:
            return False
        path = self._path_cost(driver)
        pilots = int(driver.demanded.sum()) * plan_costs.splitting_pilots(path)
        if (
            work < pilots
            or pilots > driver.runner.seconds_allowed * plan_costs.SECOND / plan_costs.SLOW_MACHINE
        ):
            return False
        schemes = find_schemes(self.question, driver.seed, driver.runner)
        if driver.runner.stopped:
            return False
        own, theirs = self._cost(schemes), max(work, self._unseen_cost(driver, schemes, path))
        if plan_costs.CLEAR_GAIN * own < theirs:
            self.verdict = (
                "Splitting was chosen because the event is too rare for whole paths to meet it often."
            )
            self.plan = Plan(Multilevel([Splitting()]), reason=self.verdict, schemes=schemes, work=own)
        else:
            self.verdict = "Splitting was tried, and its pilots showed no gain."
        return self.plan is not None

    def _path_cost(self, driver: Driver) -> float:
        level, ensemble = driver.sampled[-1], self.question.ensemble
        return exact_cost(ensemble.network, level.steps / level.paths, 1).work

    def _cost(self, schemes: Schemes) -> float:
        """Of splitting. An upper bound is worth having only if plain paths could not soon give one as good."""
        found = [each for each in schemes if isinstance(each, Scheme)]
        chances = np.array([each.chance for each in found])
        needed = np.array([each.variance for each in found]) * chances**2 / self._allowed(chances)
        bound = max((each.bound for each in schemes if not isinstance(each, Scheme)), default=0.0)
        if bound > (self.accuracy.atol or self.accuracy.rmse or 1e-7):
            return np.inf
        return float(max(FEWEST, needed.max(initial=0.0)) * sum(each.work for each in found))

    def _unseen_cost(self, driver: Driver, schemes: Schemes, path: float) -> float:
        """Of plain paths, for the events that the run has met too seldom to judge."""
        chances = np.array([each.chance if isinstance(each, Scheme) else 0.0 for each in schemes])
        chances = chances[np.abs(driver.mean[: chances.size]) * driver.paths[0] < _SEEN]
        needed = float((chances / self._allowed(chances)).max(initial=0.0))
        return needed * path * self.question.ensemble.points

    def _allowed(self, chances: np.ndarray) -> np.ndarray:
        return np.maximum(self.accuracy.allowed_variance(chances), 1e-300)
