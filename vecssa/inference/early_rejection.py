"""The observer that measures paths against the data as they run, and drops those that are lost."""

from __future__ import annotations

import numpy as np

from vecssa.inference.distances import Distance
from vecssa.kernels.arrays import EVERY, Floats, Mask, pick
from vecssa.kernels.exact.stretch import Stretch
from vecssa.kernels.observe.observers import Observer, Schedule, store
from vecssa.kernels.observe.span import Needs, Rest, Span


class EarlyRejection(Observer):
    """Abandons a path once it can neither meet `tolerance` nor be among the `rank` closest so far.

    `closest` is the least distance from before this block. A path is also abandoned, as a runaway, when one of
    its counts passes its own entry of `limits`.
    """

    def __init__(
        self, distance: Distance, tolerance: float, closest: float, rank: int, limits: Floats
    ) -> None:
        width = limits.size
        self._distance, self._rank, self._limits = distance, rank, limits
        self._schedule = Schedule(distance.times, width)
        self._tolerated = distance.raised(tolerance)
        self._cutoff = distance.raised(max(tolerance, closest))
        self._best = np.empty(0)
        self._total = np.zeros(width)
        self._readings = np.zeros(
            (len(distance.rows), distance.times.size, width if distance.function else 0)
        )
        self._lost, self.ran_away = np.zeros(width, bool), np.zeros(width, bool)
        self.peaks = np.zeros(width)
        self.readings_taken = 0

    def needs(self) -> Needs:
        return Needs(limits_growth=True)

    def abandoned(self) -> Mask:
        return self._lost

    def observe(self, span: Span) -> None:
        distance = self._distance
        lanes, slots, times = self._schedule.due(span)
        if lanes.size:
            self.readings_taken += lanes.size
            readings, columns = span.state_at(distance.rows, lanes, times), span.columns.take(lanes)
            if not distance.function:
                distance.gather.at(self._total, columns, distance.terms(readings, slots))
            elif distance.rows:
                store(self._readings, slots, columns, readings)
        if isinstance(span, Stretch):
            self._drop_lost(span)
        elif isinstance(span, Rest) and not distance.function:
            finished = self._total[span.columns[~self._lost[span.columns]]]
            self._best = np.sort(np.append(self._best, finished))[: self._rank]
            if self._best.size == self._rank:
                self._cutoff = min(self._cutoff, max(self._tolerated, self._best[-1]))

    def _drop_lost(self, stretch: Stretch) -> None:
        distance = self._distance
        columns = EVERY if stretch.columns.size == self._total.size else stretch.columns
        least = pick(self._total, columns)
        if distance.looks_ahead:
            slots = distance.times.searchsorted(stretch.stop)
            least = distance.gather(least, distance.least_next_term(stretch.state, slots))
        lost = pick(self._lost, columns) | (least > self._cutoff * (1 + 1e-9))
        peaks = np.maximum(
            pick(self.peaks, columns), stretch.state[: len(stretch.network.species)].max(axis=0)
        )
        self.peaks[columns] = peaks
        runaway = peaks > pick(self._limits, columns)
        if runaway.any():
            self.ran_away[columns] |= runaway & ~lost
            lost |= runaway
        self._lost[columns] = lost

    def distances(self, paths: int) -> Floats:
        """The distance of each of the first `paths` paths, or infinity if it was abandoned."""
        found = np.full(paths, np.inf)
        lanes = np.flatnonzero(~self._lost[:paths])
        if not self._distance.function:
            found[lanes] = self._distance.of_total(self._total[lanes])
        elif lanes.size:
            found[lanes] = self._distance.of_paths(pick(self._readings, lanes))
        return found
