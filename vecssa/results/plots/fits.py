"""Pictures of fits: a posterior's corner plot, the data over its predictions, and a likelihood's profile."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np
import xarray as xr

from vecssa.errors import ModelError, shorten, suggest
from vecssa.inference.proposal import effective_size
from vecssa.results.plots import canvas
from vecssa.results.reading import inferred_names, label, weighted_quantiles

_MOST_PAIRED = 8  # parameters whose pairs are drawn too
_DROP = 1.92  # in log-likelihood, at the ends of a 95% interval for one parameter
_DEEPEST = 30.0  # the drop past which a map's colour no longer changes


def draw_posterior(result: xr.Dataset, ax: Any) -> Any:
    """Each parameter's weighted histogram. A new figure also gets each pair's draws, below them."""
    names, weights = inferred_names(result), result["weight"].values
    count = len(names)
    if ax is not None or not 1 < count <= _MOST_PAIRED:
        axes = canvas.panels(count, ax)
        for panel, name in zip(axes, names, strict=True):
            _marginal(panel, result[name], weights)
        return canvas.returned(axes)
    figure = canvas.panels(1, None)[0].figure
    figure.clear()
    figure.set_size_inches(1 + min(2.6 * count, 14), 0.6 + min(2.3 * count, 13))
    grid, sizes = figure.subplots(count, count), 10 * np.clip(weights / weights.mean(), 0, 10)
    seen = weights > 0.01 * weights.mean()
    for row, column in np.ndindex(count, count):
        panel, x, y = grid[row, column], result[names[column]], result[names[row]]
        if column > row:
            panel.set_visible(False)
        elif column == row:
            _marginal(panel, x, weights)
        else:
            panel.scatter(x[seen], y[seen], s=sizes[seen], alpha=0.35, linewidths=0, rasterized=True)
            panel.sharex(grid[column, column])
            panel.set_yscale("log" if _spans_decades(y.values, weights) else "linear")
            canvas.name_axes(panel, label(x), label(y))
    return grid


def _spans_decades(values: Any, weights: Any) -> bool:
    low, middle, high = weighted_quantiles(values, weights, [0.025, 0.5, 0.975])
    return bool(values.min() > 0 and high > 30 * low and middle < 0.25 * high)


def _marginal(ax: Any, draws: xr.DataArray, weights: Any) -> None:
    """Draws of next to no weight are left out, as they can lie anywhere in the prior."""
    seen = weights > 0.01 * weights.mean()
    values, weights = draws.values[seen], weights[seen] / weights.sum()
    bins: Any = int(np.clip(np.sqrt(effective_size(weights)), 5, 40))
    if _spans_decades(values, weights):
        ax.set_xscale("log")
        bins = np.geomspace(values.min(), values.max(), bins + 1)
    elif np.all(values % 1 == 0):
        width = -(-(np.ptp(values) + 1) // bins)
        bins = np.arange(values.min(), values.max() + width + 1, width) - 0.5
    ax.hist(values, bins, weights=weights, alpha=0.8)
    for share, style in ((0.025, ":"), (0.5, "-"), (0.975, ":")):
        ax.axvline(weighted_quantiles(values, weights, [share])[0], color="0.2", linestyle=style, linewidth=1)
    canvas.name_axes(ax, label(draws), "posterior probability")


def draw_predictive(result: xr.Dataset, chosen: str | Iterable[str] | None, ax: Any) -> Any:
    """A panel for each column and series. Snapshots are shown by their own quantiles at each time."""
    if not {"predicted", "observed"} <= {*result.data_vars}:
        raise ModelError(
            "kind='predictive' needs a posterior from vs.infer(observe=...) that ran to its end."
        )
    result = result if "column" in result.dims else result.expand_dims("column")
    known = result["column"].values.tolist()
    columns = known if chosen is None else [chosen] if isinstance(chosen, str) else list(chosen)
    for name in (name for name in columns if name not in known):
        raise ModelError(f"The data have no column {shorten(name)}. {suggest(name, known)}")
    parts = [("", result[["observed", "predicted"]])]
    if "observation_series" in result.coords:
        labels = np.atleast_1d(result["series"]).tolist()
        parts = [
            (f"series {n}", parts[0][1].isel(observation=result["observation_series"].values == n))
            for n in labels
        ]
    cells = [(title, part.sel(column=name), name) for title, part in parts for name in columns]
    axes, since = canvas.panels(len(cells), ax), result.attrs.get("time_origin")
    for panel, (title, part, name) in zip(axes, cells, strict=True):
        times, firsts = np.unique(part["observation_time"], return_index=True)
        bands, colour = part["predicted"].values[:, firsts], canvas.next_colour(panel)
        canvas.band(panel, times, bands[2], bands[[1, 3]], colour, "", times.size == 1)
        curve = canvas.band(
            panel, times, bands[2], bands[[0, 4]], colour, "predicted: 50% and 95%", times.size == 1
        )
        x, y, text = part["observation_time"].values, part["observed"].values, "data"
        if "observation_count" in part.coords:
            counts, text = part["observation_count"].values, "data: 2.5%, 50% and 97.5%"
            samples = {time: rows for time in times if (rows := (x == time) & ~np.isnan(y)).any()}
            y = np.ravel([weighted_quantiles(y[r], counts[r], [0.025, 0.5, 0.975]) for r in samples.values()])
            x = np.repeat(list(samples), 3)
        (points,) = panel.plot(x, y, "o", color="0.1", markersize=3, label=text)
        canvas.name_axes(
            panel, f"days since {since}" if since else label(part["observation_time"]), name, title
        )
        canvas.legend(panel, [curve, points] if panel is axes[0] else [])
    return canvas.returned(axes)


def draw_likelihood(result: xr.Dataset, ax: Any) -> Any:
    """A map over two swept numbers, or else for each dimension the greatest value over the others."""
    values = result["log_likelihood"].where(np.isfinite(result["log_likelihood"]))
    dims, top = [dim for dim in values.dims if values.sizes[dim] > 1], float(values.fillna(-np.inf).max())
    if not dims:
        raise ModelError("This is one log-likelihood. To draw a profile, give a list in parameters=.")
    if top == -np.inf:
        raise ModelError("The likelihood is 0 at every point, so there is no profile to draw.")
    if len(dims) == 2 and all(values[dim].dtype.kind in "fiu" for dim in dims):
        (panel,), drop = canvas.panels(1, ax), (values.squeeze() - top).clip(min=-_DEEPEST).sortby(dims)
        canvas.draw_map(panel, drop, dims[0], dims[1], f"log-likelihood, less {top:.6g}", "")
        return panel
    axes = canvas.panels(len(dims), ax)
    for panel, dim in zip(axes, dims, strict=True):
        rows = [result.isel({dim: place}) for place in range(result.sizes[dim])]
        best = [int(np.nan_to_num(row["log_likelihood"].values, nan=-np.inf).argmax()) for row in rows]
        middle, error, converged = (
            np.array([row[name].values.ravel()[place] for row, place in zip(rows, best, strict=True)])
            for name in ("log_likelihood", "half_width", "converged")
        )
        x, colour = canvas.positions(panel, result[dim]), canvas.next_colour(panel)
        middle = np.where(np.isfinite(middle), middle, np.nan)
        canvas.band(panel, x, middle, (middle - error, middle + error), colour, "", x.size < 30)
        artists = [
            panel.axhline(top - _DROP, color="0.3", linestyle=":", label=f"{_DROP} below the greatest")
        ]
        if not converged.all():
            artists += panel.plot(x[~converged], middle[~converged], "x", color="C3", label="not converged")
        canvas.name_axes(
            panel, label(result[dim]), "log-likelihood", "greatest over the others" * (len(dims) > 1)
        )
        canvas.legend(panel, artists)
    return canvas.returned(axes)
