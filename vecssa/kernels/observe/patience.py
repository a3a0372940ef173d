"""An observer for paths that have no last time, which gives up on those that show no sign of stopping."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from vecssa.errors import SimulationError
from vecssa.kernels.exact.stretch import Stretch
from vecssa.kernels.network.kinetics import FOR_EVER
from vecssa.kernels.observe.observers import Observer
from vecssa.kernels.observe.span import Span

PATIENCE = 3e9  # counted work in which no path stops
_MOST_TICKS = 3e7  # of a path in which none stops, however its counts move
_TICKS_PER_STEP = 10  # what a leap or a step of an ODE counts as
_LOOKS = 64  # at the counts, in each spell of patience


def ticks_and_work(span: Span) -> tuple[int, float]:
    """A span's length in ticks, and roughly its counted work with the overhead of a narrow block."""
    lanes, per_lane = span.columns.size, 15 + min(span.network.size, 100)
    if isinstance(span, Stretch):
        return len(span.channels), len(span.channels) * min(
            lanes * per_lane + 15_000, 10 * lanes * per_lane + 300
        )
    return _TICKS_PER_STEP, _TICKS_PER_STEP * (lanes * per_lane + 15_000)


class Patience(Observer):
    """Raises when no path has stopped for a long while, and the `rows` that could stop one have no trend."""

    def __init__(self, rows: Sequence[int], width: int, awaited: str) -> None:
        self._rows, self._awaited = rows, awaited
        self._over = np.zeros(width, bool)
        self._ticks, self._work, self._spell = 0, 0.0, PATIENCE
        self._means: list[np.ndarray] = []

    def observe(self, span: Span) -> None:
        ticks, work = ticks_and_work(span)
        self._ticks, self._work = self._ticks + ticks, self._work + work
        over = span.stop >= FOR_EVER
        if (over > self._over[span.columns]).any():
            self._over[span.columns[over]] = True
            self._ticks, self._work, self._means = 0, 0.0, []
            return
        if self._work * _LOOKS < self._spell * (len(self._means) + 1) or over.all():
            return
        lanes = np.flatnonzero(~over)
        state = span.state_at(self._rows, lanes, span.start[lanes]) if self._rows else np.zeros((1, 1))
        self._means.append(state.mean(axis=1))
        if len(self._means) < _LOOKS:
            return
        means = np.reshape(self._means, (8, _LOOKS // 8, -1))
        has_trend = (means.mean(axis=1).var(axis=0) > 0.6 * means.var(axis=(0, 1))).any()
        if not has_trend or self._ticks > _MOST_TICKS:
            raise SimulationError(
                f"With times=np.inf, {self._awaited} is never met on {np.count_nonzero(~self._over):,} of "
                f"{self._over.size:,} paths, or too seldom to wait for: they went on to time "
                f"{span.start[lanes].min() + span.network.origin:.3g}, and none stopped in its last "
                f"{self._ticks:,} steps. Check the condition, or give a finite last time."
            )
        self._work, self._means = 0.0, []
        self._spell *= 2
