"""Finite differences of coupled paths (thesis chapter 6)."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from vecssa.couplings.base import Coupling
from vecssa.estimators.controls.adjoint import Adjoints
from vecssa.estimators.controls.base import Scaled
from vecssa.estimators.question import Question
from vecssa.estimators.samplers import Sampler, Term
from vecssa.kernels.arrays import Floats
from vecssa.methods.base import Method


@dataclass(frozen=True)
class Difference:
    """One question at two values. Each output of the higher less that of the lower is multiplied by its `weight`."""

    low: Question
    high: Question
    weight: Floats

    def units(self) -> Floats:
        return np.maximum(self.low.units(), self.high.units()) * np.abs(self.weight)

    def controls(self, method: Method) -> list[Scaled]:
        """Each side has its own weights, on common knots. Raises `NoControl`."""
        fits = [Adjoints(side) for side in (self.low, self.high)]
        knots = fits[1].knots([method])[0]
        return [Scaled(fit.control(method, knots), np.ones((1, *self.low.shape))) for fit in fits]

    def sampler(self, method: Method, coupling: Coupling, controls: list[Scaled] | None) -> Sampler:
        sides = zip((self.low, self.high), (-self.weight, self.weight), controls or (None, None), strict=True)
        return Sampler([Term(side, method, signed, control) for side, signed, control in sides], coupling)
