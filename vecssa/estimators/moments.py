"""Streamed moments that stay accurate when the mean dwarfs the spread."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from vecssa.kernels.arrays import Floats, Integers, Mask


@dataclass(frozen=True)
class Moments:
    """For each of several outputs: the count, mean, sums of 2nd to 4th powers about the mean, and extremes.

    `remainder` is what rounding took from the mean, so that it does not build up as samples are added.
    """

    count: Floats
    mean: Floats
    second: Floats
    third: Floats
    fourth: Floats
    least: Floats
    most: Floats
    remainder: Floats | float = 0.0

    @classmethod
    def empty(cls, outputs: int) -> Moments:
        count, mean, second, third, fourth, least, most, remainder = np.zeros((8, outputs))
        return cls(count, mean, second, third, fourth, least + np.inf, most - np.inf, remainder)

    @classmethod
    def of(cls, values: Floats) -> Moments:
        """From `values` (output, sample)."""
        first = values[:, 0]
        deviation = values - first[:, None]  # so that a constant has no variance at all
        offset = deviation.mean(axis=1)
        deviation -= offset[:, None]
        mean, square = first + offset, deviation * deviation
        third, fourth = (np.einsum("os,os->o", square, power) for power in (deviation, square))
        count, extremes = (
            np.full(len(values), float(values.shape[1])),
            (values.min(axis=1), values.max(axis=1)),
        )
        return cls(count, mean, square.sum(axis=1), third, fourth, *extremes, offset - (mean - first))

    def among(self, places: Integers, outputs: int) -> Moments:
        """The same at these places among more outputs, the rest of which have no samples."""
        whole = Moments.empty(outputs)
        for name, values in vars(self).items():
            getattr(whole, name)[places] = values
        return whole

    def where(self, chosen: Mask, other: Moments) -> Moments:
        """These for the `chosen` outputs, and the `other` for the rest."""
        return Moments(*(np.where(chosen, own, getattr(other, name)) for name, own in vars(self).items()))

    def __add__(self, other: Moments) -> Moments:
        """The moments of both samples together (Pébay, 2008)."""
        count = self.count + other.count
        p, q = self.count / np.maximum(count, 1), other.count / np.maximum(count, 1)
        step = q * (other.mean - self.mean)
        rough = self.mean + step
        remainder = p * self.remainder + q * other.remainder + (step - (rough - self.mean))
        mean = rough + remainder
        shift = ((other.mean - self.mean) + (other.remainder - self.remainder)) * (p * q > 0)
        between = count * p * q * shift**2
        return Moments(
            count,
            mean,
            self.second + other.second + between,
            self.third + other.third + shift * (between * (p - q) + 3 * (p * other.second - q * self.second)),
            self.fourth
            + other.fourth
            + shift**2
            * (between * (p * p - p * q + q * q) + 6 * (p * p * other.second + q * q * self.second))
            + 4 * shift * (p * other.third - q * self.third),
            np.minimum(self.least, other.least),
            np.maximum(self.most, other.most),
            remainder - (mean - rough),
        )

    @property
    def variance(self) -> Floats:
        return self.second / np.where(self.count > 1, self.count - 1, np.nan)

    @property
    def skewness(self) -> Floats:
        return self._standardised(self.third, 3)

    @property
    def kurtosis(self) -> Floats:
        """3 for a normal law, and NaN where there is no variance."""
        return self._standardised(self.fourth, 4)

    def _standardised(self, total: Floats, power: int) -> Floats:
        with np.errstate(all="ignore"):
            return total / self.second * (self.count / self.second) ** (power / 2 - 1)

    @property
    def largest_deviation(self) -> Floats:
        return np.maximum(self.most - self.mean, self.mean - self.least)
