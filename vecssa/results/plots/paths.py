"""Pictures of simulated paths."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Sequence
from typing import Any

import numpy as np
import xarray as xr

from vecssa.errors import ModelError
from vecssa.results.plots import canvas, nodes
from vecssa.results.plots.scales import by_scale, oscillates
from vecssa.results.reading import is_statistic, label, places, space_dims, species_of, units_of

_MOST_SPECIES = 10
_MOST_LAZY_PATHS = 1000
_ENOUGH_FOR_A_BAND = 10
_SHOWN = 3  # single paths behind a band
_QUANTILES = (0.05, 0.95)
_SIDES = ["coarse", "fine"]


def draw_paths(result: xr.Dataset, species: str | Iterable[str] | None, ax: Any) -> Any:
    names = species_of(result, species)
    if not names:
        raise ModelError("The result has no species to draw.")
    note = ""
    if species is None and len(names) > _MOST_SPECIES:
        names, note = names[:_MOST_SPECIES], f"first {_MOST_SPECIES} of {len(names)} species"
    result = result.squeeze([dim for dim in ("time",) if result.sizes.get(dim) == 1])
    if "event" in result.dims and species is None:  # a statistic has one value for the whole path
        names = [name for name in names if "event" in result[name].dims]
    elif (
        species is None and "stopped_at" in result and "time" not in result.dims and "stopped_at" not in names
    ):
        names.append("stopped_at")
    if "paired" in result and "side" in result.dims:
        result = _levels_with_pairs(result)
    result = canvas.before_the_end(result[names + ["time"] * ("time" in result.data_vars)])
    if "path" not in result.dims:
        result = result.drop_vars("path", errors="ignore").expand_dims("path")
    if any(variable.chunks for variable in result.values()):
        result = result.isel(path=slice(_MOST_LAZY_PATHS)).compute()

    space = space_dims(result)
    along = next((dim for dim in ("event", "time") if dim in result.dims), None)
    others = [dim for dim in result[names[0]].dims if dim not in ("path", along, *space)]
    if spread_out := [name for name in names if space and space[0] in result[name].dims]:
        axes = _in_space(result, spread_out, space, others, ax)
    elif sides := [dim for dim in others if dim in ("level", "side") and [*result[dim].values] == _SIDES]:
        axes = _pairs(result, names, along, sides[0], [dim for dim in others if dim != sides[0]], ax)
    elif along or others:
        axes = _curves(result, names, along or others[0], others[along is None :], note, ax)
    else:
        axes = _histograms(result, names, ax)
    return canvas.returned(axes)


def _levels_with_pairs(ladder: xr.Dataset) -> xr.Dataset:
    """A base level on its own is drawn as plain paths."""
    if not ladder["paired"].any():
        return ladder.sel(side="fine", drop=True)
    if "level" not in ladder.dims:
        return ladder
    return ladder.isel(level=ladder["paired"].values)


def _curves(
    result: xr.Dataset, names: list[str], along: Hashable, others: Sequence[Hashable], note: str, ax: Any
) -> list[Any]:
    """Species of one scale share a panel, unless they oscillate or colour is needed for a sweep."""
    count = result.sizes["path"]
    banded = along != "event" and (count >= _ENOUGH_FOR_A_BAND or (along != "time" and count > 1))
    shown = min(count, _SHOWN if along == "event" else count)
    title = (
        f"mean and 5–95% of {count:,} paths" if banded else f"{shown} of {count:,} paths" * (shown < count)
    )
    apart = [
        name for name in names if others or ("long_name" in result[name].attrs and is_statistic(result[name]))
    ]
    rest = [name for name in names if name not in apart]
    swinging = [name for name in rest if banded and along == "time" and oscillates(result[name])]
    groups = by_scale(result, [name for name in rest if name not in swinging]) + [[name] for name in swinging]
    if not canvas.has_room(ax, len(groups) + len(apart)):
        groups = [rest] if rest else []
    groups += [[name] for name in apart]
    axes = canvas.panels(len(groups), ax)
    for panel, group in zip(axes, groups, strict=True):
        curves = []
        for name in group:
            for (text, where), colour in zip(
                places(result, others), canvas.colours(panel, result, others), strict=True
            ):
                part, text = result.isel(where), text or name
                if along == "event" or (along == "time" and not banded):
                    curves.append(_single_paths(panel, part, name, shown, colour, 1.0 if shown == 1 else 0.7))
                    curves[-1].set_label(text)
                    continue
                if along == "time" and not others and name not in swinging:
                    _single_paths(panel, part, name, 1 if len(group) > 1 else _SHOWN, colour, 0.35)
                values = part[name].transpose("path", along).values
                x, ends = canvas.positions(panel, part[along]), np.quantile(values, _QUANTILES, axis=0)
                curves.append(
                    canvas.band(
                        panel, x, values.mean(axis=0), ends, colour, text, along != "time" and x.size < 15
                    )
                )
                if name in swinging:
                    curves[-1].set(linestyle="--", linewidth=0.8, label=f"{name}, mean")
                    curves.append(_single_paths(panel, part, name, 1, colour, 1.0))
                    curves[-1].set(linewidth=1.4, label=f"{name}, one path")
        x_name = "time" if along == "event" else along
        canvas.name_axes(
            panel,
            label(result[x_name]),
            _counts(result, group),
            canvas.joined(title, canvas.when(result), note),
        )
        if (panel is axes[0] and others) or (len(curves) > 1 and not others):
            canvas.legend(panel, curves)
    return axes


def _counts(result: xr.Dataset, names: list[str]) -> str:
    if len(names) == 1:
        return label(result[names[0]])
    units = {units_of(result[name]) for name in names}
    return "amount" + (f" [{next(iter(units))}]" if len(units) == 1 and None not in units else "")


def _single_paths(
    ax: Any, result: xr.Dataset, name: str, count: int, colour: Any, alpha: float, style: str = "-"
) -> Any:
    for index in range(min(count, result.sizes["path"])):
        path = result.isel(path=index)
        times, values, drawstyle = path["time"].values, path[name].values, "default"
        if "event" in path.dims:  # the state holds from each event to the next, and from the last to the end
            happened = ~np.isnan(times)
            end = (
                np.nan_to_num(result.attrs.get("end_time", 0.0), posinf=0.0)
                if not happened[-1]
                else times[-1]
            )
            times, values = (
                np.append(times[happened], max(end, np.nanmax(times))),
                values[np.append(np.flatnonzero(happened), -1)],
            )
            drawstyle = "steps-post"
        (line,) = ax.plot(
            times, values, style, color=colour, alpha=alpha, linewidth=0.5 + alpha / 2, drawstyle=drawstyle
        )
    return line


def _histograms(result: xr.Dataset, names: list[str], ax: Any) -> list[Any]:
    axes = canvas.panels(len(names), ax)
    for panel, name in zip(axes, names, strict=True):
        values = result[name].values
        values = values[np.isfinite(values)]
        bins: Any = int(np.clip(np.sqrt(values.size), 5, 50))
        if values.dtype.kind == "i":  # bins that held unequal numbers of integers would look like a comb
            width = -(-(np.ptp(values) + 1) // bins)
            bins = np.arange(values.min(), values.max() + width + 1, width) - 0.5
        cut_off = values == float(result.get("time", np.nan))
        if label(result[name]).startswith("first passage") and cut_off.any():
            values = values[~cut_off]
            canvas.mark_censored(panel, float(result["time"]), cut_off.mean())
        panel.hist(values, bins)
        canvas.name_axes(panel, label(result[name]), "paths", canvas.when(result))
    return axes


def _pairs(
    result: xr.Dataset,
    names: list[str],
    along: str | None,
    sides: Hashable,
    others: Sequence[Hashable],
    ax: Any,
) -> list[Any]:
    cells = [(name, *place) for name in names for place in places(result, others)]
    axes = canvas.panels(len(cells), ax)
    for panel, (name, text, where) in zip(axes, cells, strict=True):
        coarse, fine = (result.isel(where).isel({sides: side}) for side in (0, 1))
        if along is None:
            panel.scatter(
                fine[name].values, coarse[name].values, s=8, alpha=0.5, linewidths=0, rasterized=True
            )
            panel.axline((float(fine[name].mean()),) * 2, slope=1, color="0.4", linewidth=0.8)
            axis = label(result[name])
            canvas.name_axes(
                panel, f"{axis}, fine", f"{axis}, coarse", canvas.joined(text, canvas.when(result))
            )
            continue
        for index in reversed(range(min(_SHOWN, result.sizes["path"]))):
            lines = [
                _single_paths(panel, side.isel(path=[index]), name, 1, f"C{index}", 1.0, style)
                for side, style in ((fine, "-"), (coarse, "--"))
            ]
        lines[0].set_label("fine")
        lines[1].set_label("coarse")
        canvas.name_axes(panel, label(result["time"]), label(result[name]), text)
        canvas.legend(panel, lines if panel is axes[0] else [])
    return axes


def _in_space(
    result: xr.Dataset, names: list[str], space: Sequence[Hashable], others: Sequence[Hashable], ax: Any
) -> list[Any]:
    if "event" in result.dims:
        raise ModelError("A map needs the same times on every path. Simulate on a grid of times to draw one.")
    cells = [(name, *place) for name in names for place in places(result, others)]
    count = result.sizes["path"]
    averaged = f"mean of {count:,} paths" * (count > 1)
    if len(space) > 1:
        grids = [
            (result[name].isel(where).mean("path"), label(result[name]), canvas.joined(text, averaged))
            for name, text, where in cells
        ]
        return canvas.draw_grids(grids, space, ax)
    axes = canvas.panels(len(cells), ax)
    for panel, (name, text, where) in zip(axes, cells, strict=True):
        values, axis = result[name].isel(where), label(result[name])
        mean, title = values.mean("path"), averaged
        if space == ["node"]:
            nodes.draw_paths_on_nodes(panel, values, axis, text, title)
        elif "time" in mean.dims:
            canvas.draw_map(panel, mean, space[0], "time", axis, canvas.joined(text, title))
        else:
            ends = np.quantile(values.transpose("path", ...).values, _QUANTILES, axis=0)
            canvas.band(panel, mean[space[0]].values, mean.values, ends, canvas.next_colour(panel), "", False)
            title = title.replace("mean", "mean and 5–95%")
            canvas.name_axes(
                panel, label(mean[space[0]]), axis, canvas.joined(text, title, canvas.when(result))
            )
    return axes
