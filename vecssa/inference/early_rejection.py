"""The observer that measures paths against the data as they run, and drops those that are lost."""

from __future__ import annotations

import numpy as np

from vecssa.inference.distances import Distance
from vecssa.kernels.arrays import EVERY, Floats, Mask, pick
from vecssa.kernels.exact.stretch import Stretch
from vecssa.kernels.observe.observers import Observer, Schedule, store
from vecssa.kernels.observe.span import Needs, Rest, Span


class EarlyRejection(Observer):
    """Abandons a trial once it can neither meet `tolerance` nor be among the `rank` closest so far.

    `closest` is the least distance from before this block. A trial is also abandoned, as a runaway, when one of
    its first `count_rows` counts passes its own entry of `limits`. Its paths are adjacent columns.
    """

    def __init__(
        self, distance: Distance, tolerance: float, closest: float, rank: int, limits: Floats, count_rows: int
    ) -> None:
        trials, width = limits.size, limits.size * distance.paths
        self._distance, self._rank, self._limits, self._count_rows = distance, rank, limits, count_rows
        self._schedule = Schedule(distance.times, width)
        self._tolerated = distance.raised(tolerance)
        self._cutoff = distance.raised(max(tolerance, closest))
        self._best = np.empty(0)
        self._total = np.zeros(trials)
        self._readings = np.zeros(
            (len(distance.rows), distance.times.size, width * distance.needs_whole_paths)
        )
        self._lost, self.ran_away = np.zeros(trials, bool), np.zeros(trials, bool)
        self._ended = np.zeros(width, bool)
        self.peaks = np.zeros(trials)
        self.readings_taken = 0

    def needs(self) -> Needs:
        return Needs(limits_growth=True)

    def abandoned(self) -> Mask:
        paths = self._distance.paths
        return self._lost if paths == 1 else self._lost.repeat(paths) | self._ended

    def observe(self, span: Span) -> None:
        distance = self._distance
        lanes, slots, times = self._schedule.due(span)
        if lanes.size:
            self.readings_taken += lanes.size
            readings, columns = span.state_at(distance.rows, lanes, times), span.columns.take(lanes)
            trials, cells = columns, slots
            if distance.paths > 1:
                trials, members = np.divmod(columns, distance.paths)
                cells = slots * distance.paths + members
                self._ended[columns[times >= distance.ends[members]]] = True
            if not distance.needs_whole_paths:
                distance.gather.at(self._total, trials, distance.terms(readings, cells))
            elif distance.rows:
                store(self._readings, slots, columns, readings)
        if isinstance(span, Stretch):
            self._drop_lost(span)
        elif isinstance(span, Rest) and not distance.needs_whole_paths and distance.paths == 1:
            finished = self._total[span.columns[~self._lost[span.columns]]]
            self._best = np.sort(np.append(self._best, finished))[: self._rank]
            if self._best.size == self._rank:
                self._cutoff = min(self._cutoff, max(self._tolerated, self._best[-1]))

    def _drop_lost(self, stretch: Stretch) -> None:
        distance, peaks = self._distance, stretch.state[: self._count_rows].max(axis=0)
        trials = EVERY if stretch.columns.size == self._total.size or distance.paths > 1 else stretch.columns
        if distance.paths > 1:
            np.maximum.at(
                self.peaks, stretch.columns // distance.paths, peaks * ~self._ended[stretch.columns]
            )
            peaks = self.peaks
        else:
            self.peaks[trials] = peaks = np.maximum(pick(self.peaks, trials), peaks)
        least = pick(self._total, trials)
        if distance.looks_ahead:
            slots = distance.times.searchsorted(stretch.stop)
            least = distance.gather(least, distance.least_next_term(stretch.state, slots))
        lost = pick(self._lost, trials) | (least > self._cutoff * (1 + 1e-9))
        runaway = peaks > pick(self._limits, trials)
        if runaway.any():
            self.ran_away[trials] |= runaway & ~lost
            lost |= runaway
        self._lost[trials] = lost

    def distances(self, count: int) -> Floats:
        """The distance of each of the first `count` trials, or infinity if it was abandoned."""
        distance, found = self._distance, np.full(count, np.inf)
        trials = np.flatnonzero(~self._lost[:count])
        if not distance.needs_whole_paths:
            found[trials] = distance.of_total(self._total[trials])
        elif trials.size:
            readings = self._readings.reshape(*self._readings.shape[:2], self._lost.size, distance.paths)
            found[trials] = distance.of_paths(readings[:, :, trials])
        return found
