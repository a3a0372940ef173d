"""An observer of the greatest value that a formula has had along each path."""

from __future__ import annotations

from collections import Counter
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from vecssa.kernels.arrays import EVERY, Floats, Integers, accumulate, count_true, pick
from vecssa.kernels.exact.stretch import Stretch
from vecssa.kernels.leap.span import Leap
from vecssa.kernels.network.network import Network
from vecssa.kernels.network.program import Program
from vecssa.kernels.observe.flowing import Cells, moves_along
from vecssa.kernels.observe.observers import Observer, Schedule, store
from vecssa.kernels.observe.span import Needs, Rest, Span
from vecssa.model.expression import Expression, Number, Symbol

_LOOKS = 16  # within a step of an ODE
_COMPARED = 6  # channels that change a formula, up to which comparing with each beats looking them up


class _Looks(NamedTuple):
    """A formula is `values` (look, lane) plus `offset` (lane), at the times `when`, if those are known."""

    values: NDArray[Any]
    offset: Floats
    when: Floats | None


class Extremes(Observer):
    """A formula's maximum up to given times and, if `timed`, when that was first reached.

    An exact path is seen after every event, and a leap where it lands and at the given times.
    """

    def __init__(self, formula: Expression, network: Network, times: Floats, width: int, timed: bool) -> None:
        self._program, self._timed = Program([formula], network.row_of), timed
        self._jumps = _whole_jumps(formula, network)
        self._best, self._when = np.full(width, -np.inf), np.zeros(width)
        self._found, self._schedule = np.empty((2, times.size, width)), Schedule(times, width)

    def needs(self) -> Needs:
        return Needs(times=self._timed, values_per_tick=1 + len(self._program.rows) * (self._jumps is None))

    def readings(self) -> tuple[Floats, Floats]:
        """The maximum and its time, each over (time, path). A reading inside a leap counts for later ones too."""
        best, first = _running_maximum(self._found[0])
        return best, np.take_along_axis(self._found[1], first, axis=0)

    def observe(self, span: Span) -> None:
        columns = span.columns
        if not columns.size:
            return
        values, offset, when = looks = self._looks(span)
        lanes, slots, times = self._schedule.due(span)
        if lanes.size:
            store(self._found, slots, columns.take(lanes), self._read(span, looks, lanes, times))
        paths = EVERY if columns.size == self._best.size else columns
        top, best = values.max(axis=0), self._best[paths]
        if self._timed and when is not None and (higher := np.flatnonzero(top + offset > best)).size:
            self._when[columns[higher]] = when[(pick(values, higher) == top[higher]).argmax(axis=0), higher]
        self._best[paths] = np.maximum(best, top + offset)

    def _looks(self, span: Span) -> _Looks:
        program, width = self._program, span.columns.size
        if moves_along(span, program):
            top, when = Cells(span, program.formulas, EVERY, span.stop).peak()
            return _Looks(top[None], np.zeros(width), when[None])
        if isinstance(span, Stretch):
            when = span.times if self._timed else None
            if self._jumps is None:
                return _Looks(span.evaluate(program)[0], np.zeros(width), when)
            rises = _rises(self._jumps, span.channels)
            return _Looks(rises, program(span.state, (width,))[0] - rises[-1], when)
        if isinstance(span, Leap):
            ends = [program(state, (width,))[0] for state in (span.before, span.after)]
            return _Looks(np.array(ends), np.zeros(width), np.array([span.start, span.stop]))
        when = span.start[None] if isinstance(span, Rest) else np.linspace(span.start, span.stop, _LOOKS)
        values = self._at(span, np.arange(width).repeat(len(when)), when.T.ravel())
        return _Looks(values.reshape(width, -1).T, np.zeros(width), when)

    def _at(self, span: Span, lanes: Integers, times: Floats) -> Floats:
        rows = self._program.rows
        state = span.state_at(rows, lanes, times) if rows else ()
        return self._program(dict(zip(rows, state, strict=True)), lanes.shape)[0]

    def _read(self, span: Span, looks: _Looks, lanes: Integers, times: Floats) -> Floats:
        """The maximum and its time, over (2, query)."""
        columns = span.columns.take(lanes)
        found = np.array([self._best.take(columns), self._when.take(columns)])
        if moves_along(span, self._program):
            peak = Cells(span, self._program.formulas, lanes, times).peak()
            return np.where(peak[0] > found[0], peak, found)
        (some, place), when = np.unique(lanes, return_inverse=True), looks.when
        running, first = _running_maximum(pick(looks.values, some))
        if isinstance(span, Stretch):
            seen = span.clock.ticks_by(lanes, times)
        else:
            assert when is not None
            seen = count_true(pick(when[1:], lanes) <= times)
        reached = 0.0 if when is None else when[first[seen, place], lanes]
        offers = [(running[seen, place] + looks.offset.take(lanes), reached)]
        offers += [] if isinstance(span, Stretch) else [(self._at(span, lanes, times), times)]
        for value, time in offers:
            found[:] = np.maximum(found[0], value), np.where(value > found[0], time, found[1])
        return found


def _whole_jumps(formula: Expression, network: Network) -> Integers | None:
    """What each channel adds to a formula that is a sum of counts, each times a small whole number."""
    weights: Counter[int] = Counter()
    waiting = [(formula, 1)]
    while waiting:
        node, factor = waiting.pop()
        if isinstance(node, Symbol):
            weights[network.row_of[node.name]] += factor
        elif isinstance(node, Number):
            if not node.value.is_integer():
                return None
        elif node.function in ("add", "neg"):
            waiting += [(term, factor if node.function == "add" else -factor) for term in node.arguments]
        elif (
            node.function == "mul"
            and len(node.arguments) == 2
            and getattr(node.arguments[0], "value", 0.5) % 1 == 0
        ):
            waiting.append((node.arguments[1], factor * int(node.arguments[0].value)))  # type: ignore[union-attr]
        else:
            return None
    if not weights or max(weights) >= network.counted or network.kinetics.bursts:
        return None
    jumps = network.stoichiometry.matrix[list(weights)].T @ np.array([*weights.values()], np.float64)
    return np.append(jumps, 0).astype(np.int16) if np.abs(jumps).max(initial=0) < 1 << 15 else None


def _rises(jumps: Integers, channels: Integers) -> Integers:
    """The sum of the jumps before tick 0 and after every tick. Narrow integers make it several times faster."""
    moving, reach = np.flatnonzero(jumps), int(np.abs(jumps).max()) * len(channels)
    rises = np.zeros((len(channels) + 1, channels.shape[1]), np.min_scalar_type(-reach - 1))
    if moving.size > _COMPARED:
        jumps.astype(rises.dtype).take(channels, out=rises[1:], mode="wrap")
    else:
        for channel in moving.tolist():
            rises[1:] += (channels == channel).view(np.int8) * rises.dtype.type(jumps[channel])
    accumulate(rises)
    return rises


def _running_maximum(values: NDArray[Any]) -> tuple[NDArray[Any], Integers]:
    """Down the first axis: the greatest value so far, and where that first stood."""
    running, places = np.maximum.accumulate(values), np.zeros(values.shape, np.intp)
    places[1:] = (running[1:] > running[:-1]) * np.arange(1, len(values))[:, None]
    return running, np.maximum.accumulate(places)
