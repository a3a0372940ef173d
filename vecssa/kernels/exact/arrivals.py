"""Unit-rate Poisson processes, one for each channel and path, for one method to reuse after another."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from vecssa.kernels import costs
from vecssa.kernels.arrays import Floats, Integers, accumulate
from vecssa.kernels.exact.steppers.next_reaction import Gaps
from vecssa.kernels.exact.stretch import Stretch
from vecssa.kernels.network.network import Network
from vecssa.kernels.network.program import Program
from vecssa.kernels.observe.observers import Observer
from vecssa.kernels.observe.span import Needs, Span
from vecssa.kernels.random.uniform import keyed_uniform, scramble

MOST_RECORDED = 1 << 23  # arrivals held for one block


def keyed_gaps(key: np.uint64) -> Gaps:
    """Gaps that depend on `key` and on their address alone."""

    def gaps(columns: Integers, channels: Integers, numbers: Integers) -> Floats:
        # Each process is a SplitMix64 stream that starts at a scrambled word of its own.
        return -np.log(keyed_uniform(scramble(key, (columns.astype(np.int64) << 32) + channels), numbers))

    return gaps


class RecordedArrivals(Observer):
    """Watches exact paths, and recovers the Poisson processes that would have made them (thesis section 5.2).

    Timed by their own integrated propensities, the firings of `channels` are independent unit-rate processes.
    Past what the path used, or what there was room to keep, they go on with `fresh` gaps.
    """

    def __init__(self, network: Network, channels: Sequence[int], width: int, fresh: Gaps) -> None:
        self._channels, self._fresh = channels, fresh
        self._program = Program(
            [network.kinetics.propensities[channel] for channel in channels], network.row_of
        )
        self._slot_of = np.full(network.size + 1, -1)
        self._slot_of[list(channels)] = np.arange(len(channels))
        self._room = max(1, MOST_RECORDED // (len(channels) * width))
        self._elapsed = np.zeros((len(channels), width))
        self._counts = np.zeros((len(channels), width), np.intp)
        self._arrivals = np.zeros((self._room + 1, len(channels), width))  # untouched pages take no memory
        self.tick_cost = costs.formula_tick(len(self._program.rows) + len(channels), len(self._program))

    def needs(self) -> Needs:
        return Needs(times=True, values_per_tick=len(self._program.rows) + len(self._channels))

    def observe(self, span: Span) -> None:
        if not isinstance(span, Stretch):
            return
        passed = span.evaluate(self._program)[:, :-1]
        passed *= span.times[1:] - span.times[:-1]
        accumulate(passed)
        for slot, channel in enumerate(self._channels):
            ticks, lanes = np.divmod(np.flatnonzero(span.channels == channel), span.columns.size)
            order = np.argsort(lanes, kind="stable")
            ticks, lanes = ticks[order], lanes[order]
            columns = span.columns[lanes]
            fired = np.bincount(lanes, minlength=span.columns.size)
            numbers = (
                self._counts[slot, columns] + np.arange(1, lanes.size + 1) - (fired.cumsum() - fired)[lanes]
            )
            arrivals = self._elapsed[slot, columns] + passed[slot, ticks, lanes]
            kept = numbers <= self._room
            self._arrivals[numbers[kept], slot, columns[kept]] = arrivals[kept]
            self._counts[slot, span.columns] += fired
            self._elapsed[slot, span.columns] += np.fmax(passed[slot, -1], 0.0)

    def gaps(self, columns: Integers, channels: Integers, numbers: Integers) -> Floats:
        """Channels past the network's own have processes that are fresh throughout."""
        gaps = self._fresh(columns, channels, numbers)
        slots = self._slot_of.take(channels, mode="clip")
        known = np.flatnonzero(
            (slots >= 0) & (numbers < self._room) & (numbers <= self._counts[slots, columns])
        )
        slots, columns, numbers = slots[known], columns[known], numbers[known]
        # The gap that the path ended in has no memory, so a fresh one completes it.
        following = np.where(
            numbers < self._counts[slots, columns],
            self._arrivals[numbers + 1, slots, columns],
            self._elapsed[slots, columns] + gaps[known],
        )
        gaps[known] = np.maximum(following - self._arrivals[numbers, slots, columns], 1e-20)
        return gaps
