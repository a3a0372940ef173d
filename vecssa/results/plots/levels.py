"""How a ladder's levels behave."""

from __future__ import annotations

from typing import Any

import numpy as np
import xarray as xr

from vecssa.results.plots import canvas

_OF_A_LADDER = {"mean": "size of the mean", "variance": "variance of one sample", "kurtosis": "kurtosis"}
_OF_A_POSTERIOR = {"tolerance": "tolerance", "acceptance": "share accepted", "paths": "paths"}


def draw_levels(result: xr.Dataset, verb: str, ax: Any) -> Any:
    figures = _OF_A_POSTERIOR if verb == "infer" else _OF_A_LADDER
    axes = canvas.panels(4, ax)
    levels = result["level"].values
    for panel, (name, axis) in zip(axes, figures.items(), strict=False):
        values = np.abs(result[f"level_{name}"].transpose("level", ...).values.reshape(levels.size, -1))
        _by_level(panel, levels, np.fmax.reduce(values, axis=1))
        canvas.name_axes(
            panel, "level", axis, f"largest of {values.shape[1]:,} outputs" * (values.shape[1] > 1)
        )
    paths, work = (
        total.transpose("level", ...).values.reshape(levels.size, -1).sum(axis=1)
        for total in (result["level_paths"], result["level_paths"] * result["level_cost"])
    )
    curves = [
        _by_level(axes[3], levels, work / np.maximum(paths, 1), "one path"),
        _by_level(axes[3], levels, work, "all paths"),
    ]
    canvas.name_axes(axes[3], "level", "cost, in counted work")
    canvas.legend(axes[3], curves)
    return canvas.returned(axes)


def _by_level(ax: Any, levels: Any, values: Any, text: str | None = None) -> Any:
    """On a log scale, which has no place for a level whose samples were all zero."""
    drawable = (values > 0) & np.isfinite(values)
    (curve,) = ax.plot(
        levels, np.where(drawable, values, np.nan) if drawable.any() else values, "o-", label=text
    )
    if drawable.any() and (text or values[drawable].max() > 10 * values[drawable].min()):
        ax.set_yscale("log")
    ax.set_xticks(levels[:: 1 + levels.size // 12])
    ax.set_xlim(levels.min() - 0.5, levels.max() + 0.5)
    return curve
