"""An exact side and a leaping side on a grid: the coupling of `exact_leap`, looking only at the voxels changed.

The exact side stops wherever its leap ends, so that each stretch lies within one leap.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from vecssa.couplings.base import Side
from vecssa.kernels.arrays import Floats, Integers, pick
from vecssa.kernels.exact.run import run_exact
from vecssa.kernels.exact.steppers.voxels import VoxelStepper
from vecssa.kernels.exact.stretch import Block, Stretch
from vecssa.kernels.exact.voxel_updates import VoxelPaths
from vecssa.kernels.leap.poisson_leap import Leaper
from vecssa.kernels.network.network import Network
from vecssa.kernels.observe.observers import Observer
from vecssa.kernels.observe.span import Span
from vecssa.kernels.random.poisson import poisson
from vecssa.kernels.random.uniform import uniform
from vecssa.kernels.run import RunStats
from vecssa.methods.base import PoissonLeap


def run_exact_and_leap_on_grid(
    exact: Side, leap: Side, rng: np.random.Generator
) -> tuple[RunStats, RunStats]:
    assert isinstance(leap.method, PoissonLeap)
    network = exact.network
    with np.errstate(all="ignore"):
        leaper = leap.method.leaper(leap.network, leap.state, leap.observers, rng)
    follower = _Follower(network, leaper, rng)
    stats = run_exact(network, exact.state, [*exact.observers, follower], _Leading(follower, rng))
    leaper.drop_finished()
    leaps = leaper.stats(leaper.steps.sum(), 10 * network.size + leap.method.rule_cost(leap.network))
    return replace(stats, work=2 * stats.work), leaps


class _Follower(VoxelPaths, Observer):
    """The integral of min(exact, frozen) is its last value times the leap, less each change times its own delay."""

    def __init__(self, network: Network, leaper: Leaper, rng: np.random.Generator) -> None:
        super().__init__(network)
        self.leaper, self._rng = leaper, rng
        self._taken, self._delayed = np.zeros(leaper.rates.shape), np.zeros(leaper.rates.shape)
        self._firsts = np.arange(self.lattice.kinds)[:, None, None] * (self.lattice.voxels * leaper.width)

    def attach(self, state: Floats, now: Floats) -> None:
        super().attach(state, now)
        self._before, self._after = (self.reader(self.lattice.local.rate_program) for _ in range(2))

    def begin_stretch(self, block: Block) -> None:
        super().begin_stretch(block)
        self._columns, self._leap_start = block.columns, self.leaper.start[block.columns]

    def fire(self, channels: Integers, voxels: Integers, now: Floats) -> None:
        before = self._before(voxels)
        super().fire(channels, voxels, now)
        places = self._firsts + (voxels * self.leaper.width + self._columns)
        frozen = self.leaper.rates.take(places)
        change = np.minimum(self._after(voxels), frozen) - np.minimum(before, frozen)
        change *= now - self._leap_start
        self._delayed.put(places, self._delayed.take(places) + change)

        own = (channels // self.lattice.voxels) * voxels.size + self.lanes
        is_taken = uniform(self._rng, now.size) * before.take(own, mode="clip") < frozen.take(
            own, mode="clip"
        )
        self._taken.reshape(-1)[places.take(own, mode="clip")] += is_taken & (channels < self.nothing)

    def observe(self, span: Span) -> None:
        leaper = self.leaper
        if not isinstance(span, Stretch):
            return
        lanes = np.flatnonzero(
            (span.stop >= leaper.stop[span.columns]) & (self._leap_start < span.network.end)
        )
        if lanes.size:
            columns = span.columns[lanes]
            frozen, exact = (
                pick(leaper.rates, columns),
                span.network.rates(pick(span.state, lanes), span.stop[lanes]),
            )
            owed = np.maximum(frozen - exact, 0) * (leaper.stop - leaper.start)[columns] + pick(
                self._delayed, columns
            )
            leaper.land(pick(self._taken, columns) + poisson(self._rng, np.maximum(owed, 0.0)), columns)
            self._taken[:, columns] = self._delayed[:, columns] = 0


class _Leading(VoxelStepper):
    def __init__(self, follower: _Follower, rng: np.random.Generator) -> None:
        super().__init__(follower.network, rng)
        self._paths, self._leaper = follower, follower.leaper

    def next_stop(self, block: Block) -> Floats:
        return self._leaper.stop[block.columns]
