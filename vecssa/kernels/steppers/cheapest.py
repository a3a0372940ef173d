"""The direct method by whichever stepper is cheapest for the network and for the lanes still running."""

from __future__ import annotations

import numpy as np

from vecssa.kernels.arrays import Floats
from vecssa.kernels.exact import Stepper
from vecssa.kernels.network import Network
from vecssa.kernels.spatial_network import SpatialNetwork
from vecssa.kernels.steppers.dense import DenseStepper
from vecssa.kernels.steppers.next_reaction import Gaps, NextReactionStepper
from vecssa.kernels.steppers.sparse import SparseStepper
from vecssa.kernels.steppers.speculative import SpeculativeStepper
from vecssa.kernels.steppers.thinning import ThinningStepper
from vecssa.kernels.steppers.voxels import VoxelGapStepper, VoxelStepper
from vecssa.kernels.stretch import Block, Stretch

_LARGE = 32  # channels, below which every propensity is cheap to work out at every tick


def direct_stepper(network: Network, rng: np.random.Generator, width: int) -> Stepper:
    if isinstance(network, SpatialNetwork) and network.size:
        return VoxelStepper(network, rng)
    if network.time_dependent or network.delayed:
        return ThinningStepper(network, rng)
    may_speculate = width < 256 and SpeculativeStepper.suits(network)
    if network.size >= _LARGE and not may_speculate and _sparse_is_cheaper(network, width):
        return SparseStepper(network, rng)
    if SpeculativeStepper.suits(network):
        return DenseOrSpeculative(network, rng)
    return DenseStepper(network, rng)


def _sparse_is_cheaper(network: Network, width: int) -> bool:
    cost = SparseStepper.cost(network, width)
    return cost < 0.4 * network.size or cost < DenseStepper.cost(network, width)


def next_reaction_stepper(
    network: Network, rng: np.random.Generator, gaps: Gaps | None = None, mesh: Floats | None = None
) -> Stepper:
    if isinstance(network, SpatialNetwork) and network.size:
        return VoxelGapStepper(network, rng, gaps, mesh)
    if NextReactionStepper.suits(network):
        return NextReactionStepper(network, rng, gaps, mesh)
    return direct_stepper(network, rng, network.block_width)


class DenseOrSpeculative(Stepper):
    """Speculates while that costs less than stepping, by counted work, and tries again now and then."""

    def __init__(self, network: Network, rng: np.random.Generator) -> None:
        super().__init__(network, rng)
        self._dense, self._speculative = DenseStepper(network, rng), SpeculativeStepper(network, rng)
        self.tick_cost = self._dense.tick_cost
        self._speculation_cost = 3.5 * self.tick_cost  # as last seen
        self._stepping_costs: dict[int, float] = {}

    def _choice(self, width: int) -> Stepper:
        if width not in self._stepping_costs:
            self._stepping_costs = {width: DenseStepper.cost(self.network, width)}
        return self._speculative if self._speculation_cost < self._stepping_costs[width] else self._dense

    def longest(self, width: int) -> int:
        return self._choice(width).longest(width)

    def advance(self, block: Block, ticks: int) -> Stretch:
        stepper = self._choice(block.width)
        stretch = stepper.advance(block, ticks)
        if stepper is self._dense:
            self._speculation_cost = max(0.98 * self._speculation_cost, 3.5 * self.tick_cost)
        elif ticks >= 16:  # the first short stretches say little
            self._speculation_cost += 0.25 * (self._speculative.spent - self._speculation_cost)
        return stretch
