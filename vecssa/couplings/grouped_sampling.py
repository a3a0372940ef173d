"""Grouped sampling (thesis Algorithm 6.4)."""

from __future__ import annotations

import numpy as np

from vecssa.couplings.base import Side
from vecssa.couplings.on_lattice import PairStepper, run_on_lattice
from vecssa.kernels.arrays import Floats, Integers, accumulate, count_true
from vecssa.kernels.exact.trees import SumTree
from vecssa.kernels.exact.voxel_updates import repeats
from vecssa.kernels.random.uniform import fill_uniform
from vecssa.kernels.run import RunStats


def run_pair(coarse: Side, fine: Side, rng: np.random.Generator) -> tuple[RunStats, RunStats]:
    return run_on_lattice(coarse, fine, _GroupedStepper(coarse, fine, rng))


class _GroupedStepper(PairStepper):
    """Each side has a tree of voxels for each kind of channel and lane."""

    coupling = "grouped"

    def resume(self, now: Floats) -> None:
        programs = [(paths, paths.lumped.rates) for paths in self.sides]
        network = self.sides[0].network
        self._trees = [
            SumTree(paths.everywhere(rates).transpose(1, 0, 2).reshape(network.voxels, -1))
            for paths, rates in programs
        ]
        self._readers = [paths.reader(rates) for paths, rates in programs]
        self._owners = np.arange(len(self.sides[0].lumped.kinds) * now.size).reshape(-1, now.size)
        self._random = np.empty((3, now.size))

    def resum(self) -> None:
        for tree in self._trees:
            tree.resum()

    def tick(self, now: Floats, limit: Floats) -> tuple[Floats, list[Integers]]:
        wait, choice, place = fill_uniform(self.rng, self._random)
        running = np.absolute(np.maximum(*(tree.totals() for tree in self._trees))).reshape(-1, now.size)
        accumulate(running)
        due = now - np.log(wait) / running[-1]
        left = choice * running[-1]
        kind = count_true(running[:-1] <= left).astype(np.intp)
        owner = kind * now.size + self.sides[0].lanes
        level = running.take(owner) - left  # uniform up to the larger of the group's totals
        in_time, now = due < limit, np.minimum(due, limit)
        channels, edge = [], self.sides[0].lumped.uniforms(self.rng, now.size)
        for paths, tree, read in zip(self.sides, self._trees, self._readers, strict=True):
            voxel, into, total = tree.choose(owner, place)
            fires = in_time & (level <= total) & (into < tree.value(owner, voxel))
            channels.append(np.where(fires, paths.lumped.channels(kind, voxel, edge), paths.nothing))
            voxels = paths.touched(channels[-1])
            paths.fire(channels[-1], voxels, now)
            tree.set(self._owners, voxels[:, None], read(voxels).transpose(1, 0, 2), repeats(voxels))
        return now, channels
