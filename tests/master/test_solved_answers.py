"""`MasterEquation` in the verbs, against closed forms, checked answers and exact paths."""

import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import vecssa as vs
from tests.laws import agrees, exact_law, follows, has_mean
from tests.questions import BIRTHS, QUEUE, SIR, TELEGRAPH, R

SOLVED = vs.MasterEquation()
SIRS = vs.Model(
    {"S": 100, "I": 1, "R": 0}, [R("S + I -> 2 I", rate=0.002), R("I -> R", rate=0.2), R("R -> S", rate=0.1)]
)
SMALL = {"initial": {"S": 15}, "parameters": {"b": 0.15}}


def solved(model, statistic, times, **more):
    return vs.estimate(model, statistic, times, method=SOLVED, seed=1, **more)


def law_of(model, statistic, times, **more):
    return vs.distribution(model, statistic, times, method=SOLVED, seed=1, **more)


def is_exact(result, truth, digits=1e-5, name="estimate"):
    """Whether the error bound holds, and is small."""
    found, bound, size = result[name].values, result["half_width"].values, np.abs(truth)
    holds = np.abs(found - truth) <= bound + 1e-13 * size
    return bool(holds.all() and (bound <= digits * size + 1e-12).all() and result["converged"])


def test_a_sweep_of_statistics_has_the_layout_of_a_sampled_one(tmp_path):
    question = QUEUE, ["X", vs.Variance("X"), "X == 0", lambda s: s["X"] ** 2], [0, 0.5, 2]
    result = solved(*question, parameters={"k": [1, 10]})
    mean = np.outer([1, 10], -np.expm1(-np.array(question[2])))
    assert is_exact(result, np.array([mean, mean, np.exp(-mean), mean + mean**2]))
    assert not is_exact(result, 1.00001 * np.array([mean, mean, np.exp(-mean), mean + mean**2]))
    sampled = vs.estimate(*question, parameters={"k": [1, 10]}, paths=50, seed=1)
    assert {name: (v.dims, v.dtype.kind) for name, v in sampled.variables.items()} == {
        name: (v.dims, v.dtype.kind) for name, v in result.variables.items()
    }
    assert sampled.attrs.keys() - {"diagnostics"} <= result.attrs.keys() and not result["level_paths"].any()
    draws = result["samples"].isel(level=0, k=1, time=2)
    assert follows(draws.sel(statistic="X"), stats.poisson(mean[1, 2])) and has_mean(draws[:, 1], mean[1, 2])
    assert not follows(draws.sel(statistic="X"), stats.poisson(1.05 * mean[1, 2]))
    result.to_netcdf(tmp_path / "solved.nc")
    assert "error bound" in vs.summary(xr.load_dataset(tmp_path / "solved.nc"))
    assert vs.plot(result).size == 4 and vs.plot_levels(result).size == 4


@settings(max_examples=6, deadline=None, derandomize=True)
@given(
    st.lists(
        st.tuples(st.sampled_from(["A -> B", "B -> A", "2 A -> B", "A + B -> B"]), st.floats(0.1, 5)),
        min_size=1,
        max_size=3,
    ),
    st.sampled_from([1e-2, 1e-5, 1e-9]),
)
def test_the_bound_holds_against_the_separate_solver(reactions, atol):
    model = vs.Model({"A": 12, "B": 3}, [R(equation, rate=rate) for equation, rate in reactions])
    result = vs.estimate(model, "A", 0.3, atol=atol, method=vs.MasterEquation(1e-3), keep=0)
    assert abs(result["estimate"] - exact_law(model, "A", 0.3).mean()) - 1e-11 <= result["half_width"] <= atol


def test_a_mean_that_lies_in_the_tail_is_found_by_growing_the_space():
    result = solved(BIRTHS, "4^X", 1)
    assert is_exact(result, np.exp(30)) and "more states" in result.attrs["diagnostics"]


@pytest.mark.parametrize(
    "model, statistic, time, more, truth",
    [
        (SIRS, vs.Reached("I >= 50"), 30, {}, 2.936461e-12),
        (BIRTHS, "X == 90", 1, {}, stats.poisson(10).pmf(90)),
        (TELEGRAPH, [vs.Variance("M"), "M == 0"], np.inf, {}, [47.04241, 0.1840027]),
        (vs.examples.schloegl(), "X > 256", np.inf, {}, 0.779739),
        (SIR, ["R", "time"], np.inf, {"until": "I == 0"}, [38.34319, 5.251365]),
        (SIR, "R", np.inf, {"until": "I == 0", "given": "R > 20"}, 77.48266),
    ],
)
def test_checked_answers(model, statistic, time, more, truth):
    np.testing.assert_allclose(solved(model, statistic, time, keep=0, **more)["estimate"], truth, rtol=2e-6)


