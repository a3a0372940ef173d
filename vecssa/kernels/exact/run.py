"""The loop that every exact method shares: stretches, cut back at events and at the end."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np

from vecssa.errors import LARGEST_COUNT
from vecssa.kernels.arrays import Floats, Integers, aligned, count_true, pick
from vecssa.kernels.exact.explosion import ExplosionWatch
from vecssa.kernels.exact.stretch import Block, Stretch
from vecssa.kernels.heartbeat import heartbeat
from vecssa.kernels.network.network import Network
from vecssa.kernels.observe.observers import Observer
from vecssa.kernels.observe.span import Rest
from vecssa.kernels.run import RunStats

_WATCHED_VALUES = 1 << 23
_NO_LANES = np.empty(0, np.intp)


class Stepper(ABC):
    """Makes a block's next exact ticks, heedless of events and of the end."""

    tick_cost: float  # counted work per lane

    def __init__(self, network: Network, rng: np.random.Generator) -> None:
        self.network = network
        self.rng = rng

    def longest(self, width: int) -> int:
        """The most ticks that a stretch should have."""
        return 32

    def next_stop(self, block: Block) -> Floats | float:
        """When each lane must next stop for the stepper's own sake."""
        return np.inf

    @abstractmethod
    def advance(self, block: Block, ticks: int) -> Stretch:
        """Move `block.state` on by `ticks` ticks. A lane in which nothing can fire waits for ever."""

    def rewind(self, stretch: Stretch, lanes: Integers) -> None:  # noqa: B027
        """These lanes were cut back and will go on. Their events have not yet been run."""

    def restart(self, block: Block, lanes: Integers) -> None:  # noqa: B027
        """These lanes were cut back or changed by events, so anything cached about them is stale."""

    def keep(self, lanes: Integers) -> None:  # noqa: B027
        """The block has dropped all but these lanes."""


