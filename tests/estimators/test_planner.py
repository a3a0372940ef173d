"""Control variates leave the mean alone, and the planner's choice is unbiased, repeatable and explained."""

import numpy as np
import pytest
import xarray as xr
from scipy import stats

import vecssa as vs
from benchmarks.cases import CASES
from tests.laws import agrees, exact_law, mostly_slow
from vecssa.estimators.controls.adjoint import Adjoints, AdjointWeights
from vecssa.estimators.controls.learned import LearnedWeights
from vecssa.estimators.planning.candidate_levels import TimeScales, families
from vecssa.estimators.question import Question
from vecssa.kernels.observe.observers import Noise
from vecssa.verbs.overrides import build_ensemble

R = vs.Reaction
QUEUE = vs.Model({"X": 0}, [R("-> X", rate="k"), R("X ->", rate=1)], {"k": 400})
LOGISTIC = vs.Model({"X": 8}, [R("X -> 2 X", rate=3), R("2 X -> X", rate=0.05)])
LEAP = vs.TauLeap(1 / 32)
LADDERS = [
    [vs.Direct()],
    [vs.NextReaction()],
    [vs.TauLeap(0.3), vs.TauLeap(0.1), vs.Direct()],
    [vs.AdaptiveTauLeap(0.3), vs.Direct()],
]


def is_right(result, truth):
    return agrees(result["estimate"], truth, result["standard_error"])


def gain(result):
    return (result["level_plain_variance"] / result["level_variance"]).isel(level=0)


@pytest.mark.parametrize(
    "weights", [AdjointWeights(LEAP), LearnedWeights(LEAP, knots=32)], ids=["adjoint", "learned"]
)
@pytest.mark.parametrize("coupling", [vs.SplitPropensity(), vs.CommonProcess()], ids=repr)
@pytest.mark.parametrize("levels", mostly_slow(LADDERS, 2), ids=repr)
def test_controls_cut_the_variance_and_leave_the_mean(levels, coupling, weights):
    method = vs.Multilevel(levels, coupling, control_variates=weights)
    result = vs.estimate(LOGISTIC, "X", [0.5, 1], paths=16_000, method=method, seed=1)
    assert is_right(result, [exact_law(LOGISTIC, "X", t, limits={"X": 130}).mean() for t in (0.5, 1)])
    assert gain(result)[-1] > 4 and gain(result)[0] > 1.5  # the first time lies inside a leap


@pytest.mark.parametrize("paths", [60, 4000])
def test_knots_read_where_a_stretch_ends_leave_the_mean(paths):
    result = vs.estimate(
        QUEUE, "X", 3, paths=paths, method=vs.Direct(), control_variates=True, parameters={"k": 3000}, seed=2
    )
    assert is_right(result, 3000 * -np.expm1(-3)) and gain(result) > 300


def test_the_curvature_that_serves_a_path_does_not_spoil_a_pair():
    method = vs.Multilevel([vs.TauLeap(1 / 64), vs.TauLeap(1 / 256)], control_variates=AdjointWeights(LEAP))
    result = vs.estimate(vs.examples.gene_network(), "D", 1, paths=400, method=method, seed=1)
    # With the second component on its sides too, the pair's gain is under 100.
    assert ((result["level_plain_variance"] / result["level_variance"]) > [3000, 500]).all()


@pytest.mark.slow
def test_exact_paths_are_not_sized_by_what_controls_leave_on_a_coarse_leap():
    case = CASES["dimerisation"]
    result = vs.estimate(case.model, case.statistic, case.end, atol=0.1, seed=1)
    assert agrees(result["estimate"], case.value, np.hypot(result["standard_error"], case.standard_error))
    assert result["level_paths"][-1] < 400


def test_a_control_that_looks_ahead_is_caught(monkeypatch):
    observe = Noise.observe

    def peeking(self, span):
        observe(self, span)
        self.states[:, :-1] = np.where(span.stop.min() == np.inf, self.states[:, 1:], self.states[:, :-1])

    monkeypatch.setattr(Noise, "observe", peeking)
    method = vs.Multilevel([LEAP], control_variates=LearnedWeights(LEAP, knots=8))
    truth = vs.estimate(LOGISTIC, "X^2", 1, paths=100_000, method=LEAP, seed=3)
    found = vs.estimate(LOGISTIC, "X^2", 1, paths=8000, method=method, seed=4)
    assert not agrees(
        found["estimate"], truth["estimate"], np.hypot(found["standard_error"], truth["standard_error"])
    )


