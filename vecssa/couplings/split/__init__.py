"""The split-propensity coupling (thesis Algorithms 3.1, 3.2, 4.2 and 6.1), with a loop for each kind of pair."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from vecssa.couplings.base import Coupling, OwnLoop, Side, check_has_loop
from vecssa.couplings.independent import Independent
from vecssa.couplings.on_lattice import run_on_lattice
from vecssa.couplings.split.exact_exact import run_exact_pair
from vecssa.couplings.split.exact_leap import run_exact_and_leap
from vecssa.couplings.split.leap_leap import run_leap_pair
from vecssa.couplings.split.voxel_leap import run_exact_and_leap_on_grid
from vecssa.couplings.split.voxels import SplitStepper
from vecssa.errors import ModelError
from vecssa.kernels.network.network import Network
from vecssa.kernels.network.spatial import SpatialNetwork
from vecssa.kernels.run import RunStats
from vecssa.methods.base import Method


@dataclass(frozen=True, repr=False)
class SplitPropensity(Coupling):
    """Fire each channel in both sides at the smaller of its two propensities, and in one at the excess.

    It has no memory, so it costs little more than the finer side alone and suits large counts. A pair that
    differs by one molecule of a scarce species can drift far apart, which gives rare large differences.

    References
    ----------
    Lester (2017), Algorithms 3.1, 3.2, 4.2 and 6.1.
    """

    def check(self, coarse: Method, fine: Method, network: Network) -> None:
        super().check(coarse, fine, network)
        own_loop = check_has_loop(self, coarse, fine, network)
        if not own_loop and network.time_dependent and coarse.exact != fine.exact:
            raise ModelError(
                f"{self!r} cannot join a leap to an exact path when a propensity varies smoothly with time. "
                "Use Direct() alone, or a ladder of leaps."
            )

    def run(self, coarse: Side, fine: Side, rng: np.random.Generator) -> tuple[RunStats, RunStats]:
        if loop := OwnLoop.find(coarse.method, fine.method, fine.network):
            return loop.run(self, coarse, fine, rng)
        on_grid = isinstance(fine.network, SpatialNetwork) and fine.network.size > 0
        if coarse.method.exact and fine.method.exact:
            if on_grid:
                return run_on_lattice(coarse, fine, SplitStepper(coarse, fine, rng))
            return (
                run_exact_pair(coarse, fine, rng)
                if fine.network.size
                else Independent().run(coarse, fine, rng)
            )
        run_mixed = run_exact_and_leap_on_grid if on_grid else run_exact_and_leap
        if fine.method.exact:
            return run_mixed(fine, coarse, rng)[::-1]
        if coarse.method.exact:
            return run_mixed(coarse, fine, rng)
        return run_leap_pair(coarse, fine, rng)
