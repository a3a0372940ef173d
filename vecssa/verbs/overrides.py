"""`parameters=` and `initial=`: values, sweeps, per-path values and laws, turned into an `Ensemble`."""

from __future__ import annotations

import math
from collections.abc import Callable, Collection, Mapping
from functools import lru_cache
from operator import itemgetter
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from vecssa.errors import LARGEST_COUNT, ModelError, finite_array, shorten, suggest, whole_number
from vecssa.execution.memory import check_fits
from vecssa.inference.priors import Prior
from vecssa.kernels.arrays import Floats
from vecssa.kernels.network.additions import Additions
from vecssa.kernels.network.ensemble import Ensemble
from vecssa.kernels.network.kinetics import Kinetics
from vecssa.kernels.network.network import Network
from vecssa.kernels.network.path_draws import PathDraw
from vecssa.kernels.network.switches import PASSED, rounding_of
from vecssa.kernels.network.topology import WELL_MIXED, Topology
from vecssa.kernels.network.voxel_events import OWN
from vecssa.model.flows import check_shared
from vecssa.model.model import Model
from vecssa.model.space import SpatialModel
from vecssa.model.table import Table, Value
from vecssa.verbs.in_space import ValuesInSpace, counts_by_voxel, voxels_first

Overrides = Mapping[str, Any] | None
_NOTHING = Additions()


def check_model(model: object) -> None:
    if not isinstance(model, Model | SpatialModel):
        hint = " Call it first." if callable(model) else " To read a file, use vs.load_model."
        raise ModelError(f"model must be a vs.Model, not {shorten(model)}.{hint}")
    if isinstance(model, Model):
        model.check_well_mixed()


def build_ensemble(
    model: Model | SpatialModel,
    end: float,
    parameters: Overrides,
    initial: Overrides,
    taken: Collection[str] = (),
    origin: float = 0.0,
    additions: Additions = _NOTHING,
    unlabelled: Collection[str] = (),
    seed: int = 0,
) -> Ensemble:
    """Paths last for `end`, from the time `origin` on the model's clock.

    `taken` are the names of the result's own variables and dimensions, which a sweep must not reuse. Values
    that vary get a coordinate, unless they are `unlabelled`. `seed` fixes the values that paths draw.
    """
    check_model(model)
    spatial = model if isinstance(model, SpatialModel) else None
    local = model.model if isinstance(model, SpatialModel) else model
    fields, tables = dict(spatial.fields) if spatial else {}, {}
    draws = _read_draws(parameters, local.parameters, False, taken, (seed, origin))
    draws |= _read_draws(initial, local.species, True, taken, (seed, origin))
    if draws:  # their medians stand in for them
        parameters, initial = (
            {n: draws[n].usual[0] if n in draws else value for n, value in (given or {}).items()}
            for given in (parameters, initial)
        )
        fields = {name: field for name, field in fields.items() if name not in draws}
    in_space = ValuesInSpace(spatial, fields) if spatial else None
    if isinstance(parameters, Mapping):
        parameters = dict(parameters)
        for name in [name for name in parameters if name in local.parameters]:
            if isinstance(parameters[name], Table):
                tables[name], _ = parameters.pop(name), fields.pop(name, None)
            elif in_space and in_space.takes(name, parameters[name]):
                del parameters[name]
    added = additions.parameters()
    values = _read(
        parameters, "parameters", [*local.parameters, *added], model.species, local.flows.keys() & taken
    )
    space = spatial.grid.dims if spatial else ()
    taken = [*taken, *space]
    counts = _read_counts(initial, model, taken)

    def at(pick: Callable[[Floats], float]) -> dict[str, Value]:
        given = {name: float(pick(array.values.ravel())) for name, array in values.items()}
        everything = {**local.parameters, **added, **tables, **given}
        return {name: value for name, value in everything.items() if name not in fields}

    def check(given: Mapping[str, Value]) -> None:
        if tables:
            local.check_values({**local.parameters, **given})
        spatial.check_values(given, fields) if spatial else local.check_values(given)

    for extreme in (np.min, np.max) if values or tables or spatial else ():
        check(at(extreme))
    for name, draw in draws.items():
        for value in draw.usual[1:]:
            try:
                if name in model.species:
                    whole_number(value, f"The initial count of {name}")
                else:
                    check(at(np.median) | {name: value})
            except ModelError as error:
                raise ModelError(
                    f"{name} is drawn from {draw.text}, which can give {value:g}. {error} Use a distribution that "
                    "stays in range, such as stats.lognorm, stats.truncnorm or stats.poisson."
                ) from None

    arrays = {name: array for name, array in values.items() if array.ndim}
    own = in_space.swept if in_space else {}
    swept = {name: array.sum(space) for name, array in (counts | own).items() if array.ndim > len(space)}
    sweep, coords = _lay_out(arrays | swept, taken, [*unlabelled, *own])
    if spatial or values or tables or additions != _NOTHING:
        species, kept = [*model.species, *additions.counters], dict[str, float]()
        channels, rules = additions.channels(model.channels), additions.rules(model.rules, origin)
        if in_space:
            channels, rules, kept = in_space.rewritten(species, channels, rules)
            check_shared(local.flow_laws, rules, {*fields, *species, *(n.removeprefix(OWN) for n in kept)})
        spans = {name: array.values for name, array in arrays.items()} | (in_space.spans if in_space else {})
        spans |= {name: np.array(draw.range) for name, draw in draws.items() if name in values}
        kinetics = Kinetics(
            species,
            channels,
            rules,
            at(itemgetter(0)) | dict.fromkeys(fields, 0.0) | kept,
            {name: (each.min(), each.max()) for name, each in spans.items()},
            float(end),
            origin,
            {*fields, *species, *kept} if spatial else set(),
            additions.flows(local.flow_laws),
        )
        network = Network(kinetics, Topology.of(spatial, fields) if spatial else WELL_MIXED)
    else:
        network = _as_written(local, id(local), float(end), origin)
    varied = {network.row_of[name]: _by_column(array, sweep) for name, array in arrays.items()}
    for name, like in swept.items():
        by_voxel = (counts | own)[name].values.reshape(network.voxels, *like.shape)
        for row, each in zip(network.rows_of([OWN * (name in own) + name]), by_voxel, strict=True):
            varied[row] = _by_column(like.copy(data=each), sweep)
    first = {**model.species, **{name: array.values for name, array in counts.items()}}
    base = [np.asarray(each).reshape(network.voxels, -1)[:, 0] for each in first.values()]
    state = network.start(np.concatenate([*base, np.zeros(len(additions.counters) * network.voxels)]))
    if additions.carried:  # the earlier run has been through its last instant
        state[network.row_of[PASSED.name]] = rounding_of(np.zeros(()), origin)
    drawn = {row: draw for name, draw in draws.items() for row in network.rows_of([name])}
    for label in (draw.label for draw in draws.values() if draw.label in (*sweep, *coords)):
        raise ModelError(
            f"A sweep and the values that paths draw would both be called {label!r}. Rename one."
        )
    return Ensemble(model, network, state, varied, sweep, coords, additions, drawn)


