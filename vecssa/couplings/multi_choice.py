"""The multi-choice coupling (thesis Algorithms 6.5 and 6.6).

Each side's propensity is the sum of two parts, one of which is always zero: the part while its own voxel is
scarce, and the part while it is not. The first runs through common Poisson processes, and the second is split.
A side's place in a process rests while that part is zero, so no arrival is ever discarded, and a switch is
just a change of propensity that the side's own state makes.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from vecssa.couplings.base import Side
from vecssa.couplings.on_lattice import run_on_lattice
from vecssa.couplings.split.voxels import SplitStepper
from vecssa.kernels.arrays import EVERY, Floats, Integers
from vecssa.kernels.exact.arrivals import keyed_gaps
from vecssa.kernels.exact.voxel_updates import Clocks, VoxelPaths
from vecssa.kernels.network.program import Program
from vecssa.kernels.random.uniform import draw_key
from vecssa.kernels.run import RunStats
from vecssa.model.expression import Expression, Symbol, call


def run_pair(
    coarse: Side, fine: Side, rng: np.random.Generator, threshold: float
) -> tuple[RunStats, RunStats]:
    return run_on_lattice(coarse, fine, _MultiChoiceStepper(coarse, fine, threshold, rng))


def _rates_while(paths: VoxelPaths, laws: Sequence[Expression], comparison: str, threshold: float) -> Program:
    local = paths.network.kinetics
    holds = call(comparison, call("add", *map(Symbol, local.species)), threshold)
    return paths.compile([call("mul", law, holds) for law in laws])


class _MultiChoiceStepper(SplitStepper):
    coupling = "multi-choice"

    def __init__(self, coarse: Side, fine: Side, threshold: float, rng: np.random.Generator) -> None:
        super().__init__(coarse, fine, rng)
        self.rates = [_rates_while(paths, paths.lumped.laws, "gt", threshold) for paths in self.sides]
        gaps, columns = keyed_gaps(draw_key(rng)), np.arange(fine.state.shape[1])
        self._clocks = [
            Clocks(
                paths,
                _rates_while(paths, paths.network.kinetics.propensities, "le", threshold),
                gaps,
                columns,
            )
            for paths in self.sides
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
