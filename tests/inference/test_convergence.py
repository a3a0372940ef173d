"""`converged` and `effective_sample_size` are true to their names."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import vecssa as vs
from tests.laws import agrees
from vecssa.inference import levels, proposal, trials
from vecssa.inference.proposal import effective_size

R = vs.Reaction
BIRTHS = vs.Model({"X": 0}, [R("-> X", rate="k")], {"k": 10})
SIX = {"time": [1], "X": [6]}
SIR = vs.Model(
    {"S": 199, "I": 1, "R": 0},
    [R("S + I -> 2 I", rate="beta / 200"), R("I -> R", rate="gamma")],
    {"beta": 1.0, "gamma": 0.3},
)
OUTBREAK = {"time": [4, 8, 12, 16], "I": [14, 66, 49, 20], "R": [6, 56, 130, 168]}


def moments(result, name):
    mean = (result[name] * result["weight"]).sum().item()
    return mean, ((result[name] - mean) ** 2 * result["weight"]).sum().item()


def error(result, name):
    return np.sqrt(moments(result, name)[1] / result["effective_sample_size"].item())


@pytest.mark.parametrize("least", [1e-4, 1e-30, 1e-250])
def test_tolerances_fall_past_paths_that_never_fire(least):
    result = vs.infer(BIRTHS, SIX, priors={"k": stats.loguniform(least, 1e2)}, seed=1)
    assert result["converged"] and result["distance"].max() == 0
    assert agrees(moments(result, "k")[0], 6, error(result, "k"))  # Gamma(6, 1)


def test_tolerances_fall_past_epidemics_that_die_at_their_first_case():
    priors = dict.fromkeys(["beta", "gamma"], stats.loguniform(0.01, 100))
    result = vs.infer(SIR, OUTBREAK, priors=priors, samples=300, seed=2)
    assert result["converged"] and result["level_tolerance"][0] > 200 and result["tolerance"] < 40
    narrow = {"beta": stats.loguniform(0.4, 2.5), "gamma": stats.loguniform(0.1, 0.8)}
    plain = vs.infer(SIR, OUTBREAK, priors=narrow, tolerances=result["tolerance"].item(), samples=100, seed=3)
    for name in priors:
        assert agrees(
            moments(result, name)[0],
            moments(plain, name)[0],
            np.hypot(error(result, name), error(plain, name)),
        )


def test_a_tie_that_is_as_close_as_the_model_comes_has_converged():
    result = vs.infer(BIRTHS, {"time": [1], "X": [6.5]}, priors={"k": stats.loguniform(0.1, 100)}, seed=4)
    assert result["converged"] and result["tolerance"] == 0.5
    assert agrees(moments(result, "k")[0], (6 / 6 + 7 / 7) / (1 / 6 + 1 / 7), error(result, "k"))


def test_a_prior_that_never_gets_near_the_data_has_not_converged():
    with pytest.warns(vs.VecssaWarning, match="No path came much closer to the data than 6"):
        result = vs.infer(BIRTHS, SIX, priors={"k": stats.loguniform(1e-30, 1e-10)}, seed=5)
    assert not result["converged"] and result["effective_sample_size"] >= 999


def test_a_posterior_that_is_still_changing_when_the_budget_ends_has_not_converged(monkeypatch):
    monkeypatch.setattr(levels, "_LEAST_ACCEPTANCE", 1.0)
    monkeypatch.setattr(levels, "_PATIENCE", 1e5)
    with pytest.warns(vs.VecssaWarning, match="still changing"):
        result = vs.infer(BIRTHS, {"time": [1], "X": [500]}, priors={"k": stats.uniform(0, 1000)}, seed=6)
    assert not result["converged"] and moments(result, "k")[1] > 2 * 501


@settings(max_examples=30, derandomize=True, deadline=None)
@given(st.integers(1, 200), st.floats(0, 5), st.floats(1e-100, 1e100))
def test_an_effective_size_is_at_most_kishs_and_free_of_units(count, unevenness, unit):
    rng = np.random.default_rng(count)
    weights, values = np.exp(unevenness * rng.normal(size=count)), rng.normal(size=(2, count))
    size = effective_size(weights, values)
    assert 1 - 1e-9 <= size <= effective_size(weights) <= count * (1 + 1e-9)
    assert effective_size(weights * unit, values * unit) == pytest.approx(size)
    assert effective_size(np.ones(count), values) == pytest.approx(count)


def size_matches_spread(model, data, priors, tolerances, seeds=300):
    """Whether the least precise mean varies between seeds as much as the effective size says."""
    results = [
        vs.infer(model, data, priors=priors, tolerances=tolerances, samples=300, seed=s) for s in range(seeds)
    ]
    ratios = [
        np.var([moments(r, name)[0] for r in results], ddof=1)
        / np.mean([error(r, name) ** 2 for r in results])
        for name in priors
    ]
    return agrees(max(ratios), 1, np.sqrt(2 / seeds))


@pytest.mark.slow
@pytest.mark.parametrize(
    "model, data, priors, tolerances",
    [
        (BIRTHS, SIX, {"k": stats.loguniform(1e-4, 1e2)}, None),
        (BIRTHS, {"time": [1, 2], "X": [48, 103]}, {"k": stats.expon(scale=100)}, [40, 10, 3]),
        (SIR, OUTBREAK, {"beta": stats.uniform(0, 3), "gamma": stats.loguniform(0.05, 2)}, [120, 60, 35]),
    ],
    ids=["ties", "births", "epidemic"],
)
def test_the_effective_size_matches_the_spread_between_seeds(model, data, priors, tolerances):
    assert size_matches_spread(model, data, priors, tolerances)


@pytest.mark.slow
def test_kishs_size_of_a_narrow_proposal_does_not(monkeypatch):
    monkeypatch.setattr(proposal, "_WIDENING", 0)
    monkeypatch.setattr(trials.Draws, "effective_size", property(lambda draws: effective_size(draws.weights)))
    assert not size_matches_spread(BIRTHS, SIX, {"k": stats.loguniform(1e-4, 1e2)}, [5, 2, 0])
