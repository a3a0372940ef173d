"""Every way of taking exact steps, as a method, whichever `Direct()` would have chosen."""

from dataclasses import dataclass

import vecssa as vs
from vecssa.kernels.exact.steppers.dense import DenseStepper
from vecssa.kernels.exact.steppers.speculative import SpeculativeStepper
from vecssa.kernels.exact.steppers.thinning import ThinningStepper
from vecssa.kernels.exact.steppers.uniformised import UniformisedStepper
from vecssa.methods.base import ExactMethod
from vecssa.methods.next_reaction import NextReaction

STEPPERS = {
    "dense": DenseStepper,
    "speculative": SpeculativeStepper,
    "thinning": ThinningStepper,
    "uniformised": UniformisedStepper,
}


@dataclass(frozen=True, repr=False)
class Stepping(ExactMethod):
    name: str

    def stepper(self, network, rng, width):
        needs_thinning = network.time_dependent or network.delayed
        name = "thinning" if needs_thinning else self.name if network.size else "dense"
        if name == "uniformised" and not UniformisedStepper.suits(network):
            name = "dense"
        return STEPPERS[name](network, rng)


PUBLIC_EXACT = [vs.Direct(), NextReaction()]
EXACT = [*PUBLIC_EXACT, *map(Stepping, STEPPERS)]
POISSON_LEAPS = [vs.TauLeap(0.05), vs.AdaptiveTauLeap(0.05)]
LEAPS = [*POISSON_LEAPS, vs.RLeap(3)]
