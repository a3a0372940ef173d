"""Two exact sides on a grid or a graph (thesis Algorithm 6.1)."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from vecssa.couplings.base import Side
from vecssa.couplings.on_lattice import PairStepper, run_on_lattice
from vecssa.kernels.arrays import Floats, Integers, accumulate, count_true
from vecssa.kernels.exact.trees import SumTree
from vecssa.kernels.exact.voxel_updates import repeats
from vecssa.kernels.network.program import Program
from vecssa.kernels.random.uniform import fill_uniform
from vecssa.kernels.run import RunStats


def run_pair(coarse: Side, fine: Side, rng: np.random.Generator) -> tuple[RunStats, RunStats]:
    return run_on_lattice(coarse, fine, SplitStepper(coarse, fine, rng))


class SplitStepper(PairStepper):
    """A channel is proposed at the larger of its two `rates`, and fires in each side with that side's share."""

    coupling = "split"

    def __init__(self, coarse: Side, fine: Side, rng: np.random.Generator) -> None:
        super().__init__(coarse, fine, rng)
        self.rates: Sequence[Program] = [paths.lumped.rates for paths in self.sides]

    def resume(self, now: Floats) -> None:
        both = list(zip(self.sides, self.rates, strict=True))
        self._tree = SumTree(np.maximum(*(paths.everywhere(rates) for paths, rates in both)).sum(axis=0))
        self._in_voxel = [paths.reader(rates, 1) for paths, rates in both]
        self._in_touched = [paths.reader(rates) for paths, rates in both]
        self._random = np.empty((2, now.size))

    def resum(self) -> None:
        self._tree.resum()

    def propose(self, now: Floats) -> tuple[Floats, Integers, list[np.ndarray]]:
        """The next time, its channel, and whether each side fires it."""
        paths = self.sides[0]
        wait, choice = fill_uniform(self.rng, self._random)
        voxel, left, total = self._tree.choose(paths.lanes, choice)
        rates = [read(voxel[None])[:, 0] for read in self._in_voxel]
        running = np.maximum(*rates)
        accumulate(running)
        kind = count_true(running[:-1] <= left).astype(np.intp)
        place = kind * now.size + paths.lanes
        level = running.take(place) - left  # uniform up to the larger rate, unless rounding overshot
        fires = [(level > 0) & (level <= own.take(place)) for own in rates]
        channel = paths.lumped.channels(kind, voxel, paths.lumped.uniforms(self.rng, now.size))
        return now - np.log(wait) / total, channel, fires

    def refresh(self, voxels: Integers) -> None:
        totals = np.add.reduce(np.maximum(*(read(voxels) for read in self._in_touched)), 0)
        self._tree.set(self.sides[0].lanes, voxels, totals, repeats(voxels))

    def tick(self, now: Floats, limit: Floats) -> tuple[Floats, list[Integers]]:
        due, channel, fires = self.propose(now)
        in_time, now, voxels = due < limit, np.minimum(due, limit), self.sides[0].touched(channel)
        channels = [np.where(own & in_time, channel, self.sides[0].nothing) for own in fires]
        for paths, own in zip(self.sides, channels, strict=True):
            paths.fire(own, voxels, now)
        self.refresh(voxels)
        return now, channels
