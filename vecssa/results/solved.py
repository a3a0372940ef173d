"""Answers from the master equation as a Dataset, with the variables that sampled answers have."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from vecssa.kernels.arrays import Floats
from vecssa.methods.master_equation import MasterEquation

_DRAWN = "draws from the solved law"


def solved_dataset(
    estimate: xr.Variable,
    half_width: xr.Variable,
    long_name: str,
    method: MasterEquation,
    sweep: Mapping[str, int],
    variance: Floats | None = None,
    draws: Floats | None = None,
) -> xr.Dataset:
    """`draws` has a further last axis. The level's figures are theirs, but for its mean and any `variance` known."""
    dims, shape = estimate.dims, estimate.shape
    draws = np.full((*shape, 1), np.nan) if draws is None or not draws.size else draws
    with np.errstate(all="ignore"):
        squares = np.square(gaps := draws - draws.mean(axis=-1, keepdims=True))
        second, third, fourth = (each.mean(axis=-1) for each in (squares, squares * gaps, squares * squares))
        skewness, kurtosis = third / second**1.5, fourth / second**2
    variance = second if variance is None else np.where(np.isnan(variance), second, variance)

    def by_level(values: Any, text: str, over: tuple[Any, ...] = dims) -> tuple[Any, ...]:
        return ("level", *over), np.asarray(values)[None], {"long_name": text}

    samples = np.moveaxis(draws, -1, 0)
    variables = {
        "estimate": (dims, estimate.values, {"long_name": long_name}),
        "standard_error": (dims, np.zeros(shape), {"long_name": "standard error"}),
        "half_width": (dims, half_width.values, {"long_name": "bound on the error"}),
        "level_mean": by_level(estimate.values, "mean of the level"),
        "level_variance": by_level(variance, "variance of one sample"),
        "level_skewness": by_level(skewness, "skewness of one sample"),
        "level_kurtosis": by_level(kurtosis, "kurtosis of one sample"),
        "level_min": by_level(draws.min(axis=-1), "least sample"),
        "level_max": by_level(draws.max(axis=-1), "greatest sample"),
        "level_plain_variance": by_level(variance, "variance without controls"),
        "level_decoupled": by_level(np.zeros(shape), "share of pairs that came apart"),
        "level_paths": by_level(0, "paths", ()),
        "level_cost": by_level(0.0, "counted work per path", ()),
        "level_trimmed": by_level(0, "leaps trimmed", ()),
        "samples": by_level(samples, _DRAWN, ("path", *dims)),
        "unbiased": ((), True, {"long_name": "whether the last level is exact"}),
    }
    if sweep:
        none = np.zeros(tuple(sweep.values()), np.int64)
        variables["point_paths"] = by_level(none, "paths at each point of the sweep", tuple(sweep))
    return xr.Dataset(
        variables, {"level": [0], "level_method": ("level", [repr(method)]), "path": np.arange(len(samples))}
    )


def with_sides(result: xr.Dataset) -> xr.Dataset:
    """With the samples of each side, and the level's step, as a ladder of one exact level has them."""
    samples = result["samples"].variable
    result = result.assign(
        plain_samples=samples.copy(),
        fine_samples=samples.copy(),
        coarse_samples=samples.copy(data=np.full(samples.shape, np.nan)),
    )
    is_free = "step" not in result.variables and "step" not in result.dims
    return result.assign_coords(step=("level", [0.0], {"long_name": "step"})) if is_free else result
