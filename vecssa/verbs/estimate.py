"""An expectation, with its error."""

from __future__ import annotations

from collections.abc import Iterable
from functools import partial
from typing import Any

import xarray as xr
from numpy.typing import ArrayLike

from vecssa.errors import ModelError, whole_number
from vecssa.estimators.accuracy import Accuracy
from vecssa.estimators.multilevel import Multilevel
from vecssa.estimators.path_statistics import Variance
from vecssa.estimators.solving import Solution
from vecssa.execution.runner import Runner
from vecssa.execution.seeds import Seed, resolve_seed
from vecssa.methods.base import Method
from vecssa.model.model import Model
from vecssa.model.space import SpatialModel
from vecssa.results.estimates import OWN_NAMES, restore, samples_to_keep, solution_attrs, solution_dataset
from vecssa.verbs.arguments import read_times
from vecssa.verbs.overrides import Overrides, build_ensemble
from vecssa.verbs.questions import output_layout, read_ladder, read_question, statistic_text
from vecssa.verbs.resuming import check_resumable, fingerprint


def estimate(
    model: Model | SpatialModel,
    statistic: Any,
    times: ArrayLike,
    *,
    atol: float | None = None,
    rtol: float | None = None,
    rmse: float | None = None,
    paths: int | Iterable[int] | None = None,
    confidence: float = 0.95,
    method: Method | Multilevel | str | None = None,
    control_variates: bool | None = None,
    keep: int = 10_000,
    resume: xr.Dataset | None = None,
    parameters: Overrides = None,
    initial: Overrides = None,
    seed: Seed = None,
    workers: int = 1,
    executor: Any = None,
    progress: bool | None = None,
    max_seconds: float | None = None,
) -> xr.Dataset:
    """Estimate the mean of a statistic, to a stated accuracy.

    Parameters
    ----------
    model : Model or SpatialModel
    statistic : str, callable, TimeAverage, Variance, FirstPassage or dict
        A formula of the state such as ``"D"`` or ``"X > 300"``, or a function that takes a mapping from species
        to arrays. A dict of statistics shares one set of paths, and adds the dimension ``statistic``.
    times : float or array
        The accuracy is met at each.
    atol, rtol : float, optional
        The half-width of the interval, absolute or relative to the estimate. Meeting either is enough.
    rmse : float, optional
        A root-mean-square error, bias included. A ladder of fixed steps gains levels until its bias fits.
    paths : int or list of int, optional
        A fixed number of paths, or one for each level.
    confidence : float
        The chance that the interval holds the truth.
    method : Method or Multilevel, optional
        By default a short pilot chooses the fastest unbiased plan. ``attrs["method"]`` of the result can be
        passed back here, and ``attrs["reason"]`` says why it was chosen.
    control_variates : bool, optional
        Subtract a martingale that follows the noise, wherever that pays. It leaves the mean unchanged. By
        default it is on when vecssa chooses the method, and off when you name one.
    keep : int
        How many of each level's samples to return. The moments use all of them.
    resume : xarray.Dataset, optional
        An earlier result of the same question, to be tightened. All its paths are kept.

    The other parameters are those of `simulate`. Stopped early, it returns the estimate so far.

    Returns
    -------
    xarray.Dataset
        `estimate`, `standard_error`, `half_width`, `converged` and `unbiased`; each level's mean, variance,
        kurtosis, paths and cost; and `samples`.

    Examples
    --------
    >>> import vecssa as vs
    >>> result = vs.estimate(vs.examples.michaelis_menten(), "P", 50, atol=0.1, seed=1)
    >>> round(float(result["estimate"]))
    284
    """
    runner = Runner(workers, executor, progress, max_seconds)
    grid = read_times(times)
    ensemble = build_ensemble(model, grid.max(), parameters, initial, OWN_NAMES)
    question = read_question(statistic, ensemble, grid)
    accuracy = Accuracy.read(atol, rtol, rmse, paths, confidence)
    ladder = None if method is None else read_ladder(method).checked(ensemble.network)
    if resume is not None:
        earlier = read_ladder(check_resumable(resume, question).attrs["method"]).checked(ensemble.network)
        if ladder is not None and earlier.levels[: len(ladder.levels)] != ladder.levels:
            raise ModelError(f"resume was made with {earlier.text()}. Leave method out to go on with that.")
        ladder = earlier
        seed = resume.attrs["seed"] if seed is None else seed
    sizes, coords = output_layout(statistic, ensemble, grid)
    kept = samples_to_keep(whole_number(keep, "keep"), question.outputs)

    solution = Solution(question, accuracy, resolve_seed(seed), runner, kept)
    with runner:
        solution.solve(
            ladder, control_variates, None if resume is None else partial(restore, resume, list(sizes))
        )

    text = statistic_text(statistic, question)
    long_name = text if isinstance(statistic, Variance) else f"mean of {text}"
    result = solution_dataset(solution, sizes, coords, long_name, ensemble.model.units.get(text))
    return result.assign_attrs(solution_attrs("estimate", solution, question), question=fingerprint(question))
