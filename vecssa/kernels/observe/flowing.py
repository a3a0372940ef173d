"""Formulas of flowing values along a span. They move between firings, so each wait is cut into cells."""

from __future__ import annotations

from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from vecssa.kernels.arrays import EVERY, Floats, Integers, Lanes, pick
from vecssa.kernels.exact.stretch import Stretch
from vecssa.kernels.leap.span import Leap
from vecssa.kernels.network.network import Network
from vecssa.kernels.network.program import Program
from vecssa.kernels.observe.span import Span
from vecssa.model.expression import TIME, Expression, subtract
from vecssa.model.flows import comparisons_of

_NODES = np.linspace(0, 1, 5)[:, None]
_BOOLE, _FOURTH_DIFFERENCE = np.array([7, 32, 12, 32, 7]) / 90, np.array([1.0, -4, 6, -4, 1])
_SMOOTH = 1e-5  # a fourth difference, relative to the values, at which Boole's rule is good to about 1e-8
_MOST_HALVINGS, _MOST_CELLS = 36, 256  # for a wait, and on average at once


def moves_along(span: Span, program: Program) -> bool:
    """Whether the program reads a flowing value that the span does not follow by itself."""
    rows = span.network.flow_rows
    return bool(rows) and isinstance(span, Stretch | Leap) and not rows.keys().isdisjoint(program.rows)


@lru_cache(maxsize=32)
def _in_time(network: Network, formulas: tuple[Expression, ...]) -> Program:
    assert network.kinetics.flows
    return Program([network.kinetics.flows.reading(each) for each in formulas], network.row_of)


class Cells:
    """Parts of some lanes' paths, up to the times `until`, in each of which the formulas are nearly polynomials.

    `values` is over (formula, node, cell) and `times` over (node, cell). `owners` says which of the lanes each
    cell is from. A leap's counts are those that it began with.
    """

    def __init__(self, span: Span, formulas: Sequence[Expression], lanes: Lanes, until: Floats) -> None:
        self._program, self.count = _in_time(span.network, tuple(formulas)), until.size
        self._time = span.network.row_of[TIME.name]
        if isinstance(span, Stretch):
            edges, traces = pick(span.times, lanes), span.trace(self._program.rows)
        else:
            assert isinstance(span, Leap)
            edges, traces = pick(np.array([span.start, span.stop]), lanes), dict(enumerate(span.before))
        until = np.maximum(until, edges[0])
        ends = np.vstack([edges[1:], edges[-1]])
        wanted = ends > edges
        wanted[-1] = True
        ticks, owners = np.nonzero(wanted & (edges <= until))
        own = np.arange(span.columns.size)[lanes].take(owners)
        self._rows = {
            row: traces[row][ticks, own] if traces[row].ndim > 1 else traces[row].take(own)
            for row in self._program.rows
        }
        self._refine(edges[ticks, owners], np.minimum(ends, until)[ticks, owners])
        self.owners = owners.take(self._waits)

    def _at(self, waits: Integers, times: Floats) -> Floats:
        rows = {row: values.take(waits) for row, values in self._rows.items()}
        return self._program(rows | {self._time: times}, times.shape)

    def _refine(self, start: Floats, stop: Floats) -> None:
        waits, most, parts = np.arange(start.size), _MOST_CELLS * start.size, []
        for halvings in range(_MOST_HALVINGS + 1):
            times = start + _NODES * (stop - start)
            times[-1] = stop
            values = self._at(waits, times)
            if not halvings:
                allowed = _SMOOTH * np.abs(values).max(axis=1)
            rough = (np.abs(_FOURTH_DIFFERENCE @ values) > pick(allowed, waits)).any(axis=0)
            rough &= halvings < _MOST_HALVINGS and 2 * np.count_nonzero(rough) <= most
            done, split = np.flatnonzero(~rough), np.flatnonzero(rough)
            parts.append([pick(each, done if split.size else EVERY) for each in (waits, times, values)])
            if not split.size:
                break
            waits, start, stop = (
                np.tile(waits[split], 2),
                times[:3:2, split].ravel(),
                times[2::2, split].ravel(),
            )
        self._waits, self.times, self.values = (np.concatenate(e, -1) for e in zip(*parts, strict=True))

    def integrals(self) -> Floats:
        """Over (formula, lane)."""
        areas = _BOOLE @ self.values * (self.times[-1] - self.times[0])
        return np.array([np.bincount(self.owners, each, self.count) for each in areas], np.float64)

    def earliest(self, times: Floats) -> Floats:
        """The least of `times` (cell) in each lane."""
        np.minimum.at(found := np.full(self.count, np.inf), self.owners, times)
        return found

    def peak(self) -> Floats:
        """The first formula's maximum and when it was first reached, over (2, lane)."""
        values, cells = self.values[0], np.arange(self.owners.size)
        middle = values.argmax(axis=0).clip(1, 3)
        left, centre, right = (values[middle + side, cells] for side in (-1, 0, 1))
        shift = np.nan_to_num((right - left) / (4 * centre - 2 * left - 2 * right)).clip(-1, 1)
        vertex = np.minimum(self.times[0] + (middle + shift) / 4 * np.ptp(self.times, axis=0), self.times[-1])
        values, times = np.vstack([values, self._at(self._waits, vertex)]), np.vstack([self.times, vertex])
        np.maximum.at(top := np.full(self.count, -np.inf), self.owners, values.max(axis=0))
        return np.array([top, self.earliest(np.where(values == top[self.owners], times, np.inf).min(axis=0))])


def integrate(span: Span, program: Program, lanes: Integers, times: Floats) -> tuple[Floats, Floats]:
    """As `Span.integrate`."""
    whole = Cells(span, program.formulas, EVERY, span.stop).integrals()
    partial = Cells(span, program.formulas, lanes, times).integrals() if lanes.size else whole[:, :0]
    if isinstance(span, Leap):  # add what its firings do
        first, (own, so_far) = program(span.before, span.start.shape), span.integrate(program, lanes, times)
        whole += own - first * span.durations
        partial = partial + so_far - pick(first, lanes) * np.maximum(times - span.start.take(lanes), 0.0)
    return whole, partial


def first_time(span: Span, condition: Program) -> Floats:
    """As `Span.first_time`. Cells close in on each flip of each comparison, so a narrow window is not missed."""
    assert span.network.kinetics.flows
    parts = comparisons_of(condition.formulas[0], span.network.kinetics.flows.laws)
    cells = Cells(
        span, [*condition.formulas, *parts, *(subtract(*p.arguments) for p in parts)], EVERY, span.stop
    )
    return cells.earliest(np.where(cells.values[0] != 0, cells.times, np.inf).min(axis=0))