def test_passage_times_and_averages_have_their_moments():
    passage, average = vs.FirstPassage("X >= 5"), vs.TimeAverage("X", start=1)
    result = solved(BIRTHS, [passage, vs.Variance(passage), vs.Quantile(passage, 0.9)], np.inf, start=2)
    assert is_exact(result, np.array([2.5, 0.05, 2 + stats.gamma(5, scale=0.1).ppf(0.9)]))
    result = solved(BIRTHS, [average, vs.Variance(average), vs.Covariance(average, "X")], [1, 4])
    assert is_exact(result, np.array([[10, 25], [10, 20], [10, 25]]))
    result = solved(BIRTHS, vs.FirstPassage("X >= 1"), 0.1)
    assert is_exact(result, -np.expm1(-1) / 10) and result["censored"] == pytest.approx(np.exp(-1))
    assert has_mean(result["samples"].dropna("path"), -np.expm1(-1) / 10)


def test_lags_increments_and_firings():
    lagged = [vs.Covariance("X", "X", lag=1.5), "increment(X)^2", "firings(birth)", vs.Quantile("X", 0.5)]
    result = solved(BIRTHS, lagged, [2, 3, 3.5], parameters={"k": 2})
    assert is_exact(result, np.array([[1, 3, 4], [20, 6, 2], [4, 6, 7], [4, 6, 7]]))
    steady = [vs.Covariance("X", "X", lag=1), vs.Derived("v / m", v=vs.Variance("X"), m=vs.TimeAverage("X"))]
    assert is_exact(solved(QUEUE, steady, np.inf), np.array([10 / np.e, 1]))


def test_a_baseline_a_pool_of_starts_and_a_grid():
    result = solved(QUEUE, "X", np.inf, parameters={"d": [1, 2]}, baseline={"k": 4})
    assert is_exact(result, np.array([6, 3])) and np.allclose(result["baseline_estimate"], [4, 2])
    pool = {
        "initial": {"X": xr.DataArray([0, 8], dims="path")},
        "parameters": {"k": xr.DataArray([1, 3], dims="path")},
    }
    assert is_exact(solved(BIRTHS, "X^2", 1, **pool), (2 + 124) / 2)
    space = vs.SpatialModel(vs.Model({"A": 0}, []), vs.Grid(2), jumps={"A": 1.0}, initial={"A": [6, 0]})
    assert is_exact(solved(space, "A", 0.5), 3 + np.array([3, -3]) / np.e)


def test_it_agrees_with_exact_paths_on_everything_at_once():
    model = vs.Model(
        {"X": 2},
        [R("-> X", rate="2 + sin(3 * time)", burst="geometric(1)", name="birth"), R("X ->", rate=1)],
        events=[vs.Event("time >= 0.5", {"X": "X + 2"}), vs.Event("X >= 7", {"X": 3})],
    )
    statistics = [
        "X",
        vs.Maximum("X"),
        vs.Minimum("X"),
        vs.FirstPassage("X >= 6"),
        vs.Reached("X >= 7"),
        vs.TimeAverage("X"),
    ]
    question = {"times": [0.5, 1.5], "until": "X == 0", "given": "X != 4", "start": 0.2}
    result = solved(model, statistics, atol=1e-4, **question)
    sampled = vs.estimate(model, statistics, paths=20_000, seed=1, **question)
    assert agrees(sampled["estimate"], result["estimate"], sampled["standard_error"] + 1e-6)
    for note in ("probability_given", "stopped", "censored"):
        assert agrees(sampled[note], result[note], 0.5 / np.sqrt(10_000))


