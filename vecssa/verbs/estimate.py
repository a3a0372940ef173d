"""An expectation, with its error."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from vecssa.errors import ModelError, shorten, warns_once, whole_number
from vecssa.estimators.between_paths import BetweenPaths, Quantile
from vecssa.estimators.multilevel import Multilevel
from vecssa.estimators.path_statistics import FirstPassage, Maximum, Minimum, Reached, TimeOfMaximum
from vecssa.estimators.statistics import StatisticLike, TimeAverage
from vecssa.execution.runner import Runner
from vecssa.execution.seeds import Seed, resolve_seed
from vecssa.methods.base import Method
from vecssa.methods.master_equation import MasterEquation
from vecssa.model.model import Model
from vecssa.model.space import SpatialModel
from vecssa.results.estimates import OWN_NAMES
from vecssa.results.labels import described
from vecssa.verbs.answering import Answering, suiting
from vecssa.verbs.arguments import read_controls
from vecssa.verbs.call import VerbCall
from vecssa.verbs.composing import formulated
from vecssa.verbs.endless import scouted
from vecssa.verbs.overrides import Overrides
from vecssa.verbs.questions import Asked, read_baseline, read_ladder
from vecssa.verbs.resuming import fingerprint, is_solved, read_resume
from vecssa.verbs.solved_estimates import EstimateSolver
from vecssa.verbs.solver import named_solver, read_accuracy


@warns_once
def estimate(
    model: Model | SpatialModel,
    statistic: StatisticLike | Mapping[str, StatisticLike] | Sequence[StatisticLike],
    times: ArrayLike,
    *,
    atol: float | None = None,
    rtol: float | None = None,
    rmse: float | None = None,
    paths: int | Iterable[int] | None = None,
    confidence: float = 0.95,
    method: Method | Multilevel | MasterEquation | str | None = None,
    control_variates: bool | None = None,
    keep: int = 10_000,
    resume: xr.Dataset | None = None,
    start: float | xr.Dataset = 0,
    until: str | None = None,
    given: StatisticLike | None = None,
    baseline: Mapping[str, Any] | Model | None = None,
    parameters: Overrides = None,
    initial: Overrides = None,
    seed: Seed = None,
    workers: int = 1,
    executor: Executor | None = None,
    progress: bool | None = None,
    max_seconds: float | None = None,
) -> xr.Dataset:
    """Estimate the mean of a statistic, to a stated accuracy.

    Parameters
    ----------
    model : Model or SpatialModel
    statistic : str, callable, statistic, or a dict or list of these
        A formula of the state such as ``"D"`` or ``"X > 300"``, something like ``vs.Maximum("I")``, or a function
        that takes a mapping from species to arrays and works on them element by element. Several share one set of
        paths, and add the dimension ``statistic``.
    times : float or array
        The accuracy is met at each. ``np.inf`` is when each path stops or, without `until`, the long run.
    atol, rtol : float, optional
        The half-width of the interval, absolute or relative to the estimate. Meeting either is enough.
    rmse : float, optional
        A root-mean-square error, bias included. A ladder of fixed steps gains levels until its bias fits.
    paths : int or list of int, optional
        A fixed number of paths, or one for each level.
    confidence : float
        The chance that the interval holds the truth.
    method : Method, Multilevel or MasterEquation, optional
        By default a short pilot chooses the fastest unbiased plan, or to solve the master equation.
        ``attrs["method"]`` of the result can be passed back here, and ``attrs["reason"]`` says why it was chosen.
    control_variates : bool, optional
        Subtract a martingale that follows the noise, wherever that pays. It leaves the mean unchanged. By
        default it is on when vecssa chooses the method, and off when you name one.
    keep : int
        How many of each level's samples to return. The moments use all of them.
    resume : xarray.Dataset, optional
        An earlier result of the same question, to be tightened. All its paths are kept.
    given : str or statistic, optional
        Answer for the paths on which this formula, or a statistic such as `Reached`, holds at each time.
    baseline : dict or Model, optional
        Answer less the answer with these parameters or initial counts, or with this model, from coupled paths. The
        accuracy is that of the difference. Another model takes those of `parameters` and `initial` that it has.

    The other parameters are those of `simulate`. Stopped early, it returns the estimate so far.

    Returns
    -------
    xarray.Dataset
        `estimate`, `standard_error`, `half_width`, `converged` and `unbiased`; each level's mean, variance,
        kurtosis, paths and cost; and `samples`. Where they apply, `probability_given`, `baseline_estimate`,
        `burn_in`, and the shares of paths that were `stopped` or `censored`.

    Examples
    --------
    >>> import vecssa as vs
    >>> result = vs.estimate(vs.examples.michaelis_menten(), "P", 50, atol=0.1, seed=1)
    >>> round(float(result["estimate"]))
    284
    """
    runner = Runner(workers, executor, progress, max_seconds)
    call = VerbCall.read("estimate", model, times, start, until, parameters, initial, seed, runner)
    asked = Asked(call, statistic, OWN_NAMES, given, read_baseline(baseline, call))
    formulated(asked)
    accuracy = read_accuracy(method, atol, rtol, rmse, paths, confidence)
    controls, kept = read_controls(control_variates), whole_number(keep, "keep")
    if is_solved(resume, asked):  # it has no paths to keep
        method, resume = method or MasterEquation(), None
    named = named_solver(method)
    ladder = None if method is None or named else read_ladder(method)
    if resume is not None:
        asked, earlier = read_resume(resume, asked)
        if named or (ladder is not None and earlier.levels[: len(ladder.levels)] != ladder.levels):
            raise ModelError(f"resume was made with {earlier.text()}. Leave method out to go on with that.")
        ladder = earlier
        if seed is None:
            asked = replace(asked, call=replace(call, seed=resolve_seed(resume.attrs["seed"])))
    asked = suiting(asked, ladder, controls)
    identity, answering = fingerprint(asked), None
    solver = EstimateSolver(asked, accuracy, named, ladder is None and not controls, kept, _long_name(asked))
    with runner, solver.competing():
        solver.look_first()
        asked = scouted(asked, ladder, controls, bool(accuracy.paths))
        answering = Answering(asked, *formulated(asked), asked.layout()[0], accuracy, kept)
        answering.solve(ladder, controls, resume)
    if solver.found:
        result = solver.result()
    elif answering is None:
        raise KeyboardInterrupt
    else:
        result = answering.dataset(_long_name(asked), resumable=True).assign_attrs(answering.attrs())
    units = described(model, _measured_in(statistic))
    units.pop("long_name")
    for name in ("estimate", "standard_error", "half_width"):
        result[name].attrs |= units
    attrs = {"question": identity}
    return result.assign_attrs(attrs | ({} if baseline is None else {"baseline": _baseline_text(baseline)}))


def _long_name(asked: Asked) -> str:
    kind = "probability of " if isinstance(asked.statistic, Reached) else "mean of "
    is_mean = not any(isinstance(each, BetweenPaths) for each in asked.statistics)
    name = kind * is_mean + asked.text + asked.given_text
    return name + ", less the baseline's" * (asked.baseline is not None)


def _measured_in(statistic: object) -> str:
    """The name whose units a statistic has, if the model gives some."""
    if isinstance(statistic, FirstPassage | TimeOfMaximum):
        return "time"
    if isinstance(statistic, Maximum | Minimum | TimeAverage | Quantile):
        return _measured_in(statistic.formula)
    return statistic if isinstance(statistic, str) else ""


def _baseline_text(baseline: Mapping[str, Any] | Model) -> str:
    if isinstance(baseline, Mapping):
        return ", ".join(f"{name}={shorten(np.asarray(value).tolist())}" for name, value in baseline.items())
    return f"the model {baseline.name or 'given'}"
