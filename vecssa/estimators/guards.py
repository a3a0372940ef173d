"""The variance that an interval is built from: the samples', and an allowance for what they may have missed."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from vecssa.estimators.levels import PILOT, SampledLevel
from vecssa.estimators.rare.risks import UNSEEN, Risks
from vecssa.kernels.arrays import Floats, Mask

_APART = 20  # a kurtosis from which a correction's outliers are taken for pairs that came apart
NEARLY_LINEAR = 8  # a control that divides the variance by this shows that paths stay close to their mean


def silent(levels: Sequence[SampledLevel], units: Floats) -> Mask:
    """Where (level, output) no sample has differed from another, though one could."""
    return np.array([level.plain.second == 0 for level in levels]) & (units > 0)


def student(paths: Floats | float) -> Floats | float:
    """About the square of Student's t over the normal score, at 95%."""
    return 1 + 2.5 / (paths - 1) + 4 / (paths - 1) ** 2 + 35 / (paths - 1) ** 4


def missed_by_control(firing: Floats, variance: Floats, plain_variance: Floats) -> Floats:
    """How far out a sample with controls may lie, though the first few did not.

    That is six standard deviations, or a control's error in the largest `firing`. It is taken to be twenty times as
    far wrong about that, in proportion, as it has been about whole paths.
    """
    share = np.sqrt(np.fmin(400 * variance / (plain_variance + 1e-300), 1.0))
    return np.maximum(6 * np.sqrt(variance), firing * share)


def inherited_variance(
    variance: Floats, kurtosis: Floats | float, share: float, paths: Floats | float
) -> Floats:
    """A floor on a correction's variance, from that of the correction before, which had many more pairs.

    Pairs come apart as far as they did there, but a `share` as often. While that is too seldom to be seen, it only
    biases the mean by a little. Once it must have been seen, the floor falls away.
    """
    wait = np.nan_to_num(kurtosis, nan=3.0) / share  # pairs for each that comes apart
    return share * variance * paths / (paths + wait / 4) / (1 + (paths / np.maximum(PILOT, 4 * wait)) ** 2)


def _jumps(levels: Sequence[SampledLevel], units: Floats) -> Floats:
    """The size, over (level, output), of the largest deviation that each level is taken to be capable of."""
    jumps = np.array([level.moments.largest_deviation for level in levels])
    seen = levels[0].plain.most - levels[0].plain.least
    fallback = np.where(seen > 0, np.minimum(seen, units), units)
    inherited = np.zeros(units.shape)
    for index, (level, unvaried) in enumerate(zip(levels, silent(levels, units), strict=True)):
        own = np.where(unvaried, np.maximum(fallback, jumps[index]), jumps[index])
        jumps[index] = own if level.share_of_last else np.maximum(own, inherited)
        if index:
            # Pairs that come apart on one level do so on finer ones too, as far but more rarely.
            fallback = own
            inherited = np.maximum(inherited, np.where(level.moments.kurtosis > _APART, 0.7 * own, 0.0))
    return jumps


class Guard:
    """Gives each level's variance, over (level, output), allowing for what that many paths can miss.

    It imagines two more samples as far out as the farthest. For a probability this is close to the Agresti-Coull
    interval. It adds about 1% to the half-width of a thousand normal samples, and much more where a few samples
    make up the variance, or none do. `firing` is the most that one firing moves each output of the first level.
    """

    def __init__(
        self, levels: Sequence[SampledLevel], units: Floats, risks: Risks | None, firing: Floats | None
    ) -> None:
        self._levels, self._risks, self._firing = levels, risks, firing
        self._variances, self._jumps = (
            np.array([level.moments.variance for level in levels]),
            _jumps(levels, units),
        )

    def __call__(self, paths: Floats) -> Floats:
        own = self._variances * student(paths)
        found = own + UNSEEN * self._jumps**2 / paths
        if self._firing is not None:
            missed = missed_by_control(self._firing, self._variances[0], self._levels[0].plain.variance)
            doubt = missed * np.clip(1.5 * (1 - paths[0] / PILOT), 0, 1)
            found[0] = np.maximum(found[0], own[0] + UNSEEN * doubt**2 / paths[0])
        for index, level in enumerate(self._levels):
            if level.share_of_last:
                last = self._levels[index - 1].moments
                floor = inherited_variance(last.variance, last.kurtosis, level.share_of_last, paths[index])
                found[index] = np.maximum(found[index], floor)
            if self._risks and self._risks.causes:
                error = self._risks.squared_error(
                    paths[index], self._levels[0].plain.variance, level.risk_share
                )
                found[index] = np.maximum(found[index], own[index] + paths[index] * error)
        return found
