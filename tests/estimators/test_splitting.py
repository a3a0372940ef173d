"""Rare events by splitting, against closed forms and the master equation's values."""

import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import vecssa as vs
from tests.known_answers import RARE
from tests.laws import agrees, has_mean, mostly_slow
from tests.questions import BIRTHS, QUEUE, R, is_right
from vecssa.estimators.splitting import particles
from vecssa.estimators.splitting.strata import ranked, resample

TAIL = stats.poisson(10).sf(27)


def split(model, statistic, times, **more):
    return vs.estimate(
        model,
        statistic,
        times,
        method=vs.Splitting(),
        seed=1,
        **({} if "paths" in more else {"rtol": 0.2}) | more,
    )


def test_a_condition_at_a_time_and_a_result_that_is_tightened_from_a_file(tmp_path):
    result = split(BIRTHS, "X >= 28", 1)
    assert (
        result["converged"]
        and result["unbiased"]
        and is_right(result, TAIL)
        and not is_right(result, 2 * TAIL)
    )
    result.to_netcdf(tmp_path / "rare.nc")
    tighter = vs.estimate(BIRTHS, "X >= 28", 1, rtol=0.1, resume=xr.load_dataset(tmp_path / "rare.nc"))
    assert tighter["level_paths"] > result["level_paths"] and is_right(tighter, TAIL)


def test_copies_that_weigh_too_much_are_caught(monkeypatch):
    def overweighted(self, *arguments):
        resampled(self, *arguments)
        self.weights *= 1.02

    resampled = particles.Particles.resample
    monkeypatch.setattr(particles.Particles, "resample", overweighted)
    assert not is_right(split(BIRTHS, "X >= 25", 1, paths=64), stats.poisson(10).sf(24))


@settings(max_examples=10, deadline=None, derandomize=True)
@given(st.lists(st.floats(1e-6, 1), min_size=2, max_size=8), st.integers(2, 6))
def test_resampling_keeps_each_particles_mean_weight(weights, strata):
    systems, rng = 4000, np.random.default_rng(1)
    shares, edges = np.array(weights) / sum(weights), np.append(0, np.geomspace(0.05, 1, strata))
    order, ahead = ranked(np.tile(rng.random(shares.size), (1, systems)), np.tile(shares, (systems, 1)))
    taken = resample(order, ahead, edges, rng).reshape(systems, strata) % shares.size
    means = [((taken == each) @ np.diff(edges)).mean() for each in range(shares.size)]
    assert agrees(means, shares, np.sqrt(shares / systems) + 1 / systems)


@pytest.mark.parametrize("name", mostly_slow(list(RARE)))
def test_checked_rare_events(name):
    model, condition, time, truth = RARE[name]
    assert is_right(split(model, vs.Reached(condition), time), truth)


@pytest.mark.slow
def test_a_sweep_a_rate_in_time_and_a_stop():
    ramp = vs.Model({"X": 0}, [R("-> X", rate="2 * k * time")], {"k": 1})
    assert is_right(
        split(ramp, "X >= 12", 1, parameters={"k": [2, 3]}, paths=32), stats.poisson([2, 3]).sf(11)
    )
    dying = vs.Model({"X": 1}, [R("X -> 2 X", rate=1), R("X ->", rate=2)])
    assert is_right(split(dying, vs.Reached("X >= 14"), np.inf, paths=32), 1 / (2**14 - 1))


def test_the_planner_turns_to_it_when_paths_do_not_meet_the_event():
    result = vs.estimate(BIRTHS, "X >= 28", 1, rtol=0.2, seed=1)
    assert (
        result.attrs["method"] == "Splitting()"
        and "too rare" in result.attrs["reason"]
        and is_right(result, TAIL)
    )
    assert "Splitting" not in vs.estimate(BIRTHS, "X >= 20", 1, rtol=0.2, seed=1).attrs["reason"]


def test_what_cannot_happen_or_is_not_reached_has_a_bound():
    closed = vs.Model({"A": 10, "B": 0}, [R("A <-> B", rate=(1, 1))])
    with pytest.warns(vs.VecssaWarning, match="cannot happen"):
        result = split(closed, vs.Reached("B > 10"), 1)
    assert result["estimate"] == 0 and result["half_width"] == 0
    with pytest.warns(vs.VecssaWarning, match="upper bound"):
        result = split(BIRTHS, "X >= 3000", 1)
    assert result["estimate"] == 0 and 0 < result["half_width"] < 1e-6 and not result["converged"]


@pytest.mark.parametrize(
    "call, message",
    [
        (lambda: split(QUEUE, "X", 1), "not a condition"),
        (lambda: split(QUEUE, "X > 30", np.inf), "long run"),
        (lambda: split(QUEUE, "X > 30", 1, given="X > 3"), "given="),
        (lambda: split(QUEUE, "X > 30", 1, baseline={"k": 9}), "baseline="),
        (lambda: split(QUEUE, "X > 30", 1, control_variates=True), "control variates"),
        (lambda: vs.simulate(QUEUE, 1, method=vs.Splitting()), "serves vs.estimate"),
        (lambda: vs.sensitivity(QUEUE, "X > 30", 1, paths=10, method=vs.Splitting()), "serves vs.estimate"),
        (lambda: vs.Splitting(particles=2), "particles"),
    ],
)
def test_the_rest_is_refused_by_name(call, message):
    with pytest.raises(vs.ModelError, match=message):
        call()


@pytest.mark.slow
def test_it_has_no_bias_over_many_small_systems():
    result = vs.estimate(BIRTHS, "X >= 25", 1, method=vs.Splitting(particles=256), paths=4000, seed=2)
    assert has_mean(result["samples"], stats.poisson(10).sf(24))
