"""An exact side and a leaping side on a grid: the coupling of `exact_leap`, looking only at the voxels changed.

The exact side stops wherever its leap ends, so that each stretch lies within one leap.
"""

from __future__ import annotations

import numpy as np

from vecssa.couplings.base import Side
from vecssa.couplings.following import Follower
from vecssa.kernels.arrays import Floats, Integers, pick
from vecssa.kernels.exact.run import ExactRun
from vecssa.kernels.exact.stepper import Block
from vecssa.kernels.exact.steppers.voxels import VoxelStepper
from vecssa.kernels.exact.stretch import Stretch
from vecssa.kernels.exact.voxel_updates import VoxelPaths
from vecssa.kernels.leap.run import LeapRun
from vecssa.kernels.network.network import Network
from vecssa.kernels.observe.span import Needs
from vecssa.kernels.random.poisson import poisson
from vecssa.kernels.random.uniform import uniform
from vecssa.kernels.run import Run


class VoxelFollower(Follower):
    """The integral of min(exact, frozen) is its last value times the leap, less each change times its own delay."""

    coupling, extra_draws = "split", 0.7

    def leader(self, exact: Side) -> Run:
        self._paths = _FollowedPaths(exact.network.candidates, self.leap, self.rng)
        return ExactRun(exact.network, exact.state, _Leading(exact.network, self._paths, self.rng))

    def needs(self) -> Needs:
        return self._exact.needs()

    def follow(self, stretch: Stretch) -> None:
        leap, paths, network = self.leap, self._paths, stretch.network.candidates
        stop = leap.stop[stretch.columns]
        lanes = np.flatnonzero((stretch.stop >= stop) & (leap.now[stretch.columns] < network.end))
        if lanes.size:
            columns = stretch.columns[lanes]
            excess = pick(leap.rates, columns) - network.rates(
                pick(stretch.state, lanes), stretch.stop[lanes]
            )
            owed = np.maximum(excess, 0) * (leap.stop - leap.now)[columns] + pick(paths.delayed, columns)
            leap.land(pick(paths.taken, columns) + poisson(self.rng, np.fmax(owed, 0.0)), columns)
            paths.taken[:, columns] = paths.delayed[:, columns] = 0


class _FollowedPaths(VoxelPaths):
    """`taken` holds the exact firings taken into each leap, and `delayed` each change times its delay."""

    def __init__(self, network: Network, leap: LeapRun, rng: np.random.Generator) -> None:
        super().__init__(network)
        self.leap, self._rng = leap, rng
        self.taken, self.delayed = np.zeros((2, *leap.rates.shape))
        self._firsts = np.arange(network.kinetics.size)[:, None, None] * (network.voxels * leap.width)

    def attach(self, state: Floats, now: Floats) -> None:
        super().attach(state, now)
        self._before, self._after = (self.reader(self.network.kinetics.rate_program) for _ in range(2))

    def begin_stretch(self, block: Block) -> None:
        super().begin_stretch(block)
        self._columns, self._leap_start = block.columns, self.leap.now[block.columns]

    def note_jump(self, state: Floats, columns: Integers, now: Floats, sign: float) -> None:
        """A stop within a leap may change any propensity: call with -1 before it, and with 1 after."""
        shared = np.minimum(self.network.rates(state, now), pick(self.leap.rates, columns))
        self.delayed[:, columns] += sign * shared * (now - self.leap.now[columns])

    def fire(self, channels: Integers, voxels: Integers, now: Floats) -> None:
        before, candidates = self._before(voxels), channels.copy()
        super().fire(channels, voxels, now)
        places = self._firsts + (voxels * self.leap.width + self._columns)
        frozen = self.leap.rates.take(places)
        change = np.minimum(self._after(voxels), frozen) - np.minimum(before, frozen)
        change *= now - self._leap_start
        self.delayed.put(places, self.delayed.take(places) + change)
        own = (candidates // self.network.voxels) * voxels.size + self.lanes
        is_taken = uniform(self._rng, now.size) * before.take(own, mode="clip") < frozen.take(
            own, mode="clip"
        )
        self.taken.reshape(-1)[places.take(own, mode="clip")] += is_taken & (candidates < self.nothing)


class _Leading(VoxelStepper):
    def __init__(self, network: Network, paths: _FollowedPaths, rng: np.random.Generator) -> None:
        super().__init__(network, rng)
        self._paths = self._followed = paths

    def next_stop(self, block: Block) -> Floats:
        return self._followed.leap.stop[block.columns]

    def rewind(self, stretch: Stretch, lanes: Integers) -> None:
        self._followed.note_jump(pick(stretch.state, lanes), stretch.columns[lanes], stretch.stop[lanes], -1)

    def restart(self, block: Block, lanes: Integers) -> None:
        super().restart(block, lanes)
        self._followed.note_jump(pick(block.state, lanes), block.columns[lanes], block.now[lanes], 1)
