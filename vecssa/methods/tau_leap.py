"""Tau-leaping with a fixed step (thesis Algorithm 2.3)."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from vecssa.errors import ModelError, positive_number
from vecssa.kernels.arrays import Floats
from vecssa.kernels.leap.run import ROUNDING
from vecssa.kernels.network.network import Network
from vecssa.methods.base import PoissonLeap

MOST_STEPS = 1e12


@dataclass(frozen=True, repr=False)
class TauLeap(PoissonLeap):
    """Advance in fixed steps, holding propensities constant within each.

    Approximate: means carry a bias of order `tau`. It pays when a step spans many reactions but changes the
    counts little. To remove the bias, end a `Multilevel` ladder with `Direct()`.

    Parameters
    ----------
    tau : float
        Length of a step, in the model's unit of time. Output times do not shorten it; timed events and the
        end do.

    References
    ----------
    Lester (2017), Algorithm 2.3.

    Examples
    --------
    >>> import vecssa as vs
    >>> decay = vs.Model({"X": 1000}, [vs.Reaction("X ->", rate=1)])
    >>> round(float(vs.simulate(decay, 1, method=vs.TauLeap(0.5), paths=1000, seed=1)["X"].mean()), -1)
    250.0
    """

    tau: float

    def __post_init__(self) -> None:
        self._set(tau=positive_number(self.tau, "The step tau"))

    @property
    def step(self) -> float:
        return self.tau

    def check(self, network: Network) -> None:
        super().check(network)
        if network.end > MOST_STEPS * self.tau and not network.endless:
            raise ModelError(f"{self!r} needs over {MOST_STEPS:g} steps to reach the end. Take a larger tau.")

    def refined(self, factor: float) -> TauLeap:
        return TauLeap(self.tau / factor)

    def next_refresh(self, network: Network, state: Floats, rates: Floats, now: Floats) -> Floats:
        # Multiples of tau, not sums of it, so that rounding errors do not build up.
        return (np.floor(now * ((1 + ROUNDING) / self.tau)) + 1) * self.tau
