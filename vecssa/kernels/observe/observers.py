"""Observers watch a block and keep what was asked for. They never change a path."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np

from vecssa.kernels.arrays import Floats, Integers, Mask, pick, put
from vecssa.kernels.exact.stretch import Stretch
from vecssa.kernels.network.network import Network
from vecssa.kernels.network.program import Program
from vecssa.kernels.observe.span import Span

_READINGS = 1 << 15  # taken at once, so that their temporaries stay in the cache


class Observer(ABC):
    abandoned: Mask | None = None  # an observer may mark, by column, paths that need go no further
    limits_growth = False  # whether it abandons paths that run away, so that they are no error
    reads_exposure = False  # whether it needs the integrated propensities of every stretch
    reads_times = False  # whether it needs the time of every tick
    values_per_tick = 0  # the numbers that it works out for each tick of each lane, which bound a stretch

    def longest_stretch(self) -> int:
        """The most ticks that its next stretch should have, for reasons of its own."""
        return 1 << 30

    @abstractmethod
    def observe(self, span: Span) -> None:
        """See the next piece of some paths. Pieces come in order, and the last is a `Rest`."""


class Schedule:
    """Finds which of a grid's times fall within each span."""

    def __init__(self, times: Floats, width: int) -> None:
        self._times = np.append(times, np.inf)
        self._next_slot = np.zeros(width, np.intp)
        self._next_time = np.full(width, self._times[0])

    def due(self, span: Span) -> tuple[Integers, Integers, Floats]:
        """The lane, place in the grid and time of every reading that is due."""
        whole_block = span.columns.size == self._next_time.size
        lanes = np.flatnonzero(
            (self._next_time if whole_block else self._next_time[span.columns]) < span.stop
        )
        if not lanes.size:
            return lanes, lanes, self._times[:0]
        columns, stop = span.columns.take(lanes), span.stop.take(lanes)
        slots = self._next_slot.take(columns)
        after = slots + 1
        several = np.flatnonzero(self._times.take(after) < stop)
        if several.size:
            after[several] = np.searchsorted(self._times, stop.take(several))
        self._next_slot[columns] = after
        self._next_time[columns] = self._times.take(after)
        if several.size:
            counts = after - slots
            lanes = lanes.repeat(counts)
            slots = np.arange(lanes.size) + (after - counts.cumsum()).repeat(counts)
        return lanes, slots, self._times.take(slots)


def store(values: Floats, slots: Integers, columns: Integers, readings: Floats) -> None:
    """`values[:, slots, columns] = readings`, but faster."""
    put(values.reshape(len(values), -1), slots * values.shape[2] + columns, readings)


class States(Observer):
    """Rows of the state at given times: `values` is over (row, time, path)."""

    def __init__(self, rows: Sequence[int], times: Floats, width: int) -> None:
        self.rows = rows
        self.values = np.empty((len(rows), times.size, width))
        self._schedule = Schedule(times, width)

    def observe(self, span: Span) -> None:
        lanes, slots, times = self._schedule.due(span)
        for first in range(0, lanes.size if self.rows else 0, _READINGS):
            some = slice(first, first + _READINGS)
            found = span.state_at(self.rows, lanes[some], times[some])
            store(self.values, slots[some], span.columns.take(lanes[some]), found)


class _Running(Observer):
    """Something that adds up along a path, read at given times: `values` is over (row, time, path)."""

    def __init__(self, rows: int, times: Floats, width: int) -> None:
        self.values = np.empty((rows, times.size, width))
        self._total = np.zeros((rows, width))
        self._schedule = Schedule(times, width)

    def _add(self, span: Span, slots: Integers, columns: Integers, whole: Floats, partial: Floats) -> None:
        if columns.size:
            store(self.values, slots, columns, pick(self._total, columns) + partial)
        if span.columns.size == self._total.shape[1]:
            self._total += whole
        else:
            put(self._total, span.columns, pick(self._total, span.columns) + whole)


class Integrals(_Running):
    """The integrals of formulas from time 0."""

    reads_times = True

    def __init__(self, program: Program, times: Floats, width: int) -> None:
        super().__init__(program.outputs, times, width)
        self._program = program
        self.values_per_tick = len(program.rows) + program.outputs

    def observe(self, span: Span) -> None:
        lanes, slots, times = self._schedule.due(span)
        self._add(span, slots, span.columns.take(lanes), *span.integrate(self._program, lanes, times))


class Noise(_Running):
    """The martingale part of the counts at `knots`, and in `states` what is known of the state there.

    Its increment after a knot, times any function of that knot's state, has mean exactly zero. That holds for
    any time that the past decides. So an exact path reads each of the `loose` knots where the stretch that holds
    it ends, which costs almost nothing.
    """

    reads_exposure = True

    def __init__(
        self, network: Network, knots: Floats, width: int, with_states: bool = True, loose: Mask | None = None
    ) -> None:
        # A leap that ends on a knot, to within rounding, counts as over by then.
        super().__init__(network.counted, np.minimum(knots * (1 + 1e-12), network.end), width)
        self.states = np.empty((len(network.names) if with_states else 0, knots.size, width))
        self._loose = np.zeros(knots.size, bool) if loose is None else loose
        self.values_per_tick = 3 * network.counted

    def observe(self, span: Span) -> None:
        lanes, slots, times = self._schedule.due(span)
        if not isinstance(span, Stretch) or not lanes.size:
            whole, partial, state = span.noise(lanes, times)
        else:
            sharp = np.flatnonzero(~self._loose.take(slots))
            # Readings must stay in order, so a knot before a sharp one in the same stretch is sharp too.
            sharp = np.flatnonzero(np.isin(lanes, lanes[sharp])) if 0 < sharp.size < lanes.size else sharp
            whole, at_sharp, state_at_sharp = span.noise(lanes[sharp], times[sharp])
            partial, state = pick(whole, lanes), pick(span.state, lanes)
            if sharp.size:
                partial[:, sharp], state[:, sharp] = at_sharp, state_at_sharp
        columns = span.columns.take(lanes)
        self._add(span, slots, columns, whole, partial)
        if lanes.size and len(self.states):
            store(self.states, slots, columns, state)


class FirstTimes(Observer):
    """When a condition first holds on each path, or infinity."""

    reads_times = True

    def __init__(self, condition: Program, width: int) -> None:
        self._condition = condition
        self.values_per_tick = len(condition.rows) + 1
        self.values = np.full(width, np.inf)

    def observe(self, span: Span) -> None:
        self.values[span.columns] = np.minimum(self.values[span.columns], span.first_time(self._condition))
