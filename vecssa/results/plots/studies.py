"""The picture of a study of arrays against loops."""

from __future__ import annotations

from typing import Any

import xarray as xr

from vecssa.results.plots import canvas
from vecssa.results.reading import cost_per_event, places


def draw_study(result: xr.Dataset, ax: Any) -> Any:
    """The cost of an event against the number of paths: arrays solid, and loops dashed."""
    cost = cost_per_event(result)
    (panel,), curves = canvas.panels(1, ax), []
    for (method, where), colour in zip(
        places(cost, ["method"]), canvas.colours(panel, cost, ["method"]), strict=True
    ):
        for style, at in places(cost, ["style"]):
            line = "o-" if style == "array" else "s--"
            curves += panel.loglog(
                cost["paths"],
                cost.isel(where | at),
                line,
                color=colour,
                markersize=4,
                label=f"{method}, {style}",
            )
    canvas.name_axes(panel, "paths", "time per event [ns]", result.attrs.get("model", ""))
    canvas.legend(panel, curves)
    return panel
