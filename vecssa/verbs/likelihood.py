"""The log-likelihood of data, to a stated accuracy."""

from __future__ import annotations

from collections.abc import Mapping
from concurrent.futures import Executor
from datetime import date

import numpy as np
import xarray as xr

from vecssa.errors import SimulationError, warn, warns_once
from vecssa.estimators.accuracy import Accuracy
from vecssa.execution.runner import Runner
from vecssa.execution.seeds import Seed
from vecssa.inference.experiment import Experiment
from vecssa.inference.likelihood.sweeps import SweepLikelihood
from vecssa.methods.base import Method
from vecssa.methods.master_equation import MasterEquation
from vecssa.model.model import Model
from vecssa.model.space import SpatialModel
from vecssa.results.likelihoods import OWN_NAMES, likelihood_dataset
from vecssa.results.reading import places
from vecssa.verbs.fitting import Fitting, read_max_paths, read_method
from vecssa.verbs.observations import DataLayout
from vecssa.verbs.overrides import Overrides


@warns_once
def likelihood(
    model: Model | SpatialModel,
    data: object,
    *,
    observe: Mapping[str, str] | None = None,
    time: str | None = None,
    series: str | None = None,
    snapshots: bool = False,
    conditions: Mapping[str, str] | None = None,
    start: float | str | date | xr.Dataset = 0,
    atol: float | None = None,
    rtol: float | None = None,
    paths: int | None = None,
    confidence: float = 0.95,
    method: Method | MasterEquation | str | None = None,
    max_paths: int | None = None,
    parameters: Overrides = None,
    initial: Overrides = None,
    seed: Seed = None,
    workers: int = 1,
    executor: Executor | None = None,
    progress: bool | None = None,
    max_seconds: float | None = None,
) -> xr.Dataset:
    """Find the log-likelihood of data, at one set of parameters or over a sweep.

    Parameters
    ----------
    data : Dataset, DataFrame, dict, or path of a CSV file
        A column of times or dates, and one for each thing that was seen. Values may be missing.
    observe : dict, optional
        Each column's law given the state: one draw, such as ``"poisson(rho * increment(firings(infection)))"``, or a
        plain formula for a value that is seen exactly. Other columns are left out. A name that only this uses takes
        its value from `parameters`. By default each column is a species or observable, seen exactly.
    time : str, optional
        The column of times, if it is not called something like time, day or date. Dates are read as days.
    series : str, optional
        A column that tells independent paths apart.
    snapshots : bool
        Every row is a different path, as in single-cell data.
    conditions : dict, optional
        From columns to the parameters or initial counts that they set, as in ``{"dose": "signal"}``.
    start : float, date or Dataset
        When paths begin. A date is then day 0, which is otherwise the first in the data. A result of `simulate`
        gives states to draw from.
    atol, rtol : float, optional
        The half-width of the interval. The default is ``atol=0.1``.
    paths : int, optional
        Instead, this many particles in all for each point and series.
    method : Method, optional
        By default the master equation where that is cheaper, and otherwise exact paths. A named leap gives the
        likelihood of the leap's own law.
    max_paths : int, optional
        Stop before passing this many particles. By default it gives up only on a point whose filters still collapse
        after about a minute's work.

    The other parameters are those of `estimate`.

    Returns
    -------
    xarray.Dataset
        `log_likelihood`, `standard_error`, `half_width` and `converged` over the sweep; the `particles` of each of
        so many `filters`; and `hardest_row`, the row or line of the data that the fewest particles fitted.

    Examples
    --------
    >>> import vecssa as vs
    >>> model = vs.Model({"X": 0}, [vs.Reaction("-> X", rate="k")], {"k": 5})
    >>> data = {"day": [1, 2], "seen": [3, 4]}
    >>> result = vs.likelihood(model, data, observe={"seen": "binomial(increment(X), 0.5)"}, seed=1)
    >>> round(float(result["log_likelihood"]), 1)
    -3.6
    """
    runner = Runner(workers, executor, progress, max_seconds)
    layout = DataLayout(time, series, snapshots, {} if conditions is None else conditions)
    fitting = Fitting.read(
        "likelihood", model, data, observe, layout, start, (), parameters, initial, seed, runner
    )
    unstated = atol is None and rtol is None and paths is None
    accuracy = Accuracy.read(0.1 if unstated else atol, rtol, None, paths, confidence)
    experiment, chosen = fitting.experiment(OWN_NAMES), read_method(method)
    allowed_error = min(accuracy.atol or accuracy.rtol or 0.1, 0.1) / 100  # digits are cheap to a solver
    filters, solver = fitting.algorithms(experiment, chosen, allowed_error)
    if accuracy.paths and solver and not solver.is_named:
        solver = None
    sweep = SweepLikelihood(filters, solver, accuracy, runner, fitting.call.seed, read_max_paths(max_paths))
    with runner:
        sweep.run()
    stopped = runner.stopped or sweep.stopped
    result = likelihood_dataset(sweep, experiment)
    if result["log_likelihood"].isnull().all():
        if stopped == "Ctrl-C":
            raise KeyboardInterrupt
        raise SimulationError(f"Stopped by {stopped} before any likelihood was found. Allow more.")
    _warn_of_doubts(result, sweep, experiment, stopped)
    more = {"stopped_by": stopped} if stopped else {}
    return result.assign_attrs(
        fitting.attrs(experiment, observe, method=sweep.method, **accuracy.attrs(), **more)
    )


def _warn_of_doubts(
    result: xr.Dataset, sweep: SweepLikelihood, experiment: Experiment, stopped: str | None
) -> None:
    values, converged = (result[name].values.ravel() for name in ("log_likelihood", "converged"))
    labels = [f" at {text}" * bool(text) for text, _ in places(result, list(experiment.ensemble.sweep))]

    def first_of(points: np.ndarray) -> tuple[str, str]:
        row = sweep.answers[points[0]].hardest_row
        others = f" (and at {points.size - 1:,} other points)" * (points.size > 1)
        return labels[points[0]] + others, experiment.describe(row)

    if (points := np.flatnonzero((values == -np.inf) & converged)).size:
        warn("The likelihood is 0{}: the model cannot produce {}.".format(*first_of(points)))
    if (points := np.flatnonzero((values == -np.inf) & ~converged)).size:
        warn(
            "The likelihood seems to be 0{}: no path produced {}. The model cannot, or too seldom. Check that row, or "
            "allow for noise in observe=.".format(*first_of(points))
        )
    if stopped:
        warn(
            f"Stopped by {stopped}, with {converged.sum():,} of {converged.size:,} points at the accuracy asked for."
        )
    elif (points := np.flatnonzero((values > -np.inf) & ~converged)).size:
        warn(
            "The filters collapsed{}: hardly any path fits {}. The log-likelihood there is probably too low. Check "
            "that row, allow for more noise in observe=, or allow more work with max_paths=.".format(
                *first_of(points)
            )
        )
