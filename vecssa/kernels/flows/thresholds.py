"""When a flowing value next flips a comparison that a trigger makes.

A piece is shortened until interval arithmetic shows that each comparison flips at most once in it. Its ends then
tell whether it does, and the Illinois method finds when.
"""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from vecssa.kernels.arrays import Floats, Integers, Mask, pick
from vecssa.kernels.flows.pieces import CLOCK, Flows
from vecssa.kernels.network.program import Program
from vecssa.model.bounds import bounds
from vecssa.model.calculus import derivative
from vecssa.model.expression import LOGICAL, TIME, Call, Expression, names_in, substitute, subtract, walk

_JUMPING = {*LOGICAL, "floor", "ceil", "sign", "mod"}
_PRECISION = 1e-13  # of a crossing's time, relatively


class Thresholds:
    def __init__(self, flows: Flows, row_of: Mapping[str, int]) -> None:
        self._row_of, comparisons = row_of, flows.thresholds
        gaps = [subtract(*each.arguments) for each in comparisons]
        names = sorted(names_in(*comparisons) & flows.laws.keys())
        self._values = Program([flows.forms[name] for name in names], row_of)
        self._value_rows = [row_of[name] for name in names]
        self._tests = Program([*comparisons, *gaps], row_of)
        self._read = sorted({*self._values.rows, *self._tests.rows})
        in_time = {**flows.forms, CLOCK.name: TIME}
        self._proofs = [
            (substitute(comparison, in_time), _slope(substitute(gap, in_time)))
            for comparison, gap in zip(comparisons, gaps, strict=True)
        ]
        self._names = names_in(*(truth for truth, _ in self._proofs)) - {TIME.name}

    def first(self, state: Floats, now: Floats, stop: Floats, finest: Floats) -> Floats:
        """A time up to `stop` before which nothing flips. Only a flip that is undone within `finest` can be missed."""
        stop, lanes = stop.copy(), np.flatnonzero(stop - now > finest)
        while lanes.size:
            lanes = lanes[self._may_flip_twice(state, lanes, now[lanes], stop[lanes])]
            stop[lanes] = now[lanes] + (stop[lanes] - now[lanes]) / 4
            lanes = lanes[stop[lanes] - now[lanes] > finest[lanes]]
        before = np.split(self._tests(state, now.shape), 2)
        after = self._at({row: state[row] for row in self._read}, stop)
        which, lanes = np.nonzero(before[0] != after[0])
        if lanes.size:
            rows = {row: state[row].take(lanes) for row in self._read}
            ends = np.array([now[lanes], stop[lanes]])
            gaps = np.array([before[1][which, lanes], after[1][which, lanes]])
            np.minimum.at(stop, lanes, self._crossing(rows, which, before[0][which, lanes], ends, gaps))
        return stop

    def _may_flip_twice(self, state: Floats, lanes: Integers, start: Floats, stop: Floats) -> Mask:
        rows = {name: state[self._row_of[name]].take(lanes) for name in self._names}
        ranges = {name: (row, row) for name, row in rows.items()} | {TIME.name: (start, stop)}
        found = np.zeros(lanes.size, bool)
        for truth, slope in self._proofs:
            least, most = (np.nan, np.nan) if slope is None else bounds(slope, ranges)
            may_turn = ~(((least >= 0) & (most < np.inf)) | ((most <= 0) & np.greater(least, -np.inf)))
            if may_turn.any():
                found |= may_turn & np.not_equal(*bounds(truth, ranges))
        return found

    def _at(self, rows: dict[int, Floats], times: Floats) -> list[Floats]:
        """Each comparison's truth and gap, worked out just as they will be when the path stops at these times."""
        rows = rows | {self._row_of[clock.name]: times for clock in (TIME, CLOCK)}
        rows |= zip(self._value_rows, self._values(rows, times.shape), strict=True)
        return np.split(self._tests(rows, times.shape), 2)

    def _crossing(
        self, rows: dict[int, Floats], which: Integers, truth: Floats, ends: Floats, gaps: Floats
    ) -> Floats:
        """The time just past each flip, from `ends` and `gaps` (2, flip) on either side of it."""
        found, places, last = ends[1].copy(), np.arange(which.size), np.full(which.size, -1)
        margin = _PRECISION / 2 * ends[1]
        for turn in range(1, 240):
            (low, high), each = ends, np.arange(places.size)
            share = gaps[0] / (gaps[0] - gaps[1])
            share = np.where(np.isfinite(share) & bool(turn % 5), share, 0.5)
            time = np.maximum(np.minimum(low + share * (high - low), high - margin), low + margin)
            truths, new = (part[which, each] for part in self._at(rows, time))
            side = (truths != truth).astype(np.intp)
            gaps[1 - side, each] *= np.where(side == last, 0.5, 1.0)
            ends[side, each], gaps[side, each], last = time, new, side
            found[places] = ends[1]
            going = np.flatnonzero(ends[1] - ends[0] > 2 * margin)
            if not going.size:
                break
            if going.size < places.size:
                rows = {row: values.take(going) for row, values in rows.items()}
                places, which, truth, ends, gaps, last, margin = (
                    pick(array, going) for array in (places, which, truth, ends, gaps, last, margin)
                )
        return found


def _slope(gap: Expression) -> Expression | None:
    """Its derivative in time, unless it may jump."""
    parts = (part for part in walk(gap) if isinstance(part, Call) and part.function in _JUMPING)
    return None if any(TIME.name in names_in(part) for part in parts) else derivative(gap, TIME.name)
