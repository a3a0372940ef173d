"""From difference quotients to a derivative: the choice of step, Richardson's rule, and the bias that it leaves."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from vecssa.estimators.accuracy import Accuracy
from vecssa.estimators.levels import PILOT
from vecssa.execution.runner import Runner
from vecssa.kernels.arrays import Floats, Mask

WIDER = 3.0  # each step over the next
_MOST_SHRINKS = 18
_CURVED = (
    0.05  # the share by which two quotients differ, from which their bias is not taken to fall as theory says
)
_BIAS_SHARE = 0.15  # of the half-width that is asked for


class Quotient(NamedTuple):
    """A difference over its step. `spread` is the mean square of a sample, and `cost` the work of one."""

    mean: Floats
    standard_error: Floats
    half_width: Floats
    spread: Floats
    one_sided: Mask
    cost: float
    converged: bool


class Extrapolated(NamedTuple):
    """`bias` bounds what is left of the step's, and `half_width` leaves it out."""

    mean: Floats
    standard_error: Floats
    half_width: Floats
    bias: Floats


def _weight(one_sided: Mask) -> Floats:
    return 1 / (WIDER ** np.where(one_sided, 1, 2) - 1)


def extrapolate(narrow: Quotient, wide: Quotient, is_smooth: bool) -> Extrapolated:
    """Richardson's rule takes out the first term of the bias.

    The next is about the correction times the share by which the two quotients differ. Where the answer may have
    corners, as in the time of an event, the whole correction is counted.
    """
    weight, gap = _weight(narrow.one_sided), narrow.mean - wide.mean
    change = np.maximum(np.abs(gap) - np.hypot(narrow.half_width, wide.half_width), 0.0)
    share = change / np.maximum(np.maximum(np.abs(narrow.mean), np.abs(wide.mean)), 1e-300)
    left = np.clip(share * np.where(narrow.one_sided, 3, 1.5), 0 if is_smooth else 1, None) * weight
    return Extrapolated(
        narrow.mean + weight * gap,
        np.hypot((1 + weight) * narrow.standard_error, weight * wide.standard_error),
        np.hypot((1 + weight) * narrow.half_width, weight * wide.half_width),
        np.nan_to_num(change * np.where(share > _CURVED, np.maximum(left, 1), left)),
    )


def pilot_of(accuracy: Accuracy) -> Accuracy:
    return Accuracy(paths=(min([PILOT, *(accuracy.paths or ())]),), confidence=accuracy.confidence)


def tolerance(accuracy: Accuracy, mean: Floats, half_width: Floats) -> Floats:
    """The half-width that is asked for, or with a number of paths, the one that they give."""
    if accuracy.paths:
        return half_width
    return accuracy.score * np.sqrt(accuracy.allowed_variance(np.nan_to_num(mean)))


@dataclass
class StepSearch:
    """`at` gives the quotient, to an accuracy, with the first step shrunk that many times. -1 is the one above it.

    It is filled in as the work goes on: `found` is the best so far, from the steps `shrinks` and the one above.
    """

    at: Callable[[int, Accuracy], Quotient]
    is_smooth: bool
    runner: Runner
    shrinks: int = 0
    found: Extrapolated | None = None
    converged: bool = False

    def begin(self, accuracy: Accuracy) -> bool:
        """Shrink the step on pilots until the quotient has settled. False if it never does.

        Two long steps can agree by chance, as when each spans a whole cycle. A step is known to be short once the
        sides of its pairs are closer than those of the step before. Failing that, three steps must agree.
        """
        pilot, agreed = pilot_of(accuracy), False
        wide = self.at(-1, pilot)
        for shrinks in range(_MOST_SHRINKS):
            narrow = self.at(shrinks, pilot)
            if self.runner.stopped:
                return False
            if not agreed:
                self.shrinks, self.found = shrinks, extrapolate(narrow, wide, self.is_smooth)
            noise = 1.5 * np.hypot(narrow.half_width, wide.half_width)
            agrees = not (np.abs(narrow.mean - wide.mean) > noise + 0.25 * np.abs(narrow.mean)).any()
            ratios = narrow.spread[wide.spread > 0] / wide.spread[wide.spread > 0] / WIDER**2
            if agrees and (agreed or not ratios.size or np.quantile(ratios, 0.75) < 0.6):
                return True
            wide, agreed = narrow, agrees
        return False

    def reach(self, accuracy: Accuracy) -> None:
        """Sample both steps, roughly first, and shrink them while the bias takes too much of the interval."""
        share = 1.0 if accuracy.paths else 9.0
        while self.shrinks < _MOST_SHRINKS:
            narrow, wide = self._sample(accuracy, share * (1 - _BIAS_SHARE) ** 2)
            found = extrapolate(narrow, wide, self.is_smooth)
            if not self.runner.stopped or np.isfinite(found.half_width).all():
                self.found = found
            if self.runner.stopped or not (narrow.converged and wide.converged):
                return
            allowed = tolerance(accuracy, found.mean, found.half_width)
            if (found.bias > allowed * (1 if accuracy.paths else 2 * _BIAS_SHARE)).any():
                self.shrinks += 1
            elif accuracy.paths or not (found.half_width + found.bias > allowed).any():
                if self._is_borne_out(narrow, wide, accuracy):
                    self.converged = not self.runner.stopped
                    return
                self.shrinks += 1
            else:
                share = min(1.0, 0.7 * share)

    def _is_borne_out(self, narrow: Quotient, wide: Quotient, accuracy: Accuracy) -> bool:
        """Whether a still shorter step agrees, roughly. Two on either side of a steep rise can agree by chance."""
        size = np.abs(narrow.mean)
        if not (np.abs(narrow.mean - wide.mean) + wide.half_width > _CURVED * size).any():
            return True
        rough = replace(accuracy, variance_share=4 * accuracy.variance_share)
        third = self.at(
            self.shrinks + 1, rough if accuracy.paths else replace(rough, rtol=max(rough.rtol or 0, _CURVED))
        )
        noise = 1.6 * np.hypot(third.half_width, narrow.half_width)
        return not (np.abs(third.mean - narrow.mean) > noise + 2 * _CURVED * size).any()

    def _sample(self, accuracy: Accuracy, share: float) -> tuple[Quotient, Quotient]:
        """The variance is shared between the two steps so as to cost least."""
        weight = float(_weight(self.at(self.shrinks, pilot_of(accuracy)).one_sided).max())
        share *= accuracy.variance_share / (1 + weight + weight / np.sqrt(WIDER))
        wide = self.at(self.shrinks - 1, replace(accuracy, variance_share=share / weight / np.sqrt(WIDER)))
        narrow = self.at(self.shrinks, replace(accuracy, variance_share=share / (1 + weight)))
        return narrow, wide
