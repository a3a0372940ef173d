"""The control whose adjoint weights go by the time alone."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from vecssa.estimators.controls.base import (
    Martingale,
)
from vecssa.estimators.controls.draw_noise import ExtraNoise
from vecssa.estimators.controls.thresholds import RestOfNoise, SignalSet
from vecssa.kernels import plan_costs
from vecssa.kernels.arrays import Floats

_CACHED = 1 << 16  # numbers


@dataclass(frozen=True)
class PointWeights:
    """`weights` (knot, output, count), and for thresholds the signals' `means` and each knot's law."""

    signals: SignalSet
    weights: Floats
    means: Floats
    laws: Sequence[RestOfNoise]


class ClockControl(Martingale[PointWeights]):
    """Its second component weighs each increment by the sum of those before, which follows a curved response."""

    # The curvature is fitted to the noise that matters most to a path, and a pair's sides differ by other noise.
    paired_components = 1
    extras: ExtraNoise
    extra_work: float

    def _increments(self, noise: Floats, states: Floats, first: int, count: int) -> Floats:
        """After some knots, over (knot, count or extra, lane)."""
        found = np.diff(noise[:, first : first + count + 1], axis=1).transpose(1, 0, 2)
        if not self.extras.size:
            return found
        return np.hstack([found, [self.extras.increments(states, first + k) for k in range(len(found))]])

    def weigh(self, part: PointWeights, noise: Floats, states: Floats) -> Floats:
        signals, lanes = part.signals, noise.shape[2]
        if not part.laws:
            total, squares = np.zeros((2, part.weights.shape[1], lanes))
            at_once = max(1, _CACHED // ((len(total) + part.weights.shape[2]) * lanes))
            for first in range(0, len(part.weights), at_once):
                increments = self._increments(noise, states, first, at_once)
                moves = part.weights[first : first + at_once] @ increments
                total += moves.sum(axis=0)
                squares += np.einsum("kon,kon->on", moves, moves)
            return np.array([total, (total * total - squares) / 2]).reshape(2, len(signals), -1, lanes)
        smooth, second = np.zeros((2, *part.means.shape[:2], lanes))
        passing, sources = np.zeros((signals.sources.size, *smooth.shape[1:])), signals.sources
        sources = sources[:1] if len(signals) == 1 else sources
        for knot, (weights, law) in enumerate(zip(part.weights, part.laws, strict=True)):
            moves = (weights @ self._increments(noise, states, knot, 1)[0]).reshape(smooth.shape)
            passing += law.weigh((part.means + smooth)[sources], moves[sources])
            second += smooth * moves
            smooth += moves
        return np.array([signals.controls(smooth, passing), signals.controls(second, 0 * passing)])

    def knot_cost(self) -> float:
        part = self.parts[0]
        _, outputs, counts = part.weights.shape
        own = plan_costs.weighing(counts, outputs, part.signals.sources.size * outputs // len(part.signals))
        return own + self.extra_work / self.knots.size
