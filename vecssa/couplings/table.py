"""The table of pairs: which loop joins which two kinds of method under each coupling, and what it refuses."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

import numpy as np

from vecssa.couplings import grouped_sampling, multi_choice, r_leap, reduced
from vecssa.couplings.base import Coupling, Side, sharing_draws
from vecssa.couplings.common import exact_exact as common_exact
from vecssa.couplings.common import exact_leap as common_mixed
from vecssa.couplings.common import leap_leap as common_leaps
from vecssa.couplings.split import exact_exact as split_exact
from vecssa.couplings.split import exact_leap as split_mixed
from vecssa.couplings.split import leap_leap as split_leaps
from vecssa.couplings.split import voxel_leap, voxels
from vecssa.errors import ModelError, shorten
from vecssa.kernels.network.network import Network
from vecssa.kernels.run import RunStats
from vecssa.methods.base import Method

# (first side, second side, generator, the coupling's own fields) -> the stats of the two
Runner = Callable[..., tuple[RunStats, RunStats]]
_NO_DELAY = {"delay": "Use SplitPropensity() on two exact paths."}


@dataclass(frozen=True)
class Loop:
    """It joins a method of one of the kinds `first` to one of the kinds `second`, whichever is the coarser.

    `refuses` gives a cure for each of a network's `FEATURES` that it cannot run, beyond what the methods refuse.
    """

    first: str
    second: str
    well_mixed: Runner
    spatial: Runner | None = None  # if that is another
    refuses: Mapping[str, str] = field(default_factory=lambda: _NO_DELAY)
    check: Callable[[Method, Method, Network], None] | None = None


_R_LEAPS = [Loop("r-leap", "r-leap", r_leap.run_pair), Loop("r-leap", "exact", r_leap.RLeapFollower.run)]

# For each coupling: its loops, and advice for a pair that none of them joins.
PAIRS: dict[str, tuple[list[Loop], str]] = {
    "SplitPropensity": (
        [
            Loop("exact", "exact", split_exact.run_pair, voxels.run_pair, refuses={}),
            Loop("leap", "exact", split_mixed.SplitFollower.run, voxel_leap.VoxelFollower.run),
            Loop("partitioned", "exact", split_mixed.SplitFollower.run),
            Loop("leap partitioned", "leap partitioned", split_leaps.run_pair),
            Loop("reduced", "exact", reduced.run_split, refuses={}, check=reduced.check_split),
            *_R_LEAPS,
        ],
        "Pair an R-leap with another or with an exact method, and a simplified model by CommonProcess(), or use "
        "Independent().",
    ),
    "CommonProcess": (
        [
            Loop("exact", "exact", common_exact.run_pair),
            Loop("leap", "exact", common_mixed.CommonFollower.run),
            Loop("leap", "leap", common_leaps.run_pair),
            Loop("flowing reduced", "exact", reduced.run_following, refuses={}, check=reduced.check_common),
            Loop(
                "flowing reduced", "flowing reduced", reduced.run_pair, refuses={}, check=reduced.check_common
            ),
            *_R_LEAPS,
        ],
        "Pair an R-leap with another or with an exact method, a PartitionedLeap by SplitPropensity(), and a "
        "simplified model with a less simplified one or with Direct(), or use Independent().",
    ),
    "GroupedSampling": (
        [Loop("exact", "exact", split_exact.run_pair, grouped_sampling.run_pair, refuses={})],
        "It joins two exact paths. Use SplitPropensity() or CommonProcess().",
    ),
    "MultiChoice": (
        [
            Loop(
                "exact",
                "exact",
                multi_choice.run_pair,
                refuses={**_NO_DELAY, "trigger": "Use SplitPropensity()."},
            )
        ],
        "It joins two exact paths. Use SplitPropensity() or CommonProcess().",
    ),
}


class TabledCoupling(Coupling):
    """A coupling whose loops are in the table, under the name of its class."""

    def _loop(self, coarse: Method, fine: Method) -> tuple[Loop, bool]:
        """The loop, and whether it takes the fine side first."""
        loops, advice = next(PAIRS[kind.__name__] for kind in type(self).__mro__ if kind.__name__ in PAIRS)
        kinds = ["exact" if method.exact else method.kind for method in (coarse, fine)]
        for swapped, (first, second) in enumerate((kinds, kinds[::-1])):
            for loop in loops:
                if first in loop.first.split() and second in loop.second.split():
                    return loop, bool(swapped)
        raise ModelError(f"{self!r} cannot join {shorten(coarse)} to {shorten(fine)}. {advice}")

    def check(self, coarse: Method, fine: Method, network: Network) -> None:
        super().check(coarse, fine, network)
        loop, _ = self._loop(coarse, fine)
        network.refuse(repr(self), loop.refuses)
        if loop.check:
            loop.check(coarse, fine, network)

    def run(self, coarse: Side, fine: Side, rng: np.random.Generator) -> tuple[RunStats, RunStats]:
        coarse, fine = sharing_draws(coarse, fine, rng)
        if not (fine.network.size and coarse.network.size):
            return coarse.run_alone(rng), fine.run_alone(rng)
        loop, swapped = self._loop(coarse.method, fine.method)
        run = loop.spatial if loop.spatial and fine.network.spatial else loop.well_mixed
        options = {name: value for name, value in vars(self).items() if value is not None}
        if swapped:
            return run(fine, coarse, rng, **options)[::-1]
        return run(coarse, fine, rng, **options)
