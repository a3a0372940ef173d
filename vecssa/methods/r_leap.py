"""R-leaping (thesis Algorithm 2.4)."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from vecssa.errors import whole_number
from vecssa.kernels.arrays import Floats
from vecssa.kernels.leap.r_leap import RLeapRun
from vecssa.kernels.network.network import Network
from vecssa.kernels.run import Run
from vecssa.methods.base import Method, PoissonLeap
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

    Examples
    --------
    >>> import vecssa as vs
    >>> decay = vs.Model({"X": 1000}, [vs.Reaction("X ->", rate=1)])
    >>> round(float(vs.simulate(decay, 1, method=vs.RLeap(200), paths=1000, seed=1)["X"].mean()), -1)
    310.0
    """

    k: int
    kind = "r-leap"
    refuses: ClassVar[Mapping[str, str]] = {
        **PoissonLeap.refuses,
        **dict.fromkeys(
            ["flow", "time"], "Nothing bounds the length of its leaps. Use TauLeap(tau) or Direct()."
        ),
    }

    def __post_init__(self) -> None:
        self._set(k=whole_number(self.k, "The jump size k", 1))

    @property
    def exact(self) -> bool:
        return self.k == 1

    @property
    def step(self) -> float:
        return 0.0 if self.exact else float(self.k)

    @property
    def has_martingale(self) -> bool:
        return self.exact  # the time at which a leap lands depends on its own noise

    def start(
        self, network: Network, state: Floats, rng: np.random.Generator, time: float | Floats = 0.0
    ) -> Run:
        return (
            Direct().start(network, state, rng, time)
            if self.exact
            else RLeapRun(network, state, self.k, rng, time)
        )
