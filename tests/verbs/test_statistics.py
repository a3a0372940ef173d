"""Each kind of statistic against a closed form, or against the events of the same paths."""

import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import vecssa as vs
from tests.laws import agrees, exact_law, follows, master_equation
from tests.questions import BIRTHS, QUEUE, SIR, is_right

R, E = vs.Reaction, vs.Event
LADDER = vs.Multilevel([vs.TauLeap(0.25), vs.Direct()])
EXTREMES = {"high": vs.Maximum("X"), "low": vs.Minimum("2 * X - 3"), "when": vs.TimeOfMaximum("X")}
EXTREMES |= {"root": vs.Maximum("sqrt(X)"), "large": vs.Maximum("1000 * X")}


@settings(max_examples=12, derandomize=True, deadline=None)
@given(st.integers(0, 99), st.sampled_from([1, 7, 300]), st.sets(st.floats(0, 4), max_size=6), st.booleans())
def test_extremes_are_those_of_every_event(seed, paths, times, reset):
    events = [E("X >= 14", {"X": 2}), E("time >= 2", {"X": "X + 1"})] * reset
    model, times = vs.Model({"X": 8}, QUEUE.reactions, QUEUE.parameters, events=events), sorted({*times, 4.0})
    call = {"paths": paths, "seed": seed, "method": vs.NextReaction(), "statistics": EXTREMES}
    found, log = vs.simulate(model, times, **call), vs.simulate(model, 4, every_event=True, **call)
    so_far = log["X"].where(log["time"] <= xr.DataArray(times, dims="at"))
    np.testing.assert_array_equal(found["high"], so_far.max("event"))
    np.testing.assert_array_equal(found["root"], np.sqrt(so_far.max("event")))
    np.testing.assert_array_equal(found["large"], 1000 * so_far.max("event"))
    np.testing.assert_array_equal(found["low"], 2 * so_far.min("event") - 3)
    np.testing.assert_allclose(found["when"], log["time"].isel(event=so_far.argmax("event")))
    np.testing.assert_array_equal(log["high"], found["high"][:, -1])


def test_a_maximum_has_the_law_of_a_passage_on_wide_blocks_too():
    capped = vs.Model(
        {"X": 0}, [R("-> X", propensity="100 * (X < 110)"), R("X ->", propensity="X * (X < 110)")]
    )
    chance = exact_law(capped, "X", 6).pmf(110)
    asked = {"peak": vs.Maximum("X"), "hit": vs.Reached("X >= 110")}
    peaks = vs.simulate(
        QUEUE, [3, 6], paths=3000, parameters={"k": 100}, statistics={"peak": asked["peak"]}, seed=1
    )
    assert follows(peaks["peak"][:, -1] >= 110, stats.bernoulli(chance))
    assert not follows(peaks["X"].max("time") >= 110, stats.bernoulli(chance))
    both = vs.simulate(QUEUE, [3, 6], paths=100, parameters={"k": 100}, statistics=asked, seed=1)
    np.testing.assert_array_equal(both["peak"] >= 110, both["hit"])


def test_the_maximum_of_a_total_over_many_voxels():
    line, call = vs.SpatialModel(QUEUE, vs.Grid(5), {"X": 1}), {"paths": 9, "seed": 1}
    log = vs.simulate(line, 3, every_event=True, statistics={"top": vs.Maximum("sum(X)")}, **call)
    np.testing.assert_array_equal(log["top"], log["X"].sum("voxel").max("event"))


def test_a_leaps_maximum_rises_and_covers_its_readings():
    paths = vs.simulate(
        QUEUE, np.linspace(0, 4, 30), paths=50, method=vs.TauLeap(0.5), statistics=EXTREMES, seed=1
    )
    assert (paths["high"] >= paths["X"]).all() and (paths["high"].diff("time") >= 0).all()


def test_the_peak_of_the_rate_equations():
    chain = vs.Model({"A": 1000, "B": 0}, [R("A -> B", rate=2), R("B ->", rate=1)])
    peak = vs.simulate(
        chain, 5, method=vs.Deterministic(), statistics=[vs.Maximum("B"), vs.TimeOfMaximum("B")]
    )
    values = [float(peak[name][0]) for name in ("maximum of B", "time of the maximum of B")]
    np.testing.assert_allclose(values, [500, np.log(2)], rtol=2e-3)


