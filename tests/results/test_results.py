"""Every kind of result can be stored, drawn and summarised, and is the same wherever it was computed."""

import os

import matplotlib
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from matplotlib import pyplot

import vecssa as vs
from tests.laws import mostly_slow
from tests.sample_results import CALLS, MODEL, result_of
from vecssa.results.reading import label
from vecssa.results.summary import rounded

matplotlib.use("Agg")
pytestmark = pytest.mark.filterwarnings("ignore:Consolidated metadata", "ignore:The data type")


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


@pytest.mark.parametrize("name", CALLS)
def test_a_result_survives_netcdf_and_zarr_with_its_128_bit_seed(name, tmp_path):
    result = result_of(name)
    result.to_netcdf(tmp_path / "result.nc")
    result.to_zarr(tmp_path / "result.zarr")
    for stored in (xr.load_dataset(tmp_path / "result.nc"), xr.open_zarr(tmp_path / "result.zarr").compute()):
        xr.testing.assert_identical(stored, result)
        assert all(stored[name].dtype == variable.dtype for name, variable in result.items())
        assert vs.summary(stored) == vs.summary(result)
    xr.testing.assert_identical(CALLS[name](seed=stored.attrs["seed"]), result)
    assert all("long_name" in variable.attrs for variable in result.values())


@pytest.mark.parametrize("name", CALLS)
def test_a_result_has_a_labelled_picture(name):
    axes = [ax for ax in np.ravel(vs.plot(result_of(name))) if ax.get_visible()]
    axes[0].figure.canvas.draw()
    assert all(ax.get_xlabel() and ax.has_data() for ax in axes)
    if "level_paths" in result_of(name):
        assert vs.plot_levels(result_of(name)).shape == (4,)


@pytest.mark.parametrize(
    "name", ["paths", "events", "estimate", "derivatives", "conditional", "joint", "posterior"]
)
def test_results_of_different_sizes_concatenate(name):
    both = xr.concat(
        [result_of(name), CALLS[name](seed=1)], "run", "all", "different", "equals", join="outer"
    )
    assert both.sizes["run"] == 2 and all(
        set(both[v].dims) == {"run", *result_of(name)[v].dims} for v in both
    )


@pytest.mark.parametrize("verb", [vs.simulate, vs.estimate, vs.distribution], ids=lambda verb: verb.__name__)
def test_units_that_look_like_dates_reopen_as_numbers(verb, tmp_path):
    units = {"time": "days since 2020-03-01", "A": "cases since infection"}
    model = vs.Model(MODEL.species, MODEL.reactions, MODEL.parameters, units=units)
    result = verb(model, *["A"] * (verb is not vs.simulate), [1, 2], paths=20, seed=1)
    result.to_netcdf(tmp_path / "result.nc")
    stored = xr.load_dataset(tmp_path / "result.nc")
    xr.testing.assert_identical(stored, result)
    assert (
        stored["time"].values.tolist() == [1, 2] and label(stored["time"]) == "time [days since 2020-03-01]"
    )


INDEXES = {
    "stacked": xr.DataArray([[1.0], [2.0]], {"a": [0, 1], "b": ["u"]}).stack(case=["a", "b"]),
    "intervals": xr.DataArray([1.0, 2.0], {"case": pd.interval_range(0, 2)}),
    "periods": xr.DataArray([1.0, 2.0], {"case": pd.period_range("2020", periods=2, freq="M")}),
    "mixed": xr.DataArray([1.0, 2.0], {"case": np.array([1, "a"], object)}),
}


@pytest.mark.parametrize("index", INDEXES)
def test_a_sweep_is_stored_whatever_its_index(index, tmp_path):
    result = vs.simulate(MODEL, 1, paths=2, parameters={"k": INDEXES[index]})
    result.to_netcdf(tmp_path / "result.nc")
    xr.testing.assert_identical(xr.load_dataset(tmp_path / "result.nc"), result)
    assert index != "stacked" or (result["a"].values.tolist(), result["b"].dims) == ([0, 1], ("case",))


def test_an_estimate_for_a_pool_of_values_says_so():
    pool = {"k": xr.DataArray([2, 3, 5, 8, 22], dims="path")}
    assert "pool of 5 per-path values" in vs.summary(
        vs.estimate(MODEL, "A", 1, paths=50, parameters=pool, seed=1)
    )


def test_pictures_show_the_results_own_numbers():
    paths = result_of("paths")
    ax = vs.plot(paths, species="A")
    np.testing.assert_allclose(ax.lines[-1].get_ydata(), paths["A"].mean("path"))
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("time [s]", "A [molecules]")
    assert [tick.get_text() for tick in vs.plot(result_of("derivatives")).get_yticklabels()] == ["c", "k"]
    variances = vs.plot_levels(result_of("estimate"))[1].lines[0].get_ydata()
    np.testing.assert_allclose(variances, result_of("estimate")["level_variance"])


@pytest.mark.parametrize(
    "value, error, texts",
    [
        (3714.1412, 0.987, ("3,714.14", "0.99")),
        (0.00123456, 2.34e-5, ("0.001235", "0.000023")),
        (5, 0, ("5", "0")),
    ],
)
def test_a_summary_gives_the_digits_that_the_error_supports(value, error, texts):
    assert rounded(value, error) == texts


def test_names_stay_text_in_html():
    assert all(
        "<b>" not in shown._repr_html_().replace("<div><b>", "")
        for shown in (MODEL, vs.summary(result_of("paths")))
    )


@pytest.mark.parametrize("name", ["path", "level", "steps"])
def test_a_species_named_like_a_results_own_works_or_says_how_to_rename_it(name):
    model = MODEL.rename({"A": name})
    assert vs.estimate(model, name, 1, paths=10, seed=1)["estimate"] > 0
    with pytest.raises(vs.ModelError, match=r"model\.rename"):
        vs.couple(model, 1, coarse=vs.TauLeap(0.5))


@pytest.fixture(scope="module")
def cluster():
    from distributed import Client, LocalCluster

    options = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with LocalCluster(**options) as local, Client(local, set_as_default=False) as client:
        yield client


@pytest.mark.parametrize(
    "name",
    mostly_slow(
        [
            "sweep",
            "pairs",
            "line",
            "estimate",
            "derivatives",
            "distribution",
            "posterior",
            "stopping",
            "conditional",
            "scenario",
            "long run",
        ],
        3,
    ),
)
def test_a_seed_gives_the_same_bits_on_workers_and_on_a_cluster(name, cluster):
    for where in ({"workers": 2}, {"executor": cluster}):
        xr.testing.assert_identical(CALLS[name](seed=2**127 + 1, **where), result_of(name))


def test_a_planned_estimate_survives_the_death_of_a_worker(cluster, tmp_path):
    calls, home = tmp_path / "calls", os.getpid()

    def fatal_once(state):
        if os.getpid() != home:
            with calls.open("a") as log:
                log.write("x")
            if calls.stat().st_size >= 3 and not (calls.parent / "died").exists():
                (calls.parent / "died").touch()
                os._exit(1)
        return state["A"]

    there = vs.estimate(MODEL, fatal_once, 1, atol=0.03, seed=1, executor=cluster)
    assert (tmp_path / "died").exists()
    xr.testing.assert_identical(there, vs.estimate(MODEL, fatal_once, 1, atol=0.03, seed=1))
