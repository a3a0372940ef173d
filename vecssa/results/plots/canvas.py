"""What the pictures share: panels, colours, maps, and text that is never read as mathematics."""

from __future__ import annotations

import itertools
import math
import textwrap
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import xarray as xr

from vecssa.errors import ModelError, require, shorten
from vecssa.results.reading import label, moment

LITERAL = {"parse_math": False, "usetex": False}
_MOST_PANELS = 36
_MOST_LINES = 400
_MOST_IN_LEGEND = 10
_LETTERS_PER_INCH = 14
_MOST_FRAMES = 4  # times at which a grid is drawn


def panels(count: int, ax: Any, columns: int = 3, height: float | None = None) -> list[Any]:
    """The user's axes, or those of a new figure."""
    pyplot = require("matplotlib.pyplot", "plot", "Plotting")
    if ax is not None:
        given = list(np.ravel(ax))
        if not all(isinstance(each, pyplot.Axes) for each in given):
            raise ModelError(f"ax must be matplotlib Axes, not {shorten(ax)}.")
        if len(given) < count:
            raise ModelError(
                f"This picture has {count} panels, but ax has {len(given)}. Pass that many, or draw a part of "
                "the result, chosen with species= or .sel()."
            )
        return given[:count]
    if count > _MOST_PANELS:
        raise ModelError(f"This picture would have {count} panels. Choose a part with species= or .sel().")
    columns = 2 if (count, columns) == (4, 3) else min(count, columns)
    rows = math.ceil(count / columns)
    size = (6.4, height or 4.0) if count == 1 else (3.9 * columns, (height or 3.0) * rows)
    figure = pyplot.figure(figsize=size, layout="constrained")
    return [figure.add_subplot(rows, columns, number + 1) for number in range(count)]


class Panels(np.ndarray):
    """An array of Axes that also acts as its first, so that `vs.plot(result).figure` works for any picture."""

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or not self.size:
            raise AttributeError(name)
        return getattr(self.flat[0], name)


def returned(axes: Sequence[Any]) -> Any:
    return axes[0] if len(axes) == 1 else np.array(axes, dtype=object).view(Panels)


def has_room(ax: Any, count: int) -> bool:
    """Whether a picture may be spread over this many panels."""
    return count <= _MOST_PANELS if ax is None else count <= np.size(ax)


def name_axes(ax: Any, x: str, y: str, title: str = "") -> None:
    ax.set_xlabel(_wrapped(x), **LITERAL)
    ax.set_ylabel(_wrapped(y), **LITERAL)
    if title:
        ax.set_title(_wrapped(title), fontsize="medium", **LITERAL)


def _wrapped(text: str) -> str:
    return textwrap.fill(text, 44, max_lines=3, placeholder=" ...")


def joined(*parts: object) -> str:
    return ", ".join(str(part) for part in parts if part)


def when(result: xr.Dataset | xr.DataArray) -> str:
    return moment(result).removeprefix("at ")


def censored(result: xr.Dataset) -> str:
    share = float(result["censored"].max()) if "censored" in result.data_vars else 0.0
    return f"{'up to ' * (result['censored'].size > 1)}{100 * share:.3g}% censored" if share > 0 else ""


def mark_censored(ax: Any, time: float, share: float, colour: Any = "0.3") -> None:
    """A line in place of the spike of paths that had not made their passage by `time`."""
    ax.axvline(time, color=colour, linestyle=":")
    place = {"transform": ax.get_xaxis_transform(), "rotation": 90, "ha": "right", "va": "center"}
    ax.text(time, 0.5, f"{100 * share:.3g}% censored", color=colour, fontsize="small", **place)


def before_the_end(result: xr.Dataset) -> xr.Dataset:
    """Without an infinite time, which has no place on an axis."""
    return result.isel(time=np.isfinite(result["time"].values)) if "time" in result.dims else result


def colours(ax: Any, data: Any, dims: Sequence[Hashable]) -> list[Any]:
    """One for each point over `dims`: shades along an ordered sweep, and otherwise the axes' next colours."""
    from matplotlib import colormaps

    count = math.prod(data.sizes[dim] for dim in dims)
    if count > _MOST_LINES:
        raise ModelError(
            f"This picture would have {count:,} curves. Choose a part of the result with .sel()."
        )
    if count > 10 or (count > 1 and len(dims) == 1 and data[dims[0]].dtype.kind in "fiu"):
        return list(colormaps["viridis"](np.linspace(0, 0.85, count)))
    return [next_colour(ax) for _ in range(count)]


def next_colour(ax: Any) -> Any:
    """So that a second result drawn on the same axes stands apart from the first."""
    (probe,) = ax.plot([], [])
    probe.remove()
    return probe.get_color()


