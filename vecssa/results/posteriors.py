"""Weighted draws as a Dataset, and in the shape that ArviZ reads."""

from __future__ import annotations

from typing import Any

import numpy as np
import xarray as xr

from vecssa.errors import ModelError
from vecssa.inference.levels import Inference
from vecssa.inference.proposal import effective_size
from vecssa.inference.trials import Draws
from vecssa.results.labels import described
from vecssa.results.reading import inferred_names, read_result

_BY_LEVEL = {
    "level_tolerance": "tolerance",
    "level_paths": "paths",
    "level_accepted": "paths accepted",
    "level_screened": "paths that a leap ruled out",
    "level_acceptance": "share of paths accepted",
    "level_cost": "counted work per path",
}
OWN_NAMES = (
    *("draw", "chain", "level", "parameter", "weight", "distance", "tolerance", "effective_sample_size"),
    *("converged", *_BY_LEVEL),
)


def posterior_dataset(run: Inference, draws: Draws, tolerance: float, converged: bool) -> xr.Dataset:
    priors = run.trials.priors
    variables: dict[str, Any] = {
        name: (
            "draw",
            values.astype(np.int64) if is_count else values,
            described(priors.ensemble.model, name),
        )
        for name, values, is_count in zip(priors.by_name, draws.values, priors.is_count, strict=True)
    }
    variables |= {
        "weight": ("draw", draws.weights / draws.weights.sum(), {"long_name": "weight of the draw"}),
        "distance": ("draw", draws.distances, {"long_name": "distance of its path from the data"}),
        "effective_sample_size": ((), draws.effective_size, {"long_name": "effective sample size"}),
        "tolerance": ((), tolerance, {"long_name": "distance that every draw is within"}),
        "converged": (
            (),
            converged,
            {"long_name": "whether the last tolerance is final and has its samples"},
        ),
    }
    paths, accepted, screened, work = (
        np.array([level.counts[name] for level in run.levels])
        for name in ("paths", "accepted", "screened", "work")
    )
    tolerances = np.array([level.tolerance for level in run.levels])
    columns = (
        tolerances,
        paths,
        accepted,
        screened,
        accepted / np.maximum(paths, 1),
        work / np.maximum(paths, 1),
    )
    for (name, text), values in zip(_BY_LEVEL.items(), columns, strict=True):
        variables[name] = "level", values, {"long_name": text}
    coords = {
        "draw": np.arange(len(draws)),
        "level": np.arange(len(paths)),
        "parameter": list(priors.by_name),
    }
    return xr.Dataset(variables, coords)


def to_arviz(posterior: xr.Dataset) -> xr.Dataset:
    """The parameters of a result of `infer` over ``(chain, draw)``, resampled to equal weights, for ArviZ.

    It has as many draws as the effective sample size, so that ArviZ does not overstate their precision.

    Examples
    --------
    >>> import vecssa as vs
    >>> from scipy import stats
    >>> model = vs.Model({"X": 0}, [vs.Reaction("-> X", rate="k")], {"k": 1})
    >>> posterior = vs.infer(model, {"time": [1], "X": [6]}, priors={"k": stats.expon(scale=5)}, seed=1)
    >>> vs.to_arviz(posterior)["k"].dims
    ('chain', 'draw')
    """
    verb, posterior = read_result(posterior)
    if verb != "infer":
        raise ModelError(f"to_arviz takes a result of vs.infer, not one of vs.{verb}.")
    weights = posterior["weight"].values
    values = np.stack([posterior[name].values for name in inferred_names(posterior)])
    size = min(effective_size(weights, values), float(posterior.get("effective_sample_size", np.inf)))
    count = max(1, round(size))
    chosen = np.searchsorted(weights.cumsum() / weights.sum(), (np.arange(count) + 0.5) / count)
    if np.ptp(weights):  # repeats would sit side by side, and look like a chain that sticks
        chosen = np.random.default_rng(0).permutation(chosen)
    draws = posterior[inferred_names(posterior)].isel(draw=chosen).assign_coords(draw=np.arange(count))
    return draws.expand_dims(chain=[0])
