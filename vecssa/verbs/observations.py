"""The data that `infer` is given: first as a table of named columns, then as times and observed series."""

from __future__ import annotations

import re

import numpy as np
import pandas as pd
import xarray as xr

from vecssa.errors import ModelError, shorten, suggest
from vecssa.formats.headings import Headings
from vecssa.formats.table import locate, read_table
from vecssa.kernels.arrays import Floats
from vecssa.model.model import Model
from vecssa.model.space import SpatialModel, arranged
from vecssa.model.syntax import NAME

_BOOKKEEPING = ("steps", "trimmed", "path")  # of a simulated path that is used as data


def read_data(data: object, model: Model | SpatialModel) -> tuple[Floats, dict[str, Floats]]:
    """The keys are formulas of the model. Missing values are NaN, and the times are sorted."""
    headings = Headings((*model.species, *model.observables))
    return observed_series(as_table(data, model, headings), model, headings)


def as_table(data: object, model: Model | SpatialModel, headings: Headings) -> pd.DataFrame:
    """Any input as a clean table. A Dataset over a grid gives a column for each voxel."""
    if isinstance(data, xr.DataArray) and data.name is not None:
        data = data.to_dataset()
    if isinstance(data, xr.Dataset):
        data = _flattened(data, model, headings)
    if isinstance(data, dict):
        data = {name: data[name] for name in data if name not in _BOOKKEEPING or headings.meanings(name)}
    return read_table(data, headings)


def observed_series(
    table: pd.DataFrame, model: Model | SpatialModel, headings: Headings
) -> tuple[Floats, dict[str, Floats]]:
    """The sorted times of a table with one row for each, and the values of each thing that was observed."""
    clocks = headings.clocks(table.columns)
    if len(clocks) != 1:
        listed = ", ".join(table.columns[:10])
        raise ModelError(f"data must have exactly one coordinate or column called time, but has {listed}.")
    times, observed = _numbers(table, table[clocks[0]]), {}
    for heading, column in table.drop(columns=clocks).items():
        if not headings.meanings(heading) and (heading in _BOOKKEEPING or _is_remarks(column)):
            continue
        name = _match(heading, headings, isinstance(model, SpatialModel))
        if name in observed:
            raise ModelError(f"data has two columns for {name}. Keep one.")
        observed[name] = _numbers(table, column)
        if name in model.species and (observed[name] < 0).any():
            raise ModelError(
                f"data has a negative count of {name}. Leave a missing value empty, or write NA."
            )
    observed = {name: values for name, values in observed.items() if not np.isnan(values).all()}
    if not observed:
        raise ModelError(
            f"data has no values. Give a column for at least one of {', '.join(headings.names[:10])}."
        )
    used = np.flatnonzero(~np.isnan(list(observed.values())).all(axis=0))
    used = used[np.argsort(times[used])]
    if not (times[used] >= 0).all():
        raise ModelError("data has values at a time that is missing or negative. Paths start at time 0.")
    for repeated in times[used][1:][np.diff(times[used]) == 0]:
        raise ModelError(
            f"data has the time {repeated:g} twice. Give one series: a single row for each time."
        )
    order = {name: place for place, name in enumerate(headings.names)}
    return times[used], {
        name: observed[name][used] for name in sorted(observed, key=lambda n: (order.get(n, -1), n))
    }


def _flattened(data: xr.Dataset, model: Model | SpatialModel, headings: Headings) -> dict[str, np.ndarray]:
    grid = model.grid if isinstance(model, SpatialModel) else None
    # A file that was opened without decoding still has fill values in place of missing ones.
    data = xr.decode_cf(data, decode_times=False, decode_timedelta=False, decode_coords=False)
    clocks = headings.clocks(map(str, data.variables))
    columns = {name: data[name].values for name in clocks}
    along = {dim for name in clocks for dim in data[name].dims}
    for name, variable in data.data_vars.items():
        if name in _BOOKKEEPING and name not in model.species:
            continue
        space = list(grid.dims) if grid and set(grid.dims) <= set(variable.dims) else []
        variable = arranged(variable, grid, f"data[{name!r}]") if grid and space else variable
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
            columns[f"{name}{list(index) if index else ''}"] = values[index]
    return columns


def _is_remarks(column: pd.Series) -> bool:
    """Whether a column is empty or mostly words or dates. One of numbers may be a series that is misspelt."""
    cells = column.dropna().astype(str)
    return cells.empty or cells.str.fullmatch(r"\W*(\d+([.,]\d+)?(e.\d+)?|inf)\W*").mean() < 0.5


def _match(heading: str, headings: Headings, in_space: bool) -> str:
    names = headings.meanings(heading)
    if len(names) > 1:
        raise ModelError(
            f"data has the column {heading!r}, which could be {' or '.join(names)}. Match its case."
        )
    if names:
        return names[0]
    if in_space and not re.fullmatch(NAME, heading):
        return heading  # a formula such as sum(A) or A[3]
    raise ModelError(
        f"data has the column {shorten(heading)}, no species or observable. {suggest(heading, headings.names)} "
        "Rename it or remove it."
    )


def _numbers(table: pd.DataFrame, column: pd.Series) -> Floats:
    for cell in column.dropna():
        if not isinstance(cell, float) or np.isinf(cell):
            raise ModelError(
                f"{locate(table, cell, column)}. Values must be numbers, finite and in the model's units. Leave "
                "a missing value empty, or write NA."
            )
    return column.astype(object).where(column.notna(), np.nan).to_numpy(np.float64)
