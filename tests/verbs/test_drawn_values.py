"""Distributions in `parameters=` and `initial=`."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import vecssa as vs

ARRIVALS = vs.Model(
    species={"X": 0},
    parameters={"k": 1.0, "g": 0.0},
    reactions=[vs.Reaction("-> X", rate="k"), vs.Reaction("X ->", rate="g")],
)
GAMMA = {"k": stats.gamma(3, scale=2)}  # so that X(1) is negative binomial, of mean 6 and variance 18


def fit(counts, law):
    seen = np.bincount(np.minimum(counts, 15), minlength=16)
    return stats.chisquare(seen, counts.size * np.append(law.pmf(range(15)), law.sf(14))).pvalue


def near(result, truth):
    return bool((abs(result["estimate"] - truth) < 4 * result["standard_error"]).all())


def test_a_gamma_rate_gives_negative_binomial_counts_and_is_reported():
    paths = vs.simulate(ARRIVALS, 1, paths=20_000, parameters=GAMMA, seed=1)
    assert fit(paths["X"].values, stats.nbinom(3, 1 / 3)) > 1e-3
    assert fit(paths["X"].values, stats.poisson(6)) < 1e-9
    assert paths["k"].dims == ("path",)
    assert stats.kstest(paths["k"], GAMMA["k"].cdf).pvalue > 1e-3
    assert abs((paths["X"] - paths["k"]).var() - 6) < 0.4  # only the noise of the firings is left
    assert paths.attrs["parameters"] == "k~gamma(3, scale=2)"


def test_poisson_initial_counts_stay_poisson_under_decay():
    paths = vs.simulate(
        ARRIVALS,
        [0, 1],
        paths=10_000,
        parameters={"k": 0, "g": 0.5},
        initial={"X": stats.poisson(10)},
        seed=2,
    )
    assert (paths["initial_X"] == paths["X"].sel(time=0)).all()
    assert fit(paths["X"].sel(time=1).values, stats.poisson(10 * np.exp(-0.5))) > 1e-3


@pytest.mark.parametrize("method", [None, vs.Direct(), vs.Multilevel([vs.TauLeap(0.5), vs.Direct()])])
def test_the_interval_covers_the_randomness_of_the_draws(method):
    result = vs.estimate(ARRIVALS, "X", 1, atol=0.1, method=method, parameters=GAMMA, seed=3)
    assert near(result, 6)
    assert result["standard_error"] > 0.8 * np.sqrt(12 / result["level_paths"].max())


def test_a_drawn_value_varies_at_time_zero():
    result = vs.estimate(
        ARRIVALS, "X + k", 0, atol=0.2, parameters=GAMMA, initial={"X": stats.poisson(4)}, seed=4
    )
    assert near(result, 10)


def test_pairs_sweeps_and_baselines_share_the_draw():
    pairs = vs.couple(ARRIVALS, 1, coarse=vs.TauLeap(0.5), paths=50, parameters=GAMMA, seed=5)
    assert (pairs["X"][0] == pairs["X"][1]).all()
    swept = vs.simulate(
        ARRIVALS, 0, paths=9, parameters={"g": [0, 1]}, initial={"X": stats.poisson(50)}, seed=5
    )
    assert (swept["X"] == swept["initial_X"]).all()
    doubled = {"k": stats.gamma(3, scale=4)}
    less = vs.estimate(
        ARRIVALS, "X", 1, paths=4000, method=vs.Direct(), parameters=doubled, baseline=GAMMA, seed=5
    )
    assert near(less, 6)
    assert abs(less["samples"].var() - 18) < 3  # independent draws would give 66 or more


def test_a_sensitivity_is_averaged_over_the_draws():
    slope = vs.sensitivity(ARRIVALS, "X", 1, wrt="g", atol=0.1, parameters={**GAMMA, "g": 1}, seed=6)
    assert abs(slope["estimate"].item() - 6 * (2 / np.e - 1)) < 0.25


def test_kept_paths_report_their_own_draws():
    law = {"X": stats.poisson(5)}
    kept = vs.simulate(ARRIVALS, 0, paths=200, given="X > 6", initial=law, parameters={"g": [0, 1]}, seed=7)
    assert (kept["X"] == kept["initial_X"]).all()
    assert kept["X"].min() == 7


def test_start_carries_the_draws_on_and_a_new_law_draws_afresh():
    first = vs.simulate(ARRIVALS, 1, paths=500, parameters=GAMMA, seed=8)
    assert (vs.simulate(ARRIVALS, 2, start=first, seed=8)["k"] == first["k"]).all()
    again = vs.simulate(ARRIVALS, 2, start=first, parameters=GAMMA, seed=8)
    assert abs(xr.corr(again["k"], first["k"])) < 0.2


def test_resume_keeps_its_paths_and_refuses_another_law():
    rough = vs.estimate(ARRIVALS, "X", 1, atol=0.5, method=vs.Direct(), parameters=GAMMA, seed=9)
    assert near(vs.estimate(ARRIVALS, "X", 1, atol=0.1, parameters=GAMMA, resume=rough), 6)
    one = vs.estimate(ARRIVALS, "X", 1, atol=0.5, parameters={"k": stats.uniform(1, 2)}, seed=9)
    with pytest.raises(vs.ModelError, match="another question"):
        vs.estimate(ARRIVALS, "X", 1, atol=0.1, parameters={"k": stats.uniform(0, 4)}, resume=one)


def test_executors_and_chunks_give_the_same_bits():
    call = {"paths": 12_000, "parameters": GAMMA, "seed": 10}
    alone = vs.simulate(ARRIVALS, [0.1], **call)
    with ThreadPoolExecutor(2) as executor:
        xr.testing.assert_equal(alone, vs.simulate(ARRIVALS, [0.1], executor=executor, **call))
    pytest.importorskip("dask")
    xr.testing.assert_equal(alone, vs.simulate(ARRIVALS, [0.1], chunks=5000, **call).compute())


def test_voxels_share_a_draw():
    model = vs.SpatialModel(ARRIVALS, vs.Grid(3))
    paths = vs.simulate(model, 0, paths=20, parameters=GAMMA, initial={"X": stats.poisson(50)}, seed=11)
    assert (paths["X"] == paths["initial_X"]).all()
    assert paths["initial_X"].std() > 3


@pytest.mark.parametrize(
    ("call", "words"),
    [
        ({"parameters": {"k": stats.norm(1, 1)}}, "k is drawn from norm.*can give -3.75"),
        ({"parameters": {"k": stats.gamma}}, "not frozen"),
        ({"parameters": {"k": stats.gamma([1, 2])}}, "arrays"),
        ({"parameters": {"kk": stats.gamma(2)}}, "kk"),
        ({"initial": {"X": stats.gamma(2)}}, "whole numbers"),
        ({"initial": {"X": stats.randint(-3, 30)}}, "can give -3"),
    ],
)
def test_bad_laws_are_refused(call, words):
    with pytest.raises(vs.ModelError, match=words):
        vs.simulate(ARRIVALS, 1, **call)


def test_a_drawn_name_has_no_derivative():
    with pytest.raises(vs.ModelError, match="k, which each path draws"):
        vs.sensitivity(ARRIVALS, "X", 1, wrt="k", atol=1, parameters=GAMMA)


@pytest.mark.slow
def test_intervals_hold_the_mean_of_the_population():
    runs = [vs.estimate(ARRIVALS, "X", 1, atol=0.3, parameters=GAMMA, seed=seed) for seed in range(400)]
    held = sum(bool(abs(run["estimate"] - 6) <= run["half_width"]) for run in runs)
    assert stats.binom.cdf(held, 400, 0.95) > 1e-3, held


@settings(max_examples=10, deadline=None, derandomize=True)
@given(st.integers(0, 2**70), st.integers(1, 30))
def test_more_paths_change_no_draw(seed, paths):
    few, many = (vs.simulate(ARRIVALS, 0, paths=n, parameters=GAMMA, seed=seed) for n in (paths, 40))
    assert (few["k"].values == many["k"].values[:paths]).all()
