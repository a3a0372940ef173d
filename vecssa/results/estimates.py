"""A driver's levels as a Dataset, and back again for resuming."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from vecssa.errors import warn
from vecssa.estimators.accuracy import Accuracy
from vecssa.estimators.driver import Driver, Level
from vecssa.estimators.moments import Moments
from vecssa.estimators.question import Question
from vecssa.estimators.solving import Solution
from vecssa.kernels.arrays import Floats
from vecssa.results.labels import provenance

_BY_LEVEL = {
    "level_mean": ("mean", "mean of the level"),
    "level_variance": ("variance", "variance of one sample"),
    "level_skewness": ("skewness", "skewness of one sample"),
    "level_kurtosis": ("kurtosis", "kurtosis of one sample"),
    "level_min": ("least", "least sample"),
    "level_max": ("most", "greatest sample"),
}
OWN_NAMES = (
    *("estimate", "standard_error", "half_width", "converged", "unbiased", "bias", "samples"),
    *_BY_LEVEL,
    *(
        "level_plain_variance",
        "level_decoupled",
        "level_paths",
        "level_cost",
        "level_trimmed",
        "level_method",
    ),
    *("level", "path", "time", "statistic"),
)
HEAVY_TAILED = 100  # a kurtosis that points to pairs coming apart
_MOST_KEPT = 1 << 24  # numbers in `samples`


def samples_to_keep(keep: int, outputs: int) -> int:
    return min(keep, max(100, _MOST_KEPT // (4 * outputs)))


def estimate_variables(
    driver: Driver, accuracy: Accuracy, sizes: Mapping[str, int], long_name: str, units: str | None = None
) -> dict[str, Any]:
    """The estimate, its error and the per-level variables. `sizes` gives the dimensions of the outputs."""
    dims, shape, levels = tuple(sizes), tuple(sizes.values()), driver.levels
    unit = {"units": units} if units else {}

    def overall(values: Floats, text: str) -> tuple[Any, ...]:
        return dims, values.reshape(shape), {"long_name": text, **unit}

    def by_level(values: Sequence[Any], text: str) -> tuple[Any, ...]:
        array = np.array(values)
        return (
            ("level", *dims)[: 1 if array.ndim == 1 else None],
            array.reshape(len(levels), *shape * (array.ndim > 1)),
            {"long_name": text},
        )

    kept = [np.concatenate([np.empty((driver.units.size, 0)), *level.kept], axis=1) for level in levels]
    samples = np.full((len(levels), max(1, *(each.shape[1] for each in kept)), driver.units.size), np.nan)
    for padded, each in zip(samples, kept, strict=True):
        padded[: each.shape[1]] = each.T
    half_width = accuracy.score * np.sqrt(driver.guarded_variance())
    controlled = any(term.control for level in levels for term in level.sampler.terms)
    return {
        "estimate": overall(driver.mean, long_name),
        "standard_error": overall(driver.standard_error(), "standard error"),
        "half_width": overall(half_width, f"half-width of the {100 * accuracy.confidence:g}% interval"),
        **{
            name: by_level([getattr(level.moments, field) for level in levels], text)
            for name, (field, text) in _BY_LEVEL.items()
        },
        "level_plain_variance": by_level(
            [level.plain.variance for level in levels], "variance without controls"
        ),
        "level_decoupled": by_level(
            [_decoupled(each) * bool(i) for i, each in enumerate(kept)], "share of pairs that came apart"
        ),
        "level_paths": by_level([level.paths for level in levels], "paths"),
        "level_cost": by_level([level.cost for level in levels], "counted work per path"),
        "level_trimmed": by_level([level.trimmed for level in levels], "leaps trimmed"),
        "samples": (
            ("level", "path", *dims),
            samples.reshape(*samples.shape[:2], *shape),
            {"long_name": "first samples" + ", adjusted by control variates" * controlled},
        ),
    }


def solution_dataset(
    solution: Solution, sizes: Mapping[str, int], coords: Mapping[str, Any], long_name: str, units: str | None
) -> xr.Dataset:
    run = solution.run
    variables = estimate_variables(run.driver, solution.accuracy, sizes, long_name, units)
    variables["converged"] = (), solution.converged, {"long_name": "whether the accuracy was met"}
    variables["unbiased"] = (), run.unbiased, {"long_name": "whether the last level is exact"}
    if solution.accuracy.rmse is not None:
        variables["bias"] = (
            tuple(sizes),
            run.bias().reshape(tuple(sizes.values())),
            {"long_name": "estimated bias"},
        )
    if solution.keep:
        coords = {**coords, "path": np.arange(variables["samples"][1].shape[1])}
    methods = list(map(repr, run.ladder.levels))
    return xr.Dataset(
        variables, {**coords, "level": np.arange(len(methods)), "level_method": ("level", methods)}
    )


def solution_attrs(verb: str, solution: Solution, question: Question) -> dict[str, Any]:
    cure = "Pass the result as resume= to go on." if verb == "estimate" else "Allow more time to go on."
    return provenance(
        verb,
        question.ensemble,
        solution.seed,
        statistic=question.text,
        method=solution.run.ladder.text(),
        reason=solution.reason,
        **solution.accuracy.attrs(),
        **report_doubts(
            solution.run.driver, solution.accuracy, solution.converged, cure, verb == "distribution"
        ),
    )


def _decoupled(samples: Floats) -> Floats:
    """The share of samples (output, path) that lie ten times the width of their middle half from its centre."""
    if samples.shape[1] < 2:
        return np.zeros(len(samples))
    low, middle, high = np.percentile(samples, [25, 50, 75], axis=1, keepdims=True)
    return (np.abs(samples - middle) > 10 * (high - low)).mean(axis=1)


def report_doubts(
    driver: Driver, accuracy: Accuracy, converged: bool, cure: str, bounded: bool = False
) -> dict[str, str]:
    """Warn where the interval may mislead, and give attributes that describe anything unusual.

    Rare values are to be expected of `bounded` outputs, such as the bins of a distribution's tail.
    """
    notes = []
    if stopped := driver.runner.stopped if not converged else None:
        progress = cure if driver.paths.min() >= 2 else "There is no estimate yet."
        warn(f"Stopped by {stopped} before the accuracy was met. {progress}")
    if driver.paths.min() >= 2 and not bounded:
        kurtoses = [float(np.nan_to_num(level.moments.kurtosis).max()) for level in driver.levels]
        for index, (level, kurtosis) in enumerate(zip(driver.levels, kurtoses, strict=True)):
            if kurtosis > HEAVY_TAILED:
                cause = (
                    "a few pairs came apart (decoupling)" if index else "a few paths lie far from the rest"
                )
                notes.append(f"Level {index} has a kurtosis of {kurtosis:.0f}: {cause}.")
                if kurtosis > level.paths / 4 and accuracy.paths is not None:
                    warn(f"{notes[-1]} Its variance rests on a handful of samples, so use more paths.")
        if driver.silent().all(axis=0).any():
            notes.append(
                "Some samples never varied, so their interval only bounds what could have been missed."
            )
            if driver.silent().all() and converged:
                warn(
                    f"All {driver.paths[0]:,.0f} samples were equal. The interval bounds what rarer events could add."
                )
    return ({"diagnostics": " ".join(notes)} if notes else {}) | ({"stopped_by": stopped} if stopped else {})


def restore(result: xr.Dataset, dims: Sequence[str], driver: Driver) -> None:
    for index, level in enumerate(driver.levels):
        _restore_level(level, result.isel(level=index), dims)


def _restore_level(level: Level, stored: xr.Dataset, dims: Sequence[str]) -> None:
    """Fill a fresh level from its part of an earlier result."""
    count = int(stored["level_paths"])
    if count < 2:
        return

    def flat(name: str) -> Floats:
        return stored[name].transpose(*dims).values.reshape(-1).astype(np.float64)

    second = flat("level_variance") * (count - 1)
    third = np.nan_to_num(flat("level_skewness")) * second * np.sqrt(second / count)
    fourth = np.nan_to_num(flat("level_kurtosis")) * second * second / count
    mean, least, most = flat("level_mean"), flat("level_min"), flat("level_max")
    level.moments = Moments(count, mean, second, third, fourth, least, most)
    level.plain = Moments(count, mean, flat("level_plain_variance") * (count - 1), third, fourth, least, most)
    level.work, level.trimmed = float(stored["level_cost"]) * count, int(stored["level_trimmed"])
    samples = stored["samples"].transpose(*dims, "path").values.reshape(mean.size, -1)
    level.kept = [samples[:, ~np.isnan(samples[0])]]