def legend(ax: Any, artists: Sequence[Any]) -> None:
    """Across the top, with the axis stretched to keep the data below it. Of a long sweep, some points are named."""
    artists = [
        artist for artist in artists if artist.get_label() and not artist.get_label().startswith("_child")
    ]
    if not artists:
        return
    if len(artists) > _MOST_IN_LEGEND:
        artists = [artists[round(index)] for index in np.linspace(0, len(artists) - 1, 6)]
    texts = [textwrap.shorten(artist.get_label(), 48, placeholder=" ...") for artist in artists]
    texts = [
        text if len(text) > 4 else artist.get_label()[:48]
        for text, artist in zip(texts, artists, strict=True)
    ]
    letters = _LETTERS_PER_INCH * ax.bbox.width / ax.figure.dpi
    columns = max(1, int(letters // (max(map(len, texts)) + 6)))
    style = {
        "fontsize": "small",
        "frameon": False,
        "handlelength": 1.6,
        "columnspacing": 1.0,
        "handletextpad": 0.5,
    }
    # Matplotlib would drop a label that starts with an underscore, so the labels go in afterwards.
    box = ax.legend(artists, ["?"] * len(artists), loc="upper left", ncols=columns, labelspacing=0.3, **style)
    for written, text in zip(box.get_texts(), texts, strict=True):
        written.set(text=text, **LITERAL)
    box.set_in_layout(False)
    share = min(0.6, 1.2 * box.get_window_extent().height / ax.bbox.height + 0.02)
    scale = ax.yaxis.get_transform()
    low, high = scale.transform(ax.get_ylim())
    ax.set_ylim(top=scale.inverted().transform([low + (high - low) / (1 - share)])[0], auto=None)


def positions(ax: Any, coordinate: xr.DataArray) -> Any:
    """Where a coordinate's values go along the x axis, which is made to suit them."""
    values = coordinate.values
    if values.dtype.kind not in "fiu":
        ax.set_xticks(range(values.size), [str(value) for value in values], **LITERAL)
        return np.arange(values.size)
    if values.size > 2 and values.min() > 0 and np.median(values) < 0.2 * values.max():
        ax.set_xscale("log")
    return values


def band(ax: Any, x: Any, middle: Any, ends: Any, colour: Any, text: str, bars: bool) -> Any:
    """A curve with a shaded band, or points with bars. Gives the curve."""
    order = np.argsort(x, kind="stable")
    x, middle, low, high = (np.asarray(each)[order] for each in (x, middle, *ends))
    low, high = (np.where(np.isfinite(end), end, np.nan) for end in (low, high))
    if bars:
        ax.vlines(x, low, high, color=colour)
    else:
        ax.fill_between(x, low, high, color=colour, alpha=0.2, linewidth=0)
    return ax.plot(x, middle, color=colour, marker="o" if bars else None, markersize=4, label=text or None)[0]


def draw_map(
    ax: Any, values: xr.DataArray, x: Hashable, y: Hashable, text: str, title: str, robust: bool = False
) -> None:
    """`robust` keeps a few large values, such as a start that is certain, from taking up all the colours."""
    values = values.transpose(y, x)
    top = (float(values.max([y]).median()) * 1.5 or None) if robust else None
    mesh = ax.pcolormesh(
        values[x].values, values[y].values, values.values, shading="nearest", vmax=top, rasterized=True
    )
    ax.figure.colorbar(mesh, ax=ax, extend="max" if top else "neither").set_label(_wrapped(text), **LITERAL)
    for name, dim in (("x", x), ("y", y)):
        ax.locator_params(name, integer=values[dim].dtype.kind == "i")
    name_axes(ax, label(values[x]), label(values[y]), title)


def draw_grids(
    grids: Sequence[tuple[xr.DataArray, str, str]], space: Sequence[Hashable], ax: Any
) -> list[Any]:
    """Each grid, with its name and title, as a row of maps at a few times. A third direction is averaged out."""
    times = grids[0][0].sizes.get("time", 1)
    count = next((n for n in range(min(times, _MOST_FRAMES), 1, -1) if has_room(ax, n * len(grids))), 1)
    frames = np.rint(np.linspace(times - 1, 0, count)[::-1]).astype(int)
    axes = panels(count * len(grids), ax, count if count > 1 else 3)
    for panel, ((values, name, title), frame) in zip(axes, itertools.product(grids, frames), strict=True):
        values = values.isel(time=frame, missing_dims="ignore")
        title = joined(title, when(values), *(f"mean over {dim}" for dim in space[2:]))
        draw_map(panel, values.mean(list(space[2:]), keep_attrs=True), space[0], space[1], name, title)
    return axes
