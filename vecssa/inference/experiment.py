"""A model laid beside its data: how the paths of each group begin, and what a forecast needs of their ends."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from vecssa.inference.data import Observations
from vecssa.kernels.arrays import Floats, Integers
from vecssa.kernels.network.ensemble import Ensemble

MOST_KEPT = 10_000  # numbers in a draw's last states, past which a posterior leaves them out


@dataclass(frozen=True)
class Points:
    """Sets of parameters: the place of each in the sweep, and `values` that it has for some rows of the state."""

    places: Integers
    values: Mapping[int, Floats] = field(default_factory=dict)

    def take(self, some: Integers | slice) -> Points:
        return Points(self.places[some], {row: each[some] for row, each in self.values.items()})

    def __len__(self) -> int:
        return self.places.size


@dataclass(frozen=True)
class Experiment:
    """The ensemble has a row for whatever a prior or a condition sets. `forecasts` need the paths' last states."""

    ensemble: Ensemble
    data: Observations
    forecasts: bool = False

    @cached_property
    def times(self) -> Floats:
        """Of each row, on the kernels' clock."""
        return np.maximum(self.data.times - self.ensemble.network.origin, 0.0)

    @cached_property
    def count_rows(self) -> int:
        """How many of the first rows hold the model's own species."""
        return len(self.ensemble.model.species) * self.ensemble.network.voxels

    @cached_property
    def first_ceiling(self) -> float:
        """A count that paths which fit the data are unlikely to pass."""
        ensemble = self.ensemble
        starts = [each.max() for row, each in ensemble.varied.items() if row < self.count_rows]
        seen = np.nanmax(list(self.data.values.values()))
        return 4 * float(max(250.0, seen, ensemble.base[: self.count_rows].max(initial=0), *starts))

    @cached_property
    def kept_names(self) -> list[str]:
        """What a forecast carries on from: the counts, and the parameters that a path has values of its own for."""
        ensemble, model = self.ensemble, self.ensemble.model
        own = {target for rule in model.rules for target, _ in rule.assignments}
        rows = [*ensemble.drawn, *(row for row, values in ensemble.varied.items() if len(values) > 1)]
        own |= {ensemble.network.names[row] for row in rows}
        names = [*model.species, *sorted(own & {*model.parameters})]
        size = len(ensemble.network.rows_of(names)) * self.data.group_count
        return names if self.forecasts and size <= MOST_KEPT else []

    @cached_property
    def kept_rows(self) -> list[int]:
        """Those that are read at the end of a path. Snapshots leave no path to carry on."""
        return [] if self.data.snapshots else self.ensemble.network.rows_of(self.kept_names)

    def first_states(self, points: Points, rng: np.random.Generator) -> Floats:
        """What a forecast of a new path starts from, over (row, group, point)."""
        groups, lanes = np.indices((self.data.group_count, len(points))).reshape(2, -1)
        rows = self.ensemble.network.rows_of(self.kept_names)
        return self.start(points, lanes, groups, rng)[rows].reshape(
            len(rows), self.data.group_count, len(points)
        )

    def describe(self, row: int) -> str:
        """A row of the data as a message names it."""
        at_start = ", at the very start, before anything can happen. An earlier start= gives time for that"
        return self.data.describe(row) + at_start * bool(self.times[row] == 0)

    def start(self, points: Points, lanes: Integers, groups: Integers, rng: np.random.Generator) -> Floats:
        """The state (row, lane) of paths for these of the `points` and of the data's groups."""
        ensemble = self.ensemble
        paths = ensemble.draw_paths(rng, lanes.size) if ensemble.paths_differ else 0
        return self.adjusted(
            ensemble.start(paths * ensemble.points + points.places[lanes]), points, lanes, groups
        )

    def adjusted(self, state: Floats, points: Points, lanes: Integers, groups: Integers) -> Floats:
        """The state, with the values of those points and groups put in."""
        for row, values in points.values.items():
            state[row] = values[lanes]
        for name, values in self.data.conditions.items():
            state[self.ensemble.network.row_of[name]] = values[groups]
        return state
