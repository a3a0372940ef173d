"""The probabilities of a statistic's values, with their errors."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from concurrent.futures import Executor
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from vecssa.errors import ModelError, finite_array, shorten, warn, warns_once, whole_number
from vecssa.estimators.between_paths import BetweenPaths, Joint
from vecssa.estimators.binning import USUAL_BINS, Binned, JointlyBinned, choose_edges, refine_edges
from vecssa.estimators.centring import run_pilot
from vecssa.estimators.multilevel import Multilevel
from vecssa.estimators.question import Question
from vecssa.estimators.statistics import StatisticLike
from vecssa.execution.memory import check_fits
from vecssa.execution.runner import Runner
from vecssa.execution.seeds import Seed
from vecssa.kernels.arrays import Floats
from vecssa.methods.base import Method
from vecssa.methods.master_equation import MasterEquation
from vecssa.model.model import Model
from vecssa.model.space import SpatialModel
from vecssa.results.distributions import OWN_NAMES, distribution_dataset, joint_dataset, joint_dimensions
from vecssa.verbs.answering import Answering, suiting
from vecssa.verbs.arguments import read_controls
from vecssa.verbs.call import VerbCall
from vecssa.verbs.composing import conditional_means, where_given
from vecssa.verbs.endless import scouted
from vecssa.verbs.overrides import Overrides
from vecssa.verbs.questions import Asked, read_ladder
from vecssa.verbs.solved_distributions import DistributionSolver
from vecssa.verbs.solver import named_solver, read_accuracy

MOST_BINS, MOST_MOMENTS = 5000, 30
_JOINT_BINS = 16  # along each side, or up to twice as many to give each count its own


@warns_once
def distribution(
    model: Model | SpatialModel,
    statistic: StatisticLike | Mapping[str, StatisticLike] | Sequence[StatisticLike],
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
    method: Method | Multilevel | MasterEquation | str | None = None,
    control_variates: bool | None = None,
    start: float | xr.Dataset = 0,
    until: str | None = None,
    given: StatisticLike | None = None,
    parameters: Overrides = None,
    initial: Overrides = None,
    seed: Seed = None,
    workers: int = 1,
    executor: Executor | None = None,
    progress: bool | None = None,
    max_seconds: float | None = None,
) -> xr.Dataset:
    """Estimate the probability of each bin, and the CDF, with the accuracy met on every one.

    Parameters
    ----------
    bins : array or int, optional
        The edges, or how many bins to choose from a pilot. A bin holds its left edge and not its right. For
        a `Joint`, one of these for both statistics, or a pair.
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
        A `Joint` gives the probabilities over two dimensions of bins, and the chance `outside` them.

    Examples
    --------
    >>> import vecssa as vs
    >>> result = vs.distribution(vs.examples.michaelis_menten(), "P", 50, atol=0.01, seed=1)
    >>> int(result["quantiles"].sel(quantile=0.5))
    284
    """
    runner = Runner(workers, executor, progress, max_seconds)
    call = VerbCall.read("distribution", model, times, start, until, parameters, initial, seed, runner)
    joint = statistic if isinstance(statistic, Joint) else None
    dims = joint_dimensions(joint.a, joint.b) if joint else ()
    statistics = dict(zip(dims, (joint.a, joint.b), strict=True)) if joint else statistic
    asked = Asked(call, statistics, (*OWN_NAMES, *dims), given)
    for each in asked.statistics:
        if isinstance(each, BetweenPaths) and not isinstance(each, Joint):
            raise ModelError(
                f"{each!r} is one number for all paths, so it has no distribution. Use vs.estimate."
            )
    outputs = _unbinned(asked).outputs
    accuracy, controls = (
        read_accuracy(method, atol, rtol, rmse, paths, confidence),
        read_controls(control_variates),
    )
    named = named_solver(method)
    ladder = None if method is None or named else read_ladder(method)
    asked = suiting(asked, ladder, controls)
    wanted = _read_joint_bins(bins, moments) if joint else [_read_bins(bins)]
    shares = np.atleast_1d(finite_array(quantiles, "quantiles")).ravel()
    if not ((shares > 0) & (shares < 1)).all():
        raise ModelError(f"quantiles must lie between 0 and 1, as 0.5 does, not {shorten(quantiles)}.")
    if (moments := whole_number(moments, "moments")) > MOST_MOMENTS:
        raise ModelError(
            f"moments is {moments}, past the limit of {MOST_MOMENTS}. Eight to twelve usually do."
        )
    if moments and wanted[0][0] is not None and not np.isfinite(wanted[0][0]).all():
        raise ModelError("A density from moments needs a finite range. Leave the infinite edges out of bins.")
    cells = math.prod(count or 100 // len(wanted) ** 2 for _, count in wanted)
    check_fits(2e4 * outputs * cells, "Ask for fewer bins, times or values.")

    def binned(typical: Sequence[Floats], whole: bool) -> Binned | JointlyBinned:
        inner, edges = _unbinned(asked), _edges(wanted, typical)
        return (
            JointlyBinned(inner, (edges[0], edges[1])) if joint else Binned(inner, edges[0], moments, whole)
        )

    def finished(by_row: xr.Dataset, question: Binned | JointlyBinned) -> xr.Dataset:
        if isinstance(question, JointlyBinned):
            return joint_dataset(by_row, question, dims)
        return distribution_dataset(by_row, question, shares)

    answering, competes = None, method is None and not controls
    solver = DistributionSolver(asked, accuracy, named, competes, bool(joint), wanted[0][0], binned, finished)
    with runner, solver.competing():
        solver.look_first()
        asked = scouted(asked, ladder, controls, bool(accuracy.paths))
        question = binned(*_typical_values(asked, _unbinned(asked), wanted, ladder))
        rows = {} if joint else asked.layout()[0]
        count = int(question.demanded.sum()) // (question.cells * math.prod(rows.values()))
        formulas = None if given is None else conditional_means(question)
        answering = Answering(asked, question, formulas, {"bin": count, **rows}, accuracy)
        answering.solve(ladder, controls)
    if solver.found:
        result = solver.result()
    elif answering is None:
        raise KeyboardInterrupt
    else:
        by_row = answering.dataset("unbiased estimate of the probability")
        result = finished(by_row, question).assign_attrs(answering.attrs())
    if moments and (outside := float((result["below"] + result["above"]).max())) > 0.01:
        warn(
            f"{outside:.0%} of the probability lies outside the bins, which distorts the density. Widen them."
        )
    return result


def _unbinned(asked: Asked) -> Question:
    question = asked.question() if asked.given is None else where_given(asked)
    question.takes_infinity = True
    return question


def _read_joint_bins(bins: Any, moments: object) -> list[tuple[Floats | None, int | None]]:
    """As in `np.histogram2d`, two entries are one for each statistic."""
    if moments:
        raise ModelError("A density from moments is for one statistic. Leave moments out, or Joint.")
    is_pair = isinstance(bins, list | tuple | np.ndarray) and len(bins) == 2
    wanted = [_read_bins(each) for each in (bins if is_pair else (bins, bins))]
    if (count := np.prod([each or 2 * _JOINT_BINS for _, each in wanted])) > MOST_BINS:
        raise ModelError(f"There are {count:,} bins, past the limit of {MOST_BINS:,}. Make them wider.")
    return wanted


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


def _typical_values(
    asked: Asked,
    inner: Question,
    wanted: Sequence[tuple[Floats | None, int | None]],
    ladder: Multilevel | None,
) -> tuple[list[Floats], bool]:
    """Those of a pilot, if any bins are to be chosen, and whether the values are whole numbers."""
    count = len(inner.probes) - inner.carried
    if all(edges is not None for edges, _ in wanted):
        whole = all(probe.whole for probe in inner.probes[:count]) and (
            not ladder or ladder.levels[-1].whole_counts
        )
        return [np.zeros(1)] * len(wanted), whole
    given = None if asked.given is None else count
    rows = run_pilot(inner, {given}, ladder, asked.call.seed, asked.call.runner).rows
    values = np.where(rows[count] > 0, rows[:count], np.nan) if given else rows[:count]
    return list(values) if len(wanted) > 1 else [values], np.array_equal(values, np.rint(values), True)


def _edges(wanted: Sequence[tuple[Floats | None, int | None]], typical: Sequence[Floats]) -> list[Floats]:
    """Those that were given, or that suit each statistic's typical values, which run over (..., path)."""
    found, usual = [], _JOINT_BINS if len(wanted) > 1 else USUAL_BINS
    for (edges, bins), sample in zip(wanted, typical, strict=True):
        finite = sample[np.isfinite(sample)]
        found.append(
            choose_edges(finite if finite.size else np.zeros(1), bins, usual) if edges is None else edges
        )
    if len(wanted) == 1 and wanted[0][1] is None:
        return [refine_edges(found[0], typical[0].reshape(-1, typical[0].shape[-1]))]
    return found
