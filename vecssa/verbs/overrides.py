"""`parameters=` and `initial=`: values, sweeps and per-path values, turned into an `Ensemble`."""

from __future__ import annotations

import math
from collections.abc import Collection, Mapping
from functools import lru_cache
from typing import Any

import numpy as np
import xarray as xr

from vecssa.errors import LARGEST_COUNT, ModelError, shorten, suggest, whole_number
from vecssa.execution.memory import check_fits
from vecssa.kernels.arrays import Floats
from vecssa.kernels.network.ensemble import Ensemble
from vecssa.kernels.network.network import Network
from vecssa.kernels.network.spatial import SpatialNetwork
from vecssa.model.model import Model
from vecssa.model.space import SpatialModel, read_counts, read_field
from vecssa.verbs.arguments import read_numbers

Overrides = Mapping[str, Any] | None


def check_model(model: object) -> None:
    if not isinstance(model, Model | SpatialModel):
        hint = " Call it first." if callable(model) else " To read a file, use vs.load_model."
        raise ModelError(f"model must be a vs.Model, not {shorten(model)}.{hint}")


def build_ensemble(
    model: Model | SpatialModel,
    end: float,
    parameters: Overrides,
    initial: Overrides,
    taken: Collection[str] = (),
) -> Ensemble:
    """`taken` are the names of the result's own variables and dimensions, which a sweep must not reuse."""
    check_model(model)
    if isinstance(model, SpatialModel):
        return _build_on_grid(model, float(end), parameters, initial, [*taken, *model.grid.dims])
    values = _read(parameters, "parameters", model.parameters, model.species, ())
    counts = {
        name: _whole(name, array)
        for name, array in _read(initial, "initial", model.species, model.parameters, taken).items()
    }
    for extreme in (np.min, np.max) if values else ():
        model.check_values(
            {**model.parameters, **{name: float(extreme(a.values)) for name, a in values.items()}}
        )

    arrays = {name: array for name, array in (values | counts).items() if array.ndim}
    sweep, coords = _lay_out(arrays, taken)
    first = {name: float(array.values.flat[0]) for name, array in (values | counts).items()}
    network = (
        Network(
            list(model.species),
            model.channels,
            model.rules,
            {name: first.get(name, value) for name, value in model.parameters.items()},
            {name: (a.values.min(), a.values.max()) for name, a in values.items() if a.ndim},
            float(end),
        )
        if values
        else _as_written(model, id(model), float(end))
    )
    varied = {network.row_of[name]: _by_column(array, sweep) for name, array in arrays.items()}
    base = network.start([first.get(name, count) for name, count in model.species.items()])
    return Ensemble(model, network, base, varied, sweep, coords)


@lru_cache(maxsize=4)
def _as_written(model: Model, identity: int, end: float) -> Network:
    """Compiling takes longer than a short run. `identity` keeps apart equal models whose labels differ."""
    return Network(list(model.species), model.channels, model.rules, model.parameters, {}, end)


def _build_on_grid(
    model: SpatialModel, end: float, parameters: Overrides, initial: Overrides, taken: Collection[str]
) -> Ensemble:
    """Here an array of counts gives one for each voxel, and so does a parameter over the grid's dimensions."""
    grid, fields = model.grid, dict(model.fields)
    if isinstance(parameters, Mapping):
        parameters = dict(parameters)
        for name in parameters.keys() & model.model.parameters.keys():
            if name in fields or set(getattr(parameters[name], "dims", ())) & set(grid.dims):
                fields[name] = read_field(parameters.pop(name), grid, f"parameters[{name!r}]")
    values = _read(parameters, "parameters", model.model.parameters, model.species, ())
    if isinstance(initial, Mapping):
        initial = {
            name: given
            if isinstance(given, xr.DataArray) or name not in model.species
            else xr.DataArray(read_counts(given, grid, name), dims=grid.dims)
            for name, given in initial.items()
        }
    counts = {}
    for name, array in _read(initial, "initial", model.species, model.parameters, taken).items():
        sizes = {dim: array.sizes.get(dim, size) for dim, size in zip(grid.dims, grid.shape, strict=True)}
        read_field(np.zeros(tuple(sizes.values())), grid, f"initial[{name!r}]")
        array = _whole(name, array).expand_dims({d: size for d, size in sizes.items() if d not in array.dims})
        counts[name] = array.transpose(*grid.dims, ...).drop_vars(grid.dims, errors="ignore")

    uniform = {name: value for name, value in model.parameters.items() if name not in fields}
    for extreme in (np.min, np.max):
        model.check_values(uniform | {name: float(extreme(a.values)) for name, a in values.items()}, fields)
    arrays = {name: array for name, array in values.items() if array.ndim}
    swept = {name: array.sum(grid.dims) for name, array in counts.items() if array.ndim > len(grid.dims)}
    sweep, coords = _lay_out(arrays | swept, taken)
    network = SpatialNetwork(
        model,
        uniform | {name: float(array.values.flat[0]) for name, array in values.items()},
        {name: (array.values.min(), array.values.max()) for name, array in arrays.items()},
        fields,
        end,
    )
    varied = {network.row_of[name]: _by_column(array, sweep) for name, array in arrays.items()}
    for name in swept:
        by_voxel = counts[name].values.reshape(grid.size, *swept[name].shape)
        for row, each in zip(network.rows_of([name]), by_voxel, strict=True):
            varied[row] = _by_column(swept[name].copy(data=each), sweep)
    first = {**model.species, **{name: array.values for name, array in counts.items()}}
    base = network.start(np.concatenate([each.reshape(grid.size, -1)[:, 0] for each in first.values()]))
    return Ensemble(model, network, base, varied, sweep, coords)


