"""Faults that users of other simulators have reported, each with the value that a closed form gives."""

import numpy as np
import pytest
import xarray as xr
from scipy import stats

import vecssa as vs
from tests.laws import follows, has_mean
from tests.steppers import EXACT, LEAPS, POISSON_LEAPS, PUBLIC_EXACT
from vecssa import Event, Model
from vecssa import Reaction as R

exact = pytest.mark.parametrize("method", EXACT, ids=repr)
every = pytest.mark.parametrize("method", EXACT + LEAPS, ids=repr)
public = pytest.mark.parametrize("method", PUBLIC_EXACT + LEAPS, ids=repr)


def run(model, times, method, paths=3000, seed=1, **options):
    return vs.simulate(model, times, paths=paths, method=method, seed=seed, **options)


def decay(count, rate=1):
    return Model({"X": count}, [R("X ->", rate=rate)])


def source(propensity, **options):
    return Model({"X": 0}, [R("-> X", propensity=propensity)], **options)


@exact
def test_an_uneven_grid_that_starts_late(method):
    times = [0.3, 2, 7]
    paths = run(decay(40, 0.5), times, method)
    assert paths["time"].values.tolist() == times
    for time in times:
        assert follows(paths["X"].sel(time=time), stats.binom(40, np.exp(-time / 2)))


@every
def test_time_zero_is_the_initial_state(method):
    paths = run(decay(40), 0, method, 5)
    assert (paths["X"] == 40).all() and (paths["steps"] == 0).all()
    assert (run(decay(40), [0, 1], method, 5)["X"][:, 0] == 40).all()


@pytest.mark.parametrize("times", [[2, 1], -1, [0, np.nan], np.inf, []])
def test_bad_times_are_refused(times):
    with pytest.raises(vs.ModelError, match="time"):
        vs.simulate(decay(1), times)


def test_output_times_do_not_cut_leaps():
    counts = run(decay(1000), np.linspace(0, 1, 11), vs.TauLeap(0.5))["X"]
    assert has_mean(counts[:, -1], 250) and not has_mean(counts[:, -1], 348.68)
    assert follows(1000 - counts[:, 2], stats.poisson(200))


@every
@pytest.mark.parametrize("paths", [1, 700])
def test_the_grid_changes_no_path(method, paths):
    model = vs.examples.michaelis_menten()
    fine = run(model, np.linspace(0, 5, 41), method, paths)
    xr.testing.assert_equal(run(model, [1.125, 5], method, paths), fine.sel(time=[1.125, 5]))


@pytest.mark.parametrize(("tau", "end", "steps"), [(0.1, 0.3, 3), (0.01, 0.07, 7), (0.1, 0.25, 3)])
def test_rounding_neither_adds_nor_loses_a_leap(tau, end, steps):
    paths = run(source("100"), end, vs.TauLeap(tau))
    assert (paths["steps"] == steps).all()
    assert follows(paths["X"], stats.poisson(100 * end))


@every
def test_dead_and_live_paths_share_a_block(method):
    paths = run(decay(3), [100, 1e9], method, 50, initial={"X": [0, 3]})
    assert (paths["X"] == 0).all()
    if method.exact:
        assert (paths["steps"] == paths["initial_X"]).all()


@every
def test_a_model_without_reactions_stays_as_it_is(method):
    assert (run(Model({"X": 7}, []), [1, 1e9], method, 3)["X"] == 7).all()


@every
def test_a_rate_of_zero_never_fires(method):
    reactions = [R("-> A", rate=0), R("-> X", rate=9), R("-> B", rate="k")]
    paths = run(Model({"A": 0, "X": 0, "B": 0}, reactions, {"k": 0}), 1, method, parameters={"k": [0, 0]})
    assert not paths["A"].any() and not paths["B"].any()
    assert follows(paths["X"], stats.poisson(9))


