"""A function given by its values at some points, which a formula can apply as it does `exp` or `sin`."""

from __future__ import annotations

import hashlib
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

_MANY = 256  # points or places, from which a search is worth guiding


class Curve(str):
    """Straight lines between the points, or steps at them, and constant beyond the ends.

    As text it is a digest of its numbers, so formulas that apply it compare and hash like any others.
    """

    points: NDArray[np.float64]
    values: NDArray[np.float64]
    steps: bool

    @classmethod
    def through(cls, points: ArrayLike, values: ArrayLike, steps: bool) -> Curve:
        table = np.array([points, values], np.float64) + 0.0
        curve = cls(f"{'steps' if steps else 'lines'}_{hashlib.sha256(table.data).hexdigest()[:16]}")
        curve.points, curve.values, curve.steps = table[0], table[1], steps
        return curve

    def __call__(self, where: Any) -> Any:
        if self.steps:
            return self.values.take(self._passed(where) - 1, mode="clip")
        if self._guide is None or np.size(where) < _MANY:
            return np.interp(where, self.points, self.values)
        where = np.clip(where, self.points[0], self.points[-1])
        row = self._passed(where) - 1
        return self.values.take(row) + (where - self.points.take(row)) * self.slope.values.take(row + 1)

    def _passed(self, where: Any) -> Any:
        """How many points lie at or before each place."""
        if self._guide is None or np.size(where) < _MANY:
            return self.points.searchsorted(where, "right")
        before, most = self._guide
        count = before.take(self._bucket(where))
        for _ in range(most):
            count += (self.points.take(count, mode="clip") <= where) & (count < self.points.size)
        return count

    def _bucket(self, where: Any) -> NDArray[np.intp]:
        first, last, size = self.points[0], self.points[-1], self.points.size
        return np.fmin(np.fmax((where - first) * (size / (last - first)), 0), size).astype(np.intp)

    @cached_property
    def _guide(self) -> tuple[NDArray[np.intp], int] | None:
        """The points before each of as many even buckets, and the most in one. Bisection would miss the cache."""
        if self.points.size < _MANY or not np.isfinite(self.points[[0, -1]]).all():
            return None
        counts = np.bincount(self._bucket(self.points), minlength=self.points.size + 1)
        return (counts.cumsum() - counts, int(counts.max())) if counts.max() <= 8 else None

    @cached_property
    def slope(self) -> Curve:
        """The derivative, taking steps as flat."""
        slopes = np.diff(self.values) / np.diff(self.points) * (not self.steps)
        return Curve.through([-np.inf, *self.points], [0.0, *slopes, 0.0], steps=True)

    @cached_property
    def _extremes(self) -> tuple[NDArray[np.float64], NDArray[np.intp]]:
        """The least value and the negated greatest in blocks of 1, 2, 4, ... points, and where each size starts."""
        levels = [np.array([self.values, -self.values])]
        while (last := levels[-1]).shape[1] > 1:
            levels.append(np.minimum.reduceat(last, np.arange(0, last.shape[1], 2), axis=1))
        return np.hstack(levels), np.cumsum([0, *(level.shape[1] for level in levels)])

    def bounds(self, low: Any, high: Any) -> tuple[Any, Any]:
        """Bounds on the values from `low` to `high`, at a cost that does not grow with the points between."""
        ends = self(low), self(high)
        least, most = np.minimum(*ends), np.maximum(*ends)
        first, after = self._passed(low), self._passed(high)
        inside, last = after > first, np.maximum(after - 1, 0)
        if not inside.any():
            return least, most
        extremes, starts = self._extremes
        level = np.maximum(np.frexp(np.maximum(last - first, 0))[1] - 1, 0)  # three such blocks span them
        blocks = [starts[level] + np.minimum((first >> level) + step, last >> level) for step in range(3)]
        lowest, negated = extremes.take(blocks, axis=1).min(axis=1)
        return np.where(inside, np.minimum(least, lowest), least), np.where(
            inside, np.maximum(most, -negated), most
        )
