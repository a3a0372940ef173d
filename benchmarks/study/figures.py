"""The study's figures and its table."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from benchmarks.timing import print_table


def crossover(costs: xr.DataArray, rival: float) -> float:
    """The number of paths from which `costs` stay under the rival's, by interpolation between logarithms."""
    costs = costs.dropna("paths")
    paths, excess = np.log(costs["paths"].values), np.log(costs.values / rival)
    if not excess.size or not excess[-1] < 0:
        return np.nan
    if excess.max() < 0:
        return float(np.exp(paths[0]))
    last = np.flatnonzero(excess >= 0)[-1]
    return float(np.exp(np.interp(0, -excess[last : last + 2], paths[last : last + 2])))


def _lines(ax: Any, values: xr.DataArray, x: str, y: str, title: str) -> None:
    for hue in [dim for dim in values.dims if dim != values.dims[0]][:1]:
        for name in values[hue].values:
            ax.plot(values[values.dims[0]], values.sel({hue: name}), "o-", markersize=3, label=name)
        ax.legend(fontsize="small")
    if values.ndim == 1:
        ax.plot(values[values.dims[0]], values, "o-", markersize=3)
    ax.set(xscale="log", yscale="log" if values.ndim > 1 else "linear", xlabel=x, ylabel=y, title=title)


def _against_loops(ax: Any, study: xr.Dataset, methods: list[str], title: str) -> None:
    for name in methods:
        costs, loop = (
            study["array_cost"].sel(kernel=name),
            float(study["loop_cost"].sel(kernel=name).median()),
        )
        (line,) = ax.plot(study["paths"], costs, "o-", markersize=3, label=name)
        ax.axhline(loop, color=line.get_color(), linestyle=":", linewidth=0.8)
        ax.plot(crossover(costs, loop), loop, "X", color=line.get_color(), markeredgecolor="k")
    if "Direct" in methods and study["peer_cost"].notnull():
        peer = float(study["peer_cost"])
        ax.axhline(peer, color="k", linestyle="--", linewidth=0.8, label="fastest peer")
        ax.plot(crossover(study["array_cost"].sel(kernel="Direct"), peer), peer, "kX")
    ax.set(xscale="log", yscale="log", xlabel="paths", ylabel="ns per exact event", title=title)
    ax.legend(fontsize="x-small", ncols=2, loc="upper center", bbox_to_anchor=(0.5, -0.18))


def draw(study: xr.Dataset, folder: Path) -> None:
    names = list(map(str, study["kernel"].values))
    in_space = [name for name in names if "space" in name or name in ("GroupedSampling", "MultiChoice")]
    single = [name for name in names if " " not in name and name not in in_space]
    groups = {
        "Methods": single,
        "Pairs": [n for n in names if n not in single + in_space],
        "In space": in_space,
    }
    figure = Figure((13, 5.2), layout="constrained")
    for ax, (title, methods) in zip(figure.subplots(1, 3), groups.items(), strict=True):
        _against_loops(ax, study, methods, title)
    figure.suptitle("Arrays (solid) against plain loops (dotted). A cross marks where arrays start to win.")
    figure.savefig(folder / "cost_by_paths.png", dpi=80)

    figure = Figure((13, 7), layout="constrained")
    axes = figure.subplots(2, 3).ravel()
    _lines(
        axes[0], study["network_cost"], "reactions", "ns per event", "Direct on a sparse ring, 1,000 paths"
    )
    _lines(axes[1], 100 * study["wasted"], "paths", "% of ticks", "Lanes wasted by masking")
    _lines(axes[2], study["formula_cost"], "elements", "ns per element", "NumPy against numexpr")
    _lines(axes[3], study["peak_megabytes"], "paths", "MB", "Peak memory, 11 output times")
    _lines(axes[4], study["seconds"].T, "relative half-width", "seconds", "Time against tolerance")
    axes[4].invert_xaxis()
    axes[5].set_visible(False)
    figure.savefig(folder / "scaling.png", dpi=80)


def report(study: xr.Dataset) -> None:
    rows = []
    for name in study["kernel"].values:
        costs, loops = (study[each].sel(kernel=name) for each in ("array_cost", "loop_cost"))
        if costs.notnull().any():
            best = costs.idxmin("paths")
            gain = float(loops.sel(paths=best) / costs.min())
            rows.append(
                [str(name), float(costs.min()), int(best), gain, crossover(costs, float(loops.median()))]
            )
    print_table(["", "least ns per event", "at paths", "speed-up over the loop", "arrays win from"], rows)
    even = crossover(study["array_cost"].sel(kernel="Direct"), float(study["peer_cost"]))
    print(
        f"Direct passes the fastest peer from {even:,.0f} paths."
        if even > 0
        else "Direct passed no peer here."
    )