@pytest.mark.parametrize("method", PUBLIC_EXACT + POISSON_LEAPS, ids=repr)
@pytest.mark.parametrize(
    ("propensity", "mean"),
    [("6 * time", 12), ("50 * (time >= 1 and time < 1.1)", 5)],
    ids=["ramp", "heartbeat"],
)
def test_a_source_that_depends_on_time(method, propensity, mean):
    assert follows(run(source(propensity), 2, method)["X"], stats.poisson(mean))


@pytest.mark.parametrize("method", PUBLIC_EXACT, ids=repr)
def test_decay_that_speeds_up(method):
    model = Model({"X": 100}, [R("X ->", propensity="X * time")])
    assert follows(run(model, 2, method)["X"], stats.binom(100, np.exp(-2)))


@every
def test_a_timed_event_wakes_a_dead_path(method):
    model = Model({"X": 0}, [R("X ->", rate=1)], events=[Event(when="time >= 25", assign={"X": 50})])
    counts = run(model, [24.999, 25, 26], method)["X"]
    assert (counts[:, 0] == 0).all() and (counts[:, 1] == 50).all()
    assert follows(counts[:, 2], stats.binom(50, np.exp(-1))) == (
        method.exact or method.kind == "partitioned"
    )


@exact
def test_a_trigger_is_checked_after_every_reaction(method):
    reset = Event(when="X >= 3", assign={"X": 0, "N": "N + 1"})
    paths = run(Model({"X": 0, "N": 0}, [R("-> X", rate=4)], events=[reset]), np.linspace(0, 5, 21), method)
    assert paths["X"].max() == 2
    assert follows((paths["X"] + 3 * paths["N"])[:, -1], stats.poisson(20))


@every
@pytest.mark.parametrize(("when", "mean"), [("time >= 2", 10), ("X >= 0", 0)])
def test_an_event_can_set_a_parameter(method, when, mean):
    model = Model({"X": 0}, [R("-> X", rate="k")], {"k": 5}, events=[Event(when=when, assign={"k": 0})])
    counts = run(model, 9, method)["X"]
    assert follows(counts, stats.poisson(mean)) if mean else not counts.any()


@every
@pytest.mark.parametrize(
    ("count", "reaction", "cure"),
    [(3, R("X ->", propensity="2"), r"2 \* \(X > 0\)"), (5, R("2 X ->", propensity="X^2"), r"\(X > 1\)")],
)
def test_a_reaction_that_would_overdraw_is_an_error(method, count, reaction, cure):
    with pytest.raises(vs.SimulationError, match=f"X ->.*without enough X.*time.*X=[01].*{cure}"):
        run(Model({"X": count}, [reaction]), 20, method, 200)


@exact
def test_the_cure_for_overdrawing(method):
    model = Model({"X": 3}, [R("X ->", propensity="2 * (X > 0)")])
    assert has_mean(run(model, 1, method)["X"], 9 * np.exp(-2))


def test_an_overdraw_at_a_rate_that_was_zero_a_moment_before_is_not_retried():
    model = Model({"X": 0}, [R("X ->", propensity="1e9 * max(0, 1e-6 - (time - 0.77)^2)")])
    for seed in range(20):
        with pytest.raises(vs.SimulationError, match="without enough X"):
            vs.simulate(model, 1, seed=seed, parameters={}, paths=20)


@every
@pytest.mark.parametrize(
    ("species", "propensity", "value"),
    [({"X": 8}, "5 - X", "-3"), ({"X": 1000}, "exp(X)", "inf"), ({"X": 0, "B": 0}, "X / (X + B)", "nan")],
)
def test_a_propensity_that_is_no_rate_is_an_error(method, species, propensity, value):
    with pytest.raises(vs.SimulationError, match=f"'-> X' has a propensity of {value} at time 0,.* X="):
        run(Model(species, [R("-> X", propensity=propensity)]), 1, method, 20)


