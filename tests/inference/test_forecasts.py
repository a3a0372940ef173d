"""`start=posterior`, and the pictures of fits."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from matplotlib import pyplot
from scipy import stats

import vecssa as vs
from tests.inference.fits import BIRTHS, CASES, REPORTED, R, gamma
from tests.laws import agrees, follows, has_mean

PRIOR = {"k": gamma(2, 0.2)}


@pytest.fixture(scope="module")
def posterior():
    """k is Gamma(12, 2.2). Given k, the births that were not reported by day 4 are Poisson(2 k)."""
    return vs.infer(
        BIRTHS, CASES, observe=REPORTED, priors=PRIOR, parameters={"rho": 0.5}, samples=4000, seed=1
    )


def mixed_poisson(exposure, least=0):
    return stats.nbinom(12, 2.2 / (2.2 + exposure), loc=least)


def test_a_forecast_has_the_posterior_predictive_law(posterior):
    paths = vs.simulate(BIRTHS, [4, 6], start=posterior, paths=800, seed=2)
    assert follows(paths["X"].sel(time=4), mixed_poisson(2, 10)) and follows(paths["k"], gamma(12, 2.2))
    assert follows(paths["X"].sel(time=6), mixed_poisson(4, 10))
    assert follows(vs.simulate(BIRTHS, 7, start=paths, seed=3)["X"], mixed_poisson(5, 10))


def test_a_forecast_that_ignores_the_weights_is_caught(posterior):
    even = posterior.assign(weight=posterior["weight"] * 0 + 1)
    assert not follows(vs.simulate(BIRTHS, 4, start=even, paths=4000, seed=4)["X"], mixed_poisson(2, 10))


def test_a_reopened_posterior_gives_the_same_forecast_and_scenarios(posterior, tmp_path):
    posterior.to_netcdf(tmp_path / "p.nc")
    with xr.open_dataset(tmp_path / "p.nc") as reopened:
        xr.testing.assert_identical(
            *(vs.simulate(BIRTHS, 5, start=p, paths=50, seed=5) for p in (posterior, reopened))
        )
        averted = vs.estimate(BIRTHS, "rho * X", 6, start=reopened, baseline={"k": 1}, atol=0.05, seed=6)
    mean = float(posterior["k"] @ posterior["weight"])
    assert agrees(averted["estimate"], 0.5 * 2 * (mean - 1), averted["standard_error"] + 1e-3)


def test_series_are_forecast_side_by_side_under_their_conditions():
    model = vs.Model({"X": 0}, [R("-> X", rate="k * dose")], {"k": 1, "dose": 1})
    data = {"time": [1, 1, 2], "X": [1, 2, 0], "mg": [1, 3, 2]}
    fit = vs.infer(
        model, data, priors=PRIOR, conditions={"mg": "dose"}, tolerances=[3, 0], samples=30, seed=7
    )
    with pytest.raises(vs.ModelError, match=r"end at different times.*sel\(series"):
        vs.simulate(model, 3, start=fit)
    mean = float(fit["k"] @ fit["weight"])
    both, one = (vs.simulate(model, 3, start=fit.sel(series=s), paths=400, seed=8)["X"] for s in ([1, 3], 2))
    assert has_mean(both.sel(series=3), 2 + 6 * mean) and has_mean(one, 2 * mean)


def test_a_forecast_from_snapshots_is_of_a_new_path():
    data = {"time": [1, 1, 2], "X": [5, 6, 7]}
    priors = PRIOR | {"X": stats.randint(0, 4)}
    fit = vs.infer(BIRTHS, data, observe={"X": "X"}, priors=priors, snapshots=True, samples=200, seed=9)
    paths = vs.simulate(BIRTHS, 0.5, start=fit, paths=500, seed=10)
    assert has_mean(paths["X"], float((fit["X"] + fit["k"] / 2) @ fit["weight"]))
    assert len(vs.plot(fit, kind="predictive").lines[-1].get_xdata()) == 6


def test_a_forecast_keeps_what_events_assigned_and_paths_drew():
    events = [vs.Event(when="time >= 0.5", assign={"a": "2 * a"})]
    model = vs.Model({"X": 0}, [R("-> X", rate="k * a * b")], {"k": 1, "a": 1, "b": 1}, events=events)
    data, drawn = {"date": ["2020-01-01", "2020-01-02"], "X": [0, 8]}, {"b": stats.uniform(0.5, 1)}
    fit = vs.infer(model, data, observe={"X": "X"}, priors=PRIOR, parameters=drawn, samples=200, seed=11)
    paths = vs.simulate(model, 2, start=fit, paths=500, seed=12)
    assert has_mean(paths["X"], 8 + 2 * float((fit["k"] * fit["last_b"]) @ fit["weight"]))
    assert paths.attrs["time_origin"] == "2020-01-01"


def test_a_posterior_that_is_doubtful_or_has_no_states_says_so(posterior):
    with pytest.warns(vs.VecssaWarning, match="has not converged"):
        vs.simulate(BIRTHS, 5, start=posterior.assign(converged=False), paths=2)
    with pytest.raises(vs.ModelError, match="without the states"):
        vs.simulate(BIRTHS, 5, start=posterior.drop_vars("last_time"))
    with pytest.raises(vs.ModelError, match="before the start, 4"):
        vs.simulate(BIRTHS, 3, start=posterior)


def test_the_data_are_drawn_over_their_predictions(posterior):
    ax = vs.plot(posterior, kind="predictive")
    assert ax.lines[-1].get_ydata().tolist() == CASES["cases"] and len(ax.collections) == 2
    assert vs.plot_levels(posterior)[0].get_ylabel() == "power of the likelihood"
    assert "log evidence" in vs.summary(posterior)
    with pytest.raises(vs.ModelError, match="no column 'case'"):
        vs.plot(posterior, kind="predictive", species="case")
    pyplot.close("all")


def test_a_profile_is_a_curve_a_map_or_the_greatest_over_the_others():
    sweep = {"k": [3, 5, 8], "rho": [0.4, 0.6], "g": [1, 2]}
    result = vs.likelihood(
        BIRTHS.replace(parameters={"g": 1}), CASES, observe=REPORTED, parameters=sweep, paths=4000, seed=1
    )
    curve = vs.plot(result.isel(g=0, rho=0)).lines[0]
    assert np.array_equal(curve.get_ydata(), result["log_likelihood"][:, 0, 0])
    assert vs.plot(result.isel(g=0)).collections[0].get_array().max() == 0
    assert np.array_equal(vs.plot(result)[0].lines[0].get_ydata(), result["log_likelihood"].max(["rho", "g"]))
    pyplot.close("all")


def test_a_forecast_from_dated_rows_may_be_asked_for_by_date():
    data = {"date": ["2020-03-02", "2020-03-03"], "X": [4, 9]}
    options = {"observe": {"X": "X"}, "priors": PRIOR, "start": "2020-03-01"}
    fit = vs.infer(BIRTHS, data, samples=50, seed=1, **options)
    days = vs.simulate(BIRTHS, [4, 5], start=fit, paths=3, seed=2)
    week = pd.date_range("2020-03-05", periods=2)
    for dates in (week, week.values, week.date, ["2020-03-05", "2020-03-06"], ["5 Mar 2020", "6 Mar 2020"]):
        assert vs.simulate(BIRTHS, dates, start=fit, paths=3, seed=2).identical(days)
    assert vs.estimate(BIRTHS, "X", "2020-03-09", start=days, paths=20, seed=3)["time"] == 8
    with pytest.raises(vs.ModelError, match="'soon', which is no date"):
        vs.simulate(BIRTHS, ["2020-03-05", "soon"], start=fit)
    with pytest.raises(vs.ModelError, match="Dates are for forecasts"):
        vs.simulate(BIRTHS, week)