def _by_column(array: xr.DataArray, sweep: Mapping[str, int]) -> Floats:
    sizes = {"path": array.sizes.get("path", 1), **sweep}
    return array.variable.set_dims(sizes).values.reshape(sizes["path"], -1)


def _read(
    given: Overrides, what: str, known: Collection[str], others: Collection[str], taken: Collection[str]
) -> dict[str, xr.DataArray]:
    if given is None:
        return {}
    if not isinstance(given, Mapping):
        raise ModelError(f"{what} must be a dict from names to values, not {shorten(given)}.")
    arrays = {}
    for name, value in given.items():
        if name not in known:
            other = "initial" if what == "parameters" else "parameters"
            hint = f"Give it in {other}=." if name in others else suggest(name, known)
            raise ModelError(f"{what}= names {shorten(name)}, which the model does not have there. {hint}")
        numbers = read_numbers(value, f"{what}[{name!r}]")
        if isinstance(value, xr.DataArray):
            arrays[name] = value.copy(data=numbers)
        elif numbers.ndim > 1:
            raise ModelError(
                f"{what}[{name!r}] has the shape {numbers.shape}. Give a number, a flat list to sweep, or an "
                "xarray.DataArray with named dimensions."
            )
        else:
            # Where the species is itself a variable of the result, its sweep needs another name.
            dimension = f"initial_{name}" if name in taken else name
            arrays[name] = xr.DataArray(
                numbers, {dimension: np.asarray(value)} if numbers.ndim else None, [dimension] * numbers.ndim
            )
    return arrays


def _whole(name: str, array: xr.DataArray) -> xr.DataArray:
    values = array.values
    nearest = np.rint(values)
    bad = ~np.isclose(values, nearest, 1e-14, 1e-9) | (nearest < 0) | (nearest > LARGEST_COUNT)
    if bad.any():
        whole_number(values[bad].flat[0], f"The initial count of {name}")
    return array.copy(data=nearest + 0.0)


def _lay_out(
    arrays: Mapping[str, xr.DataArray], taken: Collection[str]
) -> tuple[dict[str, int], dict[str, tuple[tuple[str, ...], Any]]]:
    """The swept dimensions, and coordinates that say which values each point had."""
    if not arrays:
        return {}, {}
    try:
        xr.align(*arrays.values(), join="exact")
    except ValueError as error:
        raise ModelError(
            f"The values for {', '.join(arrays)} share a dimension but differ in its length or labels. Make "
            f"them agree, or name their dimensions differently for a grid. ({error})"
        ) from None
    sweep: dict[str, int] = {}
    coords: dict[str, tuple[tuple[str, ...], Any]] = {}
    for name, array in arrays.items():
        dimensions = tuple(map(str, array.dims))
        for dimension in dimensions:
            if dimension == "path":
                continue
            if dimension in taken:
                raise ModelError(
                    f"Sweeping {name} would add a dimension {dimension!r}, a name that the result already uses. "
                    f"Pass xarray.DataArray(values, dims='{dimension}_sweep') instead."
                )
            sweep[dimension] = array.sizes[dimension]
            if dimension in array.coords:
                coords[dimension] = (dimension,), array[dimension].values
        label = f"initial_{name}" if name in taken else name
        if label not in coords and label not in taken and (label not in sweep or dimensions == (label,)):
            coords[label] = dimensions, array.values
    paths = max((array.sizes.get("path", 1) for array in arrays.values()), default=1)
    check_fits(8.0 * len(arrays) * paths * math.prod(sweep.values()), "Sweep fewer values.")
    return sweep, coords
