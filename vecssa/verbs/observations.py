"""The data of `infer` and `likelihood`: first as a table of named columns, then as `Observations`."""

from __future__ import annotations

import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from vecssa.errors import ModelError, flag, shorten, suggest, warn
from vecssa.formats.dates import is_date, read_dates
from vecssa.formats.headings import Headings
from vecssa.formats.table import locate, read_table
from vecssa.inference.data import Observations
from vecssa.kernels.arrays import Floats, Integers
from vecssa.model.model import Model
from vecssa.model.space import SpatialModel, arranged
from vecssa.model.syntax import NAME

_BOOKKEEPING = ("steps", "trimmed", "path")  # of a simulated path that is used as data


@dataclass(frozen=True)
class DataLayout:
    """What a call says of its data. `observed` are the columns to read, if they are not the model's own names.

    Paths begin at the time `start`. `origin` is the date of time 0, if the call gives one.
    """

    time: str | None = None
    series: str | None = None
    snapshots: bool = False
    conditions: Mapping[str, str] = field(default_factory=dict)
    observed: Collection[str] | None = None
    start: float = 0.0
    origin: pd.Timestamp | None = None

    def __post_init__(self) -> None:
        for what, given in (("time", self.time), ("series", self.series)):
            if not isinstance(given, str | None):
                raise ModelError(f"{what} must be the name of a column of the data, not {shorten(given)}.")
        if not isinstance(self.conditions, Mapping) or not all(
            isinstance(each, str) for pair in self.conditions.items() for each in pair
        ):
            raise ModelError(
                f"conditions must be a dict such as {{'column': 'parameter'}}, not {shorten(self.conditions)}."
            )
        if flag(self.snapshots, "snapshots") and self.series is not None:
            raise ModelError("With snapshots=True every row is a path of its own. Leave out series=.")

    @property
    def labelling(self) -> list[str]:
        """The columns that tell groups of rows apart."""
        return list(dict.fromkeys([*([] if self.series is None else [self.series]), *self.conditions]))


def read_data(data: object, model: Model | SpatialModel, layout: DataLayout | None = None) -> Observations:
    layout = layout or DataLayout()
    seen = (*model.species, *model.observables) if layout.observed is None else layout.observed
    headings = Headings((*seen, *layout.labelling), layout.time)
    table = _as_table(data, model, headings, layout)
    clocks = headings.clocks(table.columns)
    if len(clocks) != 1:
        raise ModelError(
            f"data must have exactly one coordinate or column called {layout.time or 'time'}, but has "
            f"{', '.join(table.columns[:10])}. Name the column of times in time=."
        )
    times, origin = _read_times(table, table[clocks[0]], model, layout)
    observed = _read_values(table, clocks[0], model, headings, layout)
    has_values = ~np.isnan(list(observed.values())).all(axis=0)
    for row in np.flatnonzero(has_values & ~(times >= layout.start))[:1]:
        raise ModelError(
            f"data has values at a time that is missing or {'too early' if layout.start else 'negative'}, on "
            f"{table.index.name} {table.index[row]}. Paths start at time {layout.start:g}, which start= can change."
        )
    # An increment is counted from the row before, even if that has no values.
    used = has_values | (times >= layout.start) & (layout.observed is not None and not layout.snapshots)
    labelling = {name: _column(table, name, headings) for name in layout.labelling}
    used &= has_values | np.all([each.notna() for each in labelling.values()], axis=0)
    keys = pd.DataFrame(
        {name: _read_labels(table, each, used, name, layout) for name, each in labelling.items()}
    )
    groups = keys.groupby(list(keys)).ngroup().to_numpy() if labelling else np.zeros(used.sum(), np.intp)
    last = pd.Series(np.where(has_values, times, -np.inf)[used]).groupby(groups).transform("max").to_numpy()
    order = np.lexsort([*(values[used] for values in observed.values()), times[used], groups])
    order = order[(times[used] <= last)[order]]
    _, firsts, groups = np.unique(groups[order], return_index=True, return_inverse=True)
    rows, keys = np.flatnonzero(used)[order], keys.iloc[order[firsts]] if labelling else keys
    if layout.snapshots:
        cells = pd.DataFrame(np.transpose([groups, times[rows], *(each[rows] for each in observed.values())]))
        distinct = np.flatnonzero(~cells.duplicated())
        rows, groups, repeats = rows[distinct], groups[distinct], np.diff(distinct, append=rows.size)
    else:
        _check_series(times[rows], groups, keys, layout)
        repeats = np.ones(rows.size, np.intp)
    return Observations(
        times[rows],
        {name: values[rows] for name, values in observed.items()},
        groups,
        repeats,
        table.index.to_numpy()[rows],
        str(table.index.name),
        {target: keys[name].to_numpy(np.float64) for name, target in layout.conditions.items()},
        _group_labels(keys, layout) if labelling else None,
        bool(layout.snapshots),
        origin,
    )


