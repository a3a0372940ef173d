"""One accurate step of the flows that have no closed form."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from vecssa.kernels.arrays import Floats, Mask, pick
from vecssa.kernels.flows.pieces import STEP, Flows, row_name
from vecssa.kernels.network.jacobian import Jacobian
from vecssa.kernels.network.program import Program
from vecssa.kernels.ode.rosenbrock import rosenbrock_step, step_factor
from vecssa.model.curve import Curve
from vecssa.model.expression import ONE, TIME, Call, Expression, evaluate, names_in, substitute, walk

TOLERANCE = 1e-7  # of a step's error, relative to the value
FIRST_STEP = 1e-6  # as a share of the run
_FLOOR = 1e-6  # of its greatest size so far, below which a value's error is held to no less
_FEWEST_STEPS = 32  # where the error estimate cannot see what time has in store
_JACOBIAN_VALUES = 1 << 21  # held at once


def error_scale(values: Floats, sizes: Floats, slope: Floats, change: Floats, is_short: Mask) -> Floats:
    """What each value's error is relative to. It has no unit of its own, as a count has.

    One that leaves 0 as a high power of time has the same relative error in any step, so a short one is let off.
    """
    is_new = (sizes == 0) & (slope == 0) & is_short
    return np.where(is_new, np.inf, np.abs(values) + np.abs(change) + _FLOOR * sizes + 1e-300)


def corners_of(*laws: Expression) -> Floats:
    """The times at which tables in these laws bend or jump, and then infinity."""
    found = [
        part.function.points - evaluate(part.arguments[0], {TIME.name: 0.0})
        for law in laws
        for part in walk(law)
        if isinstance(part, Call) and isinstance(part.function, Curve) and names_in(part) == {TIME.name}
    ]
    return np.unique(np.concatenate([[np.inf], *found]))


class FlowIntegrator:
    """Its variables are the values that are integrated and, if they depend on it, time."""

    def __init__(self, flows: Flows, row_of: Mapping[str, int]) -> None:
        closed = {name: flows.forms[name] for name in flows.linear}
        laws = [substitute(flows.laws[name], closed) for name in flows.integrated]
        self._timed = TIME.name in names_in(*laws)
        self._forced = TIME.name in names_in(*flows.laws.values())
        self.names, self._count = flows.integrated, len(laws)
        variables, laws = self.names + [TIME.name] * self._timed, laws + [ONE] * self._timed
        self._laws, self._jacobian = Program(laws, row_of), Jacobian(laws, row_of, variables)
        self._rows, self._step = [row_of[name] for name in variables], row_of[STEP]
        self._sizes = [row_of[row_name("size", name)] for name in self.names]
        self._terms = [[row_of[row_name(power, name)] for name in self.names] for power in range(4)]
        self._floors = np.array([[0.0 if name in flows.nonnegative else -np.inf] for name in variables])
        self.corners = corners_of(*laws)
        self.calls = 6 * len(self._laws) + len(self._jacobian)

    def step(self, state: Floats, now: Floats, limit: Floats, horizon: Floats, least: Floats) -> Floats:
        """Write each lane's cubic into the state, and give the time to which it holds.

        Where no step of the `least` length is accurate, the cubic of the value that is to blame is undefined.
        """
        limit = np.minimum(limit, self.corners[self.corners.searchsorted(now + least / 2, "right")])
        wanted = np.where(state[self._step] > 0, state[self._step], FIRST_STEP * horizon)
        wanted = np.minimum(wanted, horizon / _FEWEST_STEPS) if self._forced else wanted
        stop, waiting = limit.copy(), np.arange(now.size)
        while waiting.size:
            lanes, waiting = np.split(waiting, [max(1, _JACOBIAN_VALUES // len(self._rows) ** 2)])
            start, room = now[lanes], limit[lanes] - now[lanes]
            step = np.maximum(np.minimum(wanted[lanes], room), least[lanes])
            # At a table's corner, a step must see its own side.
            inside = (
                start + least[lanes] / 4,
                np.maximum(limit[lanes] - least[lanes] / 4, start + least[lanes]),
            )
            curve, excess = self._try(pick(state, lanes), step, inside, step <= FIRST_STEP * horizon[lanes])
            worst = excess.max(axis=0)
            accepted, proposed = worst <= 1, step * step_factor(worst)
            wanted[lanes] = np.where(
                accepted & (proposed > step), np.maximum(proposed, wanted[lanes]), proposed
            )
            stop[lanes] = np.where(step >= room, limit[lanes], start + step)
            stuck = np.flatnonzero(~accepted & (step <= least[lanes]))
            curve[:, :, stuck] = 0
            curve[0, excess[:, stuck].argmax(axis=0), stuck], accepted[stuck] = np.nan, True
            terms = (curve[0] + curve[1]) / step, (curve[2] - curve[1]) / step**2, -curve[2] / step**2 / step
            for rows, term in zip(self._terms[1:], terms, strict=True):
                state[np.array(rows)[:, None], lanes] = term
            waiting = np.append(waiting, lanes[~accepted])
        state[self._terms[0]], state[self._step] = state[self._rows[: self._count]], wanted
        return stop

    def _try(
        self, trial: Floats, step: Floats, inside: tuple[Floats, Floats], is_short: Mask
    ) -> tuple[Floats, Floats]:
        """The step's curve, and each value's error over what is allowed."""
        rows, own = self._rows, slice(self._count)
        start = trial[rows]

        def slope_after(change: Floats) -> Floats:
            trial[rows] = np.maximum(start + change, self._floors)
            if self._timed and self.corners.size > 1:
                np.clip(trial[rows[-1]], *inside, out=trial[rows[-1]])
            return self._laws(trial, step.shape)

        slope, jacobian = slope_after(0 * start), self._jacobian(trial)
        curve, error = rosenbrock_step(slope_after, slope, jacobian, step)
        scale = error_scale(start[own], trial[self._sizes], slope[own], curve[0, own], is_short)
        # A value that is only the rounding left by a difference of others has no digits to keep.
        scale += _FLOOR * step * np.einsum("ijn,jn->in", np.abs(jacobian[own, own]), np.abs(start[own]))
        return curve[:, own], np.abs(error[own]) / scale / TOLERANCE
