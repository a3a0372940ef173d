"""The mode of a sharp posterior, and a proposal about it, where likelihoods are solved for.

Thousands of rows make a peak that a rising power takes dozens of rounds to find. The rows' own slopes give the
information matrix (Berndt, Hall, Hall and Hausman), so each step of Newton's method needs only a few likelihoods.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from vecssa.inference.proposal import Proposal, proposal_about
from vecssa.kernels.arrays import Floats, Integers

_MOST_STEPS = 60
_NUDGE = 0.2  # standard deviations, over which slopes are taken
_FARTHEST = 0.6  # that a step may go along an axis, in scores
_APART = 20.0  # in standard deviations, and in log density
_SETTLED = 0.3  # a gain in the log density, below which the climb ends
_RIDGE = 10.0  # times the narrowest axis, from which the widest may bend
_SPACING, _LONGEST = 0.6, 0.2  # of stations along a ridge: in standard deviations, and at most in scores
_MOST_STATIONS, _DEEPEST = 16, 6.0  # each way, and how far the log density may fall


class Summit(NamedTuple):
    """The log density at some `scores`, and the `axes` and `spreads` of a normal fitted there, widest first."""

    height: float
    scores: Floats
    axes: Floats
    spreads: Floats

    def is_rivalled_by(self, other: Summit) -> bool:
        """Whether that is another peak, and not far lower."""
        distance = np.linalg.norm(self.axes.T @ (other.scores - self.scores) / self.spreads)
        return bool(distance > _APART and other.height > self.height - _APART)


@dataclass(frozen=True)
class Climber:
    """`by_row` takes scores (name, point) to log-likelihoods (row, point), or to None if the call is stopped."""

    by_row: Callable[[Floats], Floats | None]
    repeats: Integers

    def _heights(self, points: Floats, rows: Floats) -> Floats:
        return np.nan_to_num(self.repeats @ rows - (points * points).sum(axis=0) / 2, nan=-np.inf)

    def _fitted(
        self, last: Summit, scores: Floats, here: Floats | None = None
    ) -> tuple[Summit, Floats] | None:
        """The fit at these scores, whose rows are `here` if they are known, and Newton's step along its axes."""
        here = self.by_row(scores[:, None]) if here is None else here
        # Along the last axes, so that a narrow direction does not spoil a wide one.
        nudged = self.by_row(scores[:, None] + _NUDGE * last.axes * last.spreads)
        if here is None or nudged is None or not (np.isfinite(here).all() and np.isfinite(nudged).all()):
            return None
        slopes = (nudged - here) / (_NUDGE * last.spreads) @ last.axes.T
        centred = slopes - self.repeats @ slopes / self.repeats.sum()
        sizes, axes = np.linalg.eigh((centred.T * self.repeats) @ centred + np.eye(scores.size))
        summit = Summit(float(self._heights(scores[:, None], here)[0]), scores, axes, sizes**-0.5)
        return summit, axes.T @ (self.repeats @ slopes - scores) / sizes

    def climb(self, scores: Floats, like: Summit | None = None) -> Summit | None:
        """From these scores of the priors. None if it is stopped, or meets a likelihood that is 0."""
        summit = like or Summit(-np.inf, scores, np.eye(scores.size), np.full(scores.size, 0.01))
        here, reach = self.by_row(scores[:, None]), _FARTHEST
        for _ in range(_MOST_STEPS):
            if (fit := self._fitted(summit, scores, here)) is None:
                return None
            # Far from the mode the information is overstated, and a long step along a bent ridge falls off it.
            (summit, moves), tries = fit, [(reach, 1.0), (reach / 4, 1.0), (reach / 2, 2.5)]
            points = (
                scores[:, None]
                + summit.axes @ np.array([np.clip(n * moves, -far, far) for far, n in tries]).T
            )
            if (rows := self.by_row(points)) is None:
                return None
            best = int((found := self._heights(points, rows)).argmax())
            if (gain := found[best] - summit.height) > 0:
                scores, here = points[:, best], rows[:, [best]]
                summit = summit._replace(height=float(found[best]), scores=scores)
            reach = min(2 * tries[best][0], _FARTHEST) if gain > 0 else reach / 8
            if gain < _SETTLED and (np.linalg.norm(moves / summit.spreads) < 2 or reach < 1e-3):
                break
        return summit

    def proposal(self, top: Summit) -> Proposal:
        """A ridge is followed both ways, with a component at each station, as it may bend by many of its widths."""
        is_ridge, spacing = (
            top.spreads[0] > _RIDGE * top.spreads[-1],
            min(_SPACING * top.spreads[0], _LONGEST),
        )
        stations = [top]
        for heading in (top.axes[:, 0], -top.axes[:, 0]) if is_ridge else ():
            last = top
            for _ in range(_MOST_STATIONS):
                heading = last.axes[:, 0] * np.sign(last.axes[:, 0] @ heading)
                if (fit := self._fitted(last, last.scores + spacing * heading)) is None:
                    break
                last, across = fit[0], np.append(0.0, fit[1][1:])
                rise = float(np.square(across / last.spreads).sum()) / 2
                last = last._replace(height=last.height + rise, scores=last.scores + last.axes @ across)
                stations.append(last)
                if last.height < top.height - _DEEPEST:
                    break
        masses = np.array([each.height + np.log(each.spreads[1:]).sum() for each in stations])
        along = 0.6 * spacing if is_ridge else top.spreads[0]
        roots = [each.axes * np.append(along, each.spreads[1:]) for each in stations]
        shares = np.exp(0.8 * (masses - masses.max()))  # a little flatter, for the sake of the tails
        return proposal_about([each.scores for each in stations], [root @ root.T for root in roots], shares)