@pytest.mark.parametrize("method", [vs.Direct(), LADDER], ids=repr)
def test_firings_increments_windows_and_covariances(method):
    times, mean = np.array([1.0, 2, 3]), lambda t: -10 * np.expm1(-np.maximum(t, 0))
    asked = {
        "firings(death)": 10 * times - mean(times),
        "increment(firings(birth))": 10 + 0 * times,
        "increment(X * k)": 10 * (mean(times) - mean(times - 1)),
        vs.Variance("increment(firings(birth))"): 10 + 0 * times,
        vs.Covariance("X", "X", lag=0.5): mean(times - 0.5) * np.exp(-0.5),
        vs.Covariance("X", "firings(birth)"): mean(times),
        vs.TimeAverage("firings(birth)", start=1): 5 * (times + 1),
    }
    assert is_right(
        vs.estimate(QUEUE, list(asked), times, paths=4000, method=method, seed=1), list(asked.values())
    )


def test_firings_are_counted_when_they_happen_and_in_each_voxel():
    delayed = vs.Model({"X": 0}, [R("-> X", rate=10, delay=5, name="making")])
    assert is_right(vs.estimate(delayed, ["firings(making)", "X"], 1, paths=500, seed=1), [10, 0])
    line = vs.SpatialModel(BIRTHS, vs.Grid(3), {"X": 1}, parameters={"k": [1, 2, 3]})
    profile = vs.estimate(line, "increment(firings(birth))", [1, 3], paths=500, seed=1)
    assert profile["estimate"].dims == ("voxel", "time") and is_right(profile, np.outer([1, 2, 3], [1, 2]))
    assert is_right(vs.estimate(line, vs.Maximum("sum(X)"), 1, paths=500, seed=1), 6)


@pytest.mark.parametrize("method", [None, LADDER], ids=repr)
def test_derived_statistics_and_conditional_answers(method):
    law = stats.poisson(-10 * np.expm1(-1))
    fano = vs.Derived("v / m + d", v=vs.Variance("X"), m="X")
    result = vs.estimate(QUEUE, fano, [0, 1], atol=0.05, method=method, seed=1)
    assert result["converged"] and np.isnan(result["estimate"][0]) and is_right(result.sel(time=1), 2)
    mean, square, inverse = (
        law.expect(f, lb=8, conditional=True) for f in (lambda x: x, np.square, lambda x: 1 / x)
    )
    result = vs.estimate(
        QUEUE, ["X", vs.Variance("X"), "1 / X"], 1, given="X > 7", rtol=0.1, method=method, seed=2
    )
    assert (result["half_width"] <= 0.1 * result["estimate"]).all()
    assert is_right(result, [mean, square - mean**2, inverse])
    assert agrees(result["probability_given"], law.sf(7), 0.5 / np.sqrt(result["level_paths"].min()))


def test_the_size_of_an_outbreak_that_takes_off():
    call = {"until": "I == 0", "given": "R > 20", "seed": 1}
    result = vs.estimate(SIR, "R", np.inf, atol=0.5, **call)
    assert is_right(result, 77.48266) and "holds on 4" in vs.summary(result)
    paths = vs.simulate(SIR, np.inf, paths=2000, parameters={"b": [0.02, 0.01]}, **call)
    sizes = paths["R"].sel(b=0.02)
    assert (paths["R"] > 20).all() and agrees(sizes.mean(), 77.48266, sizes.std() / np.sqrt(2000))
    assert agrees(paths["probability_given"][0], 0.480105, 0.5 / np.sqrt(4000))


def test_a_conditional_distribution_and_derivative():
    law = stats.poisson(1)
    result = vs.distribution(BIRTHS, "X", 0.1, given="X > 0", bins=np.arange(5), atol=0.02, seed=1)
    truth = law.pmf(np.arange(4)) / law.sf(0) * (np.arange(4) > 0)
    assert agrees(result["raw_probability"], truth, result["standard_error"]) and result["converged"]
    slope = vs.sensitivity(BIRTHS, "X", 0.1, given="X > 0", wrt="k", atol=0.01, seed=1)
    assert slope["half_width"] <= 0.01 and is_right(slope, 0.1 * (law.sf(0) - law.pmf(0)) / law.sf(0) ** 2)


def test_a_composite_derivative_at_each_point_of_a_sweep_of_its_own_parameter():
    squared = vs.Derived("m^2", m="X")
    result = vs.sensitivity(BIRTHS, squared, 1, wrt="k", parameters={"k": [2, 4]}, atol=0.5, seed=1)
    assert result["k"].values.tolist() == [2, 4] and is_right(result, [4, 8])


def test_quantiles_of_counts_are_exact_and_those_of_times_are_bracketed():
    counts = vs.estimate(BIRTHS, [vs.Quantile("X", 0.5), vs.Quantile("X", 0.95)], 0.4, atol=0.1, seed=1)
    assert (
        counts["converged"]
        and counts["estimate"].values.tolist() == [4, 8]
        and not counts["half_width"].any()
    )
    late = vs.Quantile(vs.FirstPassage("X >= 3"), 0.9)
    result = vs.estimate(BIRTHS, late, 5, rtol=0.02, seed=1)
    assert result["half_width"] <= 0.02 * result["estimate"] and is_right(
        result, stats.gamma(3).ppf(0.9) / 10
    )


