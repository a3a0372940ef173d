"""The multi-choice coupling (thesis Algorithms 6.5 and 6.6).

Each side's propensity is the sum of two parts, one of which is always zero: the part while its own voxel is
scarce, and the part while it is not. The first runs through common Poisson processes, and the second is split.
A side's place in a process rests while that part is zero, so no arrival is ever discarded, and a switch is
just a change of propensity that the side's own state makes.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from vecssa.couplings.base import Coupling, Side
from vecssa.couplings.on_lattice import check_exact_pair, check_steady, run_on_lattice
from vecssa.couplings.split.voxels import SplitStepper
from vecssa.errors import ModelError, finite_number
from vecssa.kernels.arrays import EVERY, Floats, Integers
from vecssa.kernels.exact.arrivals import keyed_gaps
from vecssa.kernels.exact.voxel_updates import Clocks, VoxelPaths
from vecssa.kernels.network.network import Network
from vecssa.kernels.network.program import Program
from vecssa.kernels.random.uniform import draw_key
from vecssa.kernels.run import RunStats
from vecssa.methods.base import Method
from vecssa.model.expression import Symbol, call


@dataclass(frozen=True, repr=False)
class MultiChoice(Coupling):
    """Use `CommonProcess()` in voxels with few molecules, and `SplitPropensity()` in the others.

    It suits a front that moves into empty space and settles behind. It joins two exact paths. A well-mixed
    model counts as one voxel.

    Parameters
    ----------
    threshold : float
        A side uses common processes in a voxel while it has at most this many molecules there, of all species
        together. About two thirds of the count at which a voxel settles works well.

    References
    ----------
    Lester (2017), Algorithms 6.5 and 6.6.
    """

    threshold: float

    def __post_init__(self) -> None:
        threshold = finite_number(self.threshold, "threshold")
        if threshold < 0:
            raise ModelError(
                f"threshold is a number of molecules, so it must be 0 or more, not {threshold:g}."
            )
        self._set(threshold=int(threshold) if threshold.is_integer() else threshold)

    def check(self, coarse: Method, fine: Method, network: Network) -> None:
        check_exact_pair(self, coarse, fine)
        check_steady(self, network)

    def run(self, coarse: Side, fine: Side, rng: np.random.Generator) -> tuple[RunStats, RunStats]:
        if not fine.network.size:
            return coarse.run_alone(rng), fine.run_alone(rng)
        return run_on_lattice(coarse, fine, _MultiChoiceStepper(coarse, fine, self.threshold, rng))


def _rates_while(paths: VoxelPaths, comparison: str, threshold: float) -> Program:
    local = paths.lattice.local
    holds = call(comparison, call("add", *map(Symbol, local.species)), threshold)
    return paths.compile([call("mul", law, holds) for law in local.propensities])


class _MultiChoiceStepper(SplitStepper):
    relative_cost = 4.5

    def __init__(self, coarse: Side, fine: Side, threshold: float, rng: np.random.Generator) -> None:
        super().__init__(coarse, fine, rng)
        self.rates = [_rates_while(paths, "gt", threshold) for paths in self.sides]
        gaps, columns = keyed_gaps(draw_key(rng)), np.arange(fine.state.shape[1])
        self._clocks = [
            Clocks(paths, _rates_while(paths, "le", threshold), gaps, columns) for paths in self.sides
        ]

    def resume(self, now: Floats) -> None:
        super().resume(now)
        for clocks in self._clocks:
            clocks.resume(EVERY, now)
            clocks.attach()

    def pause(self, now: Floats, kept: Integers) -> None:
        for clocks in self._clocks:
            clocks.pause(EVERY, now)
            clocks.keep(kept)

    def tick(self, now: Floats, limit: Floats) -> tuple[Floats, list[Integers]]:
        nothing = self.sides[0].nothing
        split_due, split_channel, split_fires = self.propose(now)
        firsts = (first_due, first), (second_due, second) = [clocks.first(now) for clocks in self._clocks]
        clock_due = np.minimum(first_due, second_due)
        by_split, due = split_due < clock_due, np.minimum(split_due, clock_due)
        channel = np.where(by_split, split_channel, np.where(first_due <= second_due, first, second))
        np.putmask(channel, ~(due < limit), nothing)
        now, voxels = np.minimum(due, limit), self.sides[0].touched(channel)
        channels = []
        for clocks, (own_due, own), shares in zip(self._clocks, firsts, split_fires, strict=True):
            by_clock = (own_due == due) & (own == channel)
            channels.append(np.where(by_clock | (by_split & shares), channel, nothing))
            clocks.fire(channels[-1], np.where(by_clock, channel, nothing), voxels, now)
        self.refresh(voxels)
        return now, channels
