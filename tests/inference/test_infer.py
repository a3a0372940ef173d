"""Posteriors against the exact ABC posterior of a decay process, whose likelihood is known."""

import time

import numpy as np
import pytest
import xarray as xr
from scipy import stats

import vecssa as vs
from tests.laws import agrees
from vecssa.inference import levels, proposal
from vecssa.inference.early_rejection import EarlyRejection

R = vs.Reaction
DECAY = vs.Model({"X": 60, "Y": 0}, [R("X -> Y", rate="k")], {"k": 1.0})
DATA = xr.Dataset({"X": ("time", [38, 21])}, {"time": [1.0, 2.0]})
PRIORS = {"k": stats.expon(scale=0.4)}
RATES = np.linspace(0.001, 3, 1500)


def exact_posterior(tolerance, start=60, seen=(38, 21)):
    """Weights over RATES: the prior, times the chance that two binomial thinnings land within the tolerance."""
    offsets = np.arange(-int(tolerance), int(tolerance) + 1)
    first, second = np.meshgrid(offsets, offsets)
    near = np.hypot(first, second) <= tolerance
    first, second, alive = seen[0] + first[near, None], seen[1] + second[near, None], np.exp(-RATES)
    chance = (stats.binom.pmf(first, start, alive) * stats.binom.pmf(second, first, alive)).sum(axis=0)
    weights = chance * PRIORS["k"].pdf(RATES)
    return weights / weights.sum()


def has_posterior(result, weights):
    """Whether the weighted CDF is within sampling error of the exact one at five quantiles."""
    cdf = weights.cumsum() - weights / 2
    shares = np.array([0.05, 0.25, 0.5, 0.75, 0.95])
    below = result["k"].values[:, None] <= np.interp(shares, cdf, RATES)
    own = result["weight"].values[:, None]
    found = (own * below).sum(axis=0)
    return agrees(found, shares, np.sqrt((own**2 * (below - shares) ** 2).sum(axis=0)))


def test_rejection_gives_the_exact_abc_posterior():
    result = vs.infer(DECAY, DATA, priors=PRIORS, tolerances=2, samples=4000, seed=1)
    assert result.sizes["draw"] == 4000 and np.isclose(result["effective_sample_size"], 4000)
    assert result["converged"] and result["distance"].max() <= 2 and np.isclose(result["weight"].sum(), 1)
    assert has_posterior(result, exact_posterior(2)) and not has_posterior(result, exact_posterior(9))


@pytest.mark.parametrize("tolerances", [[20, 8, 2], [30, 0], None], ids=str)
def test_falling_tolerances_give_the_posterior_of_the_last(tolerances):
    result = vs.infer(DECAY, DATA, priors=PRIORS, tolerances=tolerances, samples=3000, seed=2)
    assert (
        result["effective_sample_size"] >= 2999 and result["tolerance"] == result["level_tolerance"][-1] <= 2
    )
    assert has_posterior(result, exact_posterior(float(result["tolerance"])))


def test_draws_that_are_not_weighted_for_their_proposal_are_caught(monkeypatch):
    monkeypatch.setattr(proposal.Proposal, "weights", lambda self, scores: np.ones(scores.shape[1]))
    result = vs.infer(DECAY, DATA, priors=PRIORS, tolerances=[20, 8, 2], samples=3000, seed=2)
    assert not has_posterior(result, exact_posterior(2))


@pytest.mark.slow
def test_screening_by_leaps_rules_out_most_paths_and_leaves_the_posterior():
    data = {"time": [1, 2], "X": [3030, 1840]}
    result = vs.infer(
        DECAY, data, priors=PRIORS, tolerances=[500, 100, 7], samples=800, initial={"X": 5000}, seed=3
    )
    assert result["level_screened"][-1] > result["level_paths"][-1] / 2
    assert has_posterior(result, exact_posterior(7, 5000, (3030, 1840)))


def test_a_distance_may_be_a_function_and_an_initial_count_may_be_inferred():
    def total_gap(simulated, observed):
        return np.abs(simulated["X"] + simulated["Y"] - observed["X"] - observed["Y"]).max(axis=-1)

    data = {"time": [1], "X": [10], "Y": [7]}
    result = vs.infer(
        DECAY, data, priors={"X": stats.randint(0, 40)}, distance=total_gap, tolerances=1, samples=300, seed=4
    )
    assert set(result["X"].values.tolist()) == {16, 17, 18}


def test_parameters_that_explode_are_rejected_without_an_error():
    growth = vs.Model({"X": 10}, [R("X -> 2 X", rate="k")], {"k": 1})
    result = vs.infer(
        growth,
        {"time": [3], "X": [45]},
        priors={"k": stats.uniform(0, 20)},
        tolerances=[30, 3],
        samples=2000,
        seed=5,
    )
    chances = stats.nbinom.pmf(np.arange(32, 39)[:, None], 10, np.exp(-3 * RATES)).sum(axis=0)
    assert has_posterior(result, chances / chances.sum())


