"""`sensitivity` with no step: the derivative itself, from one set of paths, differences or the master equation."""

import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from matplotlib import pyplot
from scipy import stats

import vecssa as vs
from tests.known_answers import DERIVATIVES, STEEP
from tests.laws import agrees, mostly_slow
from tests.questions import BIRTHS, QUEUE, SIR, R
from vecssa.estimators.derivatives.scoring import PathSums

SOLVED = vs.MasterEquation()
BOTH = pytest.mark.parametrize("method", [None, SOLVED], ids=["sampled", "solved"])
KEPT = np.exp(-1)  # of the queue's molecules, after one unit of time
IN_K, IN_D = 1 - KEPT, 10 * (2 * KEPT - 1)


def holds(result, truth):
    """Whether the truth is within twice the half-width, which a sampled answer misses once in 10,000."""
    return agrees(result["estimate"], truth, result["half_width"] / 1.96 + 1e-9)


def derivative(model, statistic, times=1, method=None, **more):
    more = more if method or {"atol", "rtol", "paths"} & more.keys() else {"paths": 4000, **more}
    return vs.sensitivity(model, statistic, times, method=method, seed=1, **more)


@BOTH
def test_every_parameter_species_and_reaction(method):
    model = QUEUE.replace(parameters={"unused": 1})
    every = derivative(model, "X", method=method)
    assert list(every["parameter"].values) == ["k", "d", "unused"] and holds(every, [IN_K, IN_D, 0])
    assert every["half_width"][2] == 0 and every["estimator"][2] == "no effect"
    assert every["estimator"][1] == ("master equation" if method else "likelihood ratio")
    others = derivative(model, "X", method=method, wrt=["X", "birth", "death"])
    assert holds(others, [KEPT, 10 * IN_K, IN_D]) and not holds(others, [KEPT, 10 * IN_K, 1.1 * IN_D])


def test_a_control_whose_covariance_is_left_out_is_caught(monkeypatch):
    samples = PathSums.samples
    monkeypatch.setattr(PathSums, "samples", lambda sums, c: samples(sums._replace(covariances=0.0), c))
    assert not holds(derivative(QUEUE, "X"), [IN_K, IN_D])


@settings(max_examples=5, deadline=None, derandomize=True)
@given(st.floats(0.5, 20), st.floats(0.2, 3), st.integers(1, 12))
def test_the_slope_of_a_tail_is_that_of_a_poisson_law(k, d, level):
    mean = k / d * -np.expm1(-d)
    slopes = stats.poisson.pmf(level, mean) * np.array([mean / k, (k * np.exp(-d) - mean) / d])
    assert holds(derivative(QUEUE, f"X > {level}", parameters={"k": k, "d": d}), slopes)


@BOTH
def test_statistics_times_and_a_sweep(method):
    times, rates = np.array([0.5, 2]), np.array([4.0, 10])
    asked = ["X", vs.Variance("X"), vs.TimeAverage("X"), vs.Derived("m^2", m="X")]
    result = derivative(QUEUE, asked, times, method, wrt="k", parameters={"k": rates})
    filled = -np.expm1(-times) + 0 * rates[:, None]
    assert holds(result, [filled, filled, 1 - filled / times, 2 * rates[:, None] * filled**2])


@BOTH
def test_elasticities_passages_conditions_and_the_long_run(method):
    assert holds(derivative(QUEUE, "X", method=method, relative=True), [1, IN_D / (10 * IN_K)])
    assert holds(derivative(BIRTHS, vs.FirstPassage("X >= 3"), np.inf, method), [-0.03])
    few = stats.poisson(1)
    assert holds(
        derivative(BIRTHS, "X", 0.1, method, given="X > 0"), [0.1 * (few.sf(0) - few.pmf(0)) / few.sf(0) ** 2]
    )
    assert holds(derivative(QUEUE, "X", np.inf, method, **({} if method else {"paths": 300})), [1, -10])


def test_sampled_and_solved_agree_on_a_stopped_epidemic():
    question = SIR, ["R", vs.Maximum("I")], np.inf
    call = {"until": "I == 0", "initial": {"S": 20}, "parameters": {"b": 0.1}}
    solved = derivative(*question, SOLVED, **call)
    assert holds(derivative(*question, **call), solved["estimate"]) and solved["stopped"] == pytest.approx(1)