def _as_table(
    data: object, model: Model | SpatialModel, headings: Headings, layout: DataLayout
) -> pd.DataFrame:
    """Any input as a clean table. A Dataset over a grid gives a column for each voxel."""
    if isinstance(data, xr.DataArray) and data.name is not None:
        data = data.to_dataset()
    if isinstance(data, xr.Dataset):
        data = _flattened(data, model, headings, layout)
    if isinstance(data, dict):
        data = {name: data[name] for name in data if name not in _BOOKKEEPING or headings.meanings(name)}
    return read_table(data, headings)


def _read_times(
    table: pd.DataFrame, column: pd.Series, model: Model | SpatialModel, layout: DataLayout
) -> tuple[Floats, str | None]:
    """The times, and the date of time 0 if they are dates."""
    cells = column.dropna()
    is_stamped = "date" in str(column.name).lower() and cells.astype(str).str.fullmatch(r"\d{8}\.0").all()
    others = cells.iloc[:0] if cells.dtype == np.float64 else cells
    texts = cells.astype(np.int64) if is_stamped else others[[is_date(cell) for cell in others]]
    if "date" in str(column.name).lower() and cells.dtype == np.float64 and cells.between(2e4, 8e4).all():
        raise ModelError(
            f"The column {column.name!r} seems to hold a spreadsheet's serial numbers for dates. Save them as dates, "
            "such as 2020-03-13, or if they are the model's times, rename the column."
        )
    dates = read_dates(texts, f"The column {column.name!r}").reindex(column.index) if len(texts) else texts
    if 2 * dates.count() <= len(cells):
        if layout.origin is not None:
            return _numbers(table, column), _written(layout.origin)
        return _numbers(table, column), None
    for cell in column[column.notna() & dates.isna()]:
        raise ModelError(f"{locate(table, cell, column)}, which is no date like the others. Correct it.")
    if (unit := model.units.get("time", "day")).lower() not in ("d", "day", "days"):
        warn(f"Dates are read as days, but the model's unit of time is {unit}. Give the times as numbers.")
    origin = dates.min() if layout.origin is None else layout.origin
    return ((dates - origin) / pd.Timedelta(days=1)).to_numpy(np.float64), _written(origin)


def _written(date: pd.Timestamp) -> str:
    return date.isoformat().removesuffix("T00:00:00")


def _read_values(
    table: pd.DataFrame, clock: str, model: Model | SpatialModel, headings: Headings, layout: DataLayout
) -> dict[str, Floats]:
    """The values of each thing that was observed, with NaN where one is missing."""
    observed = {name: _numbers(table, _column(table, name, headings)) for name in layout.observed or ()}
    for heading, column in table.drop(columns=clock).items() if layout.observed is None else ():
        meanings = headings.meanings(heading)
        if {*meanings} & {*layout.labelling} or (
            not meanings and (heading in _BOOKKEEPING or _is_remarks(column))
        ):
            continue
        name = _match(heading, headings, isinstance(model, SpatialModel))
        if name in observed:
            raise ModelError(f"data has two columns for {name}. Keep one.")
        observed[name] = _numbers(table, column)
        for count in observed[name][observed[name] < 0] if name in model.species else ():
            raise ModelError(
                f"{locate(table, count, column)}, a negative count of {name}. Leave a missing value empty, or "
                "write NA."
            )
    observed = {name: values for name, values in observed.items() if not np.isnan(values).all()}
    if not observed:
        raise ModelError(
            f"data has no values. Give a column for at least one of {', '.join(headings.names[:10])}."
        )
    order = {name: place for place, name in enumerate(headings.names)}
    return {name: observed[name] for name in sorted(observed, key=lambda n: (order.get(n, -1), n))}


def _column(table: pd.DataFrame, name: str, headings: Headings) -> pd.Series:
    found = [place for place, each in enumerate(table.columns) if each == name]
    found = found or [place for place, each in enumerate(table.columns) if headings.meanings(each) == [name]]
    if len(found) > 1:
        raise ModelError(f"data has two columns for {name}. Keep one.")
    if not found:
        raise ModelError(f"data has no column {shorten(name)}. {suggest(name, table.columns)}")
    return table.iloc[:, found[0]]


