"""How a ladder's levels behave."""

from __future__ import annotations

from typing import Any

import numpy as np
import xarray as xr

from vecssa.results.plots import canvas
from vecssa.results.reading import label

_OF_A_LADDER = {"mean": "size of the mean", "variance": "variance of one sample", "kurtosis": "kurtosis"}
_OF_A_POSTERIOR = {"tolerance": "tolerance", "acceptance": "share accepted", "paths": "paths"}


def draw_levels(result: xr.Dataset, verb: str, ax: Any) -> Any:
    figures = _OF_A_POSTERIOR if verb == "infer" else _OF_A_LADDER
    if "level_power" in result:
        figures = {"power": "power of the likelihood", "particles": "particles", "draws": "draws"}
    axes = canvas.panels(4, ax)
    levels, steps = result["level"].values, _steps(result)

    def by_level(values: xr.DataArray) -> Any:
        return np.abs(values.transpose("level", ...).values.reshape(levels.size, -1))

    for panel, (name, axis) in zip(axes, figures.items(), strict=False):
        values = by_level(result[f"level_{name}"])
        largest = np.fmax.reduce(values, axis=1)
        curves = [_by_level(panel, levels, largest)]
        if name == "variance" and "level_plain_variance" in result:
            plain = np.fmax.reduce(by_level(result["level_plain_variance"]), axis=1)
            if not np.allclose(plain, largest, atol=0, equal_nan=True):
                curves[0].set_label("with controls")
                curves.append(_by_level(panel, levels, plain, "without"))
        curves += _slope(panel, levels, steps, largest) if name in ("mean", "variance") else []
        _name_axes(
            panel, levels, steps, axis + f"\n(largest of {values.shape[1]:,} outputs)" * (values.shape[1] > 1)
        )
        canvas.legend(panel, curves)
    paths, work = (
        by_level(each).sum(axis=1)
        for each in (result["level_paths"], result["level_paths"] * result["level_cost"])
    )
    each = work / np.maximum(paths, 1)
    curves = [_by_level(axes[3], levels, each, "one path"), _by_level(axes[3], levels, work, "all paths")]
    curves += _slope(axes[3], levels, steps, each)
    _name_axes(axes[3], levels, steps, "cost, in counted work")
    canvas.legend(axes[3], curves)
    if ax is None:
        methods = (
            " → ".join(map(str, result["level_method"].values)) if "level_method" in result.coords else ""
        )
        what = canvas.joined(label(result["estimate"]) if "estimate" in result else "", canvas.when(result))
        title = "\n".join(filter(None, [what, methods if len(methods) < 100 else ""]))
        axes[0].figure.suptitle(title, fontsize="medium", **canvas.LITERAL)
    return canvas.returned(axes)


def _steps(result: xr.Dataset) -> Any:
    """Each level's step, or NaN where it has none, as in results stored before there was such a coordinate."""
    if "step" in result.coords and result["step"].dims == ("level",):
        return result["step"].values
    return np.full(result.sizes["level"], np.nan)


def _name_axes(ax: Any, levels: Any, steps: Any, y: str) -> None:
    """Steps along the bottom and levels along the top, or else levels alone."""
    some = slice(None, None, 1 + levels.size // 8)
    ax.set_xlim(levels.min() - 0.5, levels.max() + 0.5)
    ax.set_xticks(levels[some])
    if has_steps := bool((steps > 0).any()):
        ax.set_xticklabels(
            ["exact" if step == 0 else f"{step:.2g}" if step > 0 else "–" for step in steps[some]]
        )
        top = ax.secondary_xaxis("top")
        top.set_xticks(levels[some])
        top.set_xlabel("level")
    canvas.name_axes(ax, "step of the finer side" if has_steps else "level", y)


def _slope(ax: Any, levels: Any, steps: Any, values: Any) -> list[Any]:
    """The power of the step that fits the corrections between two leaps, if there are several."""
    fitted = (levels > 0) & (steps > 0) & (values > 0) & np.isfinite(values)
    if np.unique(steps[fitted]).size < 2:
        return []
    line = np.polyfit(np.log(steps[fitted]), np.log(values[fitted]), 1)
    through = np.exp(np.polyval(line, np.log(steps[fitted])))
    return ax.plot(levels[fitted], through, "--", color="0.2", linewidth=1, label=f"slope {line[0]:.2f}")


def _by_level(ax: Any, levels: Any, values: Any, text: str | None = None) -> Any:
    """On a log scale, which has no place for a level whose samples were all zero."""
    drawable = (values > 0) & np.isfinite(values)
    (curve,) = ax.plot(
        levels, np.where(drawable, values, np.nan) if drawable.any() else values, "o-", label=text
    )
    if drawable.any() and (text or values[drawable].max() > 10 * values[drawable].min()):
        ax.set_yscale("log")
    return curve
