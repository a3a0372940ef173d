"""Derivatives as a Dataset. Each way of estimating gives a part, over some of the parameters."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np
import xarray as xr

from vecssa.errors import warn
from vecssa.estimators.accuracy import Accuracy
from vecssa.estimators.derivatives.likelihood_ratio import LikelihoodRatio
from vecssa.estimators.driver import Driver
from vecssa.estimators.question import Question
from vecssa.estimators.samplers import Sampler, Term
from vecssa.execution.runner import Runner
from vecssa.kernels.arrays import Floats
from vecssa.methods.base import Method
from vecssa.results import estimates
from vecssa.results.answers import ROW, first_rows

OWN_NAMES = (
    *estimates.OWN_NAMES,
    "parameter",
    "parameter_value",
    "step",
    "one_sided",
    "coupling",
    "estimator",
)
LIKELIHOOD_RATIO, DIFFERENCE, SOLVED = "likelihood ratio", "finite difference", "master equation"
NO_EFFECT, NOT_RUN = "no effect", "not run"
CURE = "Pass the result as resume= to go on."
_ANSWERS = "estimate", "standard_error", "half_width"
_POWERS = dict.fromkeys(["estimate", "samples", "level_mean", "level_min", "level_max"], 1)
_POWERS |= {"level_variance": 2, "level_plain_variance": 2}
_BY_LEVEL = (
    *_POWERS,
    "level_skewness",
    "level_kurtosis",
    "level_decoupled",
    "level_paths",
    "level_cost",
    "level_trimmed",
)
_OF_STEP = {
    "step": (0.0, "distance between the two values, or 0 without a difference"),
    "one_sided": (False, "whether the difference is one-sided"),
    "bias": (np.nan, "estimated bias of the step"),
}
_BLANKS = {"level_paths": 0, "level_trimmed": 0, "level_method": ""}
_NO_COUPLING = "none"


def driver_dataset(
    driver: Driver, accuracy: Accuracy, sizes: Mapping[str, int], long_name: str
) -> xr.Dataset:
    """That of a driver with one level."""
    method = driver.levels[0].sampler.terms[0].method
    variables = estimates.estimate_variables(driver, accuracy, sizes, long_name) | {"unbiased": method.exact}
    return xr.Dataset(variables, {"level_method": ("level", [repr(method)])}, {"method": repr(method)})


def with_answers(result: xr.Dataset, *answers: Floats) -> xr.Dataset:
    """With this estimate, standard error and half-width."""
    shape = result["estimate"].shape
    return result.assign(
        {n: result[n].copy(data=a.reshape(shape)) for n, a in zip(_ANSWERS, answers, strict=True)}
    )


def as_part(result: xr.Dataset, names: Sequence[str], estimator: str) -> xr.Dataset:
    """The variables that every part has, each over `parameter`, and no labels but those of parameters and levels."""
    sizes, like = {"parameter": len(names)}, result["estimate"].variable
    variables = {name: result[name].variable for name in (*_ANSWERS, *_BY_LEVEL, "converged", "unbiased")}
    for name, (blank, text) in _OF_STEP.items():
        own = result[name].variable if name in result.data_vars else xr.Variable((), blank)
        if name == "bias":
            own = own.set_dims(like.sizes) if name in result or estimator == DIFFERENCE else 0 * like
        elif (own == (first := own.isel(dict.fromkeys(set(own.dims) - {"parameter"}, 0)))).all():
            own = first
        else:
            own = own.set_dims(like.sizes)
        variables[name] = xr.Variable(own.dims, own.values, {"long_name": text})
    labels = {"coupling": result.attrs.get("coupling", _NO_COUPLING), "estimator": estimator}
    coords = {name: ("parameter", [label] * len(names)) for name, label in labels.items()}
    part = xr.Dataset(
        {n: v.set_dims({**sizes, **v.sizes}) for n, v in variables.items()}, coords, result.attrs
    )
    methods = result["level_method"].variable.set_dims({**sizes, "level": part.sizes["level"]})
    numbered = {dim: np.arange(part.sizes[dim]) for dim in ("level", "path")}
    return part.assign_coords(numbered).assign_coords(parameter=list(names), level_method=methods)


def likelihood_ratio_part(
    names: Sequence[str],
    run: LikelihoodRatio,
    accuracy: Accuracy,
    rows: Mapping[str, int],
    cells: Mapping[str, int],
    long_name: str,
) -> xr.Dataset:
    driver, (value, half_width) = run.driver, run.answers(accuracy)
    by_row = driver_dataset(
        driver, accuracy, {ROW: driver.units.size // value[0, 0].size, **cells}, long_name
    )
    result = first_rows(by_row, {"parameter": len(names), **rows})
    error = result["standard_error"].values.reshape(value.shape) + 0 * value
    result = with_answers(result, value, error, half_width + 0 * value).assign(converged=run.converged)
    controlled = bool(run.pilot.coefficients.any())
    result["samples"].attrs["long_name"] += ", adjusted by control variates" * controlled
    served = names[0] if len(names) == 1 else f"{len(names)} derivatives"
    reason = (
        f"One set of paths gave {served}, by the likelihood ratio{' with adjoint controls' * controlled}."
    )
    result.attrs = by_row.attrs | estimates.report_doubts(driver, accuracy, run.converged, CURE, True)
    if (silent := driver.silent()[0, driver.demanded]).any():
        result.attrs["diagnostics"] = (
            "Some samples never varied, so their interval only bounds what could have been missed."
        )
        if silent.all() and run.converged:
            warn(
                f"All {driver.paths[0]:,.0f} samples were equal. The interval bounds what rarer events could add."
            )
    return as_part(result.assign_attrs(reason=reason), names, LIKELIHOOD_RATIO)


def blank_part(
    names: Sequence[str],
    question: Question,
    method: Method,
    runner: Runner,
    matters: bool,
    accuracy: Accuracy,
    rows: Mapping[str, int],
    cells: Mapping[str, int],
    long_name: str,
) -> xr.Dataset:
    """For parameters that had no paths: as time ran out if they matter, and otherwise as their derivative is 0."""
    driver = Driver(np.zeros(int(np.prod([*rows.values(), *cells.values()]))), 0, runner)
    driver.add(Sampler([Term(question, method)]))
    result = driver_dataset(driver, accuracy, {**rows, **cells}, long_name).assign(converged=not matters)
    if matters:
        doubts = estimates.report_doubts(driver, accuracy, False, CURE)
        return as_part(result.assign_attrs(doubts), names, NOT_RUN)
    shown = ", ".join(names) if len(names) <= 5 else f"{len(names)} of the parameters"
    result.attrs = {"reason": f"The answer does not depend on {shown}."}
    return as_part(with_answers(result, *[driver.units] * 3).assign_attrs(result.attrs), names, NO_EFFECT)


def as_elasticity(result: xr.Dataset, rough: xr.Dataset, best: xr.Dataset) -> xr.Dataset:
    """The samples were divided by the `rough` answer. Put in the `best`, and add its error to theirs."""
    dims, result = result["estimate"].dims, result.copy()
    size = xr.Variable(dims, np.where(best["estimate"] == 0, np.nan, best["estimate"]))
    factor = rough["estimate"].values / size
    for name, power in (_POWERS | {"bias": 1}).items():
        if name in result:
            result[name] = result[name].copy(data=(result[name].variable * factor**power).values)
    for name in _ANSWERS[1:]:
        both = np.hypot(
            result[name].values * factor.values, (result["estimate"].values * best[name].values / size).values
        )
        result[name] = result[name].copy(data=both)
    return result


def _joined_attrs(parts: Sequence[xr.Dataset]) -> dict[str, str]:
    found = {}
    for key, between in {
        "method": "; ",
        "coupling": "; ",
        "reason": " ",
        "diagnostics": " ",
        "stopped_by": "; ",
    }.items():
        if texts := dict.fromkeys(part.attrs[key] for part in parts if part.attrs.get(key)):
            found[key] = between.join(texts)
    return found


def stacked(parts: Sequence[xr.Dataset], names: Sequence[str]) -> xr.Dataset:
    """The parts as one, in the order of `names`."""
    result = xr.concat(
        parts, "parameter", "all", "minimal", compat="override", join="outer", fill_value=_BLANKS
    )
    result = result.sel(parameter=list(names)).transpose("level", "path", "parameter", ...)
    result.attrs = _joined_attrs(parts)
    return result


def finished(result: xr.Dataset, method: Method) -> xr.Dataset:
    """With one value of whatever all the parameters have in common."""
    result["converged"] = (), bool(result["converged"].all()), {"long_name": "whether the accuracy was met"}
    result["unbiased"] = (), bool(result["unbiased"].all()), {"long_name": "whether the paths are exact"}
    methods = result["level_method"].transpose("parameter", "level").values
    if (methods == methods[0]).all():
        result = result.assign_coords(level_method=("level", methods[0].astype(str)))
    if np.isnan(result["bias"]).all() and np.isfinite(result["estimate"]).any():
        result = result.drop_vars("bias")
    result.attrs = {
        "method": repr(method),
        "coupling": _NO_COUPLING,
        "reason": "No path was run.",
    } | result.attrs
    return result


def as_parts(result: xr.Dataset) -> xr.Dataset:
    """A finished result in the form that `stacked` gives."""
    result = result if "parameter" in result.dims else result.expand_dims("parameter")
    part = as_part(result, list(map(str, result["parameter"].values)), DIFFERENCE)
    return part.assign_coords(
        {name: ("parameter", result[name].values.reshape(-1)) for name in ("coupling", "estimator")}
    )


def pooled(earlier: xr.Dataset, later: xr.Dataset, counts_bias: bool) -> xr.Dataset:
    """Two independent results of the same parameters, weighted by their precision. The levels of both are kept."""
    later = later.assign_coords(level=later["level"] + earlier.sizes["level"])
    leveled = [name for name in later.data_vars if "level" in later[name].dims]
    levels = xr.concat(
        [earlier[leveled], later[leveled]], "level", "all", "minimal", compat="override", join="outer"
    )
    pair = [each[[*_ANSWERS, "bias"]].transpose(*later["estimate"].dims) for each in (earlier, later)]
    value, error, width, bias = (
        np.array([each[name].values for each in pair]) for name in (*_ANSWERS, "bias")
    )
    counted = np.abs(np.nan_to_num(bias)) * counts_bias
    with np.errstate(all="ignore"):
        shares = np.nan_to_num((width[::-1] - counted[::-1]) ** 2, nan=np.inf, posinf=np.inf)
        first = np.where(shares[0] == np.inf, 1.0, np.nan_to_num(shares[0] / shares.sum(axis=0), nan=0.5))
        weights = np.array([first, 1 - first])

        def terms(values: Floats) -> Floats:
            return np.where(weights > 0, weights * values, 0.0)

        answers = (
            terms(value).sum(axis=0),
            np.hypot(*terms(error)),
            np.hypot(*terms(width - counted)) + terms(counted).sum(axis=0),
        )
    result = with_answers(later.drop_dims(["level", "path"]), *answers)
    result["bias"] = result["bias"].transpose(*later["estimate"].dims).copy(data=terms(bias).sum(axis=0))
    return result.merge(levels.drop_vars(["coupling", "estimator"]), compat="override").assign_attrs(
        later.attrs
    )
