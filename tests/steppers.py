"""Every way of taking exact steps, as a method, whichever `Direct()` would have chosen."""

from dataclasses import dataclass

import vecssa as vs
from vecssa.kernels.exact.steppers.by_channel import ChannelStepper
from vecssa.kernels.exact.steppers.by_hub import HubStepper
from vecssa.kernels.exact.steppers.by_matrix import MatrixStepper
from vecssa.kernels.exact.steppers.delayed import DelayStepper
from vecssa.kernels.exact.steppers.dense import DenseStepper
from vecssa.kernels.exact.steppers.small_space import SmallSpaceStepper
from vecssa.kernels.exact.steppers.sparse import SparseStepper
from vecssa.kernels.exact.steppers.speculative import SpeculativeStepper
from vecssa.kernels.exact.steppers.uniformised import UniformisedStepper
from vecssa.kernels.exact.steppers.voxels import VoxelStepper
from vecssa.methods.base import ExactMethod

STEPPERS = {
    "dense": DenseStepper,
    "speculative": SpeculativeStepper,
    "delayed": DelayStepper,
    "uniformised": UniformisedStepper,
    "sparse": SparseStepper,
    "by channel": ChannelStepper,
    "by hub": HubStepper,
    "by matrix": MatrixStepper,
}


@dataclass(frozen=True, repr=False)
class Stepping(ExactMethod):
    """That stepper, or the dense one for a network that it cannot run."""

    name: str

    def stepper(self, network, rng, width):
        kind = DelayStepper if network.kinetics.delayed else STEPPERS[self.name]
        return (kind if kind.suits(network) else DenseStepper)(network, rng)


@dataclass(frozen=True, repr=False)
class SteppingInSpace(ExactMethod):
    """That stepper on the network written out, or else the one that goes by voxels."""

    name: str

    def stepper(self, network, rng, width):
        if self.name == "by voxel":
            return VoxelStepper(network, rng)
        assert SmallSpaceStepper.suits(network)
        stepper = SmallSpaceStepper(
            network, rng, lambda flat, rng: Stepping(self.name).stepper(flat, rng, width)
        )
        stepper._bids = lambda *_: {stepper._whole: 0.0}
        return stepper


IN_SPACE = [*map(SteppingInSpace, ["by voxel", "by channel", "speculative", "by matrix", "uniformised"])]
PUBLIC_EXACT = [vs.Direct(), vs.NextReaction()]
EXACT = [*PUBLIC_EXACT, *map(Stepping, STEPPERS)]
POISSON_LEAPS = [vs.TauLeap(0.05), vs.AdaptiveTauLeap(0.05), vs.PartitionedLeap(0.05)]
LEAPS = [*POISSON_LEAPS, vs.RLeap(3)]
