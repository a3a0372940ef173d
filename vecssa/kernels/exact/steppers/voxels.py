"""Exact steps on a grid or a graph, at a cost that grows with the logarithm of the number of voxels."""

from __future__ import annotations

import numpy as np

from vecssa.kernels import costs
from vecssa.kernels.arrays import EVERY, Floats, Integers, count_true
from vecssa.kernels.exact.stepper import Block, Stepper
from vecssa.kernels.exact.steppers.next_reaction import Gaps, GapStepper
from vecssa.kernels.exact.stretch import Stretch
from vecssa.kernels.exact.trees import SumTree
from vecssa.kernels.exact.voxel_updates import Clocks, VoxelPaths, repeats
from vecssa.kernels.network.network import Network
from vecssa.kernels.random.uniform import tick_randomness
from vecssa.model.expression import call


class VoxelStepper(Stepper):
    """The direct method, choosing first a voxel from a tree of their totals, and then a channel in it."""

    def __init__(self, network: Network, rng: np.random.Generator) -> None:
        super().__init__(network, rng)
        self.tick_cost = costs.voxel_tick(network)
        self._paths = VoxelPaths(self.network)
        self._total = self._paths.compile([call("add", *self._paths.lumped.laws)])
        self._attached = False

    def cost(self, width: int, exposure: bool) -> float:
        return self.tick_cost + costs.VOXEL_CALLS * costs.CALL / width

    def longest(self, width: int) -> int:
        return 64

    def restart(self, block: Block, lanes: Integers) -> None:
        if self._attached:
            self._tree.assign(lanes, self._paths.everywhere(self._total, lanes)[0])

    def keep(self, lanes: Integers) -> None:
        self._attached = False

    def _attach(self, block: Block) -> None:
        paths = self._paths
        paths.attach(block.state, block.now)
        self._tree = SumTree(paths.everywhere(self._total)[0])
        self._running = paths.reader(paths.lumped.cumulative, 1)
        self._totals = paths.reader(self._total)
        self._attached = True

    def advance(self, block: Block, ticks: int) -> Stretch:
        if not self._attached:
            self._attach(block)
        paths, tree, lumped = self._paths, self._tree, self._paths.lumped
        tree.resum()
        times, channels = np.empty((ticks + 1, block.width)), np.empty((ticks, block.width), np.intp)
        times[0] = block.now
        paths.begin_stretch(block)
        for tick, (log, choice) in enumerate(tick_randomness(self.rng, ticks, block.width)):
            channel = channels[tick]
            voxel, left, total = tree.choose(paths.lanes, choice)
            due = times[tick] - log / total
            now = np.minimum(due, block.limit, out=times[tick + 1])
            kind = count_true(self._running(voxel[None])[:, 0] <= left).astype(np.intp)
            chosen = lumped.channels(kind, voxel, lumped.uniforms(self.rng, block.width))
            np.minimum(chosen, paths.nothing, out=channel)
            np.putmask(channel, ~(due < block.limit), paths.nothing)
            voxels = paths.touched(channel)
            paths.fire(channel, voxels, now)
            tree.set(paths.lanes, voxels, self._totals(voxels)[0], repeats(voxels))
        return paths.stretch(block, times, channels)


class VoxelGapStepper(GapStepper):
    """The next reaction method, with a tree of each voxel's next time."""

    def __init__(
        self, network: Network, rng: np.random.Generator, gaps: Gaps | None = None, mesh: Floats | None = None
    ) -> None:
        super().__init__(network, rng, gaps, mesh)
        self.tick_cost = costs.voxel_tick(network, own_clocks=True)
        self._paths = VoxelPaths(self.network)
        self._clocks: Clocks | None = None
        self._attached = False

    def longest(self, width: int) -> int:
        return 64

    def rewind(self, stretch: Stretch, lanes: Integers) -> None:
        assert self._clocks
        self._clocks.pause(lanes, stretch.stop[lanes])

    def restart(self, block: Block, lanes: Integers) -> None:
        assert self._clocks
        self._clocks.begin(*self.on_mesh(block, lanes))
        self._clocks.resume(lanes, block.now[lanes])
        self._attached = False

    def keep(self, lanes: Integers) -> None:
        if self._clocks:
            self._clocks.keep(lanes)
        self._attached = False

    def renumbered(self, columns: Integers) -> None:
        self._clocks = None  # a gap has no memory, so fresh ones take over

    def advance(self, block: Block, ticks: int) -> Stretch:
        paths = self._paths
        if not self._attached:
            paths.attach(block.state, block.now)
        if self._clocks is None:
            self._clocks = Clocks(paths, self.network.kinetics.rate_program, self.gaps, block.columns)
            self._clocks.resume(EVERY, block.now)
        clocks = self._clocks
        if not self._attached:
            clocks.attach()
            self._attached = True
        times, channels = np.empty((ticks + 1, block.width)), np.empty((ticks, block.width), np.intp)
        times[0] = block.now
        paths.begin_stretch(block)
        for tick in range(ticks):
            due, channel = clocks.first(times[tick])
            now = np.minimum(due, block.limit, out=times[tick + 1])
            np.putmask(channel, due >= block.limit, paths.nothing)
            clocks.fire(channel, channel.copy(), paths.touched(channel), now)
            channels[tick] = channel
        return paths.stretch(block, times, channels)
