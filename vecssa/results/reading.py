"""Making sense of a result, which may have been saved, reopened or cut down since a verb returned it."""

from __future__ import annotations

import itertools
from collections.abc import Hashable, Iterable, Iterator, Sequence
from typing import Any

import numpy as np
import xarray as xr

from vecssa.errors import ModelError, shorten, suggest

LAST = "last_"  # before the name of a species or of a changing parameter: its value at the last observation

NODE = "node of the graph"  # a sweep that is called node has that as its long name
_NEEDS = {
    "simulate": (),
    "couple": (),
    "estimate": ("estimate", "half_width"),
    "sensitivity": ("estimate", "half_width"),
    "distribution": ("probability", "half_width"),
    "study": ("seconds", "events", "method", "style", "paths"),
    "infer": ("weight", "parameter", "draw"),
    "likelihood": ("log_likelihood", "half_width", "converged"),
}


def read_result(result: object) -> tuple[str, xr.Dataset]:
    """The verb that made a result. Arithmetic can drop `attrs`, and then its variables tell."""
    if isinstance(result, xr.DataArray) and {"path", "time"} & {*result.coords, *result.dims}:
        return "simulate", result.to_dataset(name=result.name or "value")
    if not isinstance(result, xr.Dataset):
        raise ModelError(
            f"Expected the whole Dataset that a verb such as vs.estimate returned, not {shorten(result, 50)}."
        )
    present = {*result.variables, *result.dims}
    likely = [verb for verb, needs in _NEEDS.items() if needs and present.issuperset(needs)]
    verb = str(
        result.attrs.get("verb") or next(iter(likely), "simulate" if {"path", "time"} & present else "")
    )
    if verb not in _NEEDS:
        raise ModelError("This Dataset is not a result of vecssa. Use xarray's own methods on it.")
    needs = [*_NEEDS[verb], *("bin", "bin_end") * (verb == "distribution" and not joint_bins(result))]
    if missing := [name for name in needs if name not in present]:
        raise ModelError(f"This result of vs.{verb} has lost {missing[0]!r}. Pass it with all its variables.")
    if empty := [name for name, size in result.sizes.items() if not size]:
        raise ModelError(f"The result is empty along {empty[0]!r}, so there is nothing to show.")
    return verb, result


def species_of(paths: xr.Dataset, chosen: str | Iterable[str] | None = None) -> list[str]:
    """The species and observables of simulated paths."""
    known = [str(name) for name in paths.data_vars if not _is_bookkeeping(paths[name])]
    names = known if chosen is None else [chosen] if isinstance(chosen, str) else list(chosen)
    for name in names:
        if name not in known:
            raise ModelError(f"The result has no species {shorten(name)}. {suggest(name, known)}")
    return names


def _is_bookkeeping(variable: xr.DataArray) -> bool:
    # A species may be called trimmed, and its long name is then the same.
    own = variable.name in ("steps", "trimmed", "stopped_at", "probability_given", "paired")
    return (own and is_statistic(variable)) or variable.name == "time"


def is_statistic(variable: xr.DataArray) -> bool:
    """Whether a variable of simulated paths is anything but a species or an observable."""
    return variable.attrs.get("long_name") != variable.name


def unmet(result: xr.Dataset) -> xr.DataArray:
    """Which estimates fall short of the accuracy. If no interval is too wide, the doubt is about them all."""
    attrs, value = result.attrs, result["estimate"]
    if "converged" not in result or result["converged"].all():
        return xr.zeros_like(value, bool)
    if "rmse" in attrs and "standard_error" in result:
        wide = ~(result["standard_error"] <= attrs["rmse"])
    else:
        wide = ~(
            result["half_width"] <= np.maximum(attrs.get("atol", 0.0), attrs.get("rtol", 0.0) * abs(value))
        )
    return ((wide if wide.any() else ~wide) & ~result["converged"]).transpose(*value.dims)


def joint_bins(result: xr.Dataset) -> list[str]:
    """The two coordinates of a joint distribution's bins. Any other result has none."""
    return [
        str(name) for name in result.coords if str(name).startswith("bin_") and f"{name}_end" in result.coords
    ]


def moment(result: xr.Dataset | xr.DataArray) -> str:
    """The words for a result's one time, such as "at time 5". There are none if it has several."""
    if "time" not in result.coords or result["time"].ndim:
        return ""
    if (time := float(result["time"])) < np.inf:
        return f"at time {time:g}"
    return f"on stopping at {result.attrs['until']}" if "until" in result.attrs else "in the long run"


def inferred_names(posterior: xr.Dataset) -> list[str]:
    return [str(name) for name in np.atleast_1d(posterior["parameter"].values)]


def label(variable: xr.DataArray) -> str:
    units = units_of(variable)
    return str(variable.attrs.get("long_name", variable.name)) + (f" [{units}]" if units else "")


def units_of(variable: xr.DataArray) -> str | None:
    return variable.attrs.get("units", variable.attrs.get("unit"))


def places(data: Any, dims: Sequence[Hashable]) -> Iterator[tuple[str, dict[Hashable, int]]]:
    """Each point of the grid over `dims`: its description, and what to give `isel`."""
    for indices in itertools.product(*(range(data.sizes[dim]) for dim in dims)):
        where = dict(zip(dims, indices, strict=True))
        yield ", ".join(_describe(dim, data[dim].values[index]) for dim, index in where.items()), where


def _describe(dim: Hashable, value: Any) -> str:
    if isinstance(value, str):
        return str(value)
    if dim == "time" and value == np.inf:
        return "in the end"
    return f"{dim} = {value:.4g}" if isinstance(value, np.floating) else f"{dim} = {value}"


def weighted_quantiles(values: Any, weights: Any, shares: Sequence[float]) -> Any:
    """Multi-level weights can be negative, so the cumulative weight is made to rise."""
    order = np.argsort(values)
    rising = np.maximum.accumulate(np.cumsum(weights[order]) / np.sum(weights))
    return values[order][np.searchsorted(rising, shares).clip(max=len(values) - 1)]


def space_dims(result: xr.Dataset | xr.DataArray) -> list[Hashable]:
    """The dimensions that run over voxels. A swept parameter may be called x too, but is not numbered 0, 1, ..."""
    if "node" in result.dims and result["node"].attrs.get("long_name") != "node":
        return ["node"]
    grid = [dim for dim in "xyz" if dim in result.dims and result[dim].attrs.get("long_name") != dim]
    return ["voxel"] if "voxel" in result.dims else list(grid)


def cost_per_event(study: xr.Dataset) -> xr.DataArray:
    """In nanoseconds, over (method, style, paths), whichever of those have been selected away."""
    cost, dims = (
        1e9 * study["seconds"] / study["events"].where(study["events"] > 0),
        ("method", "style", "paths"),
    )
    return cost.expand_dims([dim for dim in dims if dim not in cost.dims]).transpose(*dims)
