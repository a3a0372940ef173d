"""The starting columns of a call: its model, with every sweep point and per-path value laid out as lanes."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from vecssa.kernels.arrays import Floats, Integers
from vecssa.kernels.network import Network
from vecssa.model.expression import Expression
from vecssa.model.model import Model


@dataclass(frozen=True)
class Ensemble:
    """Column `path * points + point` is that path at that point of the sweep.

    `varied` holds the rows that differ between columns, each over (path or 1, point). `sweep` gives the size of
    each swept dimension, and `coords` their labels as (dimensions, values).
    """

    model: Model
    network: Network
    base: Floats
    varied: Mapping[int, Floats] = field(default_factory=dict)
    sweep: Mapping[str, int] = field(default_factory=dict)
    coords: Mapping[str, tuple[tuple[str, ...], Any]] = field(default_factory=dict)

    @property
    def points(self) -> int:
        return math.prod(self.sweep.values())

    @property
    def own_paths(self) -> int | None:
        """How many paths were given values of their own, if any were."""
        return next((len(values) for values in self.varied.values() if len(values) > 1), None)

    def read(self, formula: object, what: str) -> Expression:
        """A user's formula, in terms of the rows of the state and `time`."""
        return self.network.bind(self.model.read(formula, what))

    def start(self, columns: Integers) -> Floats:
        """The state (row, lane) of these columns at time 0."""
        state = np.repeat(self.base[:, None], columns.size, axis=1)
        for row, values in self.varied.items():
            state[row] = values.take(columns % values.size)
        return state

    def start_paths(self, paths: Integers) -> Floats:
        """The state of these paths at every point of the sweep."""
        return self.start((paths[:, None] * self.points + np.arange(self.points)).reshape(-1))
