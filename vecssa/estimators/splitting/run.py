"""Running splitting through the driver."""

from __future__ import annotations

import numpy as np

from vecssa.errors import ModelError
from vecssa.estimators.accuracy import Accuracy
from vecssa.estimators.driver import Driver
from vecssa.estimators.ladder import LadderRun
from vecssa.estimators.levels import FEWEST
from vecssa.estimators.multilevel import Multilevel
from vecssa.estimators.question import Question
from vecssa.estimators.samplers import Term
from vecssa.estimators.splitting.sampler import SplittingSampler, targets_of, why_not_split
from vecssa.estimators.splitting.scheme import Scheme, Schemes, Unreached
from vecssa.estimators.splitting.search import find_scheme
from vecssa.execution.runner import Runner, Task
from vecssa.execution.seeds import Purpose, stream
from vecssa.kernels import plan_costs
from vecssa.kernels.arrays import Floats
from vecssa.methods.splitting import Splitting

_SEEN = 5  # firings of a rare reaction, from which the samples show what it does
_DOMINANT = 0.25  # one sample's share of their sum, from which the interval is in doubt


def is_splitting(ladder: Multilevel | None) -> bool:
    return ladder is not None and isinstance(ladder.levels[0], Splitting)


def check_splitting(
    question: Question, ladder: Multilevel | None, control_variates: bool | None, is_combined: bool = False
) -> None:
    """Raise `ModelError` if the ladder asks for splitting where it cannot serve, as for means that are combined."""
    for method in (each for each in (ladder.levels if ladder else ()) if isinstance(each, Splitting)):
        assert ladder
        if len(ladder.levels) > 1:
            method.refuse("as one level of several", "Give it alone.")
        if control_variates or (ladder.control_variates and control_variates is None):
            method.refuse("with control variates", "Leave control_variates out.")
        if is_combined:
            method.refuse("with given=, or for a statistic of several means")
        if why := why_not_split(question):
            method.refuse(why)


def find_schemes(question: Question, seed: int, runner: Runner) -> Schemes:
    """There are fewer than outputs if the call is stopped."""
    tasks = [
        Task(find_scheme, (target, stream(seed, Purpose.SPLITTING, place)), plan_costs.SECOND)
        for place, target in enumerate(targets_of(question))
    ]
    return list(runner.map(tasks))


class _BoundingDriver(Driver):
    """`floor` is the least variance of each output, which makes the interval of an unreached one its upper bound."""

    floor: Floats | float = 0.0

    def guarded_variance(self, with_risks: bool = True) -> Floats:
        return np.maximum(super().guarded_variance(with_risks), self.floor)


class SplittingRun(LadderRun):
    """A ladder of the one level `Splitting`. It runs the pilots, unless the planner has."""

    def __init__(self, question: Question, ladder: Multilevel, like: Driver, schemes: Schemes | None) -> None:
        method, runner = ladder.levels[0], like.runner
        assert isinstance(method, Splitting)
        schemes = find_schemes(question, like.seed, runner) if schemes is None else schemes
        if method.particles:
            schemes = [each.sized(method.particles) if isinstance(each, Scheme) else each for each in schemes]
        self.question, self.ladder, self._controls, self._schemes = question, ladder, None, schemes
        units = like.units.copy()
        units[: len(schemes)] *= [each.chance if isinstance(each, Scheme) else 0.0 for each in schemes]
        self.driver = self._bounding = _BoundingDriver(
            units, like.seed, runner, like.keep, demanded=like.demanded
        )
        self._sampler = SplittingSampler([Term(question, method)], schemes=schemes)
        self.driver.add(self._sampler).first_paths = FEWEST

    def reach(self, accuracy: Accuracy) -> bool:
        driver, level = self.driver, self.driver.levels[0]
        self._check_resumed()
        if driver.runner.seconds_allowed < np.inf:
            time = driver.runner.seconds_allowed * plan_costs.SECOND / plan_costs.SLOW_MACHINE
            level.most_at_first = max(2, int(time / 8 / (self._sampler.work + 1)))
        if accuracy.paths is None and not level.paths:
            level.first_paths = self._first_paths(accuracy)
        try:
            met = driver.reach(accuracy)
        finally:
            bounds = self._tell_bounds(accuracy)
        if level.paths >= FEWEST // 2 and (level.moments.most > _DOMINANT * level.paths * driver.mean).any():
            driver._doubt(
                "One system of particles makes up much of the estimate, so the interval may be too narrow. Ask for "
                "more paths, or give Splitting() more particles."
            )
        for scheme in self._schemes:
            name, firings = getattr(scheme, "unhurried", None) or ("", np.inf)
            if (
                isinstance(scheme, Scheme)
                and level.paths
                and firings * scheme.particles * level.paths < _SEEN
            ):
                driver._doubt(
                    f"Reaction {name!r} fires too seldom to be seen, and cannot be hurried in this kind of model. "
                    "If it can lead to the event, the probability may be above the interval."
                )
        return met and (
            accuracy.paths is not None or bool((bounds <= accuracy.allowed_variance(0 * bounds)).all())
        )

    def _first_paths(self, accuracy: Accuracy) -> int:
        """Most of what the pilots call for, within a block: each round pays the overhead of every stage again."""
        needed = [
            each.variance * each.chance**2 / float(accuracy.allowed_variance(np.array([each.chance]))[0])
            for each in self._schemes
            if isinstance(each, Scheme)
        ]
        return int(max(FEWEST, min(1.3 * max(needed, default=0.0), self._sampler.width)))

    def _check_resumed(self) -> None:
        """Zeros that stand for a bound are no samples, so they must not be mixed with any."""
        level = self.driver.levels[0]
        for scheme, most in zip(self._schemes, level.moments.most, strict=False):
            if level.paths >= FEWEST and isinstance(scheme, Unreached) != (most == 0):
                raise ModelError(
                    "resume cannot go on with this seed, as its pilot and the earlier one disagree on whether the "
                    "event is reached. Leave seed out, or leave resume out."
                )

    def _tell_bounds(self, accuracy: Accuracy) -> Floats:
        """Widen the intervals of outputs that were not reached, and say so. Gives their variances."""
        floor, texts = np.zeros(self.driver.units.size), list[str]()
        unreached = {
            place: each.bound for place, each in enumerate(self._schemes) if isinstance(each, Unreached)
        }
        floor[list(unreached)] = (np.array(list(unreached.values())) / accuracy.score) ** 2
        self._bounding.floor = floor
        impossible, bounded = (
            [p for p in unreached if not unreached[p]],
            [p for p in unreached if unreached[p]],
        )
        if impossible:
            texts.append(
                f"{self._named(impossible)} cannot happen: no reactions lead from the start to a state in which it "
                "holds. Its probability is 0."
            )
        if bounded:
            texts.append(
                f"{self._named(bounded)} was not reached. The estimate is 0, and half_width is an upper bound on the "
                f"probability{f', {unreached[bounded[0]]:.2g}' * (len(bounded) == 1)}. It may be impossible, or need "
                "one very rare firing, which splitting cannot hurry."
            )
        for text in texts:
            self.driver._doubt(text)
        return floor

    def _named(self, places: list[int]) -> str:
        question = self.question
        texts = dict.fromkeys(question.probes[place // question.cells].text for place in places)
        some = f", in {len(places)} of the answers," * (len(self._schemes) > 1)
        return f"The event {' or '.join(map(repr, list(texts)[:3]))}{some}"