def test_in_space():
    model = vs.SpatialModel(vs.Model({"A": 0}, [], {"d": 1}), vs.Grid(2), {"A": "d"}, {"A": [30, 0]})
    result = derivative(model, "A[0]", 0.5, wrt=["d", "A[1]"])
    assert holds(result, [-15 * KEPT, (1 - KEPT) / 2])


def test_what_has_no_score_goes_to_differences():
    model = vs.Model(
        {"X": 0, "Y": 0, "Z": 0},
        [R("-> X", rate=10, delay="lag"), R("-> Y", rate=5, burst="poisson(size)"), R("-> Z", rate="none")],
        {"lag": 0.5, "size": 2, "none": 0, "dose": 3},
        events=[vs.Event("time >= 0.5", {"Z": "Z + poisson(dose)"})],
    )
    result = derivative(model, "X + Y + Z", paths=1000)
    assert (result["estimator"] == "finite difference").all() and holds(result, [-10, 5, 1, 1])


def test_a_parameter_that_acts_through_a_flow_matters():
    model = vs.Model({"X": 0}, [R("-> X", rate="k * V")], {"k": 5, "V": 1, "g": 1}, flows={"V": "g * V"})
    assert holds(derivative(model, "X", paths=1000), [np.e - 1, 5 * (np.e - 1), 5])


@BOTH
@pytest.mark.parametrize("name", mostly_slow(list(STEEP), 3))
def test_the_interval_holds_the_derivative_where_a_long_step_would_miss_it(name, method):
    model, statistic, time, more, truth = STEEP[name]
    result = derivative(model, statistic, time, method, **more)
    assert result["converged"] and agrees(
        result["estimate"], truth, result["half_width"] / 1.96 + 1e-4 * abs(truth)
    )


@pytest.mark.parametrize("name", DERIVATIVES)
def test_checked_derivatives(name):
    model, statistic, time, truth = DERIVATIVES[name]
    assert holds(derivative(model, statistic, time, rtol=0.05), truth)


def test_a_small_model_is_solved_unasked_and_its_result_can_be_passed_back(solver_in_plans, tmp_path):
    result = derivative(QUEUE, "X > 12", atol=1e-6)
    mass = stats.poisson.pmf(12, 10 * IN_K)
    assert result.attrs["method"] == "MasterEquation()" and holds(result, [mass * IN_K, mass * IN_D])
    result.to_netcdf(tmp_path / "solved.nc")
    again = derivative(QUEUE, "X > 12", atol=1e-8, resume=xr.load_dataset(tmp_path / "solved.nc"))
    assert again["half_width"].max() <= 1e-8 and "error bound" in vs.summary(again)
    with pytest.raises(vs.ModelError, match="no coupling"):
        derivative(QUEUE, "X", method=SOLVED, coupling=vs.CommonProcess())


def test_resume_tightens_the_same_question_and_no_other():
    first = derivative(QUEUE, "X > 6", atol=0.03)
    second = derivative(QUEUE, "X > 6", atol=0.01, resume=first)
    mass = stats.poisson.pmf(6, 10 * IN_K)
    assert second["half_width"].max() <= 0.01 and holds(second, [mass * IN_K, mass * IN_D])
    with pytest.raises(vs.ModelError, match="another question"):
        derivative(QUEUE, "X > 7", atol=0.01, resume=first)


def test_a_deadline_leaves_a_rough_value_of_each_and_one_warning():
    model = vs.Model({"X": 0}, [R("-> X", rate=f"k{i}") for i in range(10)], {f"k{i}": 1 for i in range(10)})
    with pytest.warns(vs.VecssaWarning, match="max_seconds") as caught:
        result = derivative(model, "X > 10", atol=1e-5, max_seconds=1)
    assert (
        len(caught) == 1
        and np.isfinite(result["half_width"]).all()
        and holds(result, stats.poisson.pmf(10, 10))
    )


def test_a_hundred_parameters_are_drawn_as_the_largest_bars():
    rates = {f"k{i}": i + 1.0 for i in range(100)}
    model = vs.Model({"X": 0}, [R("-> X", rate=name) for name in rates], rates)
    axes = vs.plot(derivative(model, "X", 0.1, relative=True, paths=200))
    assert [label.get_text() for label in axes.get_yticklabels()[:2]] == [
        "k99",
        "k98",
    ] and "of 100" in axes.get_title()
    pyplot.close("all")
