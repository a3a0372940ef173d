"""A driver's levels as a Dataset, and back again for resuming."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from vecssa.errors import warn
from vecssa.estimators.accuracy import Accuracy
from vecssa.estimators.driver import Driver
from vecssa.estimators.levels import KEPT, SampledLevel
from vecssa.estimators.moments import Moments
from vecssa.estimators.question import Question
from vecssa.kernels.arrays import Floats
from vecssa.methods.hybrid import Deterministic
from vecssa.results.labels import level_coords, provenance

if TYPE_CHECKING:  # simulate needs this module, and not the planner
    from vecssa.estimators.solving import Solution

_BY_LEVEL = {
    "level_mean": ("mean", "mean of the level"),
    "level_variance": ("variance", "variance of one sample"),
    "level_skewness": ("skewness", "skewness of one sample"),
    "level_kurtosis": ("kurtosis", "kurtosis of one sample"),
    "level_min": ("least", "least sample"),
    "level_max": ("most", "greatest sample"),
}
_OF_EACH_SIDE = {
    "plain_samples": "first samples, without controls",
    "fine_samples": "statistic on the fine side, without controls",
    "coarse_samples": "statistic on the coarse side, without controls",
}
SAMPLES = ("samples", *_OF_EACH_SIDE)
OWN_NAMES = (
    *("estimate", "standard_error", "half_width", "converged", "unbiased", "bias"),
    *SAMPLES,
    *_BY_LEVEL,
    *(
        "level_plain_variance",
        "level_decoupled",
        "level_paths",
        "level_cost",
        "level_trimmed",
        "level_method",
        "point_paths",
    ),
    *("level", "path", "time", "statistic"),
)
_DURATIONS = ("years", 3.156e7), ("days", 86400), ("hours", 3600), ("minutes", 60), ("seconds", 1)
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

    samples = _kept(driver, "samples")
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
            [_decoupled(each[: None if i else 0].T) for i, each in enumerate(samples)],
            "share of pairs that came apart",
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


def _kept(driver: Driver, name: str) -> Floats:
    """Over (level, path, output), with NaN where a level has fewer than the others."""
    none, kind = np.empty((driver.units.size, 0)), KEPT.index(name)
    kept = [np.hstack([none, *(block[kind] for block in level.kept)]) for level in driver.levels]
    samples = np.full((len(kept), max(1, *(each.shape[1] for each in kept)), driver.units.size), np.nan)
    for padded, each in zip(samples, kept, strict=True):
        padded[: each.shape[1]] = each.T
    return samples


def _side_variables(driver: Driver, sizes: Mapping[str, int]) -> dict[str, Any]:
    plain, coarse = _kept(driver, "plain_samples"), _kept(driver, "coarse_samples")
    fine = plain.copy()
    fine[1:] += coarse[1:]
    return {
        name: (("level", "path", *sizes), each.reshape(*each.shape[:2], *sizes.values()), {"long_name": text})
        for (name, text), each in zip(_OF_EACH_SIDE.items(), (plain, fine, coarse), strict=True)
    }


def solution_dataset(
    solution: Solution, sizes: Mapping[str, int], coords: Mapping[str, Any], long_name: str, units: str | None
) -> xr.Dataset:
    run = solution.run
    variables = estimate_variables(run.driver, solution.accuracy, sizes, long_name, units)
    variables |= _side_variables(run.driver, sizes)
    sweep, counts = solution.question.ensemble.sweep, run.driver.counts
    if sweep:
        shaped = counts.astype(np.int64).reshape(-1, *sweep.values())
        variables["point_paths"] = (
            ("level", *sweep),
            shaped,
            {"long_name": "paths at each point of the sweep"},
        )
    if isinstance(run.last_method, Deterministic) and len(run.driver.sampled) < len(run.ladder.levels):
        variables["half_width"][1][...] = np.inf  # the rate equations say nothing of their own error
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
    return xr.Dataset(variables, {**coords, **level_coords(run.ladder.levels, taken={*coords, *sizes})})


def solution_attrs(verb: str, solution: Solution, question: Question) -> dict[str, Any]:
    resumes = verb == "estimate" and not solution.is_reserve
    cure = "Pass the result as resume= to go on." if resumes else "Allow more time to go on."
    return provenance(
        verb,
        question.ensemble,
        solution.seed,
        statistic=question.text,
        method=solution.run.ladder.text(),
        reason=solution.reason,
        **solution.accuracy.attrs(),
        **report_doubts(
            solution.run.driver,
            solution.accuracy,
            solution.converged,
            cure,
            verb == "distribution",
            solution.forecast,
        ),
    )


def _decoupled(samples: Floats) -> Floats:
    """The share of samples (output, path) that lie ten times the width of their middle half from its centre."""
    if samples.shape[1] < 2:
        return np.zeros(len(samples))
    taken = np.count_nonzero(~np.isnan(samples), axis=1)
    places = (np.maximum(taken - 1, 0)[:, None] * np.array([0.25, 0.5, 0.75])).round().astype(np.intp)
    low, middle, high = np.take_along_axis(np.sort(samples, axis=1), places, axis=1).T[..., None]
    return (np.abs(samples - middle) > 10 * (high - low)).sum(axis=1) / np.maximum(taken, 1)


def report_doubts(
    driver: Driver,
    accuracy: Accuracy,
    converged: bool,
    cure: str,
    bounded: bool = False,
    forecast: float | None = None,
) -> dict[str, str]:
    """Warn where the interval may mislead, and give attributes that describe anything unusual.

    Rare values are to be expected of `bounded` outputs, such as the bins of a distribution's tail. `forecast` is
    the counted work of the whole plan.
    """
    notes, attrs = list(driver.doubts), {}
    if stopped := driver.runner.stopped if not converged else None:
        attrs["stopped_by"] = stopped
        warn(
            f"Stopped by {stopped} before the accuracy was met. {_progress(driver, accuracy, cure, forecast)}",
            "stopped",
        )
    if (
        driver.sampled
        and not bounded
        and driver.sampled[-1].sampler.terms[-1].method.whole_counts | converged
    ):
        notes += _tail_notes(driver, accuracy, converged)
    return attrs | ({"diagnostics": " ".join(notes)} if notes else {})


def _progress(driver: Driver, accuracy: Accuracy, cure: str, forecast: float | None) -> str:
    """What a call that was stopped has, and how long it would still take."""
    seconds = driver.seconds_left(accuracy)
    if forecast and forecast < np.inf:
        seconds = driver.runner.pace.seconds(forecast)
    needs = ""
    if 0 < seconds < np.inf:
        unit, size = next((each for each in _DURATIONS if seconds >= 2 * each[1]), _DURATIONS[-1])
        needs = f"That would take about {float(f'{seconds / size:.2g}'):,g} more {unit}. "
    if not driver.sampled:
        return f"{needs}No path has finished, so there is no estimate yet."
    if len(driver.sampled) < len(driver.levels):
        needs += "No path of the last level could finish, so the estimate is biased, and its interval leaves that out. "
    return needs + cure


def _tail_notes(driver: Driver, accuracy: Accuracy, converged: bool) -> list[str]:
    notes, demanded = [], driver.demanded
    for index, level in enumerate(driver.sampled):
        if (kurtosis := float(np.nan_to_num(level.moments.kurtosis)[demanded].max())) > HEAVY_TAILED:
            cause = "a few pairs came apart (decoupling)" if index else "a few paths lie far from the rest"
            notes.append(f"Level {index} has a kurtosis of {kurtosis:.0f}: {cause}.")
            if kurtosis > level.paths / 4 and accuracy.paths is not None:
                warn(f"{notes[-1]} Its variance rests on a handful of samples, so use more paths.")
    silent = driver.silent()[:, demanded]
    if silent.all(axis=0).any():
        notes.append("Some samples never varied, so their interval only bounds what could have been missed.")
        if silent.all() and converged:
            warn(
                f"All {driver.paths[0]:,.0f} samples were equal. The interval bounds what rarer events could add."
            )
    if driver.risks and driver.risks.causes:
        widening = (
            driver.guarded_variance() / (driver.guarded_variance(with_risks=False) + 1e-300)
        ) * demanded
        if widening.max() > 2:
            base = driver.levels[0]
            cause = driver.risks.worst(base.moments.count, base.plain.variance, int(widening.argmax()))
            notes.append(f"The interval allows for {cause}.")
    return notes


def restore(result: xr.Dataset, dims: Sequence[str], driver: Driver) -> None:
    for index, level in enumerate(driver.levels):
        _restore_level(level, result.isel(level=index), dims)


def _restore_level(level: SampledLevel, stored: xr.Dataset, dims: Sequence[str]) -> None:
    """Fill a fresh level from its part of an earlier result."""
    paths = int(stored["level_paths"])
    if paths < 2:
        return

    def flat(name: str) -> Floats:
        return (
            stored[name]
            .broadcast_like(stored["level_mean"])
            .transpose(*dims)
            .values.reshape(-1)
            .astype(np.float64)
        )

    count = flat("point_paths" if "point_paths" in stored else "level_paths")
    second = flat("level_variance") * (count - 1)
    third = np.nan_to_num(flat("level_skewness")) * second * np.sqrt(second / count)
    fourth = np.nan_to_num(flat("level_kurtosis")) * second * second / count
    mean, least, most = flat("level_mean"), flat("level_min"), flat("level_max")
    level.moments = Moments(count, mean, second, third, fourth, least, most)
    level.plain = Moments(count, mean, flat("level_plain_variance") * (count - 1), third, fourth, least, most)
    level.paths, level.trimmed = paths, int(stored["level_trimmed"])
    level.work = float(stored["level_cost"]) * float(count.mean())
    # Results of format 1 kept only the samples themselves.
    kinds = [stored[name] if name in stored else stored["samples"] * np.nan for name in KEPT]
    kept = np.stack([kind.transpose(*dims, "path").values.reshape(mean.size, -1) for kind in kinds])
    level.kept = [kept[..., ~np.isnan(kept[0]).all(axis=0)]]
