"""A posterior for parameters, by approximate Bayesian computation."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from concurrent.futures import Executor
from typing import Any

import numpy as np
import xarray as xr

from vecssa.errors import ModelError, SimulationError, flag, shorten, suggest, warn, warns_once, whole_number
from vecssa.execution.runner import Runner
from vecssa.execution.seeds import Seed, resolve_seed
from vecssa.inference.distances import Distance, Function
from vecssa.inference.levels import Inference
from vecssa.inference.priors import Prior, Priors
from vecssa.inference.trials import Trials
from vecssa.model.expression import names_in
from vecssa.model.model import Model, formulas_of
from vecssa.model.space import SpatialModel
from vecssa.model.table import Table
from vecssa.results.labels import provenance
from vecssa.results.posteriors import OWN_NAMES, posterior_dataset
from vecssa.verbs.observations import read_data
from vecssa.verbs.overrides import Overrides, build_ensemble, check_model

MOST_SAMPLES = 10**7


@warns_once
def infer(
    model: Model | SpatialModel,
    data: Any,
    *,
    priors: Mapping[str, object],
    tolerances: float | Sequence[float] | None = None,
    samples: int = 1000,
    distance: str | Function = "euclidean",
    screen: bool = True,
    max_paths: int | None = None,
    parameters: Overrides = None,
    initial: Overrides = None,
    seed: Seed = None,
    workers: int = 1,
    executor: Executor | None = None,
    progress: bool | None = None,
    max_seconds: float | None = None,
) -> xr.Dataset:
    """Sample the parameters whose exact paths come within a tolerance of observed counts.

    Parameters
    ----------
    data : Dataset, DataFrame, dict, or path of a CSV file
        `time`, and a series for each species or observable that was seen. Values may be missing.
    priors : dict
        A frozen `scipy.stats` distribution, or an `rv_histogram`, for each parameter or initial count to infer.
    tolerances : float or list of float, optional
        One number gives rejection ABC. A falling list gives the same posterior as its last number, far sooner, as
        each level shows the next where to look. By default they fall to 0, or until under 2% of paths meet
        them and the posterior has stopped changing.
    samples : int
        The effective sample size to reach: every parameter's mean is as precise as from this many plain draws.
    distance : str or callable
        ``"euclidean"``, ``"manhattan"``, ``"chebyshev"``, or ``"scaled"``, which is Euclidean with each series
        divided by its root mean square. A function is given the simulated series, over ``(path, time)``, and the
        observed ones, as two mappings, and returns a distance for each path.
    screen : bool
        With falling tolerances, let cheap coupled leaps screen proposals where that pays. It adds no bias.
    max_paths : int, optional
        Stop after this many. By default it gives up only after about a minute's work with nothing accepted.

    The other parameters are those of `simulate`. Stopped early, it returns the draws of the lowest tolerance that
    has any, with a warning.

    Returns
    -------
    xarray.Dataset
        Each parameter, `weight` and `distance` over ``draw``; `effective_sample_size`, `tolerance` and `converged`;
        and each level's tolerance, paths, acceptance and cost. `to_arviz` gives draws of equal weight.

    Examples
    --------
    >>> import vecssa as vs
    >>> from scipy import stats
    >>> model = vs.Model({"X": 0}, [vs.Reaction("-> X", rate="k")], {"k": 1})
    >>> posterior = vs.infer(model, {"time": [1], "X": [6]}, priors={"k": stats.loguniform(0.01, 100)}, seed=1)
    >>> round(float((posterior["k"] * posterior["weight"]).sum()))
    6
    """
    runner = Runner(workers, executor, progress, max_seconds)
    check_model(model)
    times, observed = read_data(data, model)
    read = _read_priors(priors, model, parameters, initial)
    falling = _read_tolerances(tolerances)
    if (wanted := whole_number(samples, "samples", 1)) > MOST_SAMPLES:
        raise ModelError(f"samples is {wanted:,}, past the limit of {MOST_SAMPLES:,}.")
    most = np.inf if max_paths is None else whole_number(max_paths, "max_paths", 1)
    if (fixed := build_ensemble(model, times[-1], parameters, initial)).drawn:
        name = fixed.network.names[next(iter(fixed.drawn))]
        raise ModelError(f"infer takes a distribution for {name} only in priors=. Move it there.")
    if fixed.varied:
        raise ModelError(
            "infer takes one value for each of parameters= and initial=, not a sweep. Give it a prior."
        )

    rows = {
        name: xr.DataArray([0.0 if isinstance(value, Table) else value], dims="path")
        for name, value in model.parameters.items()
        if name in read
    }
    ensemble = build_ensemble(model, times[-1], {**(parameters or {}), **rows}, initial)
    trials = Trials(Priors(read, ensemble), Distance(ensemble, times, observed, distance), resolve_seed(seed))
    rejection = falling is not None and len(falling) == 1
    run = Inference(
        trials, runner, most, learning=not rejection, screening=flag(screen, "screen") and not rejection
    )
    with runner:
        run.run(falling, wanted)

    stopped = runner.stopped or run.stopped
    tolerance = _lowest_reached(run, stopped)
    draws = run.within(tolerance)
    if rejection and np.ptp(draws.weights) == 0:
        draws = draws.take(slice(wanted))
    if stopped:
        goal = (falling or [tolerance])[-1]
        missed = f" Nothing met {goal:g}: the closest path was at {run.closest:.4g}." * (run.closest > goal)
        warn(
            f"Stopped by {stopped} with an effective sample size of {draws.effective_size:,.0f} at the "
            f"tolerance {tolerance:g}.{missed} {_ADVICE}"
        )
    elif run.doubt:
        warn(
            f"{run.doubt} Check that the model and the priors can give the data, or choose the tolerances= yourself."
        )
    if (invalid := sum(level.counts["invalid"] for level in run.levels)) > 0.01 * run.paths:
        warn(
            f"{invalid / run.paths:.0%} of draws gave a negative rate or count and were rejected. Narrow the priors."
        )
    attrs = provenance(
        "infer",
        fixed,
        trials.seed,
        method="rejection ABC" if rejection else "multi-level ABC",
        priors="; ".join(f"{name} ~ {prior.text}" for name, prior in read.items()),
        distance=trials.distance.text,
        samples=wanted,
        **({"stopped_by": stopped} if stopped else {}),
    )
    return posterior_dataset(run, draws, tolerance, not (stopped or run.doubt)).assign_attrs(attrs)


_ADVICE = (
    "Try a larger tolerance or a falling list of them, check that the priors cover the data, or allow more."
)


def _lowest_reached(run: Inference, stopped: str | None) -> float:
    for level in reversed(run.levels):
        if len(run.within(level.tolerance)):
            return level.tolerance
    if stopped == "Ctrl-C":
        raise KeyboardInterrupt
    closest = (
        f"The closest distance seen was {run.closest:.4g}."
        if run.closest < np.inf
        else "None reached the end."
    )
    raise SimulationError(
        f"Stopped by {stopped}: none of {run.paths:,} paths met the tolerance {run.levels[0].tolerance:g}. "
        f"{closest} {_ADVICE}"
    )


def _read_priors(
    priors: object, model: Model | SpatialModel, parameters: Overrides, initial: Overrides
) -> dict[str, Prior]:
    if not isinstance(priors, Mapping) or not priors:
        raise ModelError(
            f"priors must be a dict such as {{'k': stats.uniform(0, 2)}}, not {shorten(priors)}."
        )
    known = [*model.parameters, *(model.species if isinstance(model, Model) else ())]
    used = names_in(
        *formulas_of(model.channels, model.rules), *model.definitions.values(), *model.flow_laws.values()
    )
    for name in priors:
        if name not in known:
            raise ModelError(
                f"priors names {shorten(name)}, which cannot be inferred here. {suggest(name, known)}"
            )
        if name in OWN_NAMES:
            raise ModelError(
                f"{name!r} would collide with the result's own. Use model.rename({{{name!r}: '{name}_'}})."
            )
        if any(isinstance(given, Mapping) and name in given for given in (parameters, initial)):
            raise ModelError(f"{name} has both a prior and a fixed value. Leave one of them out.")
        if name in model.parameters and name not in used:
            warn(f"Nothing in the model uses {name}, so its posterior is its prior.")
    return {name: Prior.read(given, name, name in model.species) for name, given in priors.items()}


def _read_tolerances(tolerances: object) -> list[float] | None:
    if tolerances is None:
        return None
    try:
        values = np.atleast_1d(np.array(tolerances, np.float64))
    except (TypeError, ValueError):
        values = np.empty(0)
    if values.ndim > 1 or not values.size or not (values >= 0).all() or not (values[1:] < values[:-1]).all():
        raise ModelError(
            f"tolerances must be a distance, 0 or more, or a falling list such as [100, 30, 10], not "
            f"{shorten(tolerances)}."
        )
    return values.tolist()
