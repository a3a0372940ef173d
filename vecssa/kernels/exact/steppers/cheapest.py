"""The direct method by whichever stepper is cheapest for the network and for the lanes still running."""

from __future__ import annotations

import numpy as np

from vecssa.kernels import costs
from vecssa.kernels.arrays import Floats
from vecssa.kernels.exact.stepper import Block, Stepper
from vecssa.kernels.exact.steppers.delayed import DelayStepper
from vecssa.kernels.exact.steppers.dense import DenseStepper
from vecssa.kernels.exact.steppers.next_reaction import Gaps, NextReactionStepper
from vecssa.kernels.exact.steppers.sparse import SparseStepper
from vecssa.kernels.exact.steppers.speculative import SpeculativeStepper
from vecssa.kernels.exact.steppers.uniformised import UniformisedStepper
from vecssa.kernels.exact.steppers.voxels import VoxelGapStepper, VoxelStepper
from vecssa.kernels.exact.stretch import Stretch
from vecssa.kernels.network.network import Network

_HOPED_EFFICIENCY = 0.9
_FEWEST_UNIFORMISED = 24  # ticks, below which a stretch does not repay its gamma draw
_SHORT_RUN = 200  # ticks, within which uniformisation does not repay finding its margin
_LARGE = 32  # channels, below which every propensity is cheap to work out at every tick


def direct_stepper(network: Network, rng: np.random.Generator, width: int) -> Stepper:
    if network.spatial and network.size:
        return VoxelStepper(network, rng)
    if network.kinetics.delayed:
        return DelayStepper(network, rng)
    may_speculate = width < 256 and SpeculativeStepper.suits(network)
    if network.size >= _LARGE and not may_speculate and _sparse_is_cheaper(network, width):
        return SparseStepper(network, rng)
    if SpeculativeStepper.suits(network):
        return Cheapest(network, rng)
    return DenseStepper(network, rng)


def _sparse_is_cheaper(network: Network, width: int) -> bool:
    cost = SparseStepper.cost(network, width)
    return cost < 0.4 * network.size or cost < costs.dense_tick(network.candidates, width)


def next_reaction_stepper(
    network: Network, rng: np.random.Generator, gaps: Gaps | None = None, mesh: Floats | None = None
) -> Stepper:
    if network.spatial and network.size:
        return VoxelGapStepper(network, rng, gaps, mesh)
    if NextReactionStepper.suits(network):
        return NextReactionStepper(network, rng, gaps, mesh)
    return direct_stepper(network, rng, network.block_width)


class Cheapest(Stepper):
    """Takes each stretch by the stepper that should cost least, by counted work.

    What speculation and uniformisation cost depends on the path. It is remembered from their last use, and
    slowly forgotten, so that they are tried again now and then.
    """

    def __init__(self, network: Network, rng: np.random.Generator) -> None:
        super().__init__(network, rng)
        self._dense, self._speculative = DenseStepper(network, rng), SpeculativeStepper(network, rng)
        self._uniformised = UniformisedStepper(network, rng) if UniformisedStepper.suits(network) else None
        self.tick_cost = self._dense.tick_cost
        self._speculation_cost = 3.5 * self.tick_cost
        self._efficiency, self._ticks_taken = _HOPED_EFFICIENCY, 0
        self._tick_costs: dict[int, tuple[float, float]] = {}

    def _choice(self, width: int, ticks: float = np.inf) -> Stepper:
        if width not in self._tick_costs:
            self._tick_costs = {
                width: (costs.dense_tick(self.network, width), costs.uniformised_tick(self.network, width))
            }
        dense, uniformised = self._tick_costs[width]
        bids: dict[Stepper, float] = {self._dense: dense, self._speculative: self._speculation_cost}
        if self._uniformised and ticks >= _FEWEST_UNIFORMISED and self._ticks_taken >= _SHORT_RUN:
            bids[self._uniformised] = uniformised / self._efficiency
        return min(bids, key=bids.__getitem__)

    def longest(self, width: int) -> int:
        return self._choice(width).longest(width)

    def advance(self, block: Block, ticks: int) -> Stretch:
        if block.needs.times:  # making them up afterwards costs more than uniformisation saves
            self._uniformised = None
        stepper = self._choice(block.width, ticks)
        stretch = stepper.advance(block, ticks)
        self._ticks_taken += ticks
        if stepper is not self._speculative:
            self._speculation_cost = max(0.98 * self._speculation_cost, 3.5 * self.tick_cost)
        elif ticks >= 16:  # the first short stretches say little
            self._speculation_cost += 0.25 * (self._speculative.spent - self._speculation_cost)
        if isinstance(stepper, UniformisedStepper):
            self._efficiency += 0.5 * (stepper.efficiency - self._efficiency)
        else:
            self._efficiency += 0.03 * max(_HOPED_EFFICIENCY - self._efficiency, 0.0)
        return stretch
