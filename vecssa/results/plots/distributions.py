"""Pictures of distributions."""

from __future__ import annotations

from typing import Any

import numpy as np
import xarray as xr

from vecssa.errors import ModelError
from vecssa.results.plots import canvas
from vecssa.results.reading import joint_bins, label, places

_FLATTENED = 6  # a peak this many times lower than another gets its own panel
_MOST_CURVES = 8  # more times than this make a map


def draw_distribution(result: xr.Dataset, ax: Any) -> Any:
    if bins := joint_bins(result):
        return _draw_joint(result, bins, ax)
    if "bin" not in result.dims:
        raise ModelError("This is one bin of a distribution. Draw it with result['probability'].plot().")
    bounded = np.isfinite(result["bin"].values) & np.isfinite(result["bin_end"].values)
    if not bounded.any():
        raise ModelError("Every bin reaches to infinity, so none can be drawn. Use vs.summary for them.")
    result = result.isel(bin=np.flatnonzero(bounded))
    left, right = result["bin"].values, result["bin_end"].values
    edges, widths = np.append(left, right[-1]), right - left
    even = np.allclose(widths, widths[0])
    scale, axis = (1.0, "probability") if even else (1 / widths, "probability per unit")
    # A bin [3, 4) holds the count 3 alone, and belongs over that mark.
    marks = edges - 0.5 * bool(widths.min() == 1 and np.all(left % 1 == 0))

    dims = [dim for dim in result["probability"].dims if dim != "bin"]
    as_map = result.sizes.get("time", 0) > _MOST_CURVES
    hue = ["time"] if as_map else [dim for dim in dims if dim != "statistic"][-1:]
    if hue and not as_map and result.sizes[hue[0]] <= _MOST_CURVES:
        peaks = (result["probability"].transpose(..., "bin") * scale).max("bin")
        flattened = (peaks.max(hue) > _FLATTENED * peaks.min(hue)).any() and "censored" not in result
        hue = [] if flattened and canvas.has_room(ax, peaks.size) else hue
    cells = list(places(result, [dim for dim in dims if dim not in hue]))
    axes = canvas.panels(len(cells), ax)
    for panel, (title, where) in zip(axes, cells, strict=True):
        part = result.isel(where)
        name = str(
            part["statistic"].values if "statistic" in part.coords else part.attrs.get("statistic", "")
        )
        title = canvas.joined(*(piece for piece in title.split(", ") if piece != name))
        seen = part["probability"].max(hue).values
        first, last = np.flatnonzero(~(seen < 1e-3 * seen.max()))[[0, -1]]
        span = marks[max(0, first - 1)], marks[min(last + 2, seen.size)]
        if as_map:
            centres = xr.Variable("bin", (marks[1:] + marks[:-1]) / 2, {"long_name": name})
            chance = (canvas.before_the_end(part)["probability"].transpose(..., "bin") * scale).assign_coords(
                bin=centres
            )
            canvas.draw_map(
                panel, chance, "time", "bin", axis, canvas.joined(title, canvas.censored(part)), robust=True
            )
            panel.set_ylim(span)
            continue
        curves = []
        for (text, at), colour in zip(places(part, hue), canvas.colours(panel, part, hue), strict=True):
            value, error = (
                _uncensored(panel, part.isel(at), edges, colour),
                part["half_width"].isel(at).values,
            )
            low, high = (np.clip(value + sign * error, 0, 1) * scale for sign in (-1, 1))
            panel.stairs(high, marks, baseline=low, fill=True, color=colour, alpha=0.25, linewidth=0)
            curves.append(panel.stairs(value * scale, marks, baseline=None, color=colour, linewidth=1.3))
            curves[-1].set_label(text)
        interval = f"{100 * result.attrs.get('confidence', 0.95):g}% interval"
        shown = [curve.get_data().values for curve in curves] + [high[first : last + 1]]
        panel.set(xlim=span, ylim=(0, 1.1 * np.nanmax(np.concatenate([[0], *shown])) or 1))
        notes = "" if "time" in where else canvas.when(part), _given(result), interval
        short = "converged" in part and not part["converged"].all()
        canvas.name_axes(panel, name, axis, canvas.joined(title, *notes, "accuracy not met" * short))
        canvas.legend(panel, curves if panel is axes[0] else [])
    return canvas.returned(axes)


def _uncensored(ax: Any, result: xr.Dataset, edges: Any, colour: Any) -> Any:
    """The probabilities less the paths that had not made their passage, which are marked instead."""
    chance = result["probability"].values.copy()
    share, time = (float(result.get(name, np.nan)) for name in ("censored", "time"))
    if share > 0 and np.isfinite(time):
        canvas.mark_censored(ax, time, share, colour)
        if edges[0] <= time < edges[-1]:
            spike = edges.searchsorted(time, "right") - 1
            chance[spike] = max(0.0, chance[spike] - share)
    return chance


def _given(result: xr.Dataset) -> str:
    return f"given {result.attrs['given']}" if "given" in result.attrs else ""


def _draw_joint(result: xr.Dataset, bins: list[str], ax: Any) -> Any:
    """A map for each time or point of a sweep. Colours go by the square root, so that a spike leaves the rest seen."""
    from matplotlib.colors import PowerNorm

    if not set(bins) <= set(result.dims):
        raise ModelError(
            "This is one row of a joint distribution. Draw it with result['probability'].plot()."
        )
    result = result.isel({dim: np.isfinite(result[dim].values - result[f"{dim}_end"].values) for dim in bins})
    edges = [np.append(result[dim].values, result[f"{dim}_end"].values[-1:]) for dim in bins]
    edges = [each - 0.5 * bool(np.all(np.diff(each) == 1) and np.all(each % 1 == 0)) for each in edges]
    cells = list(places(result, [dim for dim in result["probability"].dims if dim not in bins]))
    axes = canvas.panels(len(cells), ax)
    for panel, (title, where) in zip(axes, cells, strict=True):
        part = result.isel(where)
        values = part["probability"].transpose(bins[1], bins[0]).values
        mesh = panel.pcolormesh(*edges, values, norm=PowerNorm(0.5, vmin=0), cmap="Blues", rasterized=True)
        panel.figure.colorbar(mesh, ax=panel, label="probability")
        notes = "" if "time" in where else canvas.when(part), _given(result), canvas.censored(part)
        canvas.name_axes(panel, label(part[bins[0]]), label(part[bins[1]]), canvas.joined(title, *notes))
    return canvas.returned(axes)
