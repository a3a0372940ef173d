"""Finite differences in one parameter (thesis chapter 6): their samplers, and the choice of step."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from vecssa.couplings.base import Coupling
from vecssa.estimators.accuracy import Accuracy
from vecssa.estimators.controls.adjoint import Adjoints
from vecssa.estimators.controls.base import Scaled
from vecssa.estimators.driver import PILOT, Driver
from vecssa.estimators.question import Question
from vecssa.estimators.samplers import Sampler, Term
from vecssa.kernels.arrays import Floats, Mask
from vecssa.methods.base import Method

_WIDER = 4.0  # the step that shows another's bias is at least this many times as long
_MOST_SHRINKS = 6
_BIAS_SHARE = 0.25  # of the half-width; so much leaves a 95% interval 92% sure


@dataclass(frozen=True)
class Difference:
    """One question at two values of a parameter. The arrays are over its outputs."""

    low: Question
    high: Question
    step: Floats
    one_sided: Mask
    scale: Floats  # by which the quotient is multiplied

    def units(self) -> Floats:
        return np.maximum(self.low.units(), self.high.units()) * np.abs(self.scale) / self.step

    def controls(self, method: Method) -> list[Scaled]:
        """Each side has its own weights, on common knots. Raises `NoControl`."""
        fits = [Adjoints(side) for side in (self.low, self.high)]
        knots = fits[1].knots([method])[0]
        return [Scaled(fit.control(method, knots), np.ones((1, *self.low.shape))) for fit in fits]

    def sampler(self, method: Method, coupling: Coupling, controls: list[Scaled] | None) -> Sampler:
        weight = self.scale / self.step
        sides = zip((self.low, self.high), (-weight, weight), controls or (None, None), strict=True)
        return Sampler([Term(side, method, signed, control) for side, signed, control in sides], coupling)


@dataclass
class Derivative:
    """The run at the present step, and what runs at longer ones say of its bias.

    `start` gives the difference and a driver for a multiple of the first step.
    """

    difference: Difference
    driver: Driver
    start: Callable[[float], tuple[Difference, Driver]]
    bias: Floats | None = None
    converged: bool = False

    def reach(self, accuracy: Accuracy, may_shrink: bool) -> None:
        """Sample until the accuracy is met, and if allowed shrink the step until its bias is small beside that."""
        if not (may_shrink or accuracy.rmse):
            self.converged = self.driver.reach(accuracy)
            return
        runs = {1.0: (self.difference, self.driver)}
        multiple = 1.0
        for shrinks in range(_MOST_SHRINKS, -1, -1):
            wider = min([m for m in runs if m >= _WIDER * multiple], default=_WIDER * multiple)
            if wider not in runs:
                runs[wider] = self.start(wider)
            if accuracy.paths is None:
                self.driver.sample([PILOT])
            runs[wider][1].reach(_looser(accuracy))
            excess = self._excess(*runs[wider], accuracy)
            if excess <= 1 or not (may_shrink and shrinks):
                self.converged = self.driver.reach(accuracy)
                excess = self._excess(*runs[wider], accuracy)
            if excess <= 1 or not (may_shrink and shrinks) or self.driver.runner.stopped:
                self.converged &= excess <= 1
                return
            order = 1 if self.difference.one_sided.any() else 2
            multiple /= float(np.clip((1.5 * excess) ** (1 / order), 2, 16))
            self.difference, self.driver = runs[multiple] = self.start(multiple)
            self.converged = False

    def _excess(self, wide: Difference, driver: Driver, accuracy: Accuracy) -> float:
        """Set `bias` by Richardson's rule. Gives how many times over its allowance it surely is."""
        narrow = self.difference
        # A centred step whose wider one had to be one-sided has its bias overstated.
        growth = (wide.step / narrow.step) ** np.where(narrow.one_sided, 1, 2) - 1
        self.bias = (driver.mean - self.driver.mean) / growth
        if accuracy.paths is not None or self.driver.runner.stopped:
            return 0.0
        doubt = 2 * np.sqrt(driver.guarded_variance() + self.driver.guarded_variance()) / growth
        size = np.maximum(np.abs(driver.mean), np.abs(self.driver.mean))
        allowed = np.sqrt(accuracy.allowed_variance(size)) * (
            1 if accuracy.rmse else _BIAS_SHARE * accuracy.score
        )
        return float(((np.abs(self.bias) - doubt) / np.maximum(allowed, 1e-300)).max())


def _looser(accuracy: Accuracy) -> Accuracy:
    if accuracy.paths is not None:
        return replace(accuracy, paths=(max(2, accuracy.paths[0] // 4),))
    return replace(accuracy, variance_share=4 * accuracy.variance_share)