def is_law(value: object) -> bool:
    """Whether a value of `parameters=` or `initial=` is meant as a distribution."""
    return not isinstance(value, xr.DataArray | pd.Series) and any(
        hasattr(value, name) for name in ("rvs", "ppf", "icdf")
    )


def _read_draws(
    given: Overrides, known: Collection[str], is_count: bool, taken: Collection[str], seed: object
) -> dict[str, PathDraw]:
    draws = {}
    for name, value in given.items() if isinstance(given, Mapping) else ():
        if name in known and is_law(value):
            law = Prior.read(value, name, is_count, "distribution")
            label = f"initial_{name}" if name in taken or is_count else name
            draws[name] = PathDraw.of(name, label, law.text, law.at, seed)
    return draws


@lru_cache(maxsize=4)
def _as_written(model: Model, identity: int, end: float, origin: float) -> Network:
    """Compiling takes longer than a short run. `identity` keeps apart equal models whose labels differ."""
    parts = list(model.species), model.channels, model.rules, model.parameters
    return Network(Kinetics(*parts, {}, end, origin, flows=model.flow_laws))


def _read_counts(
    initial: Overrides, model: Model | SpatialModel, taken: Collection[str]
) -> dict[str, xr.DataArray]:
    """On a grid, an array of counts gives one for each voxel, and the grid's dimensions come first."""
    grid = model.grid if isinstance(model, SpatialModel) else None
    if isinstance(model, SpatialModel) and isinstance(initial, Mapping):
        initial = {n: counts_by_voxel(v, model, n) if n in model.species else v for n, v in initial.items()}
    counts = {}
    for name, array in _read(initial, "initial", model.species, model.parameters, taken).items():
        array = _whole(name, array)
        counts[name] = voxels_first(array, grid, f"initial[{name!r}]") if grid else array
    return counts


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
        numbers = finite_array(value, f"{what}[{name!r}]")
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
            labels = numbers if np.asarray(value).dtype == object else np.asarray(value)
            arrays[name] = xr.DataArray(
                numbers, {dimension: labels} if numbers.ndim else None, [dimension] * numbers.ndim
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
    arrays: Mapping[str, xr.DataArray], taken: Collection[str], unlabelled: Collection[str]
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
        for key, labels in array.coords.items():
            is_stacked = key in array.dims and isinstance(array.indexes[key], pd.MultiIndex)
            if labels.ndim and "path" not in labels.dims and not is_stacked:
                coords[f"{labels.dims[0]}_{key}" if key in taken else str(key)] = _storable(labels)
    for name, array in arrays.items():
        label, dimensions = f"initial_{name}" if name in taken else name, tuple(map(str, array.dims))
        is_free = label not in sweep or (dimensions == (label,) and label not in coords)
        if is_free and label not in taken and name not in unlabelled:
            coords[label] = dimensions, array.values
    paths = max((array.sizes.get("path", 1) for array in arrays.values()), default=1)
    check_fits(8.0 * len(arrays) * paths * math.prod(sweep.values()), "Sweep fewer values.")
    return sweep, coords


def _storable(labels: xr.DataArray) -> tuple[tuple[str, ...], Any]:
    """A coordinate as numbers, dates or text. netCDF has no place for any other object, such as an interval."""
    values = np.asarray(labels.values)
    if values.dtype == object:
        values = pd.Series(values.ravel()).infer_objects().to_numpy()
    if values.dtype.kind not in "biufUmM":
        values = np.array([str(value) for value in values.ravel()])
    return tuple(map(str, labels.dims)), values.reshape(labels.shape)
