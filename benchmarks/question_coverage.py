"""A problem of known answer for each keyword and statistic of a question. `benchmarks.coverage` runs them."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from scipy import integrate, stats

import vecssa as vs
from tests.laws import exact_law
from tests.questions import BIRTHS, QUEUE, SIR, TELEGRAPH

R = vs.Reaction


def _one_bin(statistic: Any, where: dict[str, int], **keywords: Any) -> xr.Dataset:
    result = vs.distribution(QUEUE, statistic, **keywords).sel(where)
    return result.rename(raw_probability="estimate")


def _carried_on(seed: int, **keywords: Any) -> xr.Dataset:
    """The truth for a pool is its own mean's decay, which is taken off."""
    pool = vs.simulate(QUEUE, 1, paths=50, seed=seed)
    result = vs.estimate(QUEUE, "X", 2, start=pool, seed=seed, **keywords)
    return result.assign(estimate=result["estimate"] - float(pool["X"].mean()) / np.e)


def _mean_minimum(start: int, time: float) -> float:
    """Of the queue: the sum over levels of the chance that it has stayed above them."""

    def stays_above(level: int) -> float:
        laws = [R("-> X", propensity=f"10 * (X > {level})"), R("X ->", propensity=f"X * (X > {level})")]
        return exact_law(vs.Model({"X": start}, laws), "X", time, limits={"X": 70}).sf(level)

    return sum(map(stays_above, range(start)))


def problems() -> dict[str, tuple[Callable[..., xr.Dataset], float]]:
    """Each is a call that lacks only its seed, and the truth."""
    ask, inf, filled = partial(partial, vs.estimate, keep=0), np.inf, stats.poisson(-10 * np.expm1(-1))
    over, ladder = {"until": "I == 0"}, vs.Multilevel([vs.TauLeap(0.25), vs.Direct()])
    wave = vs.Model({"X": 0}, [R("-> X", rate="5 + 5 * sin(time)")])
    once = vs.Model({"A": 1, "B": 0}, [R("A -> B", rate=0.5), R("B ->", rate=1)])
    fano, few = vs.Derived("v / m", v=vs.Variance("M"), m="M"), stats.poisson(1)
    return {
        "start": (
            ask(wave, "X", 0, start=-2, atol=0.1),
            integrate.quad(lambda t: 5 + 5 * np.sin(t), -2, 0)[0],
        ),
        "start from a result": (partial(_carried_on, atol=0.1), filled.mean()),
        "until, duration": (ask(SIR, "time", inf, rtol=0.04, **over), 5.251365),
        "given": (ask(SIR, "R", inf, given="R > 20", atol=0.5, **over), 77.48266),
        "given, rare, ladder": (
            ask(QUEUE, "X", 1, given="X > 12", atol=0.3, method=ladder),
            filled.expect(lambda x: x, lb=13, conditional=True),
        ),
        "given, sensitivity": (
            partial(vs.sensitivity, BIRTHS, "X", 0.1, given="X > 0", wrt="k", atol=0.02),
            0.1 * (few.sf(0) - few.pmf(0)) / few.sf(0) ** 2,
        ),
        "baseline": (ask(QUEUE, "X", 1, baseline={"d": 2}, atol=0.05), filled.mean() + 5 * np.expm1(-2)),
        "long run, P(0)": (ask(TELEGRAPH, "M == 0", inf, rtol=0.04), 0.1840027),
        "long run, Derived": (ask(TELEGRAPH, fano, inf, rtol=0.03), 47.04241 / 9.375),
        "Maximum": (ask(SIR, vs.Maximum("I"), inf, rtol=0.04, **over), 11.71674),
        "Minimum": (ask(QUEUE, vs.Minimum("X"), 1, initial={"X": 10}, atol=0.1), _mean_minimum(10, 1)),
        "TimeOfMaximum": (ask(once, vs.TimeOfMaximum("B"), inf, rtol=0.05), 2),
        "Reached": (ask(BIRTHS, vs.Reached("X >= 15"), 1, atol=0.01), stats.poisson(10).sf(14)),
        "FirstPassage, without end": (ask(BIRTHS, vs.FirstPassage("X >= 3"), inf, rtol=0.03), 0.3),
        "TimeAverage from a start": (
            ask(QUEUE, vs.TimeAverage("X", start=1), 2, atol=0.1),
            10 - 10 * (np.exp(-1) - np.exp(-2)),
        ),
        "Quantile of a time": (
            ask(BIRTHS, vs.Quantile(vs.FirstPassage("X >= 3"), 0.9), 5, rtol=0.03),
            stats.gamma(3, scale=0.1).ppf(0.9),
        ),
        "Quantile of a count": (
            ask(BIRTHS, vs.Quantile("X", 0.9), 20, atol=1.5),
            stats.poisson(200).ppf(0.9),
        ),
        "Covariance": (ask(QUEUE, vs.Covariance("X", "X", lag=1), 2, rtol=0.15), filled.var() / np.e),
        "Joint": (
            partial(
                _one_bin,
                vs.Joint("X", "firings(death)"),
                {"bin_X": 6, "bin_firings_death": 3},
                times=1,
                bins=[0, 3, 6, 20],
                atol=0.02,
            ),
            filled.sf(5) * (stats.poisson(10 / np.e).cdf(5) - stats.poisson(10 / np.e).cdf(2)),
        ),
        "increment of firings": (
            lambda **keywords: ask(QUEUE, "increment(firings(death))", [1, 2], atol=0.15)(**keywords).sel(
                time=2
            ),
            10 - 10 * (np.exp(-1) - np.exp(-2)),
        ),
    }
