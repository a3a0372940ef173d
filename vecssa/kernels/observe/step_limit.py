"""Ending a trial run that takes far more steps than it was meant to."""

from __future__ import annotations

import numpy as np

from vecssa.kernels.exact.stretch import Stretch
from vecssa.kernels.observe.observers import Observer
from vecssa.kernels.observe.span import Span


class TooManySteps(Exception):
    """Its argument is how many steps a typical path would take in all, at the pace so far."""


class StepLimit(Observer):
    """Raises after `steps`. Given the `horizon`, it raises as soon as the pace plainly leads there."""

    def __init__(self, steps: float, horizon: float = 0.0) -> None:
        self._most, self._horizon, self._taken = steps, horizon, 0

    def observe(self, span: Span) -> None:
        self._taken += len(span.channels) if isinstance(span, Stretch) else 1
        if self._taken > self._most / (8 if self._horizon else 1) and span.columns.size:
            projected = self._taken * max(1.0, self._horizon / max(float(np.median(span.stop)), 1e-300))
            if self._taken > self._most or projected > 2 * self._most:
                raise TooManySteps(projected)
