"""What a plan would cost, and the cheapest ladder among those that pilots have measured."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import combinations, pairwise

import numpy as np

from vecssa.estimators.allocation import allocate
from vecssa.estimators.driver import PILOT
from vecssa.estimators.moments import Moments
from vecssa.kernels.arrays import Floats
from vecssa.kernels.network.network import Network

_NARROW = 4.0  # how much more an event costs on a narrow block, at most


@dataclass(frozen=True)
class LevelCost:
    """A possible level: each output's variance, the work of a path, and the work of a block however narrow.

    `exact_latency` is the part of that overhead which very narrow blocks escape, by vectorising over time.
    """

    variance: Floats
    work: float
    latency: float = 0.0
    exact_latency: float = 0.0

    def total(self, paths: float) -> float:
        """For the pilot and one further round."""
        rounds = [count for count in (PILOT, paths - PILOT) if count > 0]
        return sum(self.block(count) for count in rounds)

    def block(self, paths: float) -> float:
        return paths * self.work + self.latency + min(self.exact_latency, (_NARROW - 1) * paths * self.work)

    def varying(self, variance: Floats) -> LevelCost:
        return replace(self, variance=variance)


def leap_latency(network: Network, steps: float, sides: int = 1) -> float:
    """The overhead of NumPy's calls over that many leaps."""
    return steps * sides * (100_000 + 2500 * min(network.size, 100))


def tick_latency(network: Network, events: float) -> float:
    if network.spatial:
        return events * 80_000
    return events * 500 * (15 + 3 * min(network.size, 20))


def cautious_variance(samples: Floats, plain: Floats, units: Floats) -> Floats:
    """A pilot's variance, as if one more sample had come out as far as the farthest."""
    moments = Moments.of(samples)
    jump = np.where(np.ptp(plain, axis=1) == 0, units, moments.largest_deviation)
    return moments.variance + jump**2 / moments.count


def total_cost(levels: Sequence[LevelCost], allowed: Floats) -> float:
    variances, work = (
        np.array([level.variance for level in levels]),
        np.array([level.work for level in levels]),
    )
    paths = allocate(variances, work, np.full(len(levels), float(PILOT)), allowed)
    return sum(level.total(count) for level, count in zip(levels, paths.clip(max=1e30), strict=True))


def cheapest_ladder(
    bases: Sequence[LevelCost], correction: Callable[[int, int], LevelCost], allowed: Floats
) -> tuple[float, tuple[int, ...]]:
    """The cost and rungs of the best way from a base to the exact method, which is rung `len(bases)`.

    This is the shortest-path search of thesis section 4.5. Pilots and overheads make a ladder's cost more than
    a sum over its edges, so the few subsets of the rungs are tried in place of Dijkstra's algorithm.
    """
    exact = len(bases)
    edges = {pair: correction(*pair) for pair in combinations(range(exact + 1), 2)}
    ladders = [rungs for size in range(1, exact + 1) for rungs in combinations(range(exact), size)]
    return min(
        (total_cost([bases[rungs[0]], *(edges[pair] for pair in pairwise((*rungs, exact)))], allowed), rungs)
        for rungs in ladders
    )
