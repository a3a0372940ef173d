"""A posterior for parameters, from the likelihood or by approximate Bayesian computation."""

from __future__ import annotations

import json
from collections.abc import Collection, Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import replace
from datetime import date

import numpy as np
import xarray as xr

from vecssa.errors import ModelError, flag, shorten, suggest, warn, warns_once, whole_number
from vecssa.execution.runner import Runner
from vecssa.execution.seeds import Seed
from vecssa.inference.distances import Function
from vecssa.inference.priors import Prior, Priors
from vecssa.methods.base import Method
from vecssa.methods.direct import Direct
from vecssa.methods.master_equation import MasterEquation
from vecssa.model.expression import names_in
from vecssa.model.history import BEFORE
from vecssa.model.model import Model, formulas_of
from vecssa.model.space import SpatialModel
from vecssa.results.posteriors import (
    NAMES_WITH_LIKELIHOOD,
    OWN_NAMES,
)
from vecssa.verbs.fitting import Fitting, read_max_paths, read_method
from vecssa.verbs.observations import DataLayout
from vecssa.verbs.overrides import Overrides
from vecssa.verbs.sampling import by_distance, by_likelihood
from vecssa.verbs.starts import continuation

MOST_SAMPLES = 10**7
_ALLOWED_ERROR = 0.01  # in a log-likelihood from the master equation


@warns_once
def infer(
    model: Model | SpatialModel,
    data: object,
    *,
    priors: Mapping[str, object],
    observe: Mapping[str, str] | None = None,
    time: str | None = None,
    series: str | None = None,
    snapshots: bool = False,
    conditions: Mapping[str, str] | None = None,
    start: float | str | date | xr.Dataset = 0,
    method: Method | MasterEquation | str | None = None,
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
    """Sample the posterior of parameters, given data.

    With `observe` it is the exact posterior, from the likelihood. Without, it is that of approximate Bayesian
    computation (ABC): the parameters whose exact paths come within a tolerance of the data.

    Parameters
    ----------
    data : Dataset, DataFrame, dict, or path of a CSV file
        A column of times or dates, and one for each thing that was seen. Values may be missing.
    priors : dict
        A frozen `scipy.stats` distribution, or an `rv_histogram`, for each parameter or initial count to infer. It
        may be for a name that only `observe` uses.
    observe, time, series, snapshots, conditions, start, method
        As in `likelihood`. Without `observe`, the columns are species or observables, and paths are exact.
    tolerances : float or list of float, optional
        For ABC. One number gives rejection. A falling list gives the same posterior as its last, far sooner, as
        each level shows the next where to look. By default they fall to 0, or until under 2% of paths meet
        them and the posterior has stopped changing.
    samples : int
        The effective sample size to reach: every parameter's mean is as precise as from this many plain draws.
    distance : str or callable
        For ABC: ``"euclidean"``, ``"manhattan"``, ``"chebyshev"``, or ``"scaled"``, which is Euclidean with each
        column divided by its root mean square. A function is given the simulated columns, over ``(path, row)``, and
        the observed ones, as two mappings, and returns a distance for each path.
    screen : bool
        With falling tolerances, let cheap coupled leaps screen proposals where that pays. It adds no bias.
    max_paths : int, optional
        Stop after this many particles, or tries of ABC. By default it gives up only after about a minute's work
        in which nothing fits.

    The other parameters are those of `simulate`. Stopped early, it returns the draws so far, with a warning.

    Returns
    -------
    xarray.Dataset
        Each parameter and `weight` over ``draw``, `effective_sample_size` and `converged`; the states from which
        ``start=`` makes a forecast; and what each level cost. A likelihood adds `log_evidence`, and the data beside
        what the posterior has `predicted`. ABC adds `distance` and `tolerance`. `to_arviz` gives equal weights.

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
    if not isinstance(priors, Mapping) or not priors:
        raise ModelError(
            f"priors must be a dict such as {{'k': stats.uniform(0, 2)}}, not {shorten(priors)}."
        )
    layout = DataLayout(time, series, snapshots, {} if conditions is None else conditions)
    fitting = Fitting.read(
        "infer", model, data, observe, layout, start, priors, parameters, initial, seed, runner
    )
    read = _read_priors(priors, fitting, OWN_NAMES if observe is None else NAMES_WITH_LIKELIHOOD)
    if (wanted := whole_number(samples, "samples", 1)) > MOST_SAMPLES:
        raise ModelError(f"samples is {wanted:,}, past the limit of {MOST_SAMPLES:,}.")
    most, chosen, screens = read_max_paths(max_paths), read_method(method), flag(screen, "screen")
    experiment = fitting.experiment((), read)
    if experiment.ensemble.sweep:
        raise ModelError(
            "infer takes one value for each of parameters= and initial=, not a sweep. Give it a prior."
        )
    scored = Priors(read, experiment.ensemble)
    experiment = replace(experiment, ensemble=scored.ensemble, forecasts=True)
    if observe is not None:
        if tolerances is not None or distance != "euclidean":
            raise ModelError(
                "With observe= the posterior is exact, and has no tolerances= or distance=. Leave them out."
            )
        result = by_likelihood(
            fitting.call, scored, *fitting.algorithms(experiment, chosen, _ALLOWED_ERROR), wanted, most
        )
    elif chosen not in (None, Direct()):
        raise ModelError(f"ABC runs exact paths by Direct(), not {chosen!r}. Give observe= to name a method.")
    else:
        result = by_distance(
            fitting.call, scored, experiment, distance, _read_tolerances(tolerances), screens, wanted, most
        )
    record = json.loads(continuation(experiment.ensemble, fitting.call.values))
    record["own"] = [name for name in fitting.call.model.parameters if name not in model.parameters]
    if fitting.data.snapshots:  # a forecast is of a new path, which has not met any event
        record["events"] = fitting.call.start.events if fitting.call.start.states else []
    return result.assign_attrs(
        fitting.attrs(
            experiment,
            observe,
            priors="; ".join(f"{name} ~ {prior.text}" for name, prior in read.items()),
            samples=wanted,
            continuation=json.dumps(record),
        )
    )


def _read_priors(priors: Mapping[str, object], fitting: Fitting, taken: Collection[str]) -> dict[str, Prior]:
    model = fitting.call.model
    known = [*model.parameters, *(model.species if isinstance(model, Model) else ())]
    formulas = (
        *formulas_of(model.channels, model.rules),
        *model.definitions.values(),
        *model.flow_laws.values(),
        *(fitting.laws or {}).values(),
    )
    used = {name.removeprefix(BEFORE) for name in names_in(*formulas)}
    for name in priors:
        if name not in known:
            raise ModelError(
                f"priors names {shorten(name)}, which cannot be inferred here. {suggest(name, known)}"
            )
        if name in taken:
            raise ModelError(
                f"{name!r} would collide with the result's own. Use model.rename({{{name!r}: '{name}_'}})."
            )
        if name in (*fitting.call.parameters, *fitting.call.initial):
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
