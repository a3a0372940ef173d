"""The data that `infer` is given, as times and a row of values for each thing observed."""

from __future__ import annotations

import os
import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from vecssa.errors import ModelError, shorten, suggest
from vecssa.formats.table import read_table
from vecssa.kernels.arrays import Floats
from vecssa.model.model import Model
from vecssa.model.space import SpatialModel
from vecssa.model.syntax import NAME

_UNIT = re.compile(r"\s*(\([^()]*\)|\[[^\[\]\d][^\[\]]*\])$")
_TIME = re.compile(r"(t|times?)([ _/,]+(in )?(s|sec|seconds?|ms|min|minutes?|h|hrs?|hours?|d|days?))?")
_BOOKKEEPING = ("steps", "trimmed", "path")  # of a simulated path that is used as data

Columns = list[tuple[str, Any]]


def read_data(data: Any, model: Model | SpatialModel) -> tuple[Floats, dict[str, Floats]]:
    """The keys are formulas of the model. Missing values are NaN, and the times are sorted."""
    known = [*model.species, *model.observables]

    def is_time(heading: str) -> bool:
        return heading not in known and bool(_TIME.fullmatch(_UNIT.sub("", heading).strip().lower()))

    columns = _columns(data, model, is_time)
    clocks = [values for heading, values in columns if is_time(heading)]
    if len(clocks) != 1:
        headings = ", ".join(heading for heading, _ in columns[:10])
        raise ModelError(f"data must have exactly one coordinate or column called time, but has {headings}.")
    times, observed = _numbers(clocks[0], "time"), {}
    for heading, values in columns:
        is_extra = heading in _BOOKKEEPING or _is_remarks(values)
        if is_time(heading) or (is_extra and _UNIT.sub("", heading).lower() not in map(str.lower, known)):
            continue
        name = _match(heading, known, isinstance(model, SpatialModel))
        if name in observed:
            raise ModelError(f"data has two columns for {name}. Keep one.")
        observed[name] = _numbers(values, heading)
        if observed[name].shape != times.shape:
            raise ModelError(f"data has {observed[name].size} values of {heading} for {times.size} times.")
        if name in model.species and (observed[name] < 0).any():
            raise ModelError(
                f"data has a negative count of {name}. Leave a missing value empty, or write NA."
            )
    observed = {name: values for name, values in observed.items() if not np.isnan(values).all()}
    if not observed:
        raise ModelError(f"data has no values. Give a column for at least one of {', '.join(known[:10])}.")
    used = np.flatnonzero(~np.isnan(list(observed.values())).all(axis=0))
    used = used[np.argsort(times[used])]
    if not (times[used] >= 0).all():
        raise ModelError("data has values at a time that is missing or negative. Paths start at time 0.")
    for repeated in times[used][1:][np.diff(times[used]) == 0]:
        raise ModelError(
            f"data has the time {repeated:g} twice. Give one series: a single row for each time."
        )
    order = {name: place for place, name in enumerate(known)}
    return times[used], {
        name: observed[name][used] for name in sorted(observed, key=lambda n: (order.get(n, -1), n))
    }


def _columns(data: Any, model: Model | SpatialModel, is_time: Any) -> Columns:
    if isinstance(data, str | os.PathLike):
        return list(read_table(data, is_time))
    if isinstance(data, xr.DataArray) and data.name is not None:
        data = data.to_dataset()
    if isinstance(data, xr.Dataset):
        return _from_dataset(data, model, is_time)
    if hasattr(data, "columns"):  # a DataFrame
        names = [name for name in data.columns if not str(name).startswith("Unnamed: ")]
        index = (
            [(str(data.index.name), data.index)]
            if hasattr(data, "index") and is_time(str(data.index.name))
            else []
        )
        return index + [(str(name).strip(), data[name]) for name in names]
    if isinstance(data, Mapping):
        return [(str(name), values) for name, values in data.items()]
    raise ModelError(
        f"data must be a Dataset, a DataFrame, a dict or the path of a CSV file, not {shorten(data)}."
    )


def _from_dataset(data: xr.Dataset, model: Model | SpatialModel, is_time: Any) -> Columns:
    grid = model.grid if isinstance(model, SpatialModel) else None
    columns: Columns = [(str(name), data[name].values) for name in data.coords if is_time(str(name))]
    along = {dim for name in data.variables if is_time(str(name)) for dim in data[name].dims}
    for name, variable in data.data_vars.items():
        if name in _BOOKKEEPING and name not in model.species:
            continue
        space = list(grid.dims) if grid and set(grid.dims) <= set(variable.dims) else []
        others = [dim for dim in variable.dims if dim not in (*along, *space)]
        for dim in others:
            if variable.sizes[dim] > 1 and along:
                raise ModelError(
                    f"data has {name} over {dim!r} too. Give one series, say with .isel({dim}=0)."
                )
        values = (variable.squeeze(others) if along else variable).transpose(*space, ...).values
        if grid and space and values.shape[: len(space)] != grid.shape:
            raise ModelError(
                f"data has {name} on {values.shape[: len(space)]} voxels, but the grid is {grid.shape}."
            )
        for index in np.ndindex(values.shape[: len(space)]):
            columns.append((f"{name}{list(index) if index else ''}", values[index]))
    return columns


def _is_remarks(values: Any) -> bool:
    texts = [each for each in np.ravel(np.array(values, object)) if isinstance(each, str)]
    return any(re.search("[^\\W\\deE]", text) for text in texts) and not any(
        text.strip().isdigit() for text in texts
    )


def _match(heading: str, known: list[str], in_space: bool) -> str:
    """A heading may differ from a name in its letter case, be in brackets, or be followed by a unit."""
    for text in (heading, _UNIT.sub("", heading), heading.strip("[]")):
        if text in known:
            return text
        near = [name for name in known if name.lower() == text.lower()]
        if len(near) == 1:
            return near[0]
        if near:
            raise ModelError(
                f"data has the column {heading!r}, which could be {' or '.join(near)}. Match its case."
            )
    if in_space and not re.fullmatch(NAME, heading):
        return heading  # a formula such as sum(A) or A[3]
    raise ModelError(
        f"data has the column {shorten(heading)}, no species or observable. {suggest(heading, known)} Rename it "
        "or remove it."
    )


def _numbers(values: Any, heading: str) -> Floats:
    try:
        if np.asarray(values).dtype.kind in "mM":
            raise TypeError
        if hasattr(values, "iloc"):  # pandas has missing values of its own
            values = values.to_numpy(np.float64, na_value=np.nan)
        array = np.atleast_1d(np.array(values, np.float64))
    except (TypeError, ValueError):
        raise ModelError(
            f"The {heading} in data must be numbers, in the model's units, not {shorten(values, 40)}."
        ) from None
    if array.ndim > 1 or np.isinf(array).any():
        raise ModelError(
            f"The {heading} in data must be a flat list of finite numbers, with NaN for a missing one."
        )
    return array
