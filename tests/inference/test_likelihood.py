"""`likelihood`, by filters and by the master equation, against closed forms and a dense forward algorithm."""

import datetime
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import vecssa as vs
from tests.inference import published_data
from tests.inference.fits import BIRTHS, CASES, COUNTS, POOL, REPORTED, R, holds, pool_likelihood
from tests.laws import agrees, mostly_slow
from vecssa.inference.likelihood import particle_filter, replicates

BOTH = pytest.mark.parametrize("method", [vs.Direct(), vs.MasterEquation()], ids=repr)
NOISY = {"time": [0, 1, 2.5, 3, 5], "y": [4.5, 7.2, None, 11.0, 6.1]}
NORMAL = {"y": "normal(X, 1.5)"}


def noisy_truth(**values):
    densities = [1.0 if y is None else stats.norm.pdf(y, COUNTS, 1.5) for y in NOISY["y"]]
    return pool_likelihood(NOISY["time"], densities, **values)


def reported_truth(rates):
    return stats.poisson.logpmf(np.array(CASES["cases"])[:, None], rates).sum(axis=0)


@BOTH
def test_a_sweep_of_a_hidden_path_has_the_forward_algorithms_values(method):
    result = vs.likelihood(POOL, NOISY, observe=NORMAL, parameters={"k": [3, 5, 8]}, method=method, seed=1)
    assert result["log_likelihood"].dims == ("k",) and result["half_width"].max() <= 0.1
    assert holds(result, [noisy_truth(k=k) for k in (3, 5, 8)]) and result.attrs["method"] == repr(method)


def test_a_filter_that_does_not_resample_by_weight_is_caught(monkeypatch):
    monkeypatch.setattr(particle_filter, "resample", lambda weights, rng: np.indices(weights.shape)[1])
    result = vs.likelihood(POOL, NOISY, observe=NORMAL, parameters={"k": 8}, paths=40_000, seed=2)
    assert not holds(result, noisy_truth(k=8))


@BOTH
def test_under_reported_cases_are_a_thinned_process(method):
    rho = [0.3, 0.6]
    result = vs.likelihood(POOL, CASES, observe=REPORTED, parameters={"rho": rho}, method=method, seed=3)
    assert holds(result, reported_truth(5 * np.array(rho)))


@settings(max_examples=8, derandomize=True, deadline=None)
@given(
    st.lists(st.integers(0, 25), min_size=1, max_size=4),
    st.floats(0.5, 9),
    st.sampled_from(["X", "poisson(X)"]),
)
def test_the_master_equation_keeps_its_bound_on_any_counts(seen, k, law):
    times = np.arange(1, len(seen) + 1)
    result = vs.likelihood(
        POOL, {"time": times, "n": seen}, observe={"n": law}, parameters={"k": k}, method=vs.MasterEquation()
    )
    densities = [n == COUNTS if law == "X" else stats.poisson.pmf(n, COUNTS) for n in seen]
    assert result["log_likelihood"] == pytest.approx(pool_likelihood(times, densities, k=k), abs=1e-5)


def test_exact_counts_far_in_a_tail_go_to_the_master_equation():
    result = vs.likelihood(BIRTHS, {"time": [1, 2], "X": [90, 92]}, seed=4)
    assert result.attrs["method"] == "MasterEquation()" and holds(
        result, stats.poisson.logpmf([90, 2], 5).sum()
    )


def test_a_large_model_goes_to_filters_and_a_leap_is_used_only_when_named():
    model = vs.Model(dict.fromkeys("ABC", 0), [R(f"-> {name}", rate=100) for name in "ABC"])
    data, observe = {"time": [1], "y": [310]}, {"y": "normal(A + B + C, 20)"}
    truth = np.log(stats.poisson.pmf(n := np.arange(600), 300) @ stats.norm.pdf(310, n, 20))
    result, leaped = (
        vs.likelihood(model, data, observe=observe, method=m, seed=5) for m in (None, vs.TauLeap(0.5))
    )
    assert result.attrs["method"] == "Direct()" and holds(result, truth) and holds(leaped, truth)


@BOTH
def test_series_and_conditions_add_up(method):
    data = {"well": list("aabbb"), "dose": [2, 2, 6, 6, 6], "t": [1, 2, 0.5, 1, 3], "X": [1, 4, 2, 7, 17]}
    result = vs.likelihood(
        BIRTHS, data, time="t", series="well", conditions={"dose": "k"}, method=method, seed=6
    )
    assert holds(result, stats.poisson.logpmf([1, 3, 2, 5, 10], [2, 2, 3, 3, 12]).sum())


