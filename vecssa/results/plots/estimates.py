"""Pictures of estimates and sensitivities, each with its interval."""

from __future__ import annotations

import re
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import xarray as xr

from vecssa.results.plots import canvas, nodes
from vecssa.results.reading import label, places, space_dims, unmet

_MOST_BARS = 30
_UNMET = "accuracy not met"


def _outputs(result: xr.Dataset) -> xr.Dataset:
    outputs = result[["estimate", "half_width", *["censored"] * ("censored" in result.data_vars)]]
    outputs["unmet"] = unmet(result)
    return outputs.squeeze([dim for dim in ("time",) if outputs.sizes.get(dim) == 1])


def _title(result: xr.Dataset) -> str:
    interval = f"{100 * result.attrs.get('confidence', 0.95):g}% interval"
    interval = "error bound" if "states" in result.attrs else interval
    ends = "time" in result.dims and result["time"][-1] == np.inf
    return canvas.joined(
        canvas.when(result), interval, canvas.censored(result), "dashed in the end" * bool(ends)
    )


def draw_estimate(result: xr.Dataset, ax: Any) -> Any:
    result = _outputs(result)
    dims, space = list(result["estimate"].dims), space_dims(result)
    # Statistics and derivatives differ in their units, so each has its own panel.
    apart: list[Hashable] = [dim for dim in dims if dim in ("statistic", "parameter")]
    rest = [dim for dim in dims if dim not in apart]
    if not rest:
        return _points(result, ax)
    as_map = len(space) > 1 or bool(space and "time" in rest)
    if as_map:
        apart = [dim for dim in dims if dim not in (*space, "time")]
    along = space[0] if space else "time" if "time" in rest else max(rest, key=result.sizes.__getitem__)
    cells = list(places(result, apart))
    note = _UNMET * bool(result["unmet"].any())
    if len(space) > 1:
        grids = [(result["estimate"].isel(at), _axis(result.isel(at), text), note) for text, at in cells]
        return canvas.returned(canvas.draw_grids(grids, space, ax))
    axes = canvas.panels(len(cells), ax)
    for panel, (text, where) in zip(axes, cells, strict=True):
        part = result.isel(where)
        axis = _axis(part, text)
        if space == ["node"]:
            _on_nodes(panel, part, [dim for dim in rest if dim not in (*apart, "node")], axis)
        elif as_map:
            canvas.draw_map(panel, canvas.before_the_end(part)["estimate"], along, "time", axis, note)
        else:
            curves = _curves(panel, part, along, [dim for dim in rest if dim != along])
            canvas.name_axes(panel, label(part[along]), axis, _title(part))
            canvas.legend(panel, [each for each in curves if panel is axes[0] or each.get_label() == _UNMET])
    return canvas.returned(axes)


def _on_nodes(ax: Any, result: xr.Dataset, others: Sequence[Hashable], axis: str) -> None:
    value, error = (
        canvas.before_the_end(result)[n].transpose("node", ...) for n in ("estimate", "half_width")
    )
    low, high = value - error, value + error
    if "time" in others:
        nodes.draw_nodes_in_time(ax, value, (low.values, high.values), axis, "", _title(result))
        return
    points = [
        nodes.draw_by_node(ax, value.isel(where), (low.isel(where), high.isel(where)), colour, text)
        for (text, where), colour in zip(
            places(result, others), canvas.colours(ax, result, others), strict=True
        )
    ]
    canvas.name_axes(ax, "node", axis, _title(result))
    canvas.legend(ax, points)


def _axis(part: xr.Dataset, text: str) -> str:
    """The long name says "statistic" or "parameter" where there are several, so put in which."""
    axis = label(part["estimate"])
    general = [dim for dim in ("statistic", "parameter") if dim in part.coords and not part[dim].ndim]
    named = re.sub(r"\w+", lambda word: str(part[word[0]].values) if word[0] in general else word[0], axis)
    return canvas.joined(named, *(piece for piece in text.split(", ") if piece not in named))


