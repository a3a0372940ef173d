"""Weighted draws as a Dataset, and in the shape that ArviZ reads."""

from __future__ import annotations

from typing import Any

import numpy as np
import xarray as xr

from vecssa.errors import ModelError
from vecssa.inference.experiment import Experiment
from vecssa.inference.levels import Inference
from vecssa.inference.likelihood.importance import ImportanceSampler
from vecssa.inference.likelihood.predictive import QUANTILES
from vecssa.inference.likelihood.weighted import Evaluated
from vecssa.inference.priors import Priors
from vecssa.inference.proposal import effective_size, spread_by_weight
from vecssa.inference.trials import Draws
from vecssa.kernels.arrays import Floats
from vecssa.results.labels import described, space_coords
from vecssa.results.reading import LAST, inferred_names, read_result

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
_BY_ROUND = {
    "level_power": "power of the likelihood that the proposal was fitted to",
    "level_draws": "parameters drawn",
    "level_dropped": "draws dropped early",
    "level_particles": "particles in each filter",
    "level_paths": "paths",
    "level_cost": "counted work per draw",
}
NAMES_WITH_LIKELIHOOD = (
    *(*OWN_NAMES[:5], *_BY_ROUND, "effective_sample_size", "converged", "log_likelihood", "log_evidence"),
    *("log_evidence_error", "hardest_row", "observed", "predicted", "column", "quantile", "observation"),
    *("observation_time", "observation_series", "observation_count", "series", "last_time"),
)


def _draws_dataset(
    priors: Priors, experiment: Experiment, values: Floats, weights: Floats, states: Floats
) -> xr.Dataset:
    """The parameters and weights, and what a forecast starts from: `states` is over (row, group, draw)."""
    ensemble, data, model = experiment.ensemble, experiment.data, experiment.ensemble.model
    variables: dict[str, Any] = {
        name: ("draw", each.astype(np.int64) if is_count else each, described(model, name))
        for name, each, is_count in zip(priors.by_name, values, priors.is_count, strict=True)
    }
    variables["weight"] = "draw", weights / weights.sum(), {"long_name": "weight of the draw"}
    draws = xr.Dataset(variables, {"draw": np.arange(weights.size), "parameter": list(priors.by_name)})
    ends, times, when = xr.Dataset(), data.last_times, "the last observation"
    if data.snapshots:
        states = experiment.first_states(priors.points(values), np.random.default_rng(weights.size))
        times, when = np.full(times.size, ensemble.network.origin), "the start of a new path"
    readings = ensemble.network.readings(experiment.kept_names, states) if experiment.kept_names else {}
    for name, each in readings.items():
        space = ensemble.space if name in model.species else {}
        each = each.reshape(*space.values(), *states.shape[1:]).astype(
            np.int64 if name in model.species else float
        )
        labels = described(model, name, f"{name} at {when}")
        ends[LAST + name] = xr.Variable((*space, "series", "draw"), each, labels).transpose(
            "draw", "series", ...
        )
    if readings:
        ends[LAST + "time"] = (
            "series",
            times,
            described(model, "time", f"time of {when}"),
        )
        ends = ends.assign_coords(space_coords(ensemble))
    if data.labels is not None:
        ends = ends.assign_coords({name: ("series", each) for name, each in data.conditions.items()})
        ends = ends.assign_coords(series=data.labels)
    elif readings:
        ends = ends.squeeze("series")
    return draws if {*ends.variables, *ends.dims} & {*priors.by_name} else draws.merge(ends)


def weighted_dataset(sampler: ImportanceSampler, draws: Evaluated, converged: bool) -> xr.Dataset:
    """The result of `infer` with a likelihood."""
    experiment, (evidence, error) = sampler.filters.experiment, draws.log_evidence
    result = _draws_dataset(sampler.priors, experiment, draws.values, draws.weights, draws.ledger.states)
    result["log_likelihood"] = "draw", draws.ledger.totals, {"long_name": "log-likelihood, or its estimate"}
    hardest = experiment.data.places[sampler.tuner.hardest_row]
    for name, value, text in (
        ("effective_sample_size", draws.effective_size, "effective sample size"),
        ("log_evidence", evidence, "log of the likelihood averaged over the prior"),
        ("log_evidence_error", error, "its standard error"),
        ("hardest_row", hardest, f"{experiment.data.noun} of the data that was fitted least"),
        ("converged", converged, "whether it has its samples, and no diagnostic failed"),
    ):
        result[name] = (), value, {"long_name": text}
    rows = [
        (
            r.power,
            (c := r.counts)["tries"],
            c["dropped"],
            r.particles,
            c["paths"],
            c["work"] / max(c["tries"], 1),
        )
        for r in sampler.evaluate.rounds
    ]
    for (name, text), values in zip(_BY_ROUND.items(), zip(*rows, strict=True), strict=True):
        result[name] = "level", list(values), {"long_name": text}
    return result.assign_coords(level=np.arange(len(rows)))


def predictive_dataset(experiment: Experiment, predicted: Floats) -> xr.Dataset:
    """The data, beside quantiles of new data over (quantile, column, row)."""
    data = experiment.data
    coords: dict[str, Any] = {
        "column": list(data.values),
        "quantile": list(QUANTILES),
        "observation_time": ("observation", data.times, described(experiment.ensemble.model, "time")),
    }
    if data.labels is not None:
        coords["observation_series"] = "observation", data.labels[data.groups]
    if data.snapshots:
        coords["observation_count"] = "observation", data.repeats, {"long_name": "equal rows"}
    variables = {
        "observed": (("column", "observation"), list(data.values.values()), {"long_name": "the data"}),
        "predicted": (
            ("quantile", "column", "observation"),
            predicted,
            {"long_name": "posterior predictive"},
        ),
    }
    return xr.Dataset(variables, coords)


def abc_dataset(run: Inference, draws: Draws, tolerance: float, converged: bool) -> xr.Dataset:
    """The result of `infer` without a likelihood."""
    result = _draws_dataset(
        run.trials.priors, run.trials.experiment, draws.values, draws.weights, draws.states
    )
    variables: dict[str, Any] = {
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
    return result.assign(variables).assign_coords(level=np.arange(len(paths)))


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
    chosen = spread_by_weight(weights, count)
    if np.ptp(weights):  # repeats would sit side by side, and look like a chain that sticks
        chosen = np.random.default_rng(0).permutation(chosen)
    draws = posterior[inferred_names(posterior)].isel(draw=chosen).assign_coords(draw=np.arange(count))
    return draws.expand_dims(chain=[0])
