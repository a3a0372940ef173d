"""What a call adds to a spatial model: values by voxel, and a condition that stops paths."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import xarray as xr

from vecssa.errors import ModelError, finite_array
from vecssa.kernels.network.voxel_events import OWN, SET, own_parameters, with_own_values
from vecssa.model.event import Rule
from vecssa.model.expression import Expression, Symbol, names_in
from vecssa.model.graph import Graph, Space
from vecssa.model.over_voxels import OverVoxels, places
from vecssa.model.reaction import Channel
from vecssa.model.space import Field, SpatialModel, arranged, read_counts, read_field
from vecssa.model.syntax import parse, write


def read_stop(model: SpatialModel, until: str) -> Expression:
    """`until`, with its sums, means and indices left as they are."""
    over = OverVoxels(model.model, model.grid, model.fields)
    node = over.resolved(parse(until, "until", statistic=True), "until")
    over.totalled(node, "until")
    for name in (write(Symbol(name)) for name in over.local_names(over.read(node, "until"))):
        raise ModelError(
            f"until uses {name}, which has a value in each {model.grid.place}, but a path stops as a whole. Add "
            f"them up, as in 'sum({name}) == 0', or choose one."
        )
    return node


def counts_by_voxel(given: Any, model: SpatialModel, name: str) -> xr.DataArray:
    """A species' entry of `initial=`. Anything but a `DataArray` gives a count for each voxel, and no sweep."""
    if isinstance(given, xr.DataArray):
        return arranged(given, model.grid, f"initial[{name!r}]")  # type: ignore[no-any-return]
    return xr.DataArray(read_counts(given, model.grid, name, model.species[name]), dims=model.grid.dims)


def voxels_first(array: xr.DataArray, grid: Space, what: str) -> xr.DataArray:
    """With the grid's dimensions, unlabelled, before any others."""
    sizes = {dim: array.sizes.get(dim, size) for dim, size in zip(grid.dims, grid.shape, strict=True)}
    read_field(np.zeros(tuple(sizes.values())), grid, what)
    array = array.expand_dims({dim: size for dim, size in sizes.items() if dim not in array.dims})
    return array.transpose(*grid.dims, ...).drop_vars(grid.dims, errors="ignore")


@dataclass
class ValuesInSpace:
    """A call's parameters that differ by voxel. Those in `swept` differ by path or along a sweep as well."""

    model: SpatialModel
    fields: dict[str, Field]
    swept: dict[str, xr.DataArray] = field(default_factory=dict)

    def takes(self, name: str, given: Any) -> bool:
        """Read an entry of `parameters=`, if it gives a value for each voxel."""
        grid, what, dims = self.model.grid, f"parameters[{name!r}]", set(getattr(given, "dims", ()))
        labelled = isinstance(grid, Graph) and (isinstance(given, Mapping) or grid.labels_series(given))
        if dims and dims.isdisjoint(grid.dims):  # a sweep of values that every voxel shares
            self.fields.pop(name, None)
        if not (name in self.fields or labelled or dims & set(grid.dims)):
            return False
        if dims - set(grid.dims):
            given = arranged(given.copy(data=finite_array(given, what)), grid, what)
            self.swept[name] = given = voxels_first(given, grid, what)
            given = given.min(dims - set(grid.dims))
        default = self.fields.get(name, self.model.model.parameters[name])
        self.fields[name] = read_field(given, grid, what, default)
        return True

    def rewritten(
        self, species: Sequence[str], channels: Sequence[Channel], rules: Sequence[Rule]
    ) -> tuple[list[Channel], list[Rule], dict[str, float]]:
        """The channels and rules as each voxel runs them, and the first values of the rows that this adds."""
        rules = self.model.with_sums(rules)
        read = names_in(
            *(node for rule in rules for node in (rule.trigger, *dict(rule.assignments).values()))
        )
        self.fields |= {name: values for name, values in places(self.model.grid).items() if name in read}
        own = own_parameters(rules, species, self.fields, self.swept)
        rows = {OWN + name: 0.0 for name in own} | {SET + name: float(name in self.swept) for name in own}
        return *with_own_values(channels, rules, own), rows

    @property
    def spans(self) -> dict[str, Field]:
        """Values that bound each row that differs by voxel."""
        values = {OWN + name: array.values for name, array in self.swept.items()}
        return self.fields | values | {SET + name: np.ones(1) for name in self.swept}
