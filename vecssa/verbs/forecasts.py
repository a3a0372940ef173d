"""`start=posterior`: paths that carry on from the draws of `infer`, each as often as its weight says."""

from __future__ import annotations

import copy
from collections.abc import Iterable
from typing import Any, TypeGuard

import numpy as np
import xarray as xr

from vecssa.errors import ModelError, warn
from vecssa.execution.seeds import Purpose, stream
from vecssa.inference.proposal import spread_by_weight
from vecssa.model.frozen import FrozenMapping
from vecssa.model.model import Model
from vecssa.model.space import SpatialModel
from vecssa.results.reading import LAST, inferred_names, read_result

_LEAST_POOL, _MOST_POOL = 1 << 14, 1 << 20  # starts that an estimate draws from
_MOST_NUMBERS = 1 << 24  # in such a pool, unless the posterior itself has more


def with_parameters(model: Model | SpatialModel, names: Iterable[str]) -> Model | SpatialModel:
    """The model with a parameter for each of these names that it lacks, such as those that only `observe` uses."""
    local = model.model if isinstance(model, SpatialModel) else model
    own = {name: 1.0 for name in names if name not in (*local.species, *local.parameters, *local.observables)}
    if not own or isinstance(model, Model):
        return local.replace(parameters=own) if own else model
    twin = copy.copy(model)
    vars(twin).update(
        model=local.replace(parameters=own), parameters=FrozenMapping({**model.parameters, **own})
    )
    return twin


def is_posterior(start: object) -> TypeGuard[xr.Dataset]:
    return isinstance(start, xr.Dataset) and start.attrs.get("verb") == "infer"


def last_time(posterior: xr.Dataset) -> float:
    if LAST + "time" not in posterior or "continuation" not in posterior.attrs:
        raise ModelError(
            "start= is a posterior without the states of its last observation: it is from an earlier release, has "
            "lost variables or attrs, or had too many counts to keep. Run vs.infer again, or give its draws in "
            "parameters=."
        )
    times = np.unique(posterior[LAST + "time"])
    if times.size > 1:
        raise ModelError(
            f"The series of start= end at different times, from {times[0]:g} to {times[-1]:g}. Choose those of one "
            "time, as in start=posterior.sel(series=...)."
        )
    return float(times[0])


def resampled(posterior: xr.Dataset, paths: int | None, seed: int) -> tuple[dict[str, Any], dict[str, Any]]:
    """The last states and the parameters, over ``path`` and any ``series``.

    Without `paths` they are a pool for an estimate, which does not depend on the seed.
    """
    posterior = read_result(posterior if "draw" in posterior.dims else posterior.expand_dims("draw"))[1]
    names, weights = inferred_names(posterior), posterior["weight"].values
    for name in (name for name in names if name not in posterior):
        raise ModelError(f"start= has lost the draws of {name}. Pass the posterior with all its variables.")
    if not (weights.min() >= 0 and 0 < weights.sum() < np.inf):
        raise ModelError("The weights of start= must be 0 or more, and not all 0.")
    if not posterior.get("converged", np.True_).all():
        warn("start= is a posterior that has not converged, so a forecast from it is not to be trusted.")
    last = [str(name) for name in posterior.data_vars if str(name).startswith(LAST) and name not in names]
    draws = posterior[[*names, *last]].drop_vars([LAST + "time", "draw"], errors="ignore").compute()
    if paths is None:
        affordable = _MOST_NUMBERS * weights.size // sum(each.size for each in draws.values())
        paths = max(min(max(16 * weights.size, _LEAST_POOL), _MOST_POOL, affordable), weights.size)
        paths, seed = paths if np.ptp(weights) else weights.size, 0
    rng = stream(seed, Purpose.INFERENCE, 0, 0, 0)
    chosen = rng.permutation(spread_by_weight(weights, paths, rng.random()))
    draws = draws.isel(draw=chosen).rename_dims(draw="path")
    conditions = {str(name): each for name, each in draws.coords.items() if each.dtype.kind == "f"}
    conditions = {name: each if each.ndim else float(each) for name, each in conditions.items()}
    states = {name.removeprefix(LAST): draws[name] for name in last if name in draws}
    return states, {name: each for name, each in conditions.items() if name != "series"} | {
        n: draws[n] for n in names
    }
