"""The modified next reaction method (thesis Algorithm 2.2)."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from vecssa.kernels.exact.stepper import Stepper
from vecssa.kernels.exact.steppers.cheapest import next_reaction_stepper
from vecssa.kernels.network.network import Network
from vecssa.methods.base import ExactMethod


@dataclass(frozen=True, repr=False)
class NextReaction(ExactMethod):
    """Give each reaction its own unit-rate Poisson process, and fire the one whose next arrival comes first.

    Exact, with the same law as `Direct()`. It looks at every reaction at every event, so on arrays it is the
    slower of the two. A model with delays is run as `Direct()` runs it, which has the same law.

    References
    ----------
    Lester (2017), Algorithm 2.2; Anderson (2007), J. Chem. Phys. 127, 214107.

    Examples
    --------
    >>> import vecssa as vs
    >>> decay = vs.Model({"X": 1000}, [vs.Reaction("X ->", rate=1)])
    >>> round(float(vs.simulate(decay, 1, method=vs.NextReaction(), paths=1000, seed=1)["X"].mean()), -1)
    370.0
    """

    def stepper(self, network: Network, rng: np.random.Generator, width: int) -> Stepper:
        return next_reaction_stepper(network, rng)
