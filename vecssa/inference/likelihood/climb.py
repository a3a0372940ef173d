"""The mode of a sharp posterior, and a proposal about it, where likelihoods are solved for.

Thousands of rows make a peak that a rising power takes dozens of rounds to find. The rows' own slopes give the
information matrix (Berndt, Hall, Hall and Hausman), so each step of Newton's method needs only a few likelihoods.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from vecssa.inference.proposal import Proposal, proposal_about
from vecssa.kernels.arrays import Floats, Integers

_MOST_STEPS = 60
_NUDGE = 0.2  # standard deviations, over which slopes are taken
_FARTHEST = 0.6  # that a step may go along an axis, in scores
_APART = 20.0  # in standard deviations, and in log density
_SETTLED = 0.3  # a gain in the log density, below which the climb ends

ByRow = Callable[[Floats], Floats | None]  # from scores (name, point) to log-likelihoods (row, point)


class Mode(NamedTuple):
    """`root` times its transpose is the covariance there."""

    height: float
    scores: Floats
    root: Floats

    def is_rivalled_by(self, other: Mode) -> bool:
        """Whether that is another peak, and not far lower."""
        distance = np.linalg.norm(np.linalg.solve(self.root, other.scores - self.scores))
        return bool(distance > _APART and other.height > self.height - _APART)

    def proposal(self) -> Proposal:
        return proposal_about(self.scores, self.root @ self.root.T)


def climb(by_row: ByRow, repeats: Integers, scores: Floats, root: Floats | None = None) -> Mode | None:
    """From these scores of the priors. None if it is stopped, or meets a likelihood that is 0."""

    def heights(points: Floats, rows: Floats) -> Floats:
        return np.nan_to_num(repeats @ rows - (points * points).sum(axis=0) / 2, nan=-np.inf)

    if (here := by_row(scores[:, None])) is None:
        return None
    root = 0.01 * np.eye(scores.size) if root is None else root
    mode, reach = Mode(float(heights(scores[:, None], here)[0]), scores, root), _FARTHEST
    for _ in range(_MOST_STEPS):
        # Along the axes of the last covariance, so that a narrow direction does not spoil a wide one.
        nudged = by_row(mode.scores[:, None] + _NUDGE * mode.root)
        if nudged is None or not np.isfinite(slopes := (nudged - here) / _NUDGE).all():
            return None
        slopes = slopes @ np.linalg.inv(mode.root)
        centred = slopes - repeats @ slopes / repeats.sum()
        sizes, axes = np.linalg.eigh((centred.T * repeats) @ centred + np.eye(scores.size))
        moves = axes.T @ (repeats @ slopes - mode.scores) / sizes
        # Far from the mode the information is overstated, and a long step along a bent ridge falls off it.
        tries = [(reach, 1.0), (reach / 4, 1.0), (reach / 2, 2.5)]
        points = mode.scores[:, None] + axes @ np.array([np.clip(n * moves, -far, far) for far, n in tries]).T
        if (rows := by_row(points)) is None:
            return None
        best = int((found := heights(points, rows)).argmax())
        gain, mode = found[best] - mode.height, mode._replace(root=axes / np.sqrt(sizes))
        if gain > 0:
            mode, here = Mode(float(found[best]), points[:, best], mode.root), rows[:, [best]]
        reach = min(2 * tries[best][0], _FARTHEST) if gain > 0 else reach / 8
        if gain < _SETTLED and (moves**2 @ sizes < 4 or reach < 1e-3):
            break
    return mode
