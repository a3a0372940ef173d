"""Finite differences as a Dataset."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from vecssa.couplings.base import Coupling
from vecssa.errors import warn
from vecssa.estimators.accuracy import Accuracy
from vecssa.estimators.differences import Derivative
from vecssa.estimators.driver import Driver
from vecssa.methods.base import Method
from vecssa.results import estimates

OWN_NAMES = (*estimates.OWN_NAMES, "parameter", "parameter_value", "step", "one_sided", "coupling")
_POWERS = dict.fromkeys(["estimate", "bias", "samples", "level_mean", "level_min", "level_max"], 1)
_POWERS |= {"level_variance": 2, "level_plain_variance": 2}


def derivative_dataset(
    derivative: Derivative,
    accuracy: Accuracy,
    method: Method,
    coupling: Coupling,
    long_name: str,
    sizes: Mapping[str, int],
    coords: Mapping[str, Any],
) -> xr.Dataset:
    def by_output(values: np.ndarray, text: str, may_be_one: bool = True) -> tuple[Any, ...]:
        if may_be_one and (values == values[0]).all():
            return (), values[0], {"long_name": text}
        return tuple(sizes), values.reshape(tuple(sizes.values())), {"long_name": text}

    variables = estimates.estimate_variables(derivative.driver, accuracy, sizes, long_name) | {
        "converged": ((), derivative.converged, {"long_name": "whether the accuracy was met"}),
        "unbiased": ((), method.exact, {"long_name": "whether both sides are exact paths"}),
        "step": by_output(derivative.difference.step, "distance between the two values"),
        "one_sided": by_output(derivative.difference.one_sided, "whether the difference is one-sided"),
    }
    if derivative.bias is not None:
        variables["bias"] = by_output(derivative.bias, "estimated bias of the step", may_be_one=False)
    labels: dict[str, Any] = {
        "level": [0],
        "level_method": ("level", [repr(method)]),
        "coupling": repr(coupling),
    }
    labels["path"] = np.arange(variables["samples"][1].shape[1])
    return xr.Dataset(variables, {**coords, **labels})


def as_elasticity(result: xr.Dataset, rough: Driver, mean: Driver, accuracy: Accuracy) -> xr.Dataset:
    """The samples were divided by the `rough` mean. Put in the better one, and add its error to theirs."""

    def shaped(values: np.ndarray) -> xr.Variable:
        return xr.Variable(result["estimate"].dims, values.reshape(result["estimate"].shape))

    size = np.where(mean.mean == 0, np.nan, mean.mean)
    factor = shaped(rough.mean / size)
    for name in _POWERS.keys() & result.data_vars.keys():
        result[name] = result[name].copy(data=(result[name].variable * factor ** _POWERS[name]).values)
    errors = {
        "standard_error": mean.standard_error(),
        "half_width": accuracy.score * np.sqrt(mean.guarded_variance()),
    }
    for name, error in errors.items():
        both = np.hypot(
            result[name].values * factor.values, result["estimate"].values * shaped(error / size).values
        )
        result[name] = result[name].copy(data=both)
    if accuracy.paths is None:
        allowed = accuracy.score * np.sqrt(accuracy.allowed_variance(result["estimate"].values))
        result["converged"].values &= not (result["half_width"].values > allowed).any()
    return result


def stacked(parts: Sequence[xr.Dataset]) -> xr.Dataset:
    """One result over the dimension `parameter`."""
    for name, like in (("bias", "estimate"), ("parameter_value", "converged")):
        if some := [part[name] for part in parts if name in part]:
            blank = xr.full_like(parts[0][like], np.nan, float).assign_attrs(some[0].attrs).variable
            parts = [part if name in part else part.assign({name: blank}) for part in parts]
    own = [str(name) for name in parts[0].data_vars if name != "unbiased"]
    plans_differ = len({tuple(part["level_method"].values) for part in parts}) > 1
    blanks = {"level_paths": 0, "level_trimmed": 0, "level_method": ""}
    coords = ["coupling", *["level_method"] * plans_differ]
    result = xr.concat(parts, "parameter", own, coords, compat="override", join="outer", fill_value=blanks)
    result["converged"] = result["converged"].all(keep_attrs=True)
    result["unbiased"] = parts[0]["unbiased"].variable
    return result.transpose("level", "path", "parameter", ...)


def doubts(names: Sequence[str], derivatives: Sequence[Derivative], accuracy: Accuracy) -> dict[str, str]:
    notes = []
    attrs: dict[str, str] = {}
    for name, derivative in zip(names, derivatives, strict=True):
        driver = derivative.driver
        attrs |= estimates.report_doubts(driver, accuracy, derivative.converged, "Allow more time to go on.")
        if "diagnostics" in attrs:
            notes.append(attrs.pop("diagnostics").replace("Level 0", f"The difference in {name}"))
        if derivative.difference.one_sided.any():
            notes.append(f"The difference in {name} is one-sided, as a centred one would go below zero.")
        if not derivative.converged and not driver.runner.stopped and derivative.bias is not None:
            warn(
                f"The accuracy is not met for {name}. See the variable bias: the mean may not be smooth in it."
            )
    return attrs | ({"diagnostics": " ".join(notes)} if notes else {})
