"""The loop of two exact sides that step together on a lattice, each firing a channel of its own or none."""

from __future__ import annotations

from abc import ABC, abstractmethod

import numpy as np

from vecssa.couplings.base import Side
from vecssa.couplings.in_step import retire_together
from vecssa.kernels import costs
from vecssa.kernels.arrays import Floats, Integers, Mask
from vecssa.kernels.exact.burst_sizes import BurstSizes
from vecssa.kernels.exact.run import ExactRun
from vecssa.kernels.exact.stepper import Block, Stepper
from vecssa.kernels.exact.stretch import Stretch
from vecssa.kernels.exact.voxel_updates import VoxelPaths
from vecssa.kernels.heartbeat import heartbeat
from vecssa.kernels.random.uniform import draw_key
from vecssa.kernels.run import RunStats


class PairStepper(ABC):
    coupling: str  # its name in the cost model

    def __init__(self, coarse: Side, fine: Side, rng: np.random.Generator) -> None:
        self.sides, self.rng = (
            (VoxelPaths(coarse.network.candidates), VoxelPaths(fine.network.candidates)),
            rng,
        )

    @abstractmethod
    def resume(self, now: Floats) -> None:
        """The sides have new arrays, so work out whatever is kept about them."""

    @abstractmethod
    def resum(self) -> None:
        """Clear the rounding errors that have gathered in sums."""

    @abstractmethod
    def tick(self, now: Floats, limit: Floats) -> tuple[Floats, list[Integers]]:
        """Fire the next channel, unless `limit` comes first. Gives the time, and each side's channel."""

    def pause(self, now: Floats, kept: Integers) -> None:  # noqa: B027
        """Events are about to run, and all but the `kept` lanes to be dropped."""


class _HalfOfPair(Stepper):
    """Stands in one side's run for the pair's stepper, which makes the ticks."""

    def advance(self, block: Block, ticks: int) -> Stretch:
        raise TypeError("One side of a pair cannot advance by itself.")


def run_on_lattice(coarse: Side, fine: Side, stepper: PairStepper) -> tuple[RunStats, RunStats]:
    """A lane waits at a stop until an eighth of them do. Then their events run, and those that are done go."""
    runs = []
    for side in (coarse, fine):
        half = _HalfOfPair(side.network, stepper.rng)
        half.tick_cost = costs.PAIR_TICKS[stepper.coupling] * costs.voxel_tick(side.network) / 2
        runs.append(ExactRun(side.network, side.state, half))
        runs[-1].watch(side.observers)
    first, second = runs
    with np.errstate(all="ignore"):
        retire_together(first, second)
        while first.width:
            stopped = _run_to_stops(runs, stepper)
            stepper.pause(first.now, np.flatnonzero(~(done := first.done() & second.done())))
            for run in runs:
                run.network.check_counts(run.state, run.now)
                run.settle(np.flatnonzero(stopped))
                run.retire(done)
    return first.stats, second.stats


def _run_to_stops(runs: list[ExactRun], stepper: PairStepper) -> Mask:
    """Gives the lanes that have stopped, which is all of them if their windows are due to be renewed."""
    blocks, now = [run.block() for run in runs], runs[0].now
    limit = np.minimum(blocks[0].limit, blocks[1].limit) + np.zeros(now.size)
    for paths, block in zip(stepper.sides, blocks, strict=True):
        paths.attach(block.state, now)
    stepper.resume(now)
    while 8 * np.count_nonzero((now >= limit) | (runs[0].done() & runs[1].done())) < now.size:
        ticks = min(32, *(block.needs.most_ticks(now.size) for block in blocks))
        thinnings = [(block.thinning, block.state) for block in blocks if block.thinning]
        key = int(draw_key(stepper.rng))
        for thinning, state in thinnings:  # the same uniforms, so that the sides mostly reject together
            thinning.rng = np.random.default_rng(key)
            ticks = thinning.begin(state, ticks, False)
        for paths, block in zip(stepper.sides, blocks, strict=True):
            block.now, block.bursts = now, BurstSizes.of(paths.network, block.state, now, ticks)
            block.limit = limit  # a trigger on either side stops both
            paths.begin_stretch(block)
        times, channels = _ticks(stepper, now, limit, ticks)
        for run, paths, block, own in zip(runs, stepper.sides, blocks, channels, strict=True):
            stretch = paths.stretch(block, times, own)
            if block.thinning:
                block.thinning.end(stretch, limit)
            run.record(stretch)
        now = times[-1]
        heartbeat(runs[0].share_done)
        if sum(thinning.is_stale() for thinning, _ in thinnings):
            return np.ones(now.size, bool)
    return now >= limit


def _ticks(stepper: PairStepper, now: Floats, limit: Floats, ticks: int) -> tuple[Floats, Integers]:
    times, channels = np.empty((ticks + 1, now.size)), np.empty((2, ticks, now.size), np.intp)
    times[0] = now
    stepper.resum()
    for tick in range(ticks):
        times[tick + 1], (channels[0, tick], channels[1, tick]) = stepper.tick(times[tick], limit)
    if not ((times[-1] > now) | (now >= limit)).all():  # an infinite or undefined propensity
        for paths in stepper.sides:
            paths.check(now)
    return times, channels
