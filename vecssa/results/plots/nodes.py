"""Pictures of values over the nodes of a graph. Nodes have no order, so nothing joins one to the next."""

from __future__ import annotations

from typing import Any

import numpy as np
import xarray as xr

from vecssa.results.plots import canvas
from vecssa.results.reading import label

_MOST_NAMED = 30
_MOST_CURVES = 10


def _name_nodes(ax: Any, axis: str, nodes: xr.DataArray) -> None:
    """Nodes are drawn at 0, 1, ..., and of many only some are named."""
    shown = range(0, nodes.size, 1 if nodes.size <= _MOST_NAMED else -(-nodes.size // 10))
    texts = [str(nodes.values[number]) for number in shown]
    slant = {"rotation": 45, "ha": "right"} if axis == "x" and sum(len(t) + 1 for t in texts) > 50 else {}
    getattr(ax, f"set_{axis}ticks")(shown, texts, **slant, **canvas.LITERAL)


def draw_by_node(ax: Any, middle: xr.DataArray, ends: Any, colour: Any, text: str = "") -> Any:
    """A point with a bar for each node. Gives the points."""
    points = canvas.band(ax, np.arange(middle.size), middle.values, ends, colour, text, True)
    points.set(linestyle="none", markersize=4 if middle.size <= 100 else 1.5)
    _name_nodes(ax, "x", middle["node"])
    return points


def draw_nodes_in_time(ax: Any, middle: xr.DataArray, ends: Any, axis: str, title: str, band: str) -> None:
    """A curve for each of a few nodes, with the `band` between `ends` (node, time). Many nodes make a map."""
    middle = middle.transpose("node", "time")
    nodes, times = middle["node"], middle["time"]
    if nodes.size > _MOST_CURVES:
        canvas.draw_map(ax, middle.assign_coords(node=np.arange(nodes.size)), "time", "node", axis, title)
        _name_nodes(ax, "y", nodes)
        ax.invert_yaxis()
        return
    names = [name if isinstance(name, str) else f"node {name}" for name in nodes.values.tolist()]
    curves = [
        canvas.band(ax, times.values, values, (low, high), canvas.next_colour(ax), name, False)
        for name, values, low, high in zip(names, middle.values, *ends, strict=True)
    ]
    canvas.name_axes(ax, label(times), axis, canvas.joined(title, band))
    canvas.legend(ax, curves)


def draw_paths_on_nodes(ax: Any, values: xr.DataArray, axis: str, text: str, title: str) -> None:
    """The mean over paths, and their 5–95% range."""
    mean, has_range = values.mean("path"), values.sizes["path"] > 1
    ends = values.quantile([0.05, 0.95], "path").transpose("quantile", "node", ...).values
    if "time" in mean.dims:
        draw_nodes_in_time(ax, mean, ends, axis, canvas.joined(text, title), "5–95% shaded" * has_range)
        return
    draw_by_node(ax, mean, ends, canvas.next_colour(ax))
    canvas.name_axes(
        ax, "node", axis, canvas.joined(text, title, "5–95% bars" * has_range, canvas.when(values))
    )
