"""Streamed moments that stay accurate when the mean dwarfs the spread."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from vecssa.kernels.arrays import Floats


@dataclass(frozen=True)
class Moments:
    """The count, mean, sums of 2nd to 4th powers about the mean, and extremes, of several outputs."""

    count: int
    mean: Floats
    second: Floats
    third: Floats
    fourth: Floats
    least: Floats
    most: Floats

    @classmethod
    def empty(cls, outputs: int) -> Moments:
        zeros = np.zeros(outputs)
        return cls(0, zeros, zeros, zeros, zeros, zeros + np.inf, zeros - np.inf)

    @classmethod
    def of(cls, values: Floats) -> Moments:
        """From `values` (output, sample)."""
        least, most = values.min(axis=1), values.max(axis=1)
        mean = np.clip(values.mean(axis=1), least, most)  # so that a constant has no variance at all
        deviation = values - mean[:, None]
        square = deviation * deviation
        third, fourth = (np.einsum("os,os->o", square, power) for power in (deviation, square))
        return cls(values.shape[1], mean, square.sum(axis=1), third, fourth, least, most)

    def __add__(self, other: Moments) -> Moments:
        """The moments of both samples together (Pébay, 2008)."""
        if not self.count or not other.count:
            return self if self.count else other
        count = self.count + other.count
        p, q = self.count / count, other.count / count
        shift = other.mean - self.mean
        between = count * p * q * shift**2
        return Moments(
            count,
            self.mean + q * shift,
            self.second + other.second + between,
            self.third + other.third + shift * (between * (p - q) + 3 * (p * other.second - q * self.second)),
            self.fourth
            + other.fourth
            + shift**2
            * (between * (p * p - p * q + q * q) + 6 * (p * p * other.second + q * q * self.second))
            + 4 * shift * (p * other.third - q * self.third),
            np.minimum(self.least, other.least),
            np.maximum(self.most, other.most),
        )

    @property
    def variance(self) -> Floats:
        return self.second / (self.count - 1) if self.count > 1 else np.full(self.mean.shape, np.nan)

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
