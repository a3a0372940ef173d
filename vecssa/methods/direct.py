"""Gillespie's direct method (thesis Algorithm 2.1)."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from vecssa.kernels.exact.stepper import Stepper
from vecssa.kernels.exact.steppers.cheapest import direct_stepper
from vecssa.kernels.network.network import Network
from vecssa.methods.base import ExactMethod


@dataclass(frozen=True, repr=False)
class Direct(ExactMethod):
    """Fire one reaction at a time, after an exponential wait, chosen in proportion to its propensity.

    Exact for every model, and the fastest exact method here. Its cost is in proportion to the number of events.

    References
    ----------
    Lester (2017), Algorithm 2.1.

    Examples
    --------
    >>> import vecssa as vs
    >>> decay = vs.Model({"X": 1000}, [vs.Reaction("X ->", rate=1)])
    >>> round(float(vs.simulate(decay, 1, method=vs.Direct(), paths=1000, seed=1)["X"].mean()), -1)
    370.0
    """

    def stepper(self, network: Network, rng: np.random.Generator, width: int) -> Stepper:
        return direct_stepper(network, rng, width)
