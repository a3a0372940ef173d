"""Adjoint weights that go by where a path is on the mean path, and not by the clock.

An epidemic from a few cases takes the same course, but early or late. Its peak and its final size do not depend on
which, so each path is given the weights of the knot at which the mean path is nearest to it.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from vecssa.estimators.controls.base import Martingale
from vecssa.kernels import plan_costs
from vecssa.kernels.arrays import Floats

_REACH = 6  # a path may be ahead or behind by the knots over this


@dataclass(frozen=True)
class Course:
    """`weights` (knot, output, count), and the mean path's `counts` (knot, count)."""

    weights: Floats
    counts: Floats


class PhaseControl(Martingale[Course]):
    """Its second component goes by the clock."""

    def weigh(self, part: Course, noise: Floats, states: Floats) -> Floats:
        # On the scale of their roots, large and small counts are about as noisy.
        roots, knots = np.sqrt(part.counts), len(part.weights)
        halves, reach = (roots * roots).sum(axis=1, keepdims=True) / 2, knots // _REACH + 1
        found = np.zeros((2, part.weights.shape[1], noise.shape[2]))
        for knot in range(knots):
            near, increment = slice(max(0, knot - reach), knot + reach), noise[:, knot + 1] - noise[:, knot]
            nearest = (np.sqrt(states[:-1, knot]).T @ roots[near].T - halves[near].T).argmax(axis=1)
            found[0] += np.einsum("noc,cn->on", part.weights[near][nearest], increment)
            found[1] += part.weights[knot] @ increment
        return found[:, :, None]

    def knot_cost(self) -> float:
        knots, outputs, counts = self.parts[0].weights.shape
        return 3 * plan_costs.weighing(counts, outputs, 0) + knots / _REACH * (2 + 0.2 * counts)
