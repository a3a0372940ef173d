"""The probabilities of a statistic's values, with their errors."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from vecssa.errors import ModelError, SimulationError, finite_array, shorten, warn, whole_number
from vecssa.estimators.accuracy import Accuracy
from vecssa.estimators.binning import Binned, choose_edges, gives_whole_numbers
from vecssa.estimators.driver import Driver
from vecssa.estimators.multilevel import Multilevel
from vecssa.estimators.question import Question
from vecssa.estimators.samplers import Sampler, Term
from vecssa.estimators.solving import Solution
from vecssa.execution.memory import check_fits
from vecssa.execution.runner import Runner
from vecssa.execution.seeds import Purpose, Seed, resolve_seed
from vecssa.kernels.arrays import Floats
from vecssa.methods.base import Method
from vecssa.methods.direct import Direct
from vecssa.model.model import Model
from vecssa.model.space import SpatialModel
from vecssa.results.distributions import OWN_NAMES, distribution_dataset
from vecssa.results.estimates import solution_attrs
from vecssa.verbs.arguments import read_times
from vecssa.verbs.overrides import Overrides, build_ensemble
from vecssa.verbs.questions import output_layout, read_ladder, read_question

MOST_BINS, MOST_MOMENTS = 5000, 30
_PILOT = 400  # paths from which bins are chosen


def distribution(
    model: Model | SpatialModel,
    statistic: Any,
    times: ArrayLike,
    *,
    atol: float | None = None,
    rtol: float | None = None,
    rmse: float | None = None,
    paths: int | Iterable[int] | None = None,
    confidence: float = 0.95,
    bins: int | ArrayLike | None = None,
    quantiles: ArrayLike = (0.05, 0.25, 0.5, 0.75, 0.95),
    moments: int = 0,
    method: Method | Multilevel | str | None = None,
    control_variates: bool | None = None,
    parameters: Overrides = None,
    initial: Overrides = None,
    seed: Seed = None,
    workers: int = 1,
    executor: Any = None,
    progress: bool | None = None,
    max_seconds: float | None = None,
) -> xr.Dataset:
    """Estimate the probability of each bin, and the CDF, with the accuracy met on every one.

    Parameters
    ----------
    bins : array or int, optional
        The edges, or how many bins to choose from a pilot. A bin holds its left edge and not its right.
    quantiles : array
        The shares at which to invert the CDF. They are as fine as the bins are.
    moments : int
        Also fit the density of greatest entropy to this many moments, estimated from the same paths.

    The other parameters are those of `estimate`.

    Returns
    -------
    xarray.Dataset
        `probability`, `cdf` (of lying below `bin_end`), their `half_width` and `cdf_half_width` over ``bin``; the
        chance `below` and `above` all bins; `quantiles`; and the per-level variables. These form a valid
        distribution. `raw_probability` and `raw_cdf` are the unbiased sums, which can be negative or out of order.

    Examples
    --------
    >>> import vecssa as vs
    >>> result = vs.distribution(vs.examples.michaelis_menten(), "P", 50, atol=0.01, seed=1)
    >>> int(result["quantiles"].sel(quantile=0.5))
    284
    """
    runner = Runner(workers, executor, progress, max_seconds)
    grid = read_times(times)
    ensemble = build_ensemble(model, grid.max(), parameters, initial, OWN_NAMES)
    inner = read_question(statistic, ensemble, grid)
    if inner.fewest_paths > 1:
        raise ModelError(
            "A variance is one number for all paths, so it has no distribution. Use vs.estimate."
        )
    accuracy = Accuracy.read(atol, rtol, rmse, paths, confidence)
    ladder = None if method is None else read_ladder(method).checked(ensemble.network)
    edges, count = _read_bins(bins)
    shares = np.atleast_1d(finite_array(quantiles, "quantiles")).ravel()
    if not ((shares > 0) & (shares < 1)).all():
        raise ModelError(f"quantiles must lie between 0 and 1, as 0.5 does, not {shorten(quantiles)}.")
    if (moments := whole_number(moments, "moments")) > MOST_MOMENTS:
        raise ModelError(
            f"moments is {moments}, past the limit of {MOST_MOMENTS}. Eight to twelve usually do."
        )
    if moments and edges is not None and not np.isfinite(edges).all():
        raise ModelError("A density from moments needs a finite range. Leave the infinite edges out of bins.")
    check_fits(2e4 * inner.outputs * (count or 100), "Ask for fewer bins, times or values.")

    number, solution = resolve_seed(seed), None
    whole = gives_whole_numbers(inner) and (ladder is None or ladder.levels[-1].whole_counts)
    with runner:
        if edges is None:
            pilot = _pilot(inner, ladder, number, runner)
            edges, whole = choose_edges(pilot, count), bool((pilot == np.rint(pilot)).all())
        question = Binned(inner, edges, moments, whole)
        solution = Solution(question, accuracy, number, runner)
        solution.solve(ladder, control_variates)
    if solution is None:
        raise KeyboardInterrupt

    result = distribution_dataset(solution, question, shares, *output_layout(statistic, ensemble, grid))
    if moments and (outside := float((result["below"] + result["above"]).max())) > 0.01:
        warn(
            f"{outside:.0%} of the probability lies outside the bins, which distorts the density. Widen them."
        )
    return result.assign_attrs(solution_attrs("distribution", solution, inner))


def _read_bins(bins: Any) -> tuple[Floats | None, int | None]:
    """The edges if they were given, and the number of bins if that is known."""
    if bins is None:
        return None, None
    try:
        edges = np.array(bins, np.float64)
    except (TypeError, ValueError):
        raise ModelError(f"bins must be a list of edges or a number of bins, not {shorten(bins)}.") from None
    if edges.ndim and (edges.ndim > 1 or edges.size < 2 or not (edges[1:] > edges[:-1]).all()):
        raise ModelError(f"bins must be at least two edges in increasing order, not {shorten(bins)}.")
    count = edges.size - 1 if edges.ndim else whole_number(bins, "bins", 1)
    if count > MOST_BINS:
        raise ModelError(f"There are {count:,} bins, past the limit of {MOST_BINS:,}. Make them wider.")
    return (edges if edges.ndim else None), count


def _pilot(question: Question, ladder: Multilevel | None, seed: int, runner: Runner) -> Floats:
    """Samples of the finest method that is not exact, if there is one."""
    cheap = [
        method for method in (ladder.levels if ladder else ()) if not method.exact and method.whole_counts
    ]
    driver = Driver(question.units(), seed, runner, _PILOT, (Purpose.BINS,))
    level = driver.add(
        Sampler([Term(question, cheap[-1] if cheap else ladder.levels[-1] if ladder else Direct())])
    )
    driver.sample([_PILOT])
    if not level.kept:
        raise SimulationError(
            "max_seconds ran out before the bins were chosen. Allow more time, or give bins=."
        )
    return np.hstack(level.kept)
