"""A question's statistics along a path of the rate equations that is already solved."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from vecssa.estimators.controls.mean_field import MeanPath
from vecssa.estimators.question import Question
from vecssa.estimators.samplers import Samples
from vecssa.kernels.arrays import Floats, Integers
from vecssa.kernels.network.program import Program
from vecssa.kernels.observe.observers import Observers
from vecssa.kernels.observe.span import Rest, Span

_SPANS, _LOOKS = 64, 9


class MeanSpan(Span):
    """A piece of the `paths`, one for each point of the sweep, which the lanes take in turn."""

    def __init__(self, paths: Sequence[MeanPath], width: int, start: float, stop: float) -> None:
        self.network, self.columns, self._paths = paths[0].network, np.arange(width), paths
        self.start, self.stop = np.full(width, start), np.full(width, stop)

    def state_at(self, rows: Sequence[int], lanes: Integers, times: Floats) -> Floats:
        found = np.empty((len(rows), lanes.size))
        for point, path in enumerate(self._paths):
            own = lanes % len(self._paths) == point
            after = path.mesh.searchsorted(times[own], "right").clip(1, path.mesh.size - 1)
            share = (path.mesh[after] - times[own]) / (path.mesh[after] - path.mesh[after - 1])
            states, is_count = path.states[list(rows)], np.array(rows)[:, None] < self.network.counted
            with np.errstate(invalid="ignore"):
                between = states[:, after] + share * (states[:, after - 1] - states[:, after])
            found[:, own] = np.where(is_count, between, states[:, after])
        return found

    def _looks(self, program: Program, lanes: Integers, until: Floats) -> tuple[Floats, Floats]:
        """Some times over (look, query), and the formulas then."""
        times = np.linspace(self.start[lanes], until, _LOOKS)
        state = self.state_at(range(len(self.network.names)), np.tile(lanes, _LOOKS), times.reshape(-1))
        return times, program(state, (times.size,)).reshape(program.outputs, *times.shape)

    def integrate(self, program: Program, lanes: Integers, times: Floats) -> tuple[Floats, Floats]:
        looks = self._looks(program, self.columns, self.stop), self._looks(program, lanes, times)
        whole, partial = (np.asarray(np.trapezoid(values, when[None], axis=1)) for when, values in looks)
        return whole, partial

    def first_time(self, condition: Program) -> Floats:
        times, holds = self._looks(condition, self.columns, self.stop)
        return np.where(holds[0] != 0, times, np.inf).min(axis=0)

    def channel_sums(self, lanes: Integers, times: Floats) -> tuple[Floats, Floats]:
        raise TypeError("A channel that flows has no firings.")

    def noise(self, lanes: Integers, times: Floats) -> tuple[Floats, Floats, Floats]:
        raise TypeError("A path that flows has no martingale for a control variate to read.")


def read_mean_paths(question: Question, paths: Sequence[MeanPath]) -> Samples:
    """As a few equal samples."""
    width = max(2, question.fewest_paths) * len(paths)
    observers = question.observers(width)
    watching = Observers(filter(None, observers))
    for start, stop in pairwise(np.linspace(0, question.horizon, _SPANS + 1)):
        watching.observe(MeanSpan(paths, width, start, stop))
    last = np.array([path.states[:, -1] for path in paths]).T
    watching.observe(Rest(paths[0].network, np.arange(width), np.tile(last, width // len(paths))))
    values = question.by_output(question.values(observers))
    return Samples(values, values, 1.0, 0.0, 0, float(_SPANS))
