"""Derivatives against closed forms on linear networks."""

import numpy as np
import pytest
import xarray as xr

import vecssa as vs
from tests.laws import agrees
from vecssa.estimators.controls.by_clock import ClockControl

R = vs.Reaction
QUEUE = vs.Model(
    {"X": 10},
    [R("-> X", rate="k"), R("X ->", rate="mu + extra")],
    {"k": 20, "mu": 1, "extra": 0, "unused": 1, "gain": 2},
)
COUPLINGS = [
    None,
    vs.Independent(),
    vs.SplitPropensity(),
    vs.CommonProcess(),
    vs.CommonProcess(0.25),
    vs.GroupedSampling(),
    vs.MultiChoice(12),
]


def mean(k=20, mu=1.0, time=1.0):
    return k / mu + (10 - k / mu) * np.exp(-mu * time)


def is_right(result, truth):
    return agrees(result["estimate"], truth, result["standard_error"])


@pytest.mark.parametrize("coupling", COUPLINGS, ids=repr)
def test_every_coupling_gives_the_centred_difference(coupling):
    result = vs.sensitivity(QUEUE, "X", 1, wrt="mu", step=1, atol=0.06, coupling=coupling, seed=1)
    assert result["converged"] and result["half_width"] <= 0.06 and not result["one_sided"]
    assert is_right(result, mean(mu=1.5) - mean(mu=0.5)) and not is_right(result, mean(mu=2) - mean(mu=1))


@pytest.mark.parametrize("coupling", COUPLINGS[1:], ids=repr)
def test_controls_on_the_difference_leave_its_mean(coupling):
    call = {
        "wrt": "mu",
        "step": 0.2,
        "paths": 4000,
        "coupling": coupling,
        "control_variates": True,
        "seed": 2,
    }
    result = vs.sensitivity(QUEUE, "X", 1, parameters={"k": 200}, **call)
    assert is_right(result, (mean(200, 1.1) - mean(200, 0.9)) / 0.2)
    assert result["level_variance"] < result["level_plain_variance"] / 10


def test_a_control_that_does_harm_is_taken_off_the_first_pairs_too(monkeypatch):
    weigh = ClockControl.weigh
    monkeypatch.setattr(ClockControl, "weigh", lambda *arguments: 50 * weigh(*arguments))
    result = vs.sensitivity(QUEUE, "X", 1, wrt="mu", step=0.2, paths=600, control_variates=True, seed=2)
    assert is_right(result, (mean(mu=1.1) - mean(mu=0.9)) / 0.2)
    assert np.allclose(result["level_variance"], result["level_plain_variance"])


@pytest.mark.slow
def test_long_pairs_have_controls_from_the_first_pilot():
    result = vs.sensitivity(QUEUE, "X", 1, wrt="mu", step=0.2, atol=200, parameters={"k": 3e5}, seed=2)
    assert is_right(result, (mean(3e5, 1.1) - mean(3e5, 0.9)) / 0.2)
    assert result["level_variance"] < result["level_plain_variance"] / 10


@pytest.mark.parametrize("coupling", COUPLINGS, ids=repr)
def test_a_spatial_derivative_follows_its_closed_form(coupling):
    model = vs.SpatialModel(vs.Model({"A": 0}, [], {"d": 1}), vs.Grid(2), {"A": "d"}, {"A": [30, 0]})
    result = vs.sensitivity(model, "A", 0.5, wrt="d", step=0.4, atol=0.15, coupling=coupling, seed=3)
    assert is_right(result, np.array([1, -1]) * 15 * (np.exp(-1.2) - np.exp(-0.8)) / 0.4)


def test_a_list_of_parameters_times_and_a_sweep_each_add_a_dimension():
    times, rates = np.array([0.5, 1]), np.array([5, 40])
    result = vs.sensitivity(
        QUEUE, "X", times, wrt=["k", "mu"], step={"mu": 0.2}, atol=0.2, parameters={"k": rates}, seed=4
    )
    in_mu = (mean(rates[:, None], 1.1, times) - mean(rates[:, None], 0.9, times)) / 0.2
    assert result["estimate"].dims == ("parameter", "k", "time") and result["converged"].shape == ()
    assert is_right(result, [np.broadcast_to(-np.expm1(-times), (2, 2)), in_mu])
    assert list(result["estimator"].values) == ["likelihood ratio", "finite difference"]
    split = {"coupling": vs.SplitPropensity(), "parameters": {"k": rates}}
    steps = vs.sensitivity(QUEUE, "X", times, wrt="k", paths=200, seed=4, **split)["step"]
    np.testing.assert_allclose(steps.sel(time=1), [0.5, 4])


def test_the_chosen_step_leaves_no_bias_to_speak_of():
    steep = vs.Model({"X": 0}, [R("-> X", rate="k^14")], {"k": 1})
    result = vs.sensitivity(steep, "X", 1, wrt="k", atol=0.2, coupling=vs.SplitPropensity(), seed=5)
    assert result["converged"] and result["bias"] < 0.06 and is_right(result, 14)


