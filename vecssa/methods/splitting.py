"""Splitting, as a choice of method. `estimators.splitting` carries it out."""

from __future__ import annotations

from dataclasses import dataclass
from typing import ClassVar, NoReturn

import numpy as np

from vecssa.errors import ModelError, whole_number
from vecssa.kernels.arrays import Floats
from vecssa.kernels.network.network import Network
from vecssa.methods.base import Method

MOST_PARTICLES = 1 << 20


@dataclass(frozen=True, repr=False)
class Splitting(Method):
    """Estimate a small probability by copying the exact paths that near the event, and merging those that do not.

    It serves `estimate`, for `Reached(...)` or a condition at a time, and has no bias. A pilot finds the importance
    function and the levels. One sample, which results count as a path, is a whole system of particles, and the
    interval comes from independent systems. An event that no pilot reaches gets an upper bound, with a warning.

    It pays below about one in a thousand, where the event comes of many firings. It cannot hurry one rare firing.

    Parameters
    ----------
    particles : int, optional
        The most in one system. By default the pilot chooses. More make the samples less skewed.

    Examples
    --------
    >>> import vecssa as vs
    >>> queue = vs.Model({"X": 0}, [vs.Reaction("-> X", rate=5)])
    >>> found = vs.estimate(queue, "X >= 25", 1, rtol=0.2, method=vs.Splitting(), seed=1)
    >>> 1e-10 < float(found["estimate"]) < 2.5e-10
    True
    """

    particles: int | None = None
    kind: ClassVar[str] = "splitting"

    def __post_init__(self) -> None:
        if self.particles is not None:
            self._set(particles=(count := whole_number(self.particles, "particles", 16)))
            if count > MOST_PARTICLES:
                raise ModelError(f"particles must be at most {MOST_PARTICLES:,}, not {count:,}.")

    @property
    def exact(self) -> bool:
        return True

    @property
    def has_martingale(self) -> bool:
        return False

    def refuse(self, what: str, cure: str = "Leave method out, or use Direct().") -> NoReturn:
        raise ModelError(
            f"{self!r} cannot be used {what}. It serves vs.estimate, for the probability of vs.Reached(...) or of a "
            f"condition such as 'X > 300'. {cure}"
        )

    def start(
        self, network: Network, state: Floats, rng: np.random.Generator, time: float | Floats = 0.0
    ) -> NoReturn:
        self.refuse("where ordinary paths are needed")
