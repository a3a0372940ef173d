"""The common-process coupling (thesis Algorithms 5.1 to 5.4, 6.2 and 6.3), with a loop for each kind of pair.

Why each side keeps its law: a side reads pieces of Poisson process, and every piece is drawn after its length
is fixed. Pieces may be added or withheld for any reason that lies in the past, but none is ever thrown away
because of what it holds.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from vecssa.couplings.base import Coupling, OwnLoop, Side, check_has_loop
from vecssa.couplings.common.exact_exact import run_exact_pair
from vecssa.couplings.common.exact_leap import run_exact_and_leap
from vecssa.couplings.common.leap_leap import run_leap_pair
from vecssa.errors import ModelError, positive_number
from vecssa.kernels.network.network import Network
from vecssa.kernels.run import RunStats
from vecssa.methods.base import Method

MOST_RESTARTS = 100_000


@dataclass(frozen=True, repr=False)
class CommonProcess(Coupling):
    """Give each channel one unit-rate Poisson process, which both sides run through at their own pace.

    A side that falls behind meets the same firings later, so pairs rarely come apart. That suits scarce species
    and growth. Where counts settle to an equilibrium, the memory does harm and `SplitPropensity()` is better.

    Parameters
    ----------
    mesh : float or list of float, optional
        For two exact paths: start new processes at these times, or at every multiple of this one. The finer
        the mesh, the more this acts as `SplitPropensity()`.

    References
    ----------
    Lester (2017), Algorithms 5.1 to 5.4, 6.2 and 6.3, and section 6.2.3.
    """

    mesh: float | Sequence[float] | None = None

    def __post_init__(self) -> None:
        if self.mesh is None:
            return
        if isinstance(self.mesh, list | tuple | range) or np.ndim(self.mesh):
            times = [positive_number(t, "A time of mesh") for t in self.mesh if t != 0]  # type: ignore[union-attr]
            self._set(mesh=tuple(sorted(set(times))))
        else:
            self._set(mesh=positive_number(self.mesh, "mesh"))

    def check(self, coarse: Method, fine: Method, network: Network) -> None:
        super().check(coarse, fine, network)
        if self.mesh is not None and not (coarse.exact and fine.exact):
            raise ModelError(f"{self!r} restarts two exact paths only. For other pairs, use CommonProcess().")
        if isinstance(self.mesh, float) and network.end > MOST_RESTARTS * self.mesh:
            raise ModelError(f"{self!r} would restart over {MOST_RESTARTS:,} times. Use SplitPropensity().")
        own_loop = check_has_loop(self, coarse, fine, network)
        if not own_loop and network.time_dependent and (coarse.exact or fine.exact):
            cure = (
                "SplitPropensity()" if coarse.exact == fine.exact else "Direct() alone, or a ladder of leaps"
            )
            raise ModelError(
                f"{self!r} cannot run an exact path when a propensity varies smoothly with time. Use {cure}."
            )

    def run(self, coarse: Side, fine: Side, rng: np.random.Generator) -> tuple[RunStats, RunStats]:
        if loop := OwnLoop.find(coarse.method, fine.method, fine.network):
            return loop.run(self, coarse, fine, rng)
        if coarse.method.exact and fine.method.exact:
            mesh = self.mesh or ()
            times = (
                np.arange(1, fine.network.end / mesh) * mesh if isinstance(mesh, float) else np.array(mesh)
            )
            return run_exact_pair(coarse, fine, times, rng)
        if fine.method.exact:
            return run_exact_and_leap(fine, coarse, rng)[::-1]
        if coarse.method.exact:
            return run_exact_and_leap(coarse, fine, rng)
        return run_leap_pair(coarse, fine, rng)
