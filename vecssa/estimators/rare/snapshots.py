"""What is kept of an estimate's first paths, to tell what has not happened to them."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from vecssa.estimators.question import Question
from vecssa.kernels.arrays import Floats
from vecssa.kernels.observe.observers import ChannelSums, Observer, Schedule, store
from vecssa.kernels.observe.span import Needs, Span
from vecssa.methods.base import Method

# Shares of the horizon. They close in on the start, where a path can die out, and on the end.
WHEN = np.array([0, 1 / 256, 1 / 64, 1 / 16, 1 / 8, 1 / 4, 3 / 8, 1 / 2, 5 / 8, 3 / 4, 7 / 8, 63 / 64, 1])
_MOST_PATHS, _MOST_VALUES = 256, 1 << 22
_MOST_EXPOSURES = 1 << 15  # channels times lanes, up to which they are integrated all along the paths


@dataclass(frozen=True)
class Snapshots:
    """`states` (row, time, path, point) at `times`, and if known a path's mean `exposure` (channel, point)."""

    times: Floats
    states: Floats
    exposure: Floats | None


class SnapshotWatch(Observer):
    """Takes the snapshots. On a wide block it looks only at the first paths, and slows nothing down."""

    def __init__(self, question: Question, method: Method, paths: int) -> None:
        network, self._points = question.ensemble.network, question.ensemble.points
        self._times, rows, width = question.horizon * WHEN, len(network.names), paths * self._points
        kept = min(paths, _MOST_PATHS, max(8, _MOST_VALUES // (rows * WHEN.size * self._points)))
        self._states, self._schedule = (
            np.zeros((rows, WHEN.size, kept * self._points)),
            Schedule(self._times, width),
        )
        # A channel that is open only for moments is missed by snapshots.
        cheap = paths <= _MOST_PATHS or not method.exact
        cheap &= (
            method.has_martingale
            and not network.spatial
            and 0 < network.size * kept * self._points <= _MOST_EXPOSURES
        )
        self._sums = ChannelSums(network, self._times[-1:], width) if cheap else None

    def needs(self) -> Needs:
        return self._sums.needs() if self._sums else super().needs()

    def observe(self, span: Span) -> None:
        if self._sums:
            self._sums.observe(span)
        lanes, slots, times = self._schedule.due(span)
        if lanes.size and (kept := np.flatnonzero(span.columns[lanes] < self._states.shape[2])).size:
            found = span.state_at(range(len(self._states)), lanes[kept], times[kept])
            store(self._states, slots[kept], span.columns[lanes[kept]], found)

    def taken(self, paths: int) -> Snapshots:
        """Those of the first `paths`, which are all that finished."""
        states = self._states.reshape(*self._states.shape[:2], -1, self._points)[:, :, :paths]
        if self._sums is None:
            return Snapshots(self._times, states, None)
        exposure = np.split(self._sums.values[:, 0], 2)[1][:, : paths * self._points]
        return Snapshots(
            self._times, states, exposure.reshape(len(exposure), paths, self._points).mean(axis=1)
        )
