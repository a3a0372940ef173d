"""Observers watch a block and keep what was asked for. They never change a path."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import reduce
from operator import or_

import numpy as np

from vecssa.kernels.arrays import Floats, Integers, Mask, pick, put
from vecssa.kernels.exact.stretch import Stretch
from vecssa.kernels.network.network import Network
from vecssa.kernels.network.program import Program
from vecssa.kernels.network.switches import SAME_INSTANT
from vecssa.kernels.observe import flowing
from vecssa.kernels.observe.span import Needs, Span

_READINGS = 1 << 15  # taken at once, so that their temporaries stay in the cache
_MOST_TICKS = 8192  # of a stretch that is read at its end


_NOTHING = Needs()


class Observer(ABC):
    def needs(self) -> Needs:
        return _NOTHING

    def abandoned(self) -> Mask | None:
        """By column, the paths that need go no further. They are dropped as soon as that pays."""
        return None

    @abstractmethod
    def observe(self, span: Span) -> None:
        """See the next piece of some paths. Pieces come in order, and the last is a `Rest`."""


class Observers(Observer):
    """Several observers as one. A path is abandoned when any of them abandons it."""

    def __init__(self, members: Iterable[Observer]) -> None:
        self.members = list(members)

    def needs(self) -> Needs:
        needed = [needs for member in self.members if (needs := member.needs()) is not _NOTHING]
        return reduce(or_, needed) if needed else _NOTHING

    def abandoned(self) -> Mask | None:
        masks = [mask for member in self.members if (mask := member.abandoned()) is not None]
        return reduce(or_, masks) if masks else None

    def observe(self, span: Span) -> None:
        for member in self.members:
            member.observe(span)


def abandoned_by_both(first: Observer, second: Observer) -> Mask | None:
    """The paths of a pair that neither side needs."""
    one, other = first.abandoned(), second.abandoned()
    return None if one is None or other is None else one & other


class Schedule:
    """Finds which of a grid's times fall within each span. One within rounding of its end belongs to the next."""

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
        stop = span.stop.take(lanes) * (1 - SAME_INSTANT) - SAME_INSTANT * abs(span.network.origin)
        columns = span.columns.take(lanes)
        if not (is_due := self._next_time.take(columns) < stop).all():
            lanes, columns, stop = lanes[is_due], columns[is_due], stop[is_due]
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

    def __init__(self, program: Program, times: Floats, width: int) -> None:
        super().__init__(program.outputs, times, width)
        self._program = program

    def needs(self) -> Needs:
        return Needs(times=True, values_per_tick=len(self._program.rows) + self._program.outputs)

    def observe(self, span: Span) -> None:
        lanes, slots, times = self._schedule.due(span)
        integrate = flowing.integrate if flowing.moves_along(span, self._program) else type(span).integrate
        self._add(span, slots, span.columns.take(lanes), *integrate(span, self._program, lanes, times))


class Noise(_Running):
    """The noise in `counts` at `knots`, and in `states` the `state_rows` there and how late they were read.

    Its increment after a knot, times any function of that knot's state, has mean exactly zero. That holds for
    any time that the past decides. So an exact path reads a knot that has `ticks` where the stretch that holds
    it ends, which costs almost nothing, and stretches are kept about that short.
    """

    def __init__(
        self,
        network: Network,
        knots: Floats,
        width: int,
        counts: Sequence[int] | None = None,
        state_rows: Sequence[int] | None = None,
        ticks: Integers | None = None,
    ) -> None:
        counts = range(network.counted) if counts is None else counts
        state_rows = range(len(network.names)) if state_rows is None else state_rows
        super().__init__(len(counts), knots, width)
        self.states = np.empty((len(state_rows) + bool(state_rows), knots.size, width))
        self._counts, self._state_rows, self._knots = np.array(counts), np.array(state_rows, np.intp), knots
        ticks = np.zeros(knots.size, np.intp) if ticks is None else ticks
        self._loose = ticks > 0
        self._ticks = np.where(self._loose, ticks, _MOST_TICKS).clip(max=_MOST_TICKS)
        self._ticks[1:] = np.minimum(self._ticks[1:], self._ticks[:-1] * 2)
        # If most stretches will be gone over again anyway, the stepper need not integrate the propensities.
        replayed = network.time_dependent or ticks.sum() < 64 * np.count_nonzero(ticks == 0)
        self._needs = Needs(replayed, not replayed, values_per_tick=2 * network.counted + network.size)

    def needs(self) -> Needs:
        return self._needs

    def sums(self, span: Span, lanes: Integers, times: Floats) -> tuple[Floats, Floats, Floats]:
        """What is added up, as `Span.noise` gives it."""
        return span.noise(lanes, times)

    def observe(self, span: Span) -> None:
        lanes, slots, times = self._schedule.due(span)
        if not isinstance(span, Stretch) or not lanes.size:
            whole, partial, state = self.sums(span, lanes, times)
        else:
            sharp = np.flatnonzero(~self._loose.take(slots))
            if 0 < sharp.size < lanes.size:
                # Readings must stay in order, so a knot before a sharp one in the same stretch is sharp too.
                has_sharp = np.zeros(span.columns.size, bool)
                has_sharp[lanes[sharp]] = True
                sharp = np.flatnonzero(has_sharp[lanes])
            whole, at_sharp, state_at_sharp = self.sums(span, lanes[sharp], times[sharp])
            partial, state, read_at = pick(whole, lanes), pick(span.state, lanes), span.stop.take(lanes)
            if sharp.size:
                partial[:, sharp], state[:, sharp], read_at[sharp] = at_sharp, state_at_sharp, times[sharp]
            times = np.minimum(read_at, self._knots[-1])
            ahead = self._ticks[min(int(slots[slots.size // 2]) + 1, self._ticks.size - 1)]
            self._needs = replace(self._needs, longest_stretch=int(ahead))
        columns = span.columns.take(lanes)
        self._add(span, slots, columns, whole[self._counts], partial[self._counts])
        if lanes.size and len(self.states):
            store(self.states[:-1], slots, columns, state[self._state_rows])
            self.states[-1, slots, columns] = times - self._knots.take(slots)


class ChannelSums(_Running):
    """Each channel's firings since the start, and then each one's integrated propensity, at given times."""

    def __init__(self, network: Network, times: Floats, width: int) -> None:
        super().__init__(2 * network.size, times, width)
        self._needs = Needs(exposure=True, values_per_tick=network.counted + network.size)

    def needs(self) -> Needs:
        return self._needs

    def observe(self, span: Span) -> None:
        lanes, slots, times = self._schedule.due(span)
        whole, partial = (np.concatenate(sums) for sums in span.channel_sums(lanes, times))
        self._add(span, slots, span.columns.take(lanes), whole, partial)


class FirstTimes(Observer):
    """When a condition first holds on each path, or infinity."""

    def __init__(self, condition: Program, width: int) -> None:
        self._condition = condition
        self.values = np.full(width, np.inf)

    def needs(self) -> Needs:
        return Needs(times=True, values_per_tick=len(self._condition.rows) + 1)

    def observe(self, span: Span) -> None:
        first = flowing.first_time if flowing.moves_along(span, self._condition) else type(span).first_time
        self.values[span.columns] = np.minimum(self.values[span.columns], first(span, self._condition))