def run_exact(network: Network, state: Floats, observers: Sequence[Observer], stepper: Stepper) -> RunStats:
    """Run paths from `state` (row, lane) to the network's end time."""
    width = state.shape[1]
    block = Block(aligned(state.shape), np.zeros(width), np.arange(width))
    block.state[...] = state
    block.tracks_exposure = any(observer.reads_exposure for observer in observers)
    block.needs_times = any(observer.reads_times for observer in observers)
    steps = np.zeros(width, np.int64)
    explosion = ExplosionWatch(network)
    watches_growth = not any(observer.limits_growth for observer in observers)
    largest_change = max(network.stoichiometry.largest, 1.0)
    ticks, idle_ticks = max(4, 256 // max(width, 1)), 0
    headroom = 0.0  # the ticks that cannot take a count to the limit
    with np.errstate(all="ignore"):
        network.settle(block.state, block.now)
        while block.width:
            ticks = min(ticks, stepper.longest(block.width), watchable(observers, block.width))
            block.limit = np.minimum(network.next_stop(block.state), stepper.next_stop(block))
            if ticks > headroom:
                network.check_counts(block.state, block.now)
                headroom = (LARGEST_COUNT - block.state[: network.counted].max()) / largest_change
                ticks = int(max(1, min(ticks, headroom)))
            stretch = stepper.advance(block, ticks)
            ticks = len(stretch.channels)
            headroom -= ticks
            if headroom <= 0:  # before any cut, which could not undo a sum that was rounded
                network.check_counts(block.state, np.fmin(stretch.stop, network.end))
            stopped = _cut_back(network, stretch, block.limit)
            for observer in observers:
                observer.observe(stretch)
            block.now = stretch.stop.copy()
            steps[block.columns if block.width < width else slice(None)] += stretch.firings
            if (going := stopped[block.now[stopped] < network.end]).size:
                stepper.rewind(stretch, going)
            _settle(network, block, stopped, stepper)
            if stopped.size and network.rules:
                headroom = 0.0
            if watches_growth:
                explosion.look(block, ticks)

            done = block.now >= network.end
            for observer in observers:
                if observer.abandoned is not None:
                    done |= observer.abandoned[block.columns]
            finished = int(np.count_nonzero(done))
            # Stretches grow until cuts waste much of them.
            wasted = (ticks - stretch.firings[going]).sum() / (ticks * block.width) if going.size else 0.0
            idle_ticks += finished * ticks
            ticks = (
                max(2, ticks // 2)
                if wasted > 0.5
                else ticks * (2 if going.size else 4)
                if wasted < 0.2
                else ticks
            )
            # Finished lanes idle along until that has cost more than dropping them does.
            if finished == block.width or idle_ticks * 8 > block.state.size + 4 * block.width * bool(
                finished
            ):
                _drop(network, block, done, observers, stepper)
                idle_ticks = 0
            heartbeat(lambda: 1 - (network.end - block.now).sum() / (network.end * width or 1))
    return RunStats(steps, np.zeros(width, np.int64), float(steps.sum() + 8 * width) * stepper.tick_cost)


def watchable(observers: Sequence[Observer], width: int) -> int:
    """The most ticks that the observers can be shown at once."""
    values = max([1, *(observer.values_per_tick for observer in observers)])
    fitting = max(2, _WATCHED_VALUES // (width * values))
    return min([fitting, *(observer.longest_stretch() for observer in observers)])


def _cut_back(network: Network, stretch: Stretch, limit: Floats | float) -> Integers:
    """Cut each lane at its first switch, trigger or fault, or at the end. Gives the lanes that stopped."""
    # An infinite propensity shows as a clock that stands still, and an undefined one as a NaN time.
    stopped = ~((stretch.stop < limit) & (stretch.stop > stretch.start))
    if network.alarm is None and not stopped.any():
        return _NO_LANES
    over = np.flatnonzero(~(stretch.stop <= limit))
    if over.size:
        limits = limit if isinstance(limit, float) else limit[over]
        times = pick(stretch.times, over)
        ticks = count_true(times[1:] <= limits).astype(np.intp)
        next_time = times[ticks + 1, np.arange(over.size)]
        stretch.cut(over, ticks, np.where(np.isnan(next_time), times[ticks, np.arange(over.size)], limits))
    if network.alarm is not None:
        raised = stretch.evaluate(network.alarm)[0] != 0
        lanes = np.flatnonzero(raised.any(axis=0))
        if lanes.size:
            ticks = pick(raised, lanes).argmax(axis=0)
            stretch.cut(lanes, ticks)
            stopped[lanes] = True
            overdrawn = pick(stretch.state[: network.counted], lanes).min(axis=0) < 0
            if overdrawn.any():  # step back to the state that allowed it, for the checks to report
                stretch.cut(lanes[overdrawn], ticks[overdrawn] - 1, stretch.stop[lanes[overdrawn]])
    return np.flatnonzero(stopped)


def _settle(network: Network, block: Block, lanes: Integers, stepper: Stepper) -> None:
    """Run events on the lanes that stopped, and check those that go on."""
    if not lanes.size:
        return
    if network.has_stops:
        state = pick(block.state, lanes)
        network.settle(state, block.now[lanes])
        block.state[:, lanes] = state
    lanes = lanes[block.now[lanes] < network.end]
    if lanes.size:
        state, now = pick(block.state, lanes), block.now[lanes]
        rates = network.rates(state, now)
        network.check_rates(rates, state, now)
        if not rates.sum(axis=0).max() < np.inf:
            lane = rates.sum(axis=0).argmax()
            network.fail_by_growth("makes the total propensity overflow", state[:, lane], now[lane])
        stepper.restart(block, lanes)


def _drop(
    network: Network, block: Block, done: np.ndarray, observers: Sequence[Observer], stepper: Stepper
) -> None:
    ended = np.flatnonzero(done & (block.now >= network.end))
    rest = Rest(block.columns[ended], pick(block.state, ended), network.end, network.counted)
    for observer in observers:
        observer.observe(rest)
    alive = np.flatnonzero(~done)
    block.keep(alive)
    stepper.keep(alive)
