"""R-leaping (thesis Algorithm 2.4)."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from vecssa.errors import ModelError, whole_number
from vecssa.kernels.arrays import Floats
from vecssa.kernels.leap.r_leap import RLeaper
from vecssa.kernels.network.network import Network
from vecssa.kernels.observe.observers import Observer
from vecssa.kernels.run import RunStats
from vecssa.methods.base import Method, refuse_delays
from vecssa.methods.direct import Direct


@dataclass(frozen=True, repr=False)
class RLeap(Method):
    """Fire `k` reactions at once, at frozen propensities, and let the time that they take be random.

    Approximate, except that ``RLeap(1)`` is the direct method. Steps shorten by themselves when reactions speed
    up, so it suits models whose pace changes.

    Parameters
    ----------
    k : int
        The number of events in a leap. Timed events and the end cut a leap short.

    References
    ----------
    Lester (2017), Algorithm 2.4.
    """

    k: int

    def __post_init__(self) -> None:
        self._set(k=whole_number(self.k, "The jump size k", 1))

    @property
    def exact(self) -> bool:
        return self.k == 1

    @property
    def has_martingale(self) -> bool:
        return self.exact  # the time at which a leap lands depends on its own noise

    def check(self, network: Network) -> None:
        if self.exact:
            return
        refuse_delays(self, network)
        if network.time_dependent:
            raise ModelError(
                f"{self!r} cannot run a propensity that varies smoothly with time: nothing bounds the length of "
                "its leaps. Use TauLeap(tau) or Direct()."
            )

    def run(
        self, network: Network, state: Floats, observers: Sequence[Observer], rng: np.random.Generator
    ) -> RunStats:
        if self.exact:
            return Direct().run(network, state, observers, rng)
        with np.errstate(all="ignore"):
            side = RLeaper(network, state, observers, self.k, rng)
            side.finish(rng)
        return side.r_stats(side.steps.sum())
