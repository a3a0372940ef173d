"""The law of one or two statistics: from the states of a solved law, or for a passage from how that law drains."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from vecssa.kernels.arrays import Floats
from vecssa.kernels.network.kinetics import FOR_EVER
from vecssa.kernels.network.switches import rounding_of
from vecssa.master.law import Law

_ROUNDING = 1e-13  # of a sum of probabilities


class Margin(NamedTuple):
    """The law of these rows together, on paths where the row `given` is 1."""

    given: int | None
    rows: tuple[int, ...]


@dataclass(frozen=True)
class Marginal:
    """`values` (row, atom) in order, and `masses`, any sum of which is within `lost` plus `relative` times it."""

    values: Floats
    masses: Floats
    lost: float
    relative: float

    @classmethod
    def of(cls, values: Floats, masses: Floats, lost: float, relative: float) -> Marginal:
        """Equal values are merged, and the masses scaled to a sum of 1."""
        values, masses = values[:, masses > 0], masses[masses > 0]
        if not masses.size:
            return cls(np.zeros((len(values), 1)), np.full(1, np.nan), np.inf if lost else 0.0, 0.0)
        order = np.lexsort(values[::-1])
        values, total = values.take(order, axis=1), masses.sum()
        firsts = np.flatnonzero(np.append(True, (values[:, 1:] != values[:, :-1]).any(axis=0)))
        merged = np.add.reduceat(masses.take(order), firsts) / total
        return cls(values.take(firsts, axis=1), merged, float(lost / total), 2 * relative + _ROUNDING)

    def quantile(self, q: float) -> tuple[float, float]:
        """The least value that a share `q` does not exceed, and how far from it the true one may be.

        A CDF that meets `q` but for rounding is taken to meet it.
        """
        if np.isnan(self.masses[0]):
            return np.nan, self.lost
        doubt = self.lost + self.relative * min(q, 1 - q)
        doubt = doubt if doubt > 100 * _ROUNDING * q else 0.0
        reached = q * (1 - _ROUNDING)
        low, place, high = self.masses.cumsum().searchsorted([reached - doubt, reached, reached + doubt])
        values = self.values[0].take([low, place, high], mode="clip")
        if not doubt < min(q, 1 - q):
            return float(values[1]), np.inf
        return float(values[1]), 0.0 if low == high else float(np.diff(values).max())


class PassageLaw:
    """The chance that a passage has been made by any time, which is the probability of the states that are past it.

    `begin` makes a law from (states, probability, time), or the first one from nothing. `past` gives 1 in each
    state that counts. Times count from the start, and a path that has not made the passage by `last` makes it then.
    """

    def __init__(
        self, begin: Callable[..., Law], past: Callable[[Law], Floats], chance: float, last: float
    ) -> None:
        self._begin, self._past, self._chance, self._last = begin, past, chance, last
        self._law, self._inherited = begin(), 0.0
        self._kept = [self._snapshot()]
        self.doubt = 0.0

    def _snapshot(self) -> tuple[Floats, Floats, float, float]:
        law, held = self._law, self._law.probability > 0
        return (
            law.states[:, held],
            law.probability[held],
            law.time,
            self._inherited + law.lost + law.relative_error,
        )

    def cdf(self, time: float) -> float:
        if time < self._law.time:
            *start, self._inherited = next(each for each in reversed(self._kept) if each[2] <= time)
            self._law = self._begin(*start)
        (law := self._law).advance_to(time)
        self.doubt = max(self.doubt, 2 * (self._inherited + law.lost + law.relative_error) / self._chance)
        return float(law.probability @ self._past(law)) / self._chance

    def marginal(self, edges: Floats) -> Marginal:
        """With the mass of each bin at its left edge. The edges are on the model's clock."""
        origin = self._law.chain.network.origin
        edges = edges[(edges > origin) & (edges <= origin + self._last)]
        times = np.minimum(edges - origin, FOR_EVER)
        times = np.where(times < FOR_EVER, times - 3 * rounding_of(times, origin), times).clip(0)
        below = np.maximum.accumulate([0.0, *map(self.cdf, times), 1.0])
        return Marginal.of(np.append(origin, edges)[None], np.diff(below), self.doubt, 0.0)

    def quantile(self, q: float) -> tuple[float, float]:
        """As that of a `Marginal`."""
        origin, middle = self._law.chain.network.origin, self._inverse(q)
        if not (doubt := self.doubt + _ROUNDING) < min(q, 1 - q):
            return origin + middle, np.inf
        low, high = (self._inverse(q + way * doubt) for way in (-1, 1))
        return origin + middle, 0.0 if low == high else max(high - middle, middle - low) + 1e-11 * middle

    def _inverse(self, q: float) -> float:
        from scipy.optimize import brentq

        if self.cdf(0.0) >= q:
            return 0.0
        if self._last == np.inf and self.cdf(FOR_EVER) < q:
            return np.inf

        def excess(time: float) -> float:
            """Later solves begin from the last time that is known to be too early."""
            found = self.cdf(time) - q
            if found < -10 * self.doubt and time > self._kept[-1][2]:
                self._kept[1:] = [self._snapshot()]
            return found

        low = self._kept[-1][2] if excess(self._kept[-1][2]) < 0 else 0.0
        high = min(1.01 * low or self._first_step(), self._last)
        while excess(high) < 0:
            if high == self._last:
                return high
            low, high = high, min(2 * high, self._last)
        if excess(low) >= 0:
            return low
        return float(brentq(excess, low, high, xtol=1e-300, rtol=1e-12, disp=False))

    def _first_step(self) -> float:
        return 1 / (float(self._law.chain.rates(self._kept[0][0]).sum(axis=0).max()) or 1.0)
