"""An event fires at the moments that its trigger names, under every method."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import vecssa as vs
from tests.laws import follows, has_mean
from vecssa.kernels.exact.quiet import QuietProof

R, M, E = vs.Reaction, vs.Model, vs.Event
LEAPS = [vs.TauLeap(0.1), vs.AdaptiveTauLeap(0.03), vs.PartitionedLeap(0.1, 2), vs.RLeap(25)]
METHODS = [vs.Direct(), vs.NextReaction(), *LEAPS, vs.Hybrid([]), vs.Deterministic()]
every = pytest.mark.parametrize("method", METHODS, ids=repr)


def firings(trigger, times, method, **options):
    model = M({"n": 0}, [], events=[E(trigger, {"n": "n + 1"}, **options)])
    return vs.simulate(model, times, method=method)["n"].values[0].tolist()


@pytest.mark.parametrize("method", [vs.Direct(), vs.TauLeap(5), vs.RLeap(3), vs.Deterministic()], ids=repr)
@pytest.mark.parametrize(
    "trigger, counts",
    [
        ("time % 12 <= 0", [1, 2, 5]),
        ("time % 12 > 0", [1, 2, 5]),
        ("time % 12 == 0", [1, 2, 5]),
        ("time % 12 != 0", [1, 2, 5]),
        ("time % 0.1 == 0", [11, 131, 501]),
        ("time % 12 == 1", [1, 2, 5]),
        ("time % 12 >= 12", [0, 0, 0]),
        ("floor(time) == time", [2, 14, 51]),
        ("ceil(time / 10) == 2", [0, 1, 1]),
        ("time >= 12 and time <= 12", [0, 1, 1]),
        ("time < 12 or time > 12", [1, 2, 2]),
        ("12 - time == 0", [0, 1, 1]),
        ("time >= 0.1 + 0.2 and time <= 0.3", [1, 1, 1]),
        ("sin(time) >= 1", [0, 2, 8]),
        ("(time - 5)^2 <= 0", [0, 1, 1]),
        ("sin(pi * time) == 0", [2, 14, 51]),
    ],
)
def test_a_condition_that_holds_for_an_instant(trigger, counts, method):
    assert firings(trigger, [1, 13, 50], method) == counts


@every
def test_conditions_at_the_start(method):
    assert firings("time > 0", [1], method, at_start=False) == [1]
    assert firings("time <= 0", [1], method) == [1]
    assert (
        firings("time >= 0", [1], method, at_start=False)
        == firings("time <= 0", [1], method, at_start=False)
        == [0]
    )


@every
def test_a_repeating_event_comes_before_an_output_at_the_same_time(method):
    reset = E("time >= due", {"weekly": "H", "H": 0, "due": "due + 1 / 52"})
    model = M(
        {"H": 0, "weekly": 0}, [R("-> H", rate="520 * (time > 40 / 52)")], {"due": 1 / 52}, events=[reset]
    )
    paths = vs.simulate(model, np.arange(1, 53) / 52, paths=200, method=method, seed=1)
    assert np.allclose(paths["H"], 0, atol=1e-6) and np.allclose(paths["weekly"][:, 39], 0, atol=1e-6)
    assert has_mean(paths["weekly"][:, 40:], 10) or np.allclose(paths["weekly"][:, 40:], 10)


@settings(max_examples=15, derandomize=True, deadline=None)
@given(st.floats(1e-3, 1e3), st.integers(1, 60), st.sampled_from([vs.Direct(), vs.RLeap(2)]))
def test_summed_and_multiplied_times_are_the_same_instants(gap, count, method):
    model = M(
        {"n": 0}, [], {"due": gap, "gap": gap}, events=[E("time >= due", {"n": "n + 1", "due": "due + gap"})]
    )
    numbers = np.arange(1, count + 1)
    assert (vs.simulate(model, gap * numbers, method=method)["n"] == numbers).all()


@pytest.mark.parametrize("method", [vs.Direct(), *LEAPS], ids=repr)
@pytest.mark.parametrize("trigger", ["X >= 10", "X == 10", "X > 9 and X < 12", "X % 10 == 0 and X > 0"])
def test_a_leap_does_not_jump_over_a_threshold(method, trigger):
    model = M({"X": 0, "n": 0}, [R("-> X", rate=100)], events=[E(trigger, {"X": "X - 10", "n": "n + 1"})])
    paths = vs.simulate(model, [0.33, 1], paths=1000, method=method, seed=1)
    assert paths["X"].max() == 9
    assert all(follows((paths["X"] + 10 * paths["n"]).sel(time=t), stats.poisson(100 * t)) for t in (0.33, 1))


def test_a_leap_runs_an_event_at_the_time_of_the_firing_that_sets_it_off():
    model = M(
        {"X": 0},
        [R("-> X", rate=50)],
        {"when": 0},
        events=[E("X >= 20", {"when": "time"})],
        observables={"T": "when"},
    )
    assert follows(
        vs.simulate(model, 2, paths=3000, method=vs.TauLeap(1), seed=1)["T"], stats.gamma(20, scale=1 / 50)
    )


@pytest.mark.slow
@pytest.mark.parametrize("method", [vs.AdaptiveTauLeap(0.03), vs.TauLeap(0.01)], ids=repr)
def test_thousands_of_thresholds_that_leaps_overshoot(method):
    model = M(
        {"X": 0, "n": 0}, [R("-> X", rate=1e5)], events=[E("X >= 1000", {"X": "X - 100", "n": "n + 1"})]
    )
    assert has_mean(vs.simulate(model, 5, paths=200, method=method, seed=1)["n"], 4990.505)


def test_a_leap_that_is_too_long_for_a_scarce_species_warns_and_the_one_that_it_names_is_right():
    model = M({"I": 1}, [R("I -> 2 I", rate=2), R("I ->", rate=1)])
    extinct = stats.bernoulli(np.expm1(3) / (2 * np.exp(3) - 1))
    with pytest.warns(vs.VecssaWarning, match="counts of I are too low.*PartitionedLeap"):
        assert not follows(
            vs.simulate(model, 3, paths=4000, method=vs.AdaptiveTauLeap(0.01), seed=1)["I"] == 0, extinct
        )
    assert follows(
        vs.simulate(model, 3, paths=4000, method=vs.PartitionedLeap(0.1), seed=1)["I"] == 0, extinct
    )


def test_growth_that_a_scarce_species_ends_is_no_explosion():
    model = M({"X": 1000, "G": 100}, [R("X -> 2 X", propensity="X * (G > 0)"), R("G ->", rate=3)])
    truth = 1000 * np.prod([3 * j / (3 * j - 1) for j in range(1, 101)])
    assert has_mean(vs.simulate(model, 100, paths=1000, seed=1)["X"], truth)


def test_text_is_not_taken_for_a_flag():
    with pytest.raises(vs.ModelError, match="at_start"):
        E("time > 1", {"X": 1}, at_start="False")


@pytest.mark.parametrize("proves_too_much", [False, True])
def test_a_wide_block_that_skips_testing_a_far_trigger_still_fires_it_on_time(proves_too_much, monkeypatch):
    if proves_too_much:
        monkeypatch.setattr(QuietProof, "holds", lambda proof, state, ticks: state.shape[1] * ticks > 1000)
    births = vs.Model({"X": 0}, [vs.Reaction("-> X", rate=100)])
    paths = vs.simulate(births, 20, until="X == 600", paths=3000, seed=1)
    assert (
        follows(paths["stopped_at"], stats.gamma(600, scale=0.01)) and (paths["X"] == 600).all()
    ) != proves_too_much