def _read_labels(
    table: pd.DataFrame, column: pd.Series, used: NDArray[np.bool_], name: str, layout: DataLayout
) -> NDArray[np.generic]:
    """A series' name or a condition's value for each row that is used: all numbers, or else all text."""
    for place in column.index[used & column.isna()]:
        raise ModelError(f"data has no {name} on {table.index.name} {place}. Fill it in, or remove the row.")
    if name in layout.conditions:
        return _numbers(table, column[used])
    if column.dtype != np.float64:
        return np.array([f"{cell:.15g}" if isinstance(cell, float) else str(cell) for cell in column[used]])
    numbers = column[used].to_numpy()
    return (
        numbers.astype(np.int64) if (np.abs(numbers) < 2**53).all() and not (numbers % 1).any() else numbers
    )


def _group_labels(keys: pd.DataFrame, layout: DataLayout) -> NDArray[np.generic]:
    if (first := keys[layout.labelling[0]]).is_unique and (layout.series or keys.shape[1] == 1):
        return np.array(first.tolist())
    return np.array([", ".join(f"{k}={v}" for k, v in row.items()) for row in keys.to_dict("records")])


def _check_series(times: Floats, groups: Integers, keys: pd.DataFrame, layout: DataLayout) -> None:
    for repeated in times[1:][(np.diff(times) == 0) & (np.diff(groups) == 0)]:
        raise ModelError(
            f"data has the time {repeated:g} twice. Give a single row for each time of a path: tell paths apart "
            "with series=, or say snapshots=True if every row is another."
        )
    if layout.series is not None:
        # The same name under two conditions is two paths if they share a time, and otherwise looks like a covariate.
        names = keys[layout.series]
        rows = pd.DataFrame({"name": names.to_numpy()[groups], "time": times})
        for name in sorted({*names[names.duplicated()]} - {*rows["name"][rows.duplicated()]}):
            raise ModelError(
                f"The conditions of series {name} change from row to row, but must hold along a path. For a "
                "parameter that changes in time, give a vs.Table in parameters=."
            )


def _flattened(
    data: xr.Dataset, model: Model | SpatialModel, headings: Headings, layout: DataLayout
) -> dict[str, np.ndarray]:
    grid = model.grid if isinstance(model, SpatialModel) else None
    # A file that was opened without decoding still has fill values in place of missing ones.
    data = xr.decode_cf(data, decode_times=False, decode_timedelta=False, decode_coords=False)
    clocks = headings.clocks(map(str, data.variables))
    keys = [*clocks, *(name for name in layout.labelling if name in data.variables or name in data.dims)]
    wanted = {name.partition("[")[0].lower() for name in layout.observed or ()}
    variables = {
        name: each
        for name, each in data.data_vars.items()
        if name not in keys and (name not in _BOOKKEEPING or headings.meanings(str(name)))
        if not wanted or str(name).lower() in wanted or headings.meanings(str(name))
    }
    along = {dim: size for name in keys for dim, size in data[name].sizes.items()}
    for variable in variables.values() if layout.snapshots else ():
        along |= {dim: size for dim, size in variable.sizes.items() if dim not in (grid.dims if grid else ())}
    columns = {name: data[name].variable.set_dims(along).values.ravel() for name in keys}
    for name, variable in variables.items():
        space = (
            {dim: variable.sizes[dim] for dim in grid.dims}
            if grid and {*grid.dims} <= {*variable.dims}
            else {}
        )
        variable = arranged(variable, grid, f"data[{name!r}]") if grid and space else variable
        others = [dim for dim in variable.dims if dim not in (*along, *space)]
        for dim in others:
            if variable.sizes[dim] > 1 and along:
                raise ModelError(
                    f"data has {name} over {dim!r} too. Give one series, say with .isel({dim}=0), or say "
                    f"series={dim!r} or snapshots=True."
                )
        if grid and space and tuple(space.values()) != grid.shape:
            raise ModelError(
                f"data has {name} on {tuple(space.values())} voxels, but the grid is {grid.shape}."
            )
        values = variable.transpose(*space, ...).values
        if along and {*along} & {*variable.dims}:
            values = variable.squeeze(others).variable.set_dims(space | along).values
        for index in np.ndindex(*space.values()):
            columns[f"{name}{list(index) if index else ''}"] = values[index].ravel()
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
    for cell in column[np.isinf(column)] if column.dtype == np.float64 else column.dropna():
        if not isinstance(cell, float) or np.isinf(cell):
            raise ModelError(
                f"{locate(table, cell, column)}. Values must be numbers, finite and in the model's units. Leave "
                "a missing value empty, or write NA."
            )
    return column.astype(object).where(column.notna(), np.nan).to_numpy(np.float64)
