"""The starting columns of a call: its model, with every sweep point and per-path value laid out as lanes."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from vecssa.errors import ModelError
from vecssa.kernels.arrays import Floats, Integers
from vecssa.kernels.network.network import Network
from vecssa.model.bounds import Interval
from vecssa.model.expression import Expression, Symbol
from vecssa.model.model import Model
from vecssa.model.over_voxels import OverVoxels
from vecssa.model.space import SpatialModel
from vecssa.model.syntax import parse


@dataclass(frozen=True)
class Ensemble:
    """Column `path * points + point` is that path at that point of the sweep.

    `varied` holds the rows that differ between columns, each over (path or 1, point). `sweep` gives the size of
    each swept dimension, and `coords` their labels as (dimensions, values).
    """

    model: Model | SpatialModel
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
        formula = parse(formula, what, statistic=True)
        if not isinstance(self.model, SpatialModel):
            return self.network.bind(self.model.read(formula, what))
        node = self.over_voxels.read(formula, what)
        for name in self.over_voxels.local_names(node):
            raise ModelError(
                f"{what} uses {name}, which has a value in each voxel. Add them up, as in 'sum({name})' or "
                f"'mean({name})', or choose one, as in '{name}[{', '.join('0' * len(self.space))}]'."
            )
        return self.network.bind(node)

    def output(self, name: str) -> Expression:
        """A species or observable, in terms of the names that `Network.readings` takes."""
        model = self.model.model if isinstance(self.model, SpatialModel) else self.model
        return self.network.bind(model.read(Symbol(name), f"The output {name}"))

    @property
    def space(self) -> dict[str, int]:
        """The size of each dimension of the grid, if there is one."""
        grid = self.model.grid if isinstance(self.model, SpatialModel) else None
        return dict(zip(grid.dims, grid.shape, strict=True)) if grid else {}

    @cached_property
    def over_voxels(self) -> OverVoxels:
        assert isinstance(self.model, SpatialModel)
        return OverVoxels(self.model, self.network.topology.fields)

    def widened(self, ranges: Mapping[str, Interval]) -> Ensemble:
        """The same with these ranges for parameters that differ by lane."""
        network = Network(self.network.kinetics.widened(ranges), self.network.topology)
        return replace(self, network=network, base=network.start(self.base[: len(network.species)]))

    def start(self, columns: Integers) -> Floats:
        """The state (row, lane) of these columns at time 0."""
        state = np.repeat(self.base[:, None], columns.size, axis=1)
        for row, values in self.varied.items():
            state[row] = values.take(columns % values.size)
        return state

    def draw_paths(self, rng: np.random.Generator, count: int) -> Integers:
        """Paths at random from those that have values of their own."""
        return rng.integers(self.own_paths or 1, size=count)

    def start_paths(self, paths: Integers) -> Floats:
        """The state of these paths at every point of the sweep."""
        return self.start((paths[:, None] * self.points + np.arange(self.points)).reshape(-1))
