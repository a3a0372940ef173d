"""The starting columns of a call: its model, with every sweep point and per-path value laid out as lanes."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cache, cached_property
from typing import Any

import numpy as np

from vecssa.errors import ModelError
from vecssa.kernels.arrays import Floats, Integers
from vecssa.kernels.network.additions import Additions
from vecssa.kernels.network.network import Network
from vecssa.kernels.network.path_draws import PathDraw
from vecssa.kernels.network.voxel_events import OWN, own_values
from vecssa.model.bounds import Interval
from vecssa.model.expression import TIME, Expression, Symbol, names_in, substitute
from vecssa.model.history import BEFORE, counters_in, now_and_before
from vecssa.model.model import Model
from vecssa.model.over_voxels import OverVoxels
from vecssa.model.space import SpatialModel
from vecssa.model.syntax import parse, write


def read_statistic(model: Model, formula: object, what: str) -> Expression:
    """A statistic of a well-mixed model, in terms of its species, its parameters, counts of firings and `time`."""
    node = _checked(model, formula, what)
    model.read(substitute(node, dict.fromkeys(names_in(node), TIME)), what)  # refuses sums over voxels
    return now_and_before(lambda part: model.resolve(part, what, counters_in(node)), node)


def _checked(model: Model | SpatialModel, formula: object, what: str) -> Expression:
    """The formula parsed as a statistic. The observables that it uses are held to the same rules."""
    node = parse(formula, what, statistic=True)
    waiting, seen = {name.removeprefix(BEFORE) for name in names_in(node)}, set[str]()
    while waiting := {name for name in waiting - seen if name in model.observables}:
        seen |= waiting
        waiting = names_in(
            *(parse(model.observables[n], f"The observable {n}", True) for n in sorted(waiting))
        )
    return node


@dataclass(frozen=True)
class Ensemble:
    """Column `path * points + point` is that path at that point of the sweep.

    `varied` holds the rows that differ between columns, each over (path or 1, point). `sweep` gives the size of
    each swept dimension, and `coords` their labels as (dimensions, values). `drawn` holds the rows that each path
    draws for itself, whose medians are in `base`.
    """

    model: Model | SpatialModel
    network: Network
    base: Floats
    varied: Mapping[int, Floats] = field(default_factory=dict)
    sweep: Mapping[str, int] = field(default_factory=dict)
    coords: Mapping[str, tuple[tuple[str, ...], Any]] = field(default_factory=dict)
    additions: Additions = field(default_factory=Additions)
    drawn: Mapping[int, PathDraw] = field(default_factory=dict)

    @property
    def points(self) -> int:
        return math.prod(self.sweep.values())

    @property
    def own_paths(self) -> int | None:
        """How many paths were given values of their own, if any were."""
        return next((len(values) for values in self.varied.values() if len(values) > 1), None)

    @property
    def paths_differ(self) -> bool:
        """Whether paths at one point of the sweep may begin differently."""
        return bool(self.own_paths or self.drawn)

    def read(self, formula: object, what: str, voxel: int | None = None) -> Expression:
        """A user's statistic, in terms of the rows of the state and `time`. In space, `voxel` says where."""
        if not isinstance(self.model, SpatialModel):
            return self.bind(read_statistic(self.model, formula, what))
        node = self.in_space(formula, what)
        if voxel is not None:
            return self.bind(self.over_voxels.in_voxel(node, voxel))
        for name in (write(Symbol(name)) for name in self.over_voxels.local_names(node)):
            raise ModelError(
                f"{what} uses {name}, which has a value in each voxel. Add them up, as in 'sum({name})' or "
                f"'mean({name})', or choose one, as in '{name}[{', '.join('0' * len(self.space))}]'."
            )
        return self.bind(node)

    def in_space(self, formula: object, what: str) -> Expression:
        """A statistic with its sums written out. Any local name that is left makes it one of each voxel."""
        if not isinstance(formula, str) or formula not in self._in_space:
            self._in_space[str(formula)] = self.over_voxels.read(_checked(self.model, formula, what), what)
        return self._in_space[str(formula)]

    @cached_property
    def _in_space(self) -> dict[str, Expression]:
        """A profile reads one formula for every voxel."""
        return {}

    def bind(self, node: Expression) -> Expression:
        return now_and_before(self.network.bind, node)

    def output(self, name: str) -> Expression:
        """A species or observable, in terms of the names that `Network.readings` takes."""
        model = self.model.model if isinstance(self.model, SpatialModel) else self.model
        return self.network.bind(substitute(model.read(Symbol(name), f"The output {name}"), self.own_values))

    def at(self, points: Integers) -> Ensemble:
        """The same for these points of the sweep."""
        varied = {row: values[:, points] for row, values in self.varied.items()}
        return replace(self, varied=varied, sweep={"point": len(points)}, coords={})

    @property
    def space(self) -> dict[str, int]:
        """The size of each dimension of the grid, if there is one."""
        grid = self.model.grid if isinstance(self.model, SpatialModel) else None
        return dict(zip(grid.dims, grid.shape, strict=True)) if grid else {}

    @cached_property
    def first_values(self) -> dict[str, float]:
        """The rows of the first column's state, by name."""
        return dict(zip(self.network.names, self.base.tolist(), strict=True))

    @cached_property
    def over_voxels(self) -> OverVoxels:
        assert isinstance(self.model, SpatialModel)
        return OverVoxels(self.model.model, self.model.grid, self.network.topology.fields, self.own_values)

    @cached_property
    def own_values(self) -> dict[str, Expression]:
        """The formula of each parameter that voxels keep for themselves."""
        return own_values(sorted(n.removeprefix(OWN) for n in self.network.local if n.startswith(OWN)))

    @cached_property
    def until(self) -> Expression | None:
        """The condition that stops paths, in terms of the rows of the state."""
        if (condition := self.additions.until) is None:
            return None
        return self.read(condition, "until") if self.space else self.bind(condition)

    def widened(self, ranges: Mapping[str, Interval]) -> Ensemble:
        """The same with these ranges for parameters that differ by lane."""
        network = Network(self.network.kinetics.widened(ranges), self.network.topology)
        return replace(self, network=network, base=network.start(self.base[: len(network.species)]))

    def start(self, columns: Integers) -> Floats:
        """The state (row, lane) of these columns at time 0."""
        state = np.repeat(self.base[:, None], columns.size, axis=1)
        for row, values in self.varied.items():
            state[row] = values.take(columns % values.size)
        values_of = cache(lambda draw, key: draw.values(columns // self.points))  # voxels share a draw
        for row, draw in self.drawn.items():
            state[row] = values_of(draw, draw.key)
        return state

    def draw_paths(self, rng: np.random.Generator, count: int) -> Integers:
        """Paths at random from those that have, or draw, values of their own."""
        pool = self.own_paths or 1
        return rng.integers(pool * (2**62 // (pool * self.points) if self.drawn else 1), size=count)

    def start_paths(self, paths: Integers) -> Floats:
        """The state of these paths at every point of the sweep."""
        return self.start((paths[:, None] * self.points + np.arange(self.points)).reshape(-1))