def test_intervals_of_composite_answers_hold_the_truth_as_often_as_they_say():
    law, rates = stats.poisson(2), {"k": np.full(300, 10.0)}
    asked = {
        vs.Derived("v / m", v=vs.Variance("X"), m="X"): (6 * law.sf(0) - 4) / (2 * law.sf(0)),
        "X": 2 / law.sf(0),
    }
    result = vs.estimate(BIRTHS, list(asked), 0.2, given="X > 0", paths=1000, parameters=rates, seed=1)
    misses = np.abs(result["estimate"].values.T - list(asked.values())) / result["half_width"].values.T
    assert (
        (misses <= 1).sum(axis=0).min()
        >= stats.binom.ppf(1e-4, 300, 0.95)
        > (misses <= 0.5).sum(axis=0).max()
    )


def test_a_joint_distribution():
    model = vs.Model({"A": 3, "B": 0}, [R("A -> B", rate=1), R("B ->", rate=0.5)])
    counts, chances = master_equation(model, 1)
    truth = np.zeros((4, 4))
    truth[counts["A"], counts["B"]] = chances
    result = vs.distribution(
        model, vs.Joint("A", "B"), 1, bins=[np.arange(5), np.arange(4)], atol=0.01, seed=1
    )
    assert result["probability"].dims == ("bin_A", "bin_B") and result["half_width"].max() <= 0.01
    assert agrees(result["raw_probability"], truth[:, :3], result["standard_error"])
    assert np.isclose(result["probability"].sum() + result["outside"], 1)


@pytest.mark.parametrize("method", [None, LADDER], ids=repr)
def test_a_baseline_gives_the_difference_from_coupled_paths(method):
    filled = -np.expm1(-2)
    result = vs.estimate(
        QUEUE, ["X", vs.Variance("X")], 2, baseline={"k": [8, 10]}, paths=2000, method=method, seed=1
    )
    assert is_right(result, np.array([[2, 0]] * 2) * filled)
    assert result["standard_error"][0, 0] < 0.6 * np.sqrt(18 * filled / 2000)
    assert (result["estimate"].sel(k=10) == 0).all() or method is LADDER


def test_a_baseline_may_be_other_counts_or_another_model():
    assert is_right(vs.estimate(QUEUE, "X", 1, baseline={"X": 5}, atol=0.05, seed=1), -5 / np.e)
    result = vs.estimate(QUEUE, "X", 1, baseline=BIRTHS, parameters={"k": 4, "d": 2}, atol=0.05, seed=1)
    assert is_right(result, -2 * np.expm1(-2) - 4) and "baseline" in vs.summary(result)
    passage = vs.estimate(BIRTHS, vs.FirstPassage("X >= 10"), np.inf, baseline={"k": 20}, atol=0.02, seed=1)
    assert is_right(passage, 0.5)


def test_a_list_of_statistics_is_labelled_by_their_texts():
    result = vs.estimate(BIRTHS, ["X", "X > 10"], 1, paths=1000, seed=1)
    assert result["statistic"].values.tolist() == ["X", "X > 10"] and is_right(
        result, [10, stats.poisson(10).sf(10)]
    )


PEAKED = vs.Model({"I": 10}, [R("I ->", rate=1)], observables={"peak": "max(I)", "twice": "2 * peak"})


@pytest.mark.parametrize(
    "statistic",
    ["max(I)", "twice", vs.Variance("peak"), vs.FirstPassage("peak > 3"), lambda state: state["twice"]],
)
def test_max_of_one_argument_points_to_the_maximum(statistic):
    with pytest.raises(vs.ModelError, match=r"vs\.Maximum\('I'\)"):
        vs.estimate(PEAKED, statistic, 5, paths=10)


@pytest.mark.parametrize("mixing", [lambda x: (x - x.mean()) ** 2, np.cumsum, np.sort, lambda x: x / x.max()])
def test_a_function_that_mixes_paths_is_refused(mixing):
    with pytest.raises(vs.ModelError, match=r"element by element.*Variance"):
        vs.estimate(BIRTHS, lambda state: mixing(state["X"]), [1, 10], paths=1000, seed=1)


def test_a_function_that_adds_its_own_noise_is_taken():
    rng = np.random.default_rng(1)
    assert is_right(
        vs.estimate(BIRTHS, lambda s: rng.binomial(s["X"].astype(int), 0.5), 1, paths=1000, seed=1), 5
    )


