"""A solved `Binned` question as a Dataset."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from vecssa.estimators.binning import Binned, quantiles_of, valid_cdf
from vecssa.estimators.maximum_entropy import entropy_cdf
from vecssa.estimators.solving import Solution
from vecssa.kernels.arrays import Floats
from vecssa.results import estimates

OWN_NAMES = (
    *estimates.OWN_NAMES,
    *("bin", "bin_end", "probability", "cdf", "raw_probability", "raw_cdf", "cdf_half_width"),
    *("below", "above", "quantile", "quantiles", "density"),
)


def distribution_dataset(
    solution: Solution, question: Binned, shares: Floats, sizes: Mapping[str, int], coords: dict[str, Any]
) -> xr.Dataset:
    driver, edges, outputs = solution.run.driver, question.edges, question.inner.outputs
    rows = {"bin": driver.units.size // outputs, **sizes}
    by_row = estimates.solution_dataset(solution, rows, coords, "unbiased estimate of the probability", None)
    result = by_row.isel(bin=slice(edges.size + question.moments, None)).rename(estimate="raw_probability")
    result = result.drop_vars(["samples", "level_decoupled"])
    raw, widths, errors = (
        by_row[name].values.reshape(-1, outputs) for name in ("estimate", "half_width", "standard_error")
    )
    cdf = valid_cdf(raw[: edges.size])

    def put(name: str, values: Floats, long_name: str, along: tuple[str, ...] = ("bin",)) -> None:
        shaped = values.reshape((*values.shape[: len(along)], *sizes.values()))
        result[name] = (*along, *sizes), shaped, {"long_name": long_name}

    put("probability", np.diff(cdf, axis=0), "probability")
    put("cdf", cdf[1:], "probability of lying below the bin's end")
    put("raw_cdf", raw[1 : edges.size], "unbiased estimate of the CDF")
    put("cdf_half_width", widths[1 : edges.size], "half-width of the CDF's interval")
    put("below", cdf[0], "probability of lying below every bin", ())
    put("above", 1 - cdf[-1], "probability of lying above every bin", ())
    put("quantiles", quantiles_of(cdf, edges, shares, question.whole), "quantile", ("quantile",))
    if question.moments:
        means, doubts = (values[edges.size : edges.size + question.moments].T for values in (raw, errors))
        places = np.interp(edges, edges[[0, -1]], [-1, 1])
        smooth = np.array([entropy_cdf(2 * m - 1, 2 * e, places) for m, e in zip(means, doubts, strict=True)])
        put("density", (np.diff(smooth) / np.diff(edges)).T, "density of greatest entropy")

    text = question.inner.probes[0].text
    labels = {"long_name": text if "statistic" not in sizes else "value"}
    result = result.assign_coords(
        bin=("bin", edges[:-1], labels),
        bin_end=("bin", edges[1:], {"long_name": "right edge"}),
        quantile=shares,
    )
    return result.transpose("level", *sizes, ...)