def test_controls_cover_averages_sweeps_events_and_probabilities():
    model = vs.Model(
        QUEUE.species, QUEUE.reactions, QUEUE.parameters, events=[vs.Event("time >= 1", {"X": 0})]
    )
    rates, rise = np.array([300, 400]), -np.expm1(-1)
    call = {
        "paths": 3000,
        "method": vs.Direct(),
        "control_variates": True,
        "parameters": {"k": rates},
        "seed": 5,
    }
    result = vs.estimate(model, {"x": "X", "average": vs.TimeAverage("X")}, 2, **call)
    assert is_right(result, [rates * rise, rates * (1 - rise)]) and gain(result).min() > 30
    result = vs.estimate(QUEUE, "X > 250", 1, **call | {"parameters": None})
    assert is_right(result, stats.poisson(400 * rise).sf(250)) and gain(result) > 3


@pytest.mark.parametrize("name, atol", [("gene_network", 3), ("mapk", 1), ("schloegl", 2)])
def test_the_automatic_plan_finds_the_checked_value_with_far_less_work(name, atol):
    case = CASES[name]
    result = vs.estimate(case.model, case.statistic, case.end, atol=atol, seed=6)
    assert result["converged"] and result["unbiased"]
    assert agrees(result["estimate"], case.value, np.hypot(result["standard_error"], case.standard_error))
    assert result["level_paths"][-1] < case.variance * (1.96 / atol) ** 2 / 10


def test_the_recorded_plan_can_be_passed_back():
    first = vs.estimate(QUEUE, "X", 2, atol=0.02, seed=7)
    again = vs.estimate(QUEUE, "X", 2, atol=0.02, seed=7, method=first.attrs["method"])
    assert "control" in first.attrs["reason"] and is_right(first, 400 * -np.expm1(-2))
    xr.testing.assert_equal(first, again)


@pytest.mark.slow
def test_without_controls_it_climbs_a_plain_ladder():
    result = vs.estimate(QUEUE, "X", 2, atol=0.5, control_variates=False, parameters={"k": 20_000}, seed=8)
    assert result.sizes["level"] > 1 and is_right(result, 20_000 * -np.expm1(-2))
    xr.testing.assert_equal(result["level_variance"], result["level_plain_variance"].rename("level_variance"))


def test_no_leap_offered_for_a_stiff_model_is_unstable():
    model = vs.Model({"A": 20_000, "B": 20_000, "C": 0}, [R("A <-> B", rate=(500, 500)), R("B -> C", rate=1)])
    ensemble = build_ensemble(model, 1, None, None)
    adjoints = Adjoints(Question(ensemble, np.ones(1), ["C"]))
    levels = families(ensemble.network, 1, adjoints.paths, TimeScales.of(adjoints.paths), adjoints.events)
    offered = [level.method for family in levels for level in family]
    assert 1 / 4000 < max(method.tau for method in offered if isinstance(method, vs.TauLeap)) < 2 / 1000


@pytest.mark.parametrize(
    "reaction, atol, why",
    [
        (R("-> X", rate=3), 0.1, "about the time that planning would take"),
        (R("-> X", rate=30, delay=0.5), 0.01, "cannot delay a reaction's products"),
    ],
)
def test_exact_paths_are_used_where_nothing_else_can_pay(reaction, atol, why):
    result = vs.estimate(vs.Model({"X": 0}, [reaction]), "X", 1, atol=atol, control_variates=False, seed=10)
    assert result.attrs["method"] == "Direct()" and why in result.attrs["reason"]
    assert is_right(result, 3 if atol == 0.1 else 15)


@pytest.mark.slow
def test_a_plan_without_controls_is_not_charged_for_paths_that_controls_could_hide():
    infection = vs.Reaction("S + I -> E + I", rate="beta / 1e6")
    reactions = [infection, vs.Reaction("E -> I", rate=0.25), vs.Reaction("I -> R", rate=0.2)]
    easing = vs.Event("time >= 50", {"beta": "0.6 * beta"})
    model = vs.Model({"S": 10**6, "E": 0, "I": 20, "R": 0}, reactions, {"beta": 0.5}, events=[easing])
    found = vs.estimate(model, [vs.Maximum("I"), vs.TimeOfMaximum("I")], 365, rtol=0.005, seed=1)
    assert found["converged"] and found.sizes["level"] > 1 and found["level_paths"][-1] < 100