@every
@pytest.mark.parametrize("propensity", ["4.5 - X", "1 / (5 - X)^2", "sqrt(4.5 - X)"])
def test_a_propensity_that_goes_wrong_later_is_an_error(method, propensity):
    model = Model({"X": 0, "Y": 0}, [R("-> X", rate=5), R("-> Y", propensity=propensity)])
    with pytest.raises(vs.SimulationError, match=r"'-> Y' has a propensity of .* at time [0-9.]+, .*X=\d"):
        run(model, 10, method, 20)


@exact
def test_a_fault_that_lies_past_the_end_is_no_error(method):
    model = Model({"X": 0, "Y": 0}, [R("-> X", rate=1), R("-> Y", propensity="sqrt(3.5 - X)")])
    assert run(model, 0.01, method, 200)["X"].max() <= 3


def test_a_trimmed_leap_conserves_and_is_counted():
    paths = run(Model({"X": 2, "Y": 0}, [R("X -> Y", rate=1)]), [0.5, 1], vs.TauLeap(1))
    assert (paths["X"] + paths["Y"] == 2).all() and paths["X"].min() == 0
    assert follows(paths["trimmed"], stats.bernoulli(1 - 5 * np.exp(-2)))


def test_trimming_telescopes():
    ladder = vs.Multilevel([vs.TauLeap(1), vs.TauLeap(0.5), vs.Direct()])
    result = vs.estimate(decay(2), "X", 1, method=ladder, paths=20_000, seed=1)
    assert abs(result["estimate"] - 2 / np.e) < 4 * result["standard_error"] < 0.04


@pytest.mark.parametrize("count", [-1, 2.5, np.nan])
def test_bad_initial_counts_are_refused(count):
    with pytest.raises(vs.ModelError, match="X"):
        vs.simulate(decay(1), 1, initial={"X": count})


@pytest.mark.parametrize(("given", "count"), [(1e3, 1000), (0.29 * 100, 29)])
def test_whole_floats_are_counts(given, count):
    assert vs.simulate(decay(1), 0, initial={"X": given})["X"] == count


@exact
@pytest.mark.parametrize(("volume", "chance"), [(1, 1 - np.exp(-1)), (2, 1 - np.exp(-0.5))])
def test_mass_action_has_no_half(method, volume, chance):
    model = Model({"P": 2, "D": 0}, [R("2 P -> D", rate=0.5)], volume=volume)
    assert follows(run(model, 1, method)["D"], stats.bernoulli(chance))


@every
def test_mass_action_at_its_edges(method):
    pairs = [Model({"P": 5, "D": 0}, [R(text, rate=0.5)]) for text in ("P + P -> D + D", "2 P -> 2 D")]
    first, second = (run(model, [0.2, 100], method, 50) for model in pairs)
    xr.testing.assert_equal(first, second)
    assert (first["P"][:, -1] == 1).all()
    no_enzyme = Model({"E": 0, "S": 9, "P": 0}, [R("E + S -> E + P", rate=1)])
    assert not run(no_enzyme, 5, method, 50)["P"].any()
    assert follows(run(Model({"X": 0}, [R("-> X", rate=3)], volume=2), 1, method)["X"], stats.poisson(6))


@exact
def test_a_propensity_depends_on_more_than_its_reactants(method):
    model = Model({"G": 1, "X": 0}, [R("G ->", rate=1), R("-> X", propensity="10 * G")])
    assert has_mean(run(model, 1, method)["X"], 10 * (1 - np.exp(-1)))


@every
def test_names_change_no_number(method):
    reactions = [R("S + I -> E + I", rate="beta"), R("E -> I", rate="lambda"), R("I -> S1", rate="gamma*Sa")]
    values = {"Sa": 2, "lambda": 1, "gamma": 0.2, "beta": 0.05}
    model = Model({"S": 50, "S1": 0, "E": 0, "I": 3}, reactions, values)
    names = dict(zip([*model.species, *values], "zyxwdcba", strict=True))
    renamed = run(model.rename(names), 2, method, 30)
    for name in model.species:
        np.testing.assert_array_equal(run(model, 2, method, 30)[name], renamed[names[name]])


