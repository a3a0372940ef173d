"""Running a ladder through the driver."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from vecssa.errors import warn
from vecssa.estimators.accuracy import Accuracy
from vecssa.estimators.driver import Driver
from vecssa.estimators.levels import FEWEST
from vecssa.estimators.multilevel import MOST_LEVELS, Multilevel, refinement
from vecssa.estimators.question import Question
from vecssa.estimators.rare.risks import RiskShare
from vecssa.estimators.samplers import Control, Sampler, Term
from vecssa.kernels.arrays import Floats
from vecssa.methods.adaptive_tau_leap import AdaptiveTauLeap
from vecssa.methods.base import Method, PoissonLeap
from vecssa.methods.direct import Direct
from vecssa.methods.tau_leap import TauLeap

Controls = Callable[[Sequence[Method]], Sequence[Control | None]]  # for each side of a level

BIAS_SHARE = 0.5  # of the mean square error: the thesis's lambda
_REFINEMENT = 3.0  # where the ladder does not show one


def level_sampler(question: Question, ladder: Multilevel, level: int, controls: Controls | None) -> Sampler:
    """The base level's paths, or a correction's pairs."""
    methods = ladder.levels[max(0, level - 1) : level + 1]
    sides = zip(
        methods,
        (-1.0, 1.0)[-len(methods) :],
        controls(methods) if controls else [None] * len(methods),
        strict=True,
    )
    terms = [Term(question, *side) for side in sides]
    return Sampler(terms, ladder.coupling if level else None, takes_snapshots=not level)


def share_of_last(methods: Sequence[Method], level: int) -> float:
    """The most that an exact level's variance can be, as a share of that of the two leaps before, or else 0.

    A pair's variance falls at least as the difference of its steps does. An adaptive step stops falling at one
    molecule, so its pairs say nothing of exact paths.
    """
    if level < 2 or not methods[level].exact or type(methods[level - 1]) is AdaptiveTauLeap:
        return 0.0
    ratio = refinement(methods[level - 2], methods[level - 1]) or 0.0
    return 1.5 / (ratio - 1) if ratio >= 2 else 0.0


def fewest_pairs(methods: Sequence[Method], level: int) -> int | None:
    """How many pairs an exact level needs to check that bound, or None if it has no bound.

    A partitioned leap fires whatever is scarce exactly, so that its pairs come apart no other way than they did.
    """
    return (
        None
        if not share_of_last(methods, level)
        else 6
        if methods[level - 1].kind == "partitioned"
        else FEWEST
    )


def risk_share(methods: Sequence[Method], level: int) -> RiskShare:
    """A correction's sides both meet a rare event, but a leap may misjudge it, unless it fires the scarce exactly."""
    if not level:
        return RiskShare()
    return RiskShare(0.0 if methods[level - 1].kind == "partitioned" else 0.5, 0.5)


class LadderRun:
    """A ladder in progress. With `rmse`, an approximate ladder gains levels until its bias is small enough.

    Its last level begins with at most `in_time` paths, and is left out if that is 0.
    """

    def __init__(
        self,
        question: Question,
        ladder: Multilevel,
        driver: Driver,
        controls: Controls | None,
        in_time: int | None = None,
    ) -> None:
        self.question, self.ladder, self.driver, self._controls = question, ladder, driver, controls
        for _ in ladder.levels:
            self._add_level()
        driver.levels[-1].most_at_first = in_time

    def _add_level(self) -> None:
        number, methods = len(self.driver.levels), self.ladder.levels
        level = self.driver.add(level_sampler(self.question, self.ladder, number, self._controls))
        level.share_of_last, level.risk_share = share_of_last(methods, number), risk_share(methods, number)
        level.first_paths = fewest_pairs(methods, number) or level.first_paths

    @property
    def last_method(self) -> Method:
        """The one whose mean the estimate has. At a deadline, later levels may have no paths."""
        return self.ladder.levels[len(self.driver.sampled) - 1]

    @property
    def unbiased(self) -> bool:
        return self.last_method.exact

    def reach(self, accuracy: Accuracy) -> bool:
        base, last = self.driver.levels[0], self.driver.levels[-1]
        if accuracy.paths == (self.question.ensemble.own_paths,) and len(self.driver.levels) == 1:
            base.sampler = replace(base.sampler, in_order=True)
        if last.most_at_first == 0:
            return self._reach_without_last(accuracy)
        if accuracy.rmse is None and isinstance(self.ladder.levels[-1], PoissonLeap):
            last.sampler = replace(last.sampler, watches_scarcity=True)
        if accuracy.rmse is None:
            return self.driver.reach(accuracy)
        # Thesis Algorithm 3.4. Levels are added on pilots first, so that allocation sees all of them.
        biased = replace(accuracy, variance_share=1 - BIAS_SHARE)
        allowed_bias = np.sqrt(BIAS_SHARE) * accuracy.rmse
        self.driver.begin()
        while not self.ladder.levels[-1].exact and not self.driver.runner.stopped:
            if (self.bias(doubt=-2.0) <= allowed_bias).all():
                if not self.driver.reach(biased):
                    return False
                if (self.bias() <= allowed_bias).all():
                    return True
            if len(self.ladder.levels) == MOST_LEVELS:
                warn(f"The bias is still too large after {MOST_LEVELS} levels. End the ladder with Direct().")
                return False
            self._extend()
        return self.driver.reach(accuracy)

    def _reach_without_last(self, accuracy: Accuracy) -> bool:
        last = self.driver.levels.pop()
        try:
            if self.ladder.levels[-2].whole_counts:
                self.driver.reach(accuracy)
        finally:
            self.driver.levels.append(last)
        self.driver.runner.stopped = self.driver.runner.stopped or "max_seconds"
        return False

    def _ratio(self) -> float:
        levels = self.ladder.levels[: len(self.driver.sampled)]
        ratio = refinement(*levels[-2:]) if len(levels) > 1 else None
        return ratio if ratio and ratio > 1 else _REFINEMENT

    def bias(self, doubt: float = 0.0) -> Floats:
        """Estimated from the last two corrections (equation 3.27), each moved out by `doubt` standard errors."""
        if self.unbiased:
            return np.zeros(self.driver.units.size)
        corrections = [level.moments for level in self.driver.sampled[1:]][-2:]
        if not isinstance(self.last_method, TauLeap) or len(corrections) < 2:
            return np.full(self.driver.units.size, np.inf)
        previous, last = (np.abs(m.mean) + doubt * np.sqrt(m.variance / m.count) for m in corrections)
        return np.maximum(previous / self._ratio(), last) / (self._ratio() - 1)

    def _extend(self) -> None:
        last = self.ladder.levels[-1]
        # Only a fixed step has a bias that the corrections reveal. An adaptive one stops shrinking at one
        # molecule, where its corrections vanish and its bias does not, so other ladders are closed exactly.
        finer = last.refined(self._ratio()) if isinstance(last, TauLeap) else Direct()
        self.ladder = replace(self.ladder, levels=[*self.ladder.levels, finer]).checked(
            self.question.ensemble.network
        )
        self._add_level()
        self.driver.begin()