def test_a_distribution_keeps_the_digits_of_its_tails():
    result = law_of(QUEUE, "X", [1, 3], bins=np.arange(61), rtol=1e-6, moments=4)
    truth = stats.poisson(10 * -np.expm1(-np.array([[1], [3]])))
    assert is_exact(result, truth.pmf(np.arange(60)), name="probability")
    np.testing.assert_allclose(result["above"], truth.sf(59).ravel(), rtol=1e-3)
    np.testing.assert_array_equal(result["quantiles"], truth.ppf(result["quantile"]))
    sampled = vs.distribution(QUEUE, "X", [1, 3], bins=np.arange(61), paths=100, moments=4, seed=1)
    assert {n: v.dims for n, v in sampled.variables.items()} == {
        n: v.dims for n, v in result.variables.items()
    }
    assert "error bound" in vs.summary(result) and vs.plot(result) is not None


def test_joint_conditional_and_passage_laws():
    joint = law_of(vs.Model({"A": 3, "B": 0}, [R("A -> B", rate=1)]), vs.Joint("A", "B"), 1)["probability"]
    assert joint.sel(bin_A=1, bin_B=2) == pytest.approx(
        stats.binom(3, 1 / np.e).pmf(1)
    ) and joint.sum() == pytest.approx(1)
    odd = law_of(BIRTHS, "X", 0.1, given="X > 30", bins=[31, 32])
    assert is_exact(odd, stats.poisson(1).pmf(31) / stats.poisson(1).sf(30), name="probability")
    passage = law_of(BIRTHS, vs.FirstPassage("X >= 5"), np.inf, atol=1e-6)
    np.testing.assert_allclose(passage["cdf"], stats.gamma(5, scale=0.1).cdf(passage["bin_end"]), atol=1e-6)
    question = {"until": "I == 0", "given": "R > 3", "bins": [0, 2, 4, np.inf], **SMALL}
    sampled = vs.distribution(SIR, "time", np.inf, paths=10_000, seed=1, **question)
    assert agrees(
        sampled["probability"],
        law_of(SIR, "time", np.inf, **question)["probability"],
        sampled["standard_error"],
    )


def test_what_cannot_happen_is_zero_and_what_is_undefined_is_said_to_be():
    closed = vs.Model({"A": 3, "B": 0}, [R("A <-> B", rate=(1, 1))])
    assert is_exact(solved(closed, "A * B > 2", 1, rtol=0.01), 0.0)
    with pytest.warns(vs.VecssaWarning, match="NaN"):
        assert np.isnan(solved(BIRTHS, "X", [0, 1], given="X > 0", rtol=0.01)["estimate"][0])
    with pytest.raises(vs.SimulationError, match="X=0"):
        solved(BIRTHS, "1 / X", 1)
    with pytest.raises(vs.SimulationError, match="never meet"):
        solved(SIR, vs.FirstPassage("I >= 5"), np.inf, **SMALL)


@pytest.mark.parametrize(
    "model, statistic, more, words",
    [
        (BIRTHS, vs.TimeOfMaximum("X"), {}, "time of the maximum"),
        (BIRTHS, vs.Quantile(vs.TimeAverage("X"), 0.5), {}, "law of the time average"),
        (BIRTHS, "X", {"parameters": {"k": stats.uniform(1, 2)}}, "draws from a distribution"),
        (BIRTHS, lambda s: np.random.default_rng().random(s["X"].size), {}, "function that is random"),
        (vs.Model({"X": 0}, [R("-> X", rate=1, delay=1)]), "X", {}, "delay"),
        (vs.Model({"X": 0}, [R("-> X", rate=1, burst="floor(exponential(3))")]), "X", {}, "real number"),
    ],
)
def test_the_rest_is_refused_by_name(model, statistic, more, words):
    with pytest.raises(vs.ModelError, match=f"MasterEquation.*{words}"):
        solved(model, statistic, 1, **more)


def test_a_result_names_its_method_and_can_be_tightened():
    first = vs.estimate(QUEUE, "X", 1, atol=0.1, method=vs.MasterEquation(1e-3), seed=1)
    assert vs.estimate(QUEUE, "X", 1, atol=0.1, method=first.attrs["method"], seed=1).identical(first)
    assert vs.estimate(QUEUE, "X", 1, atol=1e-9, resume=first)["half_width"] <= 1e-9
    with pytest.raises(vs.ModelError, match="another question"):
        vs.estimate(QUEUE, "X", 2, atol=1e-9, resume=first)
    with pytest.raises(vs.ModelError, match="MasterEquation"):
        vs.simulate(QUEUE, 1, method=SOLVED)
    with pytest.raises(vs.ModelError, match="tolerance"):
        vs.MasterEquation(2)
