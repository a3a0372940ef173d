"""Running a ladder through the driver."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from vecssa.errors import warn
from vecssa.estimators.accuracy import Accuracy
from vecssa.estimators.driver import PILOT, Driver
from vecssa.estimators.multilevel import MOST_LEVELS, Multilevel, refinement
from vecssa.estimators.question import Question
from vecssa.estimators.samplers import Control, Sampler, Term
from vecssa.kernels.arrays import Floats
from vecssa.methods.base import Method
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
    return Sampler(terms, ladder.coupling if level else None)


class LadderRun:
    """A ladder in progress. With `rmse`, an approximate ladder gains levels until its bias is small enough."""

    def __init__(
        self, question: Question, ladder: Multilevel, driver: Driver, controls: Controls | None
    ) -> None:
        self.question, self.ladder, self.driver, self._controls = question, ladder, driver, controls
        for level in range(len(ladder.levels)):
            driver.add(level_sampler(question, ladder, level, controls))

    @property
    def unbiased(self) -> bool:
        return self.ladder.levels[-1].exact

    def reach(self, accuracy: Accuracy) -> bool:
        base = self.driver.levels[0]
        if accuracy.paths == (self.question.ensemble.own_paths,) and len(self.driver.levels) == 1:
            base.sampler = replace(base.sampler, in_order=True)
        if accuracy.rmse is None:
            return self.driver.reach(accuracy)
        # Thesis Algorithm 3.4. Levels are added on pilots first, so that allocation sees all of them.
        biased = replace(accuracy, variance_share=1 - BIAS_SHARE)
        allowed_bias = np.sqrt(BIAS_SHARE) * accuracy.rmse
        self.driver.sample([PILOT] * len(self.driver.levels))
        while not self.unbiased and not self.driver.runner.stopped:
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

    def _ratio(self) -> float:
        levels = self.ladder.levels
        ratio = refinement(*levels[-2:]) if len(levels) > 1 else None
        return ratio if ratio and ratio > 1 else _REFINEMENT

    def bias(self, doubt: float = 0.0) -> Floats:
        """Estimated from the last two corrections (equation 3.27), each moved out by `doubt` standard errors."""
        if self.unbiased:
            return np.zeros(self.driver.units.size)
        corrections = [level.moments for level in self.driver.levels[1:]][-2:]
        fixed = isinstance(self.ladder.levels[-1], TauLeap)
        if not fixed or len(corrections) < 2 or min(moments.count for moments in corrections) < 2:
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
        self.driver.add(level_sampler(self.question, self.ladder, len(self.driver.levels), self._controls))
        self.driver.sample([PILOT] * len(self.driver.levels))
