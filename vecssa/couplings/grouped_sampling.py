"""Grouped sampling (thesis Algorithm 6.4)."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from vecssa.couplings.base import Coupling, Side
from vecssa.couplings.on_lattice import PairStepper, check_exact_pair, run_on_lattice
from vecssa.couplings.split import SplitPropensity
from vecssa.kernels.arrays import Floats, Integers, accumulate, count_true
from vecssa.kernels.exact.trees import SumTree
from vecssa.kernels.exact.voxel_updates import repeats
from vecssa.kernels.network.network import Network
from vecssa.kernels.network.spatial import SpatialNetwork
from vecssa.kernels.random.uniform import fill_uniform
from vecssa.kernels.run import RunStats
from vecssa.methods.base import Method


@dataclass(frozen=True, repr=False)
class GroupedSampling(Coupling):
    """Share which kind of reaction or jump comes next, and let each side find its voxel from one uniform.

    The sides stay coupled when their molecules are in neighbouring voxels, which suits drift along a line. It
    joins two exact paths. In a well-mixed model it is `SplitPropensity()`.

    References
    ----------
    Lester (2017), Algorithm 6.4.
    """

    def check(self, coarse: Method, fine: Method, network: Network) -> None:
        check_exact_pair(self, coarse, fine)
        SplitPropensity().check(coarse, fine, network)

    def run(self, coarse: Side, fine: Side, rng: np.random.Generator) -> tuple[RunStats, RunStats]:
        if isinstance(fine.network, SpatialNetwork) and fine.network.size:
            return run_on_lattice(coarse, fine, _GroupedStepper(coarse, fine, rng))
        return SplitPropensity().run(coarse, fine, rng)


class _GroupedStepper(PairStepper):
    """Each side has a tree of voxels for each kind of channel and lane."""

    relative_cost = 3.0

    def resume(self, now: Floats) -> None:
        programs = [(paths, paths.lattice.local.rate_program) for paths in self.sides]
        lattice = self.sides[0].lattice
        self._trees = [
            SumTree(paths.everywhere(rates).transpose(1, 0, 2).reshape(lattice.voxels, -1))
            for paths, rates in programs
        ]
        self._readers = [paths.reader(rates) for paths, rates in programs]
        self._owners = np.arange(lattice.kinds * now.size).reshape(lattice.kinds, -1)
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
        channels = []
        for paths, tree, read in zip(self.sides, self._trees, self._readers, strict=True):
            voxel, into, total = tree.choose(owner, place)
            fires = in_time & (level <= total) & (into < tree.value(owner, voxel))
            channels.append(np.where(fires, kind * paths.lattice.voxels + voxel, paths.nothing))
            voxels = paths.touched(channels[-1])
            paths.fire(channels[-1], voxels, now)
            tree.set(self._owners, voxels[:, None], read(voxels).transpose(1, 0, 2), repeats(voxels))
        return now, channels
