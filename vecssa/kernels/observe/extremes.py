"""An observer of the greatest value that a formula has had along each path."""

from __future__ import annotations

import numpy as np

from vecssa.kernels.arrays import EVERY, Floats, Integers, count_true, pick
from vecssa.kernels.exact.stretch import Stretch
from vecssa.kernels.leap.span import Leap
from vecssa.kernels.network.network import Network
from vecssa.kernels.network.program import Program
from vecssa.kernels.observe.observers import Observer, Schedule, store
from vecssa.kernels.observe.span import Needs, Rest, Span
from vecssa.model.expression import Expression, Symbol

_LOOKS = 16  # within a step of an ODE


class Extremes(Observer):
    """A formula's maximum up to given times and, if `timed`, when that was first reached.

    An exact path is seen after every event, and a leap where it lands and at the given times.
    """

    def __init__(self, formula: Expression, network: Network, times: Floats, width: int, timed: bool) -> None:
        self._program, self._timed = Program([formula], network.row_of), timed
        self._is_row = isinstance(formula, Symbol) and formula.name in network.changing
        self._best, self._when = np.full(width, -np.inf), np.zeros(width)
        self._found, self._schedule = np.empty((2, times.size, width)), Schedule(times, width)

    def needs(self) -> Needs:
        return Needs(times=self._timed, values_per_tick=len(self._program.rows) + 1)

    def readings(self) -> tuple[Floats, Floats]:
        """The maximum and its time, each over (time, path). A reading inside a leap counts for later ones too."""
        best, first = _running_maximum(self._found[0])
        return best, np.take_along_axis(self._found[1], first, axis=0)

    def observe(self, span: Span) -> None:
        columns = span.columns
        if not columns.size:
            return
        values, when = self._looks(span)
        lanes, slots, times = self._schedule.due(span)
        if lanes.size:
            store(self._found, slots, columns.take(lanes), self._read(span, values, when, lanes, times))
        paths = EVERY if columns.size == self._best.size else columns
        top, best = values.max(axis=0), self._best[paths]
        if when is not None and (higher := np.flatnonzero(top > best)).size:
            reached = count_true(~np.logical_or.accumulate(pick(values, higher) == top[higher]))
            self._when[columns[higher]] = when[reached, higher]
        self._best[paths] = np.maximum(best, top)

    def _looks(self, span: Span) -> tuple[Floats, Floats | None]:
        """The formula over (look, lane), and the time of each look, unless that is dear and not needed."""
        program, width = self._program, span.columns.size
        if isinstance(span, Stretch):
            values = span.trace(program.rows)[program.rows[0]] if self._is_row else span.evaluate(program)[0]
            return values, span.times if self._timed else None
        if isinstance(span, Leap):
            ends = [program(state, (width,))[0] for state in (span.before, span.after)]
            return np.array(ends), np.array([span.start, span.stop])
        when = span.start[None] if isinstance(span, Rest) else np.linspace(span.start, span.stop, _LOOKS)
        return self._at(span, np.arange(width).repeat(len(when)), when.T.ravel()).reshape(width, -1).T, when

    def _at(self, span: Span, lanes: Integers, times: Floats) -> Floats:
        rows = self._program.rows
        state = span.state_at(rows, lanes, times) if rows else ()
        return self._program(dict(zip(rows, state, strict=True)), lanes.shape)[0]

    def _read(
        self, span: Span, values: Floats, when: Floats | None, lanes: Integers, times: Floats
    ) -> Floats:
        """The maximum and its time, over (2, query)."""
        some, place = np.unique(lanes, return_inverse=True)
        running, first = _running_maximum(pick(values, some))
        if isinstance(span, Stretch):
            seen = span.clock.ticks_by(lanes, times)
        else:
            assert when is not None
            seen = count_true(pick(when[1:], lanes) <= times)
        columns = span.columns.take(lanes)
        found = np.array([self._best.take(columns), self._when.take(columns)])
        offers = [(running[seen, place], 0.0 if when is None else when[first[seen, place], lanes])]
        offers += [] if isinstance(span, Stretch) else [(self._at(span, lanes, times), times)]
        for value, time in offers:
            found[:] = np.maximum(found[0], value), np.where(value > found[0], time, found[1])
        return found


def _running_maximum(values: Floats) -> tuple[Floats, Integers]:
    """Down the first axis: the greatest value so far, and where that first stood."""
    running, places = np.maximum.accumulate(values), np.zeros(values.shape, np.intp)
    places[1:] = (running[1:] > running[:-1]) * np.arange(1, len(values))[:, None]
    return running, np.maximum.accumulate(places)