def _curves(ax: Any, result: xr.Dataset, along: Hashable, others: Sequence[Hashable]) -> list[Any]:
    finite = canvas.before_the_end(result) if along == "time" else result
    x, curves = canvas.positions(ax, finite[along]), []
    if "baseline" in result.attrs:
        ax.axhline(0, color="0.3", linewidth=0.8)
    for (text, where), colour in zip(places(result, others), canvas.colours(ax, result, others), strict=True):
        value, error = (finite[name].isel(where).values for name in ("estimate", "half_width"))
        if finite.sizes[along] < result.sizes[along]:
            ax.axhline(float(result["estimate"].isel(where)[-1]), color=colour, linestyle="--", linewidth=1)
        curves.append(canvas.band(ax, x, value, (value - error, value + error), colour, text, x.size < 15))
    value, short = (finite[name].transpose(*others, along).values for name in ("estimate", "unmet"))
    return curves + _mark_unmet(ax, np.broadcast_to(x, value.shape)[short], value[short])


def _mark_unmet(ax: Any, x: Any, y: Any) -> list[Any]:
    return (
        ax.plot(x, y, "x", color="C3", markersize=8 if x.size < 30 else 4, label=_UNMET, zorder=5)
        if x.size
        else []
    )


def _rows(result: xr.Dataset) -> tuple[list[str], Any, Any]:
    value = result["estimate"]
    texts = [text for text, _ in places(value, value.dims)]
    error = result["half_width"].transpose(*value.dims).values.ravel()
    return texts, value.values.ravel(), np.where(np.isfinite(error), error, np.nan)


def _points(result: xr.Dataset, ax: Any) -> Any:
    texts, value, error = _rows(result)
    (panel,) = canvas.panels(1, ax, height=min(1.4 + 0.3 * value.size, 12))
    panel.errorbar(value, range(value.size), xerr=error, fmt="o", capsize=4)
    panel.set_yticks(range(value.size), texts, **canvas.LITERAL)
    panel.set_ylim(value.size - 0.5, -0.5)
    if "baseline" in result.attrs:
        panel.axvline(0, color="0.3", linewidth=0.8)
    panel.ticklabel_format(axis="x", useOffset=False)
    short = np.flatnonzero(result["unmet"].transpose(*result["estimate"].dims).values)
    _mark_unmet(panel, value[short], short)
    canvas.name_axes(
        panel, _axis(result, ""), "", canvas.joined(_title(result), f"×: {_UNMET}" * bool(short.size))
    )
    return panel


def draw_sensitivity(result: xr.Dataset, ax: Any) -> Any:
    """Ranked bars where there is one number for each parameter, and otherwise curves."""
    outputs = _outputs(result)
    dims = outputs["estimate"].dims
    if "parameter" not in dims or not set(dims) <= {"parameter", "statistic"}:
        return draw_estimate(result, ax)
    # Derivatives by parameters of different units can be ranked only once each is multiplied by its parameter.
    scale = result.get("parameter_value")
    scaled = scale is not None and bool((scale != 0).all())
    cells = list(places(outputs, [dim for dim in dims if dim != "parameter"]))
    count = min(outputs.sizes["parameter"], _MOST_BARS)
    axes = canvas.panels(len(cells), ax, height=1.5 + 0.3 * count)
    for panel, (text, where) in zip(axes, cells, strict=True):
        part = outputs.isel(where)
        names, value, error = _rows(part)
        axis = _axis(part, text)
        if scaled and scale is not None:
            value, error, axis = value * scale.values, error * np.abs(scale.values), f"parameter × {axis}"
        ranked = np.argsort(-np.abs(value), kind="stable")[:count]
        shades = ["C3" if each < 0 else "C0" for each in value[ranked]]
        panel.barh(range(count), value[ranked], xerr=error[ranked], color=shades, capsize=3)
        panel.axvline(0, color="0.3", linewidth=0.8)
        panel.set_yticks(range(count), [names[index] for index in ranked], **canvas.LITERAL)
        panel.set_ylim(count - 0.4, -0.6)
        cut = f"largest {count} of {len(names)}" * (count < len(names))
        canvas.name_axes(panel, axis, "", canvas.joined(_title(part), cut))
    return canvas.returned(axes)