def test_a_spatial_model_takes_data_by_voxel():
    model = vs.SpatialModel(vs.Model({"A": 0}, [], {"k": 1}), vs.Grid(2), {"A": (0, "k")}, {"A": [60, 0]})
    data = xr.Dataset({"A": (("time", "voxel"), [[38, np.nan], [21, np.nan]])}, {"time": [1, 2]})
    assert has_posterior(vs.infer(model, data, priors=PRIORS, tolerances=[10, 2], seed=6), exact_posterior(2))


def test_a_tolerance_that_nothing_meets_ends_with_the_closest_distance(monkeypatch):
    impossible = {"time": [1, 2], "X": [20, 30]}
    with pytest.raises(vs.SimulationError, match=r"max_paths.*closest distance seen was \d.*Try a larger"):
        vs.infer(DECAY, impossible, priors=PRIORS, tolerances=1, max_paths=5000, seed=7)
    monkeypatch.setattr(levels, "_PATIENCE", 1e8)
    with pytest.warns(vs.VecssaWarning, match="its budget.*Nothing met 1: the closest"):
        result = vs.infer(DECAY, impossible, priors=PRIORS, tolerances=[25, 1], seed=7)
    assert not result["converged"] and result["tolerance"] == 25


def test_draws_for_arviz_have_a_chain_and_equal_weights():
    result = vs.infer(DECAY, DATA, priors=PRIORS, tolerances=[20, 2], samples=2000, seed=8)
    draws = vs.to_arviz(result)
    assert list(draws) == ["k"] and draws["k"].dims == ("chain", "draw")

    assert abs(draws["k"].mean() - (result["k"] * result["weight"]).sum()) < result["k"].std() / 20


@pytest.mark.parametrize("frozen", [False, True])
def test_a_histogram_is_a_prior(frozen):
    prior = stats.rv_histogram(([1, 3], [0.0, 0.5, 1.0]), density=False)
    result = vs.infer(DECAY, DATA, priors={"k": prior() if frozen else prior}, tolerances=[10, 2], seed=9)
    weights = exact_posterior(2) / PRIORS["k"].pdf(RATES) * prior.pdf(RATES)
    assert has_posterior(result, weights / weights.sum()) and not has_posterior(result, exact_posterior(2))
    assert result.attrs["priors"].startswith("k ~ rv_histogram")


def test_a_deadline_keeps_draws_of_the_first_paths_of_a_block(monkeypatch):
    clock, observe = [0.0], EarlyRejection.observe

    def slowly(self, span):
        clock[0] += 1e-6 * getattr(span, "channels", span.columns).size
        observe(self, span)

    monkeypatch.setattr(time, "monotonic", lambda: clock[0])
    monkeypatch.setattr(EarlyRejection, "observe", slowly)
    births = vs.Model({"X": 0}, [R("-> X", rate="k")], {"k": 1})
    call = {"priors": {"k": stats.uniform(1000, 1000)}, "tolerances": 2000, "samples": 2000, "seed": 10}
    with pytest.warns(vs.VecssaWarning, match="Stopped by max_seconds"):
        result = vs.infer(births, {"time": [1], "X": [2000]}, max_seconds=2.5, **call)
    draws = result.sizes["draw"]
    assert 30 < draws < 2000 and agrees(result["k"].mean().item(), 1500, 289 / np.sqrt(draws))


@pytest.mark.parametrize(
    "keywords, message",
    [
        ({"priors": {"K": stats.expon()}}, "Did you mean 'k'"),
        ({"priors": {"k": stats.uniform}}, "not frozen"),
        ({"priors": {"k": (0, 1)}}, "frozen scipy.stats"),
        ({"priors": {"X": stats.uniform(0, 9)}}, "whole numbers"),
        ({"priors": {"k": stats.gamma}}, "not frozen"),
        ({"screen": "False"}, "screen must be True or False"),
        ({"priors": {}}, "priors must be"),
        ({"tolerances": [1, 5]}, "falling list"),
        ({"tolerances": -1}, "0 or more"),
        ({"samples": 0}, "samples"),
        ({"distance": "euclid"}, "Did you mean 'euclidean'"),
        ({"parameters": {"k": 1}}, "both a prior and a fixed value"),
        ({"initial": {"X": [1, 2]}}, "not a sweep"),
    ],
)
def test_bad_input_is_refused_with_its_cause(keywords, message):
    with pytest.raises(vs.ModelError, match=message):
        vs.infer(DECAY, DATA, **{"priors": PRIORS, "tolerances": 5} | keywords)
