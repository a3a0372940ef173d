"""The direct method by whichever stepper is cheapest for the network and for the lanes still running."""

from __future__ import annotations

import numpy as np

from vecssa.kernels.arrays import Floats, Integers
from vecssa.kernels.exact.stepper import Block, Stepper
from vecssa.kernels.exact.steppers.by_channel import ChannelStepper
from vecssa.kernels.exact.steppers.by_hub import HubStepper
from vecssa.kernels.exact.steppers.by_matrix import MatrixStepper
from vecssa.kernels.exact.steppers.delayed import DelayStepper
from vecssa.kernels.exact.steppers.dense import DenseStepper
from vecssa.kernels.exact.steppers.next_reaction import Gaps, NextReactionStepper
from vecssa.kernels.exact.steppers.small_space import SmallSpaceStepper
from vecssa.kernels.exact.steppers.sparse import SparseStepper
from vecssa.kernels.exact.steppers.speculative import SpeculativeStepper
from vecssa.kernels.exact.steppers.uniformised import UniformisedStepper
from vecssa.kernels.exact.steppers.voxels import VoxelGapStepper, VoxelStepper
from vecssa.kernels.exact.stretch import Stretch
from vecssa.kernels.network.network import Network
from vecssa.kernels.observe.span import Needs

_HOPED_EFFICIENCY = 0.9
_FEWEST_UNIFORMISED = 24  # ticks, below which a stretch does not repay its gamma draw
_SHORT_RUN = 200  # ticks, within which uniformisation does not repay finding its margin
_LARGE = 32  # channels, below which every propensity is cheap to work out at every tick
_NARROW = 2048  # lanes, from which speculation never pays
_SETTLED = 16  # ticks, before which stretches are too short to say what speculation costs
_FOR_TRIALS = 1 / 30  # of the other steppers' work, which speculation may waste
_HUGE = 1000  # channels, from which it is not worth compiling them all to find out


def direct_stepper(network: Network, rng: np.random.Generator, width: int) -> Stepper:
    if network.spatial and network.size:
        is_small = SmallSpaceStepper.suits(network)
        return SmallSpaceStepper(network, rng, Cheapest) if is_small else VoxelStepper(network, rng)
    return DelayStepper(network, rng) if network.kinetics.delayed else Cheapest(network, rng)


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
    slowly forgotten, so that they are tried again now and then: speculation only once other stretches have paid
    for what it wasted.
    """

    def __init__(self, network: Network, rng: np.random.Generator) -> None:
        super().__init__(network, rng)
        kinds: list[type[Stepper]] = [HubStepper, SparseStepper] if network.size >= _LARGE else []
        self._steppers = [kind(network, rng) for kind in kinds if kind.suits(network)]
        if network.size < _HUGE or not self._steppers:
            kinds = [DenseStepper, ChannelStepper, MatrixStepper, SpeculativeStepper]
            self._steppers += [kind(network, rng) for kind in kinds if kind.suits(network)]
            if UniformisedStepper.suits_when_quiet(network):
                self._steppers.append(UniformisedStepper(network, rng))
        self._quiet = network.alarm is None
        steady = [
            each for each in self._steppers if not isinstance(each, SpeculativeStepper | UniformisedStepper)
        ]
        self.tick_cost = min(each.cost(1 << 30, False) for each in steady)
        self._least_speculation = self._speculation_cost = 3.5 * self.tick_cost
        self._efficiency, self._ticks_taken, self._wasted = _HOPED_EFFICIENCY, 0, 0.0
        self._needs, self._last = Needs(), self._steppers[0]
        self._bids: tuple[tuple[int, bool], dict[Stepper, float]] = (0, False), {}

    def cost(self, width: int, exposure: bool) -> float:
        """That of the best stepper whose cost does not depend on the path."""
        return min(
            bid
            for each, bid in self._bids_for(width, exposure).items()
            if not isinstance(each, SpeculativeStepper)
            and (self._quiet or not isinstance(each, UniformisedStepper))
        )

    def _bids_for(self, width: int, exposure: bool) -> dict[Stepper, float]:
        if self._bids[0] != (width, exposure):
            self._bids = (width, exposure), {each: each.cost(width, exposure) for each in self._steppers}
        return self._bids[1]

    def _choice(self, width: int, ticks: float = np.inf) -> Stepper:
        bids = dict(self._bids_for(width, self._needs.exposure))
        # Making the times up afterwards costs more than uniformisation saves.
        uniformises = ticks >= _FEWEST_UNIFORMISED and self._ticks_taken >= _SHORT_RUN
        uniformises &= self._quiet and not self._needs.times
        for stepper in bids:
            if isinstance(stepper, SpeculativeStepper):
                bids[stepper] = self._speculation_cost if width < _NARROW else np.inf
            elif isinstance(stepper, UniformisedStepper):
                bids[stepper] /= self._efficiency if uniformises else 1e-300
        return min(bids, key=bids.__getitem__)

    def longest(self, width: int) -> int:
        return self._choice(width).longest(width)

    def restart(self, block: Block, lanes: Integers) -> None:
        self._last.restart(block, lanes)

    def keep(self, lanes: Integers) -> None:
        self._last.keep(lanes)

    def advance(self, block: Block, ticks: int) -> Stretch:
        self._needs, self._quiet = block.needs, block.quiet
        stepper = self._choice(block.width, ticks)
        if stepper is not self._last:  # it drops what it has cached
            self._last.keep(np.arange(block.width))
            self._last = stepper
        stretch = stepper.advance(block, min(ticks, stepper.longest(block.width)))
        self._ticks_taken += ticks
        self._judge_speculation(stepper, stretch)
        if isinstance(stepper, UniformisedStepper):
            self._efficiency += 0.5 * (stepper.efficiency - self._efficiency)
        else:
            self._efficiency += 0.03 * max(_HOPED_EFFICIENCY - self._efficiency, 0.0)
        return stretch

    def _judge_speculation(self, stepper: Stepper, stretch: Stretch) -> None:
        ticks, width = stretch.channels.shape
        usual = self.cost(width, self._needs.exposure)
        if not isinstance(stepper, SpeculativeStepper):
            self._wasted = max(self._wasted - _FOR_TRIALS * usual * ticks * width, 0.0)
            if not self._wasted:
                self._speculation_cost = max(0.9 * self._speculation_cost, self._least_speculation)
        elif self._ticks_taken >= _SETTLED:
            self._wasted = max(self._wasted + (stepper.spent - usual) * stepper.stood, 0.0)
            self._speculation_cost += 0.25 * (stepper.spent - self._speculation_cost)
