"""At each stop of a path: bring its flowing values up to date, and give it a new piece if it needs one."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import NoReturn

import numpy as np

from vecssa.errors import SimulationError
from vecssa.kernels.arrays import Floats, pick
from vecssa.kernels.flows.integration import FlowIntegrator
from vecssa.kernels.flows.pieces import CLOCK, END, HURRY, NO_PIECE, START, Flows, row_name
from vecssa.kernels.flows.thresholds import Thresholds
from vecssa.kernels.network.program import Program
from vecssa.kernels.network.switches import rounding_of
from vecssa.model.expression import Symbol

_E_FOLDS = 4.0  # of growth in one piece
_FINEST = 1 / 4096  # of a run: the shortest spell for which a condition is sure to be seen
_HURRIED, _PATIENCE = 1e-6, 2000  # a share of the run, and how many pieces in a row may be shorter


class FlowSolver:
    """Paths last until `end`, and the model's clock reads `origin` more than theirs."""

    def __init__(self, flows: Flows, row_of: Mapping[str, int], end: float, endless: bool, origin: float):
        self._flows, self._row_of, self._end, self._endless, self._origin = (
            flows,
            row_of,
            end,
            endless,
            origin,
        )

        def rows(names: Iterable[str], kind: str | None = None) -> list[int]:
            return [row_of[row_name(kind, name) if kind else name] for name in names]

        self.rows, self.sizes = rows(flows.laws), rows(flows.laws, "size")
        self._inputs, self._seen = rows(flows.inputs), rows(flows.inputs, "seen")
        self._terms, self._anchors = rows(flows.terms), rows(flows.anchors.values())
        self._closed_rows = rows(flows.coefficients)
        self._own = slice(min(own := rows(flows.first_values)), max(own) + 1)
        self._start, self._stop, self._clock, self._hurry = rows([START.name, END.name, CLOCK.name, HURRY])
        self._values = Program([flows.along(Symbol(name)) for name in flows.laws], row_of)
        growths = [growth for growth, _ in flows.linear.values()]
        self._closed = Program([*flows.coefficients.values(), *growths], row_of)
        self._integrator = FlowIntegrator(flows, row_of) if flows.integrated else None
        self._thresholds = Thresholds(flows, row_of) if flows.thresholds else None

    def advance(self, state: Floats, now: Floats) -> Floats:
        """Put the values at `now`, which the row of time holds too, in their rows. Gives those of the pieces."""
        values = self._values(state, now.shape)
        moved = (now > state[self._clock]) & (state[self._stop] != NO_PIECE)
        state[self.rows], state[self._clock] = np.where(moved, values, state[self.rows]), now
        return values

    def hold(self, state: Floats, now: Floats) -> None:
        """Leave the values without pieces, so that formulas read them as they stand in their rows."""
        state[self._terms], state[self._clock] = 0, now
        state[self._anchors], state[[self._start, self._stop]] = state[self.rows], NO_PIECE
        state[self.sizes] = np.maximum(state[self.sizes], np.abs(state[self.rows]))

    def renew(self, state: Floats, now: Floats, expected: Floats) -> None:
        """New pieces where the old have run out, or where events or firings have changed what they rest on."""
        stale = (now + rounding_of(now, self._origin) >= state[self._stop]) | (now < state[self._start])
        stale |= (state[self.rows] != expected).any(axis=0) | self._flows.switches
        stale |= (state[self._inputs] != state[self._seen]).any(axis=0)
        self._check(state[self.rows], list(self._flows.laws), state, now)
        lanes = np.flatnonzero(stale & (now < self._end))
        if lanes.size == now.size:
            self._begin(state, now)
        elif lanes.size:
            self._begin(own := pick(state, lanes), now.take(lanes))
            state[self._own, lanes] = own[self._own]

    def _begin(self, state: Floats, now: Floats) -> None:
        horizon = 4 * now + 1 if self._endless else np.full(now.size, self._end)
        least = 4 * rounding_of(now, self._origin) + 1e-30 * horizon
        state[self._start], state[self._seen] = now, state[self._inputs]
        state[self.sizes] = np.maximum(state[self.sizes], np.abs(state[self.rows]))
        coefficients, growths = np.split(self._closed(state, now.shape), [len(self._closed_rows)])
        self._check(coefficients, list(self._flows.coefficients), state, now)
        state[self._closed_rows] = coefficients
        stop = limit = np.minimum(now + horizon, self._end)
        stop = np.minimum(stop, now + _E_FOLDS / np.abs(growths.max(axis=0, initial=0.0)))
        if self._integrator:
            stop = self._integrator.step(state, now, stop, horizon, least)
            self._check(state[self._terms], self._flows.terms, state, now)
        if self._thresholds:
            finest = np.minimum(_FINEST * horizon, 1 / (16 * np.abs(growths).max(axis=0, initial=0.0)))
            finest = np.maximum(np.minimum(finest, (stop - now) / 4), least)
            stop = self._thresholds.first(state, now, stop, finest)
        state[self._stop] = np.maximum(stop, now + least)
        hurried = (stop - now < _HURRIED * (now if self._endless else horizon)) & (stop < limit)
        if self._integrator and self._integrator.corners.size > 1:
            hurried &= self._integrator.corners[self._integrator.corners.searchsorted(stop)] != stop
        state[self._hurry] = np.where(hurried, state[self._hurry] + 1, state[self._hurry] / 2)
        if state[self._hurry].max() > _PATIENCE:
            raise SimulationError(
                f"The flows stall at time {now[state[self._hurry].argmax()] + self._origin:g}: {_PATIENCE:,} steps "
                "in a row each covered under a millionth of the run. A flow or an event may be switching back and "
                "forth at a threshold. Smooth it, or stop earlier."
            )

    def _check(self, numbers: Floats, names: list[str], state: Floats, now: Floats) -> None:
        if not (finite := np.isfinite(numbers)).all():
            place, lane = np.argwhere(~finite)[0]
            self.fail(names[place].rpartition(":")[2], state[:, lane], now[lane])

    def fail(self, name: str, column: Floats, time: float) -> NoReturn:
        raise SimulationError(
            f"The flow of {name} blows up, or becomes undefined, at time {time + self._origin:g}, where "
            f"{name}={column[self._row_of[name]]:g}. Guard it against overflow and division by zero, smooth any "
            "jump in it, or stop earlier."
        )
