"""What the ways of carrying a law forward have in common."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from vecssa.kernels.arrays import Floats
from vecssa.kernels.network.program import Program
from vecssa.master.space import StateSpace
from vecssa.master.time_factors import Piece
from vecssa.model.expression import Expression


class Step(NamedTuple):
    """The weights after a step of that length, the probability that it lost, and the relative error of the rest."""

    length: float
    weights: Floats
    lost: float
    relative_error: float


class Accrual(NamedTuple):
    """The row `target` of the weights gains the row `source`, which comes before it, times a formula of the state."""

    target: int
    source: int
    formula: Expression


@dataclass
class Equation:
    """The master equation on a `space`, for the probabilities and for moments that `accruals` add to them.

    It may lose `tolerance` of the probability over the `horizon`, and be wrong by `precision` times the rest.
    """

    space: StateSpace
    tolerance: float
    precision: float
    horizon: float
    accruals: Sequence[Accrual] = ()
    _program: Program = field(init=False)

    def __post_init__(self) -> None:
        self._program = Program([each.formula for each in self.accruals], self.space.chain.row_of)

    def gains(self) -> list[tuple[int, int, Floats]]:
        """Each accrual, with its rate in every state."""
        rates = np.nan_to_num(self._program(self.space.states, (self.space.size,)), posinf=0.0, neginf=0.0)
        return [(each.target, each.source, rate) for each, rate in zip(self.accruals, rates, strict=True)]

    def may_lose(self, length: float) -> float:
        return self.tolerance * max(length / self.horizon, 1e-4) / 4

    def padded(self, weights: Floats) -> Floats:
        """With a 0 for each state that has been found since."""
        wider = np.zeros((*weights.shape[:-1], self.space.size))
        wider[..., : weights.shape[-1]] = weights
        return wider

    def smooth(self, probability: Floats, start: float, longest: float) -> tuple[Piece, float]:
        """A step on which the factors in time are polynomials, and the relative error that comes of taking them so."""
        space, factors = self.space, self.space.chain.factors
        likely = np.flatnonzero(probability > self.may_lose(0) / space.size)
        states, rates = space.states.take(likely, axis=1), space.outflow[1:].take(likely, axis=1)
        piece = factors.smooth(states, rates, start, longest, self.precision / 50)
        if space.chain.network.kinetics.unproven or not (piece.values > 0).all():
            for time in factors.within(start, piece.length, np.linspace(0, 1, 3)):
                space.chain.check(states, time)
        space.allowance.spend(3e5 + 200 * piece.values.size)
        return piece, min(2 * float((piece.misfit * rates).sum(axis=0).max()) * piece.length, 1.0)