@pytest.mark.parametrize("name, low", [("extra", 1.0), ("mu", 1.0)])
def test_a_difference_that_would_go_negative_is_one_sided(name, low):
    result = vs.sensitivity(QUEUE, "X", 1, wrt=name, step=3, atol=0.05, seed=6)
    assert result["one_sided"] and "one-sided" in result.attrs["diagnostics"]
    assert is_right(result, (mean(mu=low + 3) - mean(mu=low)) / 3)


def test_elasticities_count_the_error_of_the_mean_too():
    result = vs.sensitivity(QUEUE, "gain * X", 1, wrt=["k", "gain"], relative=True, atol=0.01, seed=7)
    assert result["converged"] and (result["half_width"] <= 0.01).all()
    assert is_right(result, [20 * -np.expm1(-1) / mean(), 1])


def test_leaps_give_the_derivative_of_their_own_mean():
    result = vs.sensitivity(QUEUE, "X", 1, wrt="k", step=2, atol=0.01, method=vs.TauLeap(0.25), seed=8)
    assert not result["unbiased"] and is_right(result, 1 - 0.75**4)


def test_delays_and_the_times_of_events_can_be_varied():
    delayed = vs.Model({"X": 0}, [R("-> X", rate=10, delay="lag")], {"lag": 0.5})
    result = vs.sensitivity(delayed, "X", 1, wrt="lag", step=0.4, atol=0.3, seed=9)
    assert is_right(result, -10)
    reset = vs.Model({"X": 0}, [R("-> X", rate=10)], {"t0": 0.5}, events=[vs.Event("time >= t0", {"X": 0})])
    for coupling in COUPLINGS[2:]:
        assert is_right(
            vs.sensitivity(reset, "X", 1, wrt="t0", step=0.4, atol=0.3, coupling=coupling, seed=9), -10
        )


def test_paths_may_have_their_own_values_of_the_parameter():
    own = xr.DataArray([5.0, 10, 30], dims="path")
    assert is_right(
        vs.sensitivity(QUEUE, "X", 1, wrt="k", atol=0.03, parameters={"k": own}, seed=10), -np.expm1(-1)
    )


def test_a_deadline_returns_what_there_is():
    with pytest.warns(vs.VecssaWarning, match="max_seconds"):
        result = vs.sensitivity(QUEUE, "X", 1, wrt=["k", "mu"], step=0.5, atol=1e-4, max_seconds=1, seed=11)
    assert not result["converged"] and is_right(result.sel(parameter="k"), -np.expm1(-1))


@pytest.mark.parametrize(
    "keywords, message",
    [
        ({"wrt": "Mu"}, "Did you mean 'mu'"),
        ({"wrt": []}, "list of different ones"),
        ({"wrt": ["k", "k"]}, "list of different ones"),
        ({"step": 0}, "step must be positive"),
        ({"step": 1e-17}, "too small"),
        ({"step": [1, 2]}, "2 values for 1"),
        ({"step": {"mu": 1}}, "not in wrt"),
        ({"method": vs.TauLeap(0.1), "coupling": vs.MultiChoice(5)}, "two exact paths"),
    ],
)
def test_bad_input_is_refused_with_its_cause(keywords, message):
    with pytest.raises(vs.ModelError, match=message):
        vs.sensitivity(QUEUE, "X", 1, **{"wrt": "k", "atol": 1} | keywords)


def test_a_long_job_in_space_compares_every_coupling_and_keeps_the_mean():
    local = vs.Model({"A": 0}, [R("A -> 2 A", rate=0.5)], {"d": 1})
    model = vs.SpatialModel(local, vs.Grid(2), {"A": "d"}, {"A": [12, 0]})
    call = {"wrt": "d", "step": 0.4, "atol": 0.03, "control_variates": False, "seed": 12}
    result = vs.sensitivity(model, "A[0]", 0.5, **call)
    assert "in 4 pilots" in result.attrs["reason"]
    assert is_right(result, 6 * np.exp(0.25) * (np.exp(-1.2) - np.exp(-0.8)) / 0.4)


@pytest.mark.parametrize(
    "statistic, truth",
    [
        (vs.Variance("k*X"), 2 * 2 * 4 * 20),
        (vs.Variance("scaled"), 2 * 2 * 4 * 20),
        (vs.FirstPassage("X>k"), 1 / 4),
        (vs.TimeAverage("k*X"), 4 * 20 / 2),
        (lambda state: state["scaled"], 4 * 20),
    ],
)
def test_a_parameter_that_only_the_statistic_uses(statistic, truth):
    model = vs.Model({"X": 0}, [R("-> X", rate=4)], {"k": 2, "unused": 1}, observables={"scaled": "k*X"})
    assert is_right(vs.sensitivity(model, statistic, 20, wrt="k", step=1, paths=2000, seed=1), truth)
    unused = vs.sensitivity(model, statistic, 20, wrt="unused", paths=2000)
    assert unused["estimate"] == 0 and unused["half_width"] == 0 and unused["converged"]