@BOTH
def test_snapshots_are_paths_of_their_own(method):
    times, seen = np.repeat([0.5, 1], 6), [2, 3, 3, 1, 4, 2, 5, 5, 3, 7, 6, 4]
    result = vs.likelihood(
        BIRTHS, {"time": times, "X": seen}, snapshots=True, start=-0.1, method=method, seed=7
    )
    assert holds(result, stats.poisson.logpmf(seen, 5 * (times + 0.1)).sum())


@BOTH
def test_rates_in_time_and_events_are_followed(method):
    model = vs.Model(
        {"X": 0},
        [R("-> X", rate="k * time", name="birth")],
        {"k": 2},
        events=[vs.Event(when="time >= 2.5", assign={"k": 1})],
    )
    result = vs.likelihood(model, CASES, observe=REPORTED, parameters={"rho": 0.8}, method=method, seed=8)
    assert holds(result, stats.poisson.logpmf(CASES["cases"], 0.8 * np.array([1, 3, 3.625, 3.5])).sum())


def test_drawn_starts_delays_and_bursts_are_filtered():
    drawn = vs.likelihood(POOL, NOISY, observe=NORMAL, initial={"X": stats.poisson(6)}, seed=9)
    assert holds(drawn, noisy_truth(first=stats.poisson.pmf(COUNTS, 6)))
    late = vs.Model({"X": 0}, [R("-> X", rate=5, delay=0.5)])
    assert holds(
        vs.likelihood(late, {"time": [1, 2], "X": [2, 8]}, seed=10),
        stats.poisson.logpmf([2, 6], [2.5, 5]).sum(),
    )
    bursty = vs.Model({"X": 0}, [R("-> X", rate=5, burst="binomial(1, 0.4)")])
    assert holds(
        vs.likelihood(bursty, {"time": [1, 2], "X": [2, 3]}, seed=11), stats.poisson.logpmf([2, 1], 2).sum()
    )


@pytest.mark.parametrize(
    "dates",
    [
        ["2020-02-28", "2020-02-29", "2020-03-01", "2020-03-02"],
        ["28/02/2020", "29/02/2020", "01/03/2020", "02/03/2020"],
        pd.date_range("2020-02-28", periods=4),
    ],
    ids=["iso", "day first", "pandas"],
)
def test_dates_are_days_since_the_start(dates, tmp_path):
    pd.DataFrame({"date": dates, "cases": CASES["cases"], "note": "x"}).to_csv(
        tmp_path / "d.csv", index=False
    )
    result = vs.likelihood(
        BIRTHS,
        tmp_path / "d.csv",
        observe=REPORTED,
        parameters={"rho": 0.5},
        start=datetime.date(2020, 2, 27),
        seed=12,
    )
    assert result.attrs["time_origin"] == "2020-02-27" and holds(result, reported_truth(2.5))


@pytest.mark.parametrize("method", [None, vs.Direct()], ids=repr)
def test_data_that_the_model_cannot_produce_name_their_row(method, monkeypatch):
    monkeypatch.setattr(replicates, "_PATIENCE", 1e7)
    with pytest.warns(vs.VecssaWarning, match=r"row \d \(time 2: X = 3\)"):
        result = vs.likelihood(BIRTHS, {"time": [1, 2, 3], "X": [5, 3, 9]}, method=method, seed=13)
    assert result["log_likelihood"] == -np.inf and result["converged"] == (method is None)


def test_a_filter_that_collapses_names_the_outlier(monkeypatch):
    monkeypatch.setattr(replicates, "_PATIENCE", 1e8)
    data = {"time": [1, 2, 3], "y": [6, 80, 8]}
    with pytest.warns(vs.VecssaWarning, match=r"collapsed.*time 2: y = 80"):
        result = vs.likelihood(POOL, data, observe=NORMAL, method=vs.Direct(), seed=14)
    assert not result["converged"]


def test_a_seed_fixes_the_result_which_saves_and_reports(tmp_path):
    def run(**more):
        return vs.likelihood(
            POOL, NOISY, observe=NORMAL, parameters={"k": [4, 5]}, paths=2000, seed=15, **more
        )

    with ThreadPoolExecutor(2) as executor:
        xr.testing.assert_identical(result := run(), run(executor=executor))
    result.to_netcdf(tmp_path / "l.nc")
    assert "k = 5" in vs.summary(xr.load_dataset(tmp_path / "l.nc"))


