"""Sections that time likelihoods and exact posteriors. They need the data sets of ../shared/data."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import stats

import vecssa as vs
from benchmarks.peers import fastest_peer
from benchmarks.speed.checks import Check, Settings
from benchmarks.timing import print_table, timed
from tests.inference.published_data import FOLDER, eyam, lotka_volterra, stl1
from vecssa.results.reading import weighted_quantiles

R = vs.Reaction
# Steps of a random-walk particle MCMC to one effective draw, at the best scale and a log-likelihood variance of
# 3.283, for each parameter: 4 / (2.562² × 0.07001). Sherlock, Thiery, Roberts and Rosenthal (2015) give the optimum.
_STEPS_A_DRAW, _BEST_VARIANCE = 4 / (2.562**2 * 0.07001), 3.283


def _around(values: Mapping[str, float], decades: float) -> dict[str, Any]:
    return {
        name: stats.loguniform(v / 10 ** (decades / 2), v * 10 ** (decades / 2)) for name, v in values.items()
    }


def _fit(model: vs.Model, data: object, priors: Mapping[str, Any], **keywords: Any) -> tuple[float, float]:
    """Print the posterior. Gives its seconds, which are NaN unless it converged, and its effective size."""
    seconds, found = timed(partial(vs.infer, model, data, priors=priors, seed=1, progress=False, **keywords))
    size, weights = float(found["effective_sample_size"]), found["weight"].values
    rows = ([name, *weighted_quantiles(found[name].values, weights, [0.025, 0.5, 0.975])] for name in priors)
    print_table([f"{size:,.0f} effective draws in {seconds:.3g} s", "2.5%", "50%", "97.5%"], rows)
    return seconds if found["converged"] else math.nan, size


def likelihoods(settings: Settings) -> list[Check]:
    """The log-likelihood of each published data set."""
    checks = []

    def rows() -> Iterator[list[object]]:
        for problem, atol, limit in ((eyam, 0.01, 2), (stl1, 0.1, 2), (lotka_volterra, 0.2, 5)):
            model, data, keywords, truth = problem()
            seconds, result = timed(
                partial(vs.likelihood, model, data, atol=atol, seed=1, progress=False, **keywords)
            )
            value = float(result["log_likelihood"])
            seconds = seconds if result["converged"] and abs(value - truth) < 2 * atol else math.nan
            checks.append(
                Check(f"Seconds for a log-likelihood: {problem.__name__}", seconds, "at most", limit)
            )
            yield [
                problem.__name__,
                f"{value:.3f} ± {float(result['half_width']):.2g}",
                result.attrs["method"],
                seconds,
            ]

    print_table(["data", "log-likelihood", "method", "seconds"], rows() if FOLDER.exists() else [])
    return checks


def _bootstrap_variance(model: vs.Model, data: pd.DataFrame, particles: int, filters: int = 100) -> float:
    """Of the log-likelihood from plain filters, on data with normal noise of s.d. 10."""
    rng, totals, names = np.random.default_rng(1), np.zeros(filters), list(model.species)
    counts = rng.poisson([*model.species.values()], (filters, particles, len(names)))
    for row, (gap, seen) in enumerate(zip(data["time"].diff().fillna(0), data[names].values, strict=True)):
        initial = {name: xr.DataArray(counts[..., i].ravel(), dims="path") for i, name in enumerate(names)}
        paths = vs.simulate(model, gap, paths=filters * particles, initial=initial, seed=row, progress=False)
        counts = np.stack([paths[name].values.reshape(filters, -1) for name in names], axis=-1)
        weights = stats.norm.pdf(seen, counts, 10).prod(axis=-1)
        totals += np.log(weights.mean(axis=1))
        counts = np.array(
            [rng.choice(c, particles, p=w / w.sum()) for c, w in zip(counts, weights, strict=True)]
        )
    return float(totals.var(ddof=1))


def posteriors(settings: Settings) -> list[Check]:
    """Eyam's two rates, and Lotka–Volterra's three against a particle MCMC on the fastest peer.

    That is projected at its theoretical best, with no burn-in and nothing but the peer's paths to pay for.
    """
    if not FOLDER.exists():
        return []
    model, data, keywords, _ = eyam()
    checks = [
        Check(
            "Seconds for Eyam", _fit(model, data, _around(model.parameters, 2), **keywords)[0], "at most", 30
        )
    ]
    model, data, keywords, _ = lotka_volterra()
    seconds, size = _fit(model, data, _around(model.parameters, 2), **keywords)
    particles = 100 * _bootstrap_variance(model, pd.read_csv(data), 100) / _BEST_VARIANCE
    theirs = 3 * _STEPS_A_DRAW * particles * fastest_peer(model, 30)[1]
    print(
        f"The particle MCMC would have {particles:.0f} particles, and take {theirs:.2g} s for an effective draw."
    )
    return [
        *checks,
        Check("Effective draws a second, over particle MCMC's", theirs * size / seconds, "at least", 10),
    ]


def long_fits(settings: Settings) -> list[Check]:
    """STL1's seven parameters, and four from a year of weekly under-reported cases in a seasonal SEIR of 100,000."""
    infection = R("S + I -> E + I", rate="beta * (1 + season * cos(2 * pi * time / 365)) / 1e5")
    rest = [R("E -> I", rate=0.2, name="onset"), R("I -> R", rate="gamma"), R("R -> S", rate=1 / 365)]
    truth = {"beta": 0.3, "season": 0.2, "gamma": 0.2}
    model = vs.Model({"S": 99_950, "E": 0, "I": 50, "R": 0}, [infection, *rest], truth)
    days = 7 * np.arange(1, 53)
    onsets = vs.simulate(model, days, statistics={"new": "increment(firings(onset))"}, seed=1)["new"].values[
        0
    ]
    data = {
        "day": days,
        "cases": np.random.default_rng(1).negative_binomial(10, 10 / (10 + 0.4 * onsets + 0.1)),
    }
    priors = _around(truth, 1) | {"season": stats.uniform(0, 0.6), "rho": stats.beta(2, 2)}
    observe = {"cases": "negative_binomial(rho * increment(firings(onset)) + 0.1, 10)"}
    seconds = _fit(model, data, priors, observe=observe, method=vs.TauLeap(0.5), samples=300)[0]
    checks = [Check("Seconds for a year of weekly cases", seconds, "at most", 600)]
    if FOLDER.exists():
        model, data, keywords, _ = stl1()
        seconds = _fit(model, data, _around(model.parameters, 1), **keywords)[0]
        checks.append(Check("Seconds for STL1", seconds, "at most", 600))
    return checks
