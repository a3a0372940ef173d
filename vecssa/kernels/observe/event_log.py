"""An observer that keeps every change of state, with its time."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from vecssa.errors import SimulationError
from vecssa.kernels.arrays import EVERY, Floats, Integers, pick
from vecssa.kernels.exact.stretch import Stretch
from vecssa.kernels.observe.observers import Observer
from vecssa.kernels.observe.span import Rest, Span


class EventLog(Observer):
    """Entry 0 of a path is its start. Each firing adds one, as does a leap or an event that changes a row.

    Where a row flows, so does the end.
    """

    def __init__(self, rows: Sequence[int], width: int, most_bytes: float) -> None:
        self.rows = rows
        self._last = np.full((len(rows), width), np.nan)
        self._entries = np.zeros(width, np.intp)
        self._pieces: list[tuple[Integers, Integers, Floats, Floats]] = []
        self._most_entries = most_bytes / (8 * (len(rows) + 3) * width)

    def observe(self, span: Span) -> None:
        columns, every = span.columns, np.arange(span.columns.size)
        if isinstance(span, Stretch):
            traces = span.trace(self.rows).values()
            states = np.stack([np.broadcast_to(trace, span.times.shape) for trace in traces])
            span.network.with_flows(states, self.rows, span.state, EVERY, span.times)
            times, fired = span.times, span.channels != span.network.stoichiometry.nothing
        else:
            states = span.state_at(self.rows, every, span.start)[:, None]
            times, fired = span.start[None], np.empty((0, every.size), bool)
        last = pick(self._last, columns)
        changed = states[:, 0] != last
        if flowing := [place for place, row in enumerate(self.rows) if row in span.network.flow_rows]:
            jumped = ~np.isclose(states[flowing, 0], last[flowing], 1e-9, 0.0)
            changed[flowing] = jumped | isinstance(span, Rest)
        is_entry = np.vstack([changed.any(axis=0), fired])
        ticks, lanes = np.nonzero(is_entry)
        places = self._entries[columns] + is_entry.cumsum(axis=0)
        self._pieces.append((columns[lanes], places[is_entry] - 1, times[is_entry], states[:, ticks, lanes]))
        self._entries[columns] = places[-1]
        self._last[:, columns] = states[:, -1]
        if self._entries.max() > self._most_entries:
            raise SimulationError(
                f"Recording every event would not fit in memory: a path already has {self._entries.max():,}. "
                "Ask for fewer paths or an earlier end, or give times instead of every_event=True."
            )

    def padded(self) -> tuple[Floats, Floats]:
        """Times (entry, path), NaN past a path's last entry, and rows (row, entry, path), which stay put."""
        times = np.full((self._entries.max(), self._entries.size), np.nan)
        values = np.repeat(self._last[:, None], len(times), axis=1)
        while self._pieces:
            columns, places, when, states = self._pieces.pop()
            times[places, columns] = when
            values[:, places, columns] = states
        return times, values