@pytest.mark.parametrize("name", ["path", "steps"])
def test_a_species_never_overwrites_the_results_own_names(name):
    with pytest.raises(vs.ModelError, match="collide"):
        vs.simulate(Model({name: 1}, []), 1)


@every
def test_formulas_of_counts_are_not_integer_arithmetic(method):
    law = "1/2*N + N^-1 + (N > 1) + (N > 2) - 2^2 + 2^3"
    assert follows(
        run(Model({"N": 4, "X": 0}, [R("-> X", propensity=law)]), 1, method)["X"], stats.poisson(8.25)
    )


@every
def test_large_counts_lose_nothing(method):
    model = Model({"X": 3_000_000, "Y": 0}, [R("3 X -> Y", rate=1e-18)])
    assert has_mean(run(model, 0.5, method)["Y"], 26.999973 / 2)
    crowded = run(Model({"X": 2**52}, [R("-> X", rate=1)]), [0.5, 1], method)
    assert follows(crowded["X"][:, 0] - 2**52, stats.poisson(0.5))


@every
def test_a_count_past_the_limit_is_an_error(method):
    with pytest.raises(vs.SimulationError, match=r"'-> X'.*2\^53.*time"):
        run(Model({"X": 2**53 - 5}, [R("-> X", rate=100)]), 1, method, 3)


def test_seeds():
    model = source("5")
    counts = run(model, [1, 2, 3], vs.Direct(), 30_720, seed=0)["X"].values
    assert follows(counts[:, 0], stats.poisson(5))
    blocks = counts[:, 2].reshape(6, -1)
    assert np.abs(np.corrcoef(blocks) - np.eye(6)).max() < 4.5 / np.sqrt(blocks.shape[1])
    first, second = (vs.simulate(model, 1, paths=100) for _ in range(2))
    assert not first.equals(second)
    xr.testing.assert_identical(first, vs.simulate(model, 1, paths=100, seed=first.attrs["seed"]))


@every
def test_a_sweep_has_independent_points_and_leaves_the_model_alone(method):
    model = Model({"X": 0}, [R("-> X", rate="2 * k")], {"k": 7})
    counts = run(model, 1, method, parameters={"k": [1, 3]})["X"]
    assert follows(counts.sel(k=1), stats.poisson(2)) and follows(counts.sel(k=3), stats.poisson(6))
    assert has_mean((counts.sel(k=1) - 2) * (counts.sel(k=3) - 6), 0)
    assert model.parameters["k"] == 7


@pytest.mark.parametrize("override", [{"parameters": {"kk": 1}}, {"initial": {"x": 1}}])
def test_a_misspelt_override_is_refused(override):
    with pytest.raises(vs.ModelError, match="mean"):
        vs.simulate(source("k", parameters={"k": 1}), 1, **override)


@pytest.mark.parametrize("method", [*EXACT, vs.AdaptiveTauLeap(0.05)], ids=repr)
def test_waits_too_small_to_move_the_clock(method):
    model = Model({"X": 0}, [R("X ->", rate=1e9)], events=[Event(when="time >= 1e9", assign={"X": 100})])
    assert not run(model, 1e9 + 1, method, 5)["X"].any()


@public
@pytest.mark.parametrize("paths", [1, 500])
def test_an_explosion_is_an_error(method, paths):
    with pytest.raises(vs.SimulationError, match=r"'2 X -> 3 X'.*2\^53.*time.*X="):
        run(Model({"X": 2}, [R("2 X -> 3 X", rate=1)]), 10, method, paths, max_seconds=30)


@public
def test_a_path_cut_short_is_not_passed_off_as_finished(method):
    model = Model({"X": 1}, [R("X -> 2 X", rate=1), R("2 X -> X", rate=0.01)])
    with pytest.raises(vs.SimulationError, match="max_seconds"):
        run(model, 1e9, method, 2, max_seconds=0.05)
