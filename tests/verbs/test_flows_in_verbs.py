"""Every verb and keyword on a model with flows, against closed forms."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import xarray as xr
from scipy import stats

import vecssa as vs
from tests.laws import agrees, follows, has_mean, mostly_slow

pytestmark = pytest.mark.filterwarnings("ignore:The counts of")
R, E = vs.Reaction, vs.Event
GROWING = vs.Model({"P": 0}, [R("-> P", rate="k * V")], {"V": 1, "k": 4, "g": 0.5}, flows={"V": "g * V"})
# A drug whose total is the integral of a Poisson count: its mean is k t^2 / 2, and its variance k t^3 / 3.
DOSED = vs.Model({"N": 0}, [R("-> N", rate="k")], {"x": 0, "k": 3}, flows={"x": "N"})
LADDER = vs.Multilevel([vs.TauLeap(0.5), vs.TauLeap(0.125), vs.Direct()])


def made(time, V=1.0, k=4.0, g=0.5):
    return k * V * np.expm1(g * time) / g


def holds(answer, truth, name="estimate"):
    return agrees(answer[name].squeeze(), truth, answer["standard_error"].squeeze() + 1e-7 * np.abs(truth))


@pytest.mark.parametrize("method", mostly_slow([None, vs.Direct(), LADDER]), ids=repr)
def test_estimates_of_what_a_flow_drives_and_of_what_drives_a_flow(method):
    assert holds(vs.estimate(GROWING, "P / V", 2, rtol=0.02, method=method, seed=1), made(2) / np.e)
    assert holds(vs.estimate(DOSED, "x", 2, rtol=0.02, method=method, seed=1), 6)


def test_statistics_along_a_path_follow_the_flow_between_firings():
    wave = vs.Model({"N": 0}, [R("-> N", rate=1)], {"x": 0, "y": 1}, flows={"x": "y", "y": "-x"})
    asked = {
        "top": (vs.Maximum("x"), 1),
        "when": (vs.TimeOfMaximum("x"), np.pi / 2),
        "low": (vs.Minimum("x"), np.sin(4)),
        "mean": (vs.TimeAverage("x^2"), 0.5 - np.sin(8) / 16),
        "passage": (vs.FirstPassage("x > 0.5"), np.pi / 6),
        "brief": (vs.Reached("0.3 < x < 0.3001"), 1),
    }
    paths = vs.simulate(wave, 4, paths=5, statistics={n: each for n, (each, _) in asked.items()}, seed=1)
    for name, (_, truth) in asked.items():
        np.testing.assert_allclose(paths[name], truth, rtol=1e-4, err_msg=name)


def test_sweeps_and_draws_of_the_start_and_of_the_growth():
    growths = xr.DataArray([0.1, 0.5], dims="g")
    swept = vs.simulate(GROWING, 2, paths=800, parameters={"g": growths, "V": stats.uniform(1, 2)}, seed=1)
    for g in growths.values:
        paths = swept.sel(g=g)
        assert follows(paths["V"] * np.exp(-2 * g), stats.uniform(1, 2))
        assert has_mean(paths["P"], made(2, V=2, g=g))


def test_a_sweep_of_the_start_is_reported_beside_the_value():
    swept = vs.simulate(GROWING, 2, paths=2, parameters={"V": [1, 3]}, seed=1)["V"]
    np.testing.assert_allclose(swept.values.squeeze().T.ravel()[[0, -1]], np.e * np.array([1, 3]))


def test_until_stops_the_flow_where_it_crosses():
    paths = vs.simulate(GROWING, np.inf, until="V >= 3", paths=1000, seed=1)
    np.testing.assert_allclose(paths["stopped_at"], 2 * np.log(3))
    np.testing.assert_allclose(paths["V"], 3)
    assert follows(paths["P"], stats.poisson(16))


def test_start_carries_a_flowing_value_on():
    first = vs.simulate(DOSED, 1, paths=1500, seed=1)
    later = vs.simulate(DOSED, [1, 2], start=first, seed=2)
    np.testing.assert_array_equal(later["x"][:, 0], first["x"])
    assert has_mean(later["x"][:, 1], 6) and has_mean((later["x"][:, 1] - 6) ** 2, 8)


def test_a_baseline_and_a_condition():
    gap = vs.estimate(GROWING, "P", 2, baseline={"g": 0.4}, paths=1000, seed=1)
    assert holds(gap, made(2) - made(2, g=0.4))
    assert holds(vs.estimate(DOSED, "x", 2, given="N == 4", paths=2000, seed=1), 4)


@pytest.mark.parametrize("coupling", mostly_slow([vs.SplitPropensity(), vs.CommonProcess()]), ids=repr)
@pytest.mark.parametrize("coarse", mostly_slow([vs.TauLeap(0.1), vs.Direct()]), ids=repr)
def test_the_exact_side_of_a_pair_keeps_its_law(coarse, coupling):
    pairs = vs.couple(DOSED, 2, paths=1000, coarse=coarse, fine=vs.Direct(), coupling=coupling, seed=1)["x"]
    fine = pairs.sel(level="fine")
    assert has_mean(fine, 6) and has_mean((fine - 6) ** 2, 8)
    assert pairs.diff("level").std() < fine.std() / 5


def test_sensitivities_to_the_growth_and_to_the_start():
    found = vs.sensitivity(GROWING, "P", 2, wrt=["g", "V", "k"], rtol=0.05, seed=1)
    truth = [(made(2, g=0.500001) - made(2)) / 1e-6, made(2), made(2) / 4]
    assert holds(found, np.array(truth))


def test_a_distribution_of_a_flowing_value():
    switch = vs.Model({"On": 1}, [R("On ->", rate=1)], {"x": 0}, flows={"x": "On"})
    law = vs.distribution(switch, "x", 30, bins=[0, 0.5, 1, 2, 31], paths=2000, seed=1)
    assert holds(law, np.diff(stats.expon.cdf([0, 0.5, 1, 2, 31])), "probability")


@pytest.mark.slow
def test_the_growth_is_inferred_from_what_it_drives():
    data = {"time": [2.0, 4.0], "P": [14, 51]}
    posterior = vs.infer(
        GROWING, data, priors={"g": stats.uniform(0, 1)}, tolerances=[8, 3, 0.5], samples=200, seed=1
    )
    grid = np.linspace(0.001, 1, 1000)
    density = stats.poisson.pmf(14, made(2, g=grid)) * stats.poisson.pmf(
        37, made(4, g=grid) - made(2, g=grid)
    )
    mean = np.average(grid, weights=density)
    spread = np.sqrt(np.average((grid - mean) ** 2, weights=density))
    found = np.average(posterior["g"], weights=posterior["weight"])
    assert agrees(found, mean, spread / np.sqrt(posterior["effective_sample_size"]))


def test_executors_give_the_same_bits_and_resume_knows_the_flows():
    options = {"paths": 300, "seed": 1, "method": vs.Direct()}
    alone = vs.estimate(DOSED, "x", 1, **options)
    with ThreadPoolExecutor(2) as pool:
        assert vs.estimate(DOSED, "x", 1, executor=pool, **options)["estimate"] == alone["estimate"]
    more = vs.estimate(DOSED, "x", 1, paths=600, resume=alone)
    assert holds(more, 1.5) and more["standard_error"] < alone["standard_error"]
    with pytest.raises(vs.ModelError, match="resume"):
        vs.estimate(DOSED.replace(flows={"x": "2 * N"}), "x", 1, paths=600, resume=alone)


@pytest.mark.slow
def test_workers_give_the_same_bits():
    one, two = (vs.simulate(DOSED, 1, paths=20_000, workers=n, seed=1)["x"] for n in (1, 2))
    xr.testing.assert_equal(one, two)


def test_a_method_that_cannot_follow_a_flow_says_so():
    with pytest.raises(vs.ModelError, match="flow"):
        vs.estimate(DOSED, "x", 1, method=vs.RLeap(3), paths=10)
