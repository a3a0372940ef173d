"""The loop of two exact sides that step together on a lattice, each firing a channel of its own or none."""

from __future__ import annotations

from abc import ABC, abstractmethod

import numpy as np

from vecssa.couplings.base import Coupling, Side
from vecssa.errors import ModelError
from vecssa.kernels.arrays import Floats, Integers, pick
from vecssa.kernels.exact.explosion import ExplosionWatch
from vecssa.kernels.exact.run import watchable
from vecssa.kernels.exact.steppers.voxels import voxel_tick_cost
from vecssa.kernels.exact.stretch import Block
from vecssa.kernels.exact.voxel_updates import VoxelPaths
from vecssa.kernels.heartbeat import heartbeat
from vecssa.kernels.network.network import Network
from vecssa.kernels.observe.span import Rest
from vecssa.kernels.run import RunStats
from vecssa.methods.base import Method


class PairStepper(ABC):
    relative_cost: float  # of a tick, over that of one path's

    def __init__(self, coarse: Side, fine: Side, rng: np.random.Generator) -> None:
        self.sides, self.rng = (VoxelPaths(coarse.network), VoxelPaths(fine.network)), rng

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


def check_exact_pair(coupling: Coupling, coarse: Method, fine: Method) -> None:
    if not (coarse.exact and fine.exact):
        raise ModelError(
            f"{coupling!r} joins two exact paths, not {coarse!r} and {fine!r}. Use SplitPropensity() or "
            "CommonProcess()."
        )


def check_steady(coupling: Coupling, network: Network) -> None:
    if network.delayed or network.time_dependent or network.watches_state:
        raise ModelError(
            f"{coupling!r} cannot run delays, events that reactions set off, or propensities that vary smoothly "
            f"with time. Use {'Independent' if network.delayed else 'SplitPropensity'}()."
        )


def run_on_lattice(coarse: Side, fine: Side, stepper: PairStepper) -> tuple[RunStats, RunStats]:
    """A lane waits at a stop until an eighth of them do. Then their events run, and those at the end go."""
    sides, width, end = (coarse, fine), fine.state.shape[1], fine.network.end
    blocks = [Block(np.array(side.state, order="C"), np.zeros(width), np.arange(width)) for side in sides]
    steps, ticks_taken = np.zeros((2, width), np.int64), 0
    explosions = [ExplosionWatch(side.network) for side in sides]
    with np.errstate(all="ignore"):
        for side, block in zip(sides, blocks, strict=True):
            side.network.settle(block.state, block.now)
            block.tracks_exposure = any(observer.reads_exposure for observer in side.observers)
        while blocks[0].width:
            now, limit = blocks[0].now, np.full(blocks[0].width, end)
            for side, block, paths in zip(sides, blocks, stepper.sides, strict=True):
                paths.attach(block.state, now)
                np.minimum(limit, side.network.next_stop(block.state), out=limit)
            stepper.resume(now)
            while 8 * np.count_nonzero(now >= limit) < now.size:
                ticks = min(32, watchable([*coarse.observers, *fine.observers], now.size))
                for paths, block in zip(stepper.sides, blocks, strict=True):
                    paths.begin_stretch(block)
                times, channels = _ticks(stepper, now, limit, ticks)
                ticks_taken += int(np.count_nonzero(now < limit)) * ticks
                now = times[-1]
                for which, (side, block) in enumerate(zip(sides, blocks, strict=True)):
                    stretch = stepper.sides[which].stretch(block, times, channels[which])
                    for observer in side.observers:
                        observer.observe(stretch)
                    block.now = now
                    steps[which, block.columns] += stretch.firings
                    explosions[which].look(block, ticks)
                heartbeat(lambda: 1 - (end - blocks[0].now).sum() / (end * width))
            stepper.pause(now, np.flatnonzero(now < end))
            for side, block in zip(sides, blocks, strict=True):
                _settle_and_drop(side, block, np.flatnonzero(now >= limit))
    work = ticks_taken * stepper.relative_cost * voxel_tick_cost(fine.network) / 2
    first, second = (RunStats(each, np.zeros(width, np.int64), work) for each in steps)
    return first, second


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


def _settle_and_drop(side: Side, block: Block, stopped: Integers) -> None:
    network = side.network
    network.check_counts(block.state, block.now)
    state = pick(block.state, stopped)
    network.settle(state, block.now[stopped])
    block.state[:, stopped] = state
    ended = np.flatnonzero(block.now >= network.end)
    rest = Rest(block.columns[ended], pick(block.state, ended), network.end, network.counted)
    for observer in side.observers:
        observer.observe(rest)
    block.keep(np.flatnonzero(block.now < network.end))
