"""What a level, and a whole plan, would cost."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from vecssa.estimators.allocation import allocate_guarded
from vecssa.estimators.guards import inherited_variance
from vecssa.estimators.levels import PILOT
from vecssa.estimators.moments import Moments
from vecssa.estimators.rare.risks import UNSEEN, Risks, RiskShare
from vecssa.kernels import costs, plan_costs
from vecssa.kernels.arrays import Floats
from vecssa.kernels.exact.steppers.voxels import VoxelStepper
from vecssa.kernels.network.network import Network
from vecssa.methods.base import ExactMethod, Method, PoissonLeap
from vecssa.methods.direct import Direct


@dataclass(frozen=True)
class BlockCost:
    """The `work` of a path on a wide block, and the `latency` of a block however narrow.

    `tick_latency` is a further overhead, which narrow blocks escape if guessing ticks ahead costs less: that adds
    `speculation` to each path.
    """

    work: float
    latency: float = 0.0
    tick_latency: float = 0.0
    speculation: float = np.inf

    def __call__(self, paths: float) -> float:
        return paths * self.work + self.latency + min(self.tick_latency, max(paths, 1) * self.speculation)

    def plus(self, work: float, latency: float = 0.0) -> BlockCost:
        return replace(self, work=self.work + work, latency=self.latency + latency)

    def paths_within(self, work: float, most: int = 1 << 20) -> int:
        counts = np.unique(np.geomspace(1, most, 200).round())
        return int(max((count for count in counts if self(count) <= work), default=0))


def exact_cost(network: Network, events: float, points: int, relaxations: float = np.inf) -> BlockCost:
    """For paths of that many events, in which the fastest relaxation time passes that often."""
    method: ExactMethod = Direct()
    stepper, thinning = method.stepper(network, np.random.default_rng(0), PILOT), costs.thinning_tick(network)
    wide = stepper.cost(network.block_width, False) + thinning
    latency = 64 * (stepper.cost(64, False) + thinning - wide) or plan_costs.tick_latency(network)
    speculation = plan_costs.speculated_tick(stepper.tick_cost + thinning, events / max(relaxations, 1.0))
    speculation = np.inf if isinstance(stepper, VoxelStepper) else speculation
    ticks = (events + costs.PATH_START) * points
    return BlockCost(ticks * wide, 0.0, events * latency, ticks * speculation)


def leap_cost(network: Network, method: Method, steps: float, points: int) -> BlockCost:
    if isinstance(method, PoissonLeap):
        step = costs.leap(network) + method.rule_cost(network)
        calls = {"leap": 1.0 + 0.4 * bool(method.rule_cost(network)), "partitioned": 2.4}[method.kind]
    else:
        step, calls = costs.leap(network, draw=costs.MULTINOMIAL_SHARE), 2.0
    calls *= plan_costs.CROSSINGS if network.kinetics.watches_state else 1
    return BlockCost(points * steps * step, calls * steps * plan_costs.leap_latency(network))


@dataclass(frozen=True)
class LevelForecast:
    """A possible level: its cost, and each output's variance, kurtosis and largest deviation.

    It begins with `first_paths`, which cost nothing more if it `has` them. The shares are `SampledLevel`'s.
    """

    cost: BlockCost
    variance: Floats
    kurtosis: Floats | float = 3.0
    jump: Floats | float = 0.0
    first_paths: int = PILOT
    has: int = 0
    share_of_last: float = 0.0
    risk_share: RiskShare = field(default_factory=RiskShare)

    @classmethod
    def of(cls, cost: BlockCost, values: Floats, plain: Floats, units: Floats) -> LevelForecast:
        """From a pilot's samples, as if one more had come out as far as the farthest."""
        moments = Moments.of(values)
        jump = np.where(np.ptp(plain, axis=1) == 0, units, moments.largest_deviation)
        return cls(cost, moments.variance + jump**2 / moments.count, moments.kurtosis, jump)

    def total(self, paths: float) -> float:
        """For its first paths and one further round."""
        rounds = self.first_paths - self.has, paths - max(self.first_paths, self.has)
        return sum(self.cost(count) for count in rounds if count >= 1)


def total_cost(levels: Sequence[LevelForecast], allowed: Floats, risks: Risks, shown: Floats) -> float:
    """Of meeting the accuracy as the driver would. `shown` is each output's variance on plain paths."""

    def variances(paths: Floats) -> Floats:
        found = []
        for level, last, own in zip(levels, [levels[0], *levels], paths, strict=False):
            missed = np.maximum(
                UNSEEN * level.jump**2 / own, own * risks.squared_error(own, shown, level.risk_share)
            )
            found.append(level.variance + missed)
            if level.share_of_last:
                floor = inherited_variance(last.variance, last.kurtosis, level.share_of_last, own)
                found[-1] = np.maximum(found[-1], floor)
        return np.array(found)

    first = np.array([[float(max(level.first_paths, level.has))] for level in levels]) + np.zeros(
        allowed.size
    )
    paths = allocate_guarded(variances, np.array([level.cost.work for level in levels]), first, allowed)
    return sum(level.total(count) for level, count in zip(levels, paths.max(axis=1), strict=True))
