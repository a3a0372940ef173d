"""A solved `Binned` question as a Dataset."""

from __future__ import annotations

import re

import numpy as np
import xarray as xr

from vecssa.estimators.binning import Binned, JointlyBinned, quantiles_of, valid_cdf
from vecssa.estimators.maximum_entropy import entropy_cdf
from vecssa.estimators.statistics import text_of
from vecssa.kernels.arrays import Floats
from vecssa.results import estimates
from vecssa.results.answers import first_rows

OWN_NAMES = (
    *estimates.OWN_NAMES,
    *("bin", "bin_end", "probability", "cdf", "raw_probability", "raw_cdf", "cdf_half_width"),
    *("below", "above", "quantile", "quantiles", "density"),
)
_OF_SAMPLES = [*estimates.SAMPLES, "level_decoupled", "path"]


def distribution_dataset(by_row: xr.Dataset, question: Binned, shares: Floats) -> xr.Dataset:
    """`by_row` has each row that the question reports along ``bin``."""
    edges, sizes = question.edges, dict(by_row["estimate"].isel(bin=0).sizes)
    result = by_row.isel(bin=slice(edges.size + question.moments, None)).rename(estimate="raw_probability")
    result = result.drop_vars(_OF_SAMPLES, errors="ignore")
    raw, widths, errors = (
        by_row[name].values.reshape(by_row.sizes["bin"], -1)
        for name in ("estimate", "half_width", "standard_error")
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
    if "censored" in result:
        result["quantiles"] = _cut_off(result["quantiles"], result["censored"])
    return result.transpose("level", *sizes, ...)


def _cut_off(quantiles: xr.DataArray, censored: xr.DataArray) -> xr.DataArray:
    """Censored passages are all at the output time, and not spread over its bin."""
    time = quantiles["time"]
    is_cut = (
        (censored > 0) & np.isfinite(time) & ((quantiles["quantile"] > 1 - censored) | (quantiles > time))
    )
    return quantiles.where(~is_cut, time)


def joint_dimensions(*statistics: object) -> tuple[str, ...]:
    """``bin_`` and the words of each statistic, such as ``bin_A`` or ``bin_maximum_of_I``."""
    names = ["_".join(["bin", *re.findall(r"\w+", text_of(statistic))]) for statistic in statistics]
    clash = len({*names, *(f"{name}_end" for name in names), *OWN_NAMES}) < 4 + len(set(OWN_NAMES))
    return tuple(f"{name}_{index}" if clash else name for index, name in enumerate(names))


def joint_dataset(by_row: xr.Dataset, question: JointlyBinned, dims: tuple[str, ...]) -> xr.Dataset:
    """`by_row` has each cell along ``bin``, and last the chance of lying in none."""
    if "censored" in by_row:
        by_row["censored"] = by_row["censored"].max("statistic", keep_attrs=True)
    by_row = by_row.drop_vars([*_OF_SAMPLES, "statistic"], errors="ignore")
    raw = by_row["estimate"]
    valid = raw.clip(min=0) / raw.clip(min=0).sum("bin", skipna=False)
    by_row["probability"] = raw.dims, valid.values, {"long_name": "probability"}
    result = first_rows(
        by_row.rename(estimate="raw_probability"), dict(zip(dims, question.bins, strict=True)), "bin"
    )
    result["outside"] = (
        raw.dims[1:],
        valid.values[-1],
        {"long_name": "probability of lying outside every bin"},
    )
    for dim, edges, probe in zip(dims, question.edges, question.inner.probes, strict=False):
        result.coords[dim] = dim, edges[:-1], {"long_name": probe.text}
        result.coords[f"{dim}_end"] = dim, edges[1:], {"long_name": "right edge"}
    return result.transpose("level", *raw.dims[1:], ...)