LINE = vs.SpatialModel(BIRTHS, vs.Grid(3), {"X": 1})


@pytest.mark.parametrize(
    "call, message",
    [
        (lambda: vs.Maximum("min(X)"), r"vs\.Minimum"),
        (lambda: vs.Quantile("X", 50), "between 0 and 1"),
        (lambda: vs.Variance(vs.Quantile("X", 0.5)), "of one path"),
        (lambda: vs.Covariance("X", "X", lag=-1), "Swap"),
        (lambda: vs.estimate(BIRTHS, vs.Covariance("X", "X", lag=2), 1, paths=20), "before the paths start"),
        (lambda: vs.estimate(BIRTHS, vs.TimeAverage("X", start=2), [1, 3], paths=20), "start of TimeAverage"),
        (lambda: vs.estimate(BIRTHS, vs.Maximum("X * time"), 1, paths=20), "state alone"),
        (lambda: vs.estimate(BIRTHS, vs.Maximum("increment(X)"), 1, paths=20), "uses increment"),
        (lambda: vs.estimate(BIRTHS, "firings(brth)", 1, paths=20), "Did you mean 'birth'"),
        (lambda: vs.estimate(BIRTHS, vs.Derived("a / X", a="X"), 1, paths=20), "Add X='X'"),
        (lambda: vs.estimate(BIRTHS, vs.Joint("X", "X"), 1, paths=20), "vs.distribution"),
        (lambda: vs.estimate(BIRTHS, "X", 1, given="X < 0", paths=20), "never holds"),
        (lambda: vs.estimate(BIRTHS, "X", 1, given="X", paths=20), "true or false"),
        (lambda: vs.estimate(BIRTHS, "X", 1, baseline={"K": 1}, paths=20), "Did you mean 'k'"),
        (
            lambda: vs.estimate(LINE, "sum(X)", 1, baseline=BIRTHS, paths=20),
            "same voxels or nodes",
        ),
        (lambda: vs.estimate(BIRTHS, vs.Maximum("X"), 1, method=vs.Reduced(BIRTHS), paths=20), "Reduced"),
        (lambda: vs.estimate(BIRTHS, "X", 1, paths=20, control_variates="False"), "control_variates"),
        (lambda: vs.distribution(BIRTHS, vs.Quantile("X", 0.5), 1, paths=20), "no distribution"),
        (lambda: vs.sensitivity(BIRTHS, vs.Quantile("X", 0.5), 1, wrt="k", paths=20), "Give a step"),
        (lambda: vs.sensitivity(BIRTHS, "X", 1, wrt="k", paths=20, relative="False"), "relative"),
        (lambda: vs.simulate(BIRTHS, 1, every_event="False"), "every_event"),
        (lambda: vs.simulate(BIRTHS, 1, statistics={"v": vs.Variance("X")}), "one number for all"),
        (lambda: vs.simulate(BIRTHS, 1, statistics={"X": "2 * X"}), "name is taken"),
        (lambda: vs.simulate(BIRTHS, 1, parameters={"k": np.ma.masked_equal([1, 999, 3], 999)}), "mask"),
        (lambda: vs.simulate(BIRTHS, np.ma.masked_equal([1, 2, np.inf], 2), until="X > 3"), "mask"),
    ],
)
def test_a_mistake_is_refused_with_its_cause(call, message):
    with pytest.raises(vs.ModelError, match=message):
        call()


def test_a_condition_that_never_holds_ends_with_a_message():
    with pytest.raises(vs.SimulationError, match="never held"):
        vs.estimate(QUEUE, "X", 1, given="X > 1000", paths=500, seed=1)


def test_statistics_stream_as_they_are_computed():
    call = {"paths": 30, "statistics": {"new": "increment(X)"}, "until": "X > 25", "seed": 1}
    lazy = vs.simulate(BIRTHS, [1, 2, 3], chunks={"time": 1}, **call)
    xr.testing.assert_identical(lazy.compute(), vs.simulate(BIRTHS, [1, 2, 3], **call))


def test_a_maximum_and_a_minimum_count_whole_bursts():
    model = vs.Model({"X": 5}, [R("-> X", rate=2, burst="geometric(3)"), R("X ->", rate=1)])
    log = vs.simulate(
        model,
        3,
        paths=20,
        every_event=True,
        statistics={"high": vs.Maximum("X"), "low": vs.Minimum("X")},
        seed=1,
    )
    np.testing.assert_array_equal(log["high"], log["X"].max("event"))
    np.testing.assert_array_equal(log["low"], log["X"].where(log["X"] >= 0).min("event"))
