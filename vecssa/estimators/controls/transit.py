"""Delayed products on their way, as the rate equations see them: a chain of stages for each delay."""

from __future__ import annotations

import numpy as np

from vecssa.kernels.arrays import Floats
from vecssa.kernels.network.marks import Mark
from vecssa.kernels.network.network import Network

_MOST_STAGES, _STAGES_IN_ALL = 48, 240


def typical_delays(network: Network, mark: Mark, column: Floats) -> Floats:
    """A delay at evenly spread uniforms, on a path that starts as `column`."""
    known = {name: column[network.row_of[name]] for name in mark.formula.names}
    return np.clip(np.nan_to_num(mark.formula.trials(known)), 1e-9 * network.end, 1e3 * network.end)


class Transit:
    """A chain has its delay's mean and, as nearly as its length allows, its variance.

    With `stages` in transit, `leaving @ stages` arrive per unit of time, for each delay, and the stages change by
    `passing @ stages + entering @ sent`, where `sent` is the pace of the counts in `rows`.
    """

    def __init__(self, network: Network, column: Floats) -> None:
        marks = network.kinetics.delays
        self.rows = network.rows_of([mark.counter for mark in marks])
        delays = [typical_delays(network, mark, column) for mark in marks]
        most = max(1, min(_MOST_STAGES, _STAGES_IN_ALL // max(1, len(marks))))
        lengths = np.array([max(1, round(1 / max((d / d.mean()).var(), 1 / most))) for d in delays], np.intp)
        paces = (lengths / np.array([each.mean() for each in delays])).repeat(lengths)
        self.size, last, chains = paces.size, lengths.cumsum() - 1, np.arange(len(marks))
        self.entering, self.leaving = np.zeros((self.size, len(marks))), np.zeros((len(marks), self.size))
        self.entering[last + 1 - lengths, chains], self.leaving[chains, last] = 1.0, paces[last]
        self.passing = -np.diag(paces)
        inner = np.setdiff1d(np.arange(self.size), last)
        self.passing[inner + 1, inner] = paces[inner]