@pytest.mark.slow
@pytest.mark.parametrize("sd", [1.5, 0.4])
def test_intervals_hold_the_truth(sd):
    """Each point of the sweep is the same, so it is a repeat. The sharper law needs filters that look ahead."""
    times, seen = np.arange(1, 9), [6, 9, 7, 12, 14, 9, 10, 6]
    truth = pool_likelihood(times, [stats.norm.pdf(y, COUNTS, sd) for y in seen])
    repeats = {"k": xr.DataArray(np.full(300, 5.0), dims="repeat")}
    result = vs.likelihood(
        POOL,
        {"time": times, "y": seen},
        observe={"y": f"normal(X, {sd})"},
        parameters=repeats,
        method=vs.Direct(),
        seed=16,
    )
    held = abs(result["log_likelihood"] - truth) <= result["half_width"]
    assert result["converged"].all() and agrees(held.mean(), 0.95, np.sqrt(0.95 * 0.05 / 300))


@pytest.mark.parametrize(
    "data, keywords, message",
    [
        (CASES, {"observe": {"case": "poisson(X)"}}, "no column 'case'.*cases"),
        (CASES, {}, "column 'cases', no species"),
        ({"day": [1], "cases": [-2]}, {"observe": {"cases": "poisson(X)"}}, "negative count of cases on row"),
        ({"day": [1], "X": [-2]}, {}, "negative count of X"),
        ({"day": [1], "cases": [2.5]}, {"observe": {"cases": "poisson(X)"}}, "fraction of cases"),
        (CASES, {"observe": REPORTED}, "uses rho, which has no value"),
        (CASES, {"observe": {"cases": "2 * poisson(X)"}}, "must be one draw"),
        (CASES, {"observe": "poisson(X)"}, "observe must be a dict"),
        (CASES, {"observe": REPORTED, "parameters": {"rho": 1.5}}, "p = 1.5"),
        ({"time": [1, 1], "X": [1, 2]}, {}, "series=.*snapshots=True"),
        ({"time": [-1], "X": [1]}, {}, "start= can change"),
        ({"time": [1], "X": [1]}, {"time": "hour"}, "called hour"),
        ({"time": [1], "X": [1]}, {"series": "well"}, "no column 'well'"),
        ({"time": [1], "X": [1], "d": [1]}, {"conditions": {"d": "kk"}}, "conditions sets 'kk'"),
        ({"date": ["01/02/2020", "03/02/2020"], "X": [0, 1]}, {}, "could be"),
        ({"date": [43903, 43904], "X": [0, 1]}, {}, "serial numbers"),
        ({"time": [1], "X": [1]}, {"method": "fast"}, "method must be"),
        (
            {"time": [1], "X": [1]},
            {"method": vs.MasterEquation(), "initial": {"X": stats.poisson(1)}},
            "draws",
        ),
        ({"time": [1], "X": [1]}, {"atol": 0.1, "paths": 100}, "just one accuracy"),
        ({"time": [1], "X": [1]}, {"parameters": [1]}, "parameters must be a dict"),
        ({"time": [1], "X": [1]}, {"seed": "a"}, "seed"),
    ],
)
def test_bad_input_is_refused_with_its_cause(data, keywords, message):
    with pytest.raises(vs.ModelError, match=message):
        vs.likelihood(BIRTHS, data, **keywords)


@pytest.mark.skipif(not published_data.FOLDER.exists(), reason="the data sets of ../shared/data are not here")
@pytest.mark.parametrize("name", mostly_slow(["eyam", "stl1", "lotka_volterra"], 2))
def test_published_data_have_their_checked_likelihoods(name):
    model, data, keywords, truth = getattr(published_data, name)()
    result = vs.likelihood(model, data, atol=0.2, seed=17, **keywords)
    assert agrees(
        result["log_likelihood"],
        truth,
        np.hypot(result["standard_error"], 0.05 if result["filters"] else 0.002),
    )


def test_new_cases_at_the_very_start_are_warned_of():
    model = vs.Model({"X": 0}, [R("-> X", rate=3, name="birth")])
    observe = {"new": "poisson(increment(firings(birth)) + 0.5)"}
    with pytest.warns(vs.VecssaWarning, match="very start.*one period earlier"):
        vs.likelihood(model, {"time": [0, 1], "new": [4, 3]}, observe=observe, seed=1)
