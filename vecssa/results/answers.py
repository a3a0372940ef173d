"""A solution whose question carries further rows, as a Dataset of its answers, and back again for resuming."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from vecssa.kernels.arrays import Floats
from vecssa.results.estimates import SAMPLES

ROW = "resume_row"
NOTES = {
    "probability_given": "probability that the condition holds",
    "stopped": "share of paths that have stopped",
    "censored": "share of passages that were censored (cut off) at the output time",
    "baseline_estimate": "estimate for the baseline",
}


def first_rows(by_row: xr.Dataset, sizes: Mapping[str, int], along: str = ROW) -> xr.Dataset:
    """The answers, whose rows come first, over their own dimensions."""
    count, variables = int(np.prod(list(sizes.values()))), {}
    for name, variable in by_row.data_vars.items():
        variables[name] = variable.variable
        if along in variable.dims:
            axis, values = variable.dims.index(along), variable.isel({along: slice(count)}).values
            dims = *variable.dims[:axis], *sizes, *variable.dims[axis + 1 :]
            shape = *values.shape[:axis], *sizes.values(), *values.shape[axis + 1 :]
            variables[name] = xr.Variable(dims, values.reshape(shape), variable.attrs)
    return xr.Dataset(variables, by_row.coords)


def note_variables(
    notes: Sequence[tuple[str, int | None]], values: Floats, rows: Mapping[str, int], cells: Mapping[str, int]
) -> dict[str, Any]:
    """Each note's `values` (note, *cells). One about an answer goes in its place, and the others' places are 0."""
    found: dict[str, Floats] = {}
    for (name, answer), value in zip(notes, values, strict=True):
        value = value if name == "baseline_estimate" else value.clip(0, 1)
        if answer is None:
            found[name] = value
            continue
        places = found.setdefault(name, np.zeros((*rows.values(), *cells.values()))).reshape(
            -1, *cells.values()
        )
        places[answer] = np.maximum(places[answer], value) if name == "censored" else value
    return {
        name: ([*rows, *cells][len(rows) + len(cells) - array.ndim :], array, {"long_name": NOTES[name]})
        for name, array in found.items()
    }


def for_resuming(by_row: xr.Dataset, answers: int, centre: Mapping[str, Floats]) -> xr.Dataset:
    """Each level's figures for the rows after the `answers`, and the centre about which those were made linear."""
    names = [n for n, v in by_row.data_vars.items() if {ROW, "level"} <= set(v.dims) and "path" not in v.dims]
    levels = by_row[names].isel({ROW: slice(answers, None)}).to_dataarray("resume_figure")
    kept = xr.Dataset({"resume_levels": (levels.dims, levels.values, {"long_name": "what resume= needs"})})
    kept.coords.update({"resume_figure": list(map(str, names)), ROW: np.arange(kept.sizes[ROW])})
    if centre:
        cells = by_row["estimate"].isel({ROW: 0})
        values = np.array(list(centre.values())).reshape(-1, *cells.shape)
        kept["resume_centre"] = ("resume_entry", *cells.dims), values, {"long_name": "what resume= needs"}
        kept.coords["resume_entry"] = list(centre)
    return kept


def every_row(result: xr.Dataset, rows: Mapping[str, int]) -> xr.Dataset:
    """A result's levels over all the rows of its question, as `first_rows` and `for_resuming` were given them."""
    carried = result["resume_levels"]
    rest = {str(name): carried.sel(resume_figure=name).variable for name in carried["resume_figure"].values}
    variables = {str(name): variable.variable for name, variable in result.data_vars.items()}
    for name in (*rest, *(name for name in SAMPLES if name in variables)):
        own = variables[name].transpose(*rows, ...)
        own = xr.Variable((ROW, *own.dims[len(rows) :]), own.values.reshape(-1, *own.shape[len(rows) :]))
        blank = (0 * own[0]).set_dims({**own.sizes, ROW: carried.sizes[ROW]})
        variables[name] = xr.Variable.concat([own, rest.get(name, blank).transpose(*own.dims)], ROW)
    return xr.Dataset({name: each for name, each in variables.items() if not name.startswith("resume_")})


def stored_centre(result: xr.Dataset, cells: Sequence[str], shape: tuple[int, ...]) -> dict[str, Floats]:
    centre = result["resume_centre"].transpose("resume_entry", *cells)
    return dict(zip(map(str, centre["resume_entry"].values), centre.values.reshape(-1, *shape), strict=True))
