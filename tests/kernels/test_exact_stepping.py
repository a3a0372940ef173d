"""Each stepper against the master equation, and events, time, delays and logs under exact methods."""

import tracemalloc

import numpy as np
import pytest
import xarray as xr
from scipy import stats

import vecssa as vs
from tests.laws import exact_law, follows, has_mean, same_law
from tests.steppers import EXACT, LEAPS, POISSON_LEAPS, PUBLIC_EXACT, Stepping
from vecssa import Event, Model
from vecssa import Reaction as R
from vecssa.kernels.exact.run import ExactRun
from vecssa.kernels.exact.steppers.next_reaction import NextReactionStepper
from vecssa.kernels.exact.steppers.uniformised import UniformisedStepper
from vecssa.kernels.observe.observers import States
from vecssa.kernels.random.uniform import keyed_uniform, scramble
from vecssa.verbs.overrides import build_ensemble

exact = pytest.mark.parametrize("method", EXACT, ids=repr)
every = pytest.mark.parametrize("method", EXACT + LEAPS, ids=repr)

FEEDBACK = Model(
    {"G": 1, "B": 0, "P": 3},
    [
        R("G -> G + 3 P", propensity="30 * G / (1 + (P / 15)^2)"),
        R("G + 2 P <-> B", rate=(0.02, 3)),
        R("P ->", rate=2),
        R("B -> B + P", rate=5),
    ],
)
FEEDBACK_LAWS = {time: exact_law(FEEDBACK, "P", time, limits={"P": 120}) for time in (0.3, 2)}


def run(model, times, method=None, paths=3000, seed=1, **options):
    return vs.simulate(model, times, paths=paths, method=method, seed=seed, **options)


def source(propensity, **options):
    return Model({"X": 0}, [R("-> X", propensity=propensity)], **options)


@pytest.mark.parametrize("method", [*EXACT, vs.TauLeap(0.03)], ids=repr)
def test_only_exact_methods_follow_the_master_equation(method):
    counts = run(FEEDBACK, list(FEEDBACK_LAWS), method, 20_000)["P"]
    assert all(follows(counts.sel(time=time), law) for time, law in FEEDBACK_LAWS.items()) == method.exact


@pytest.mark.parametrize("width", [1, 7, 60])
def test_narrow_blocks_follow_the_master_equation(width):
    ensemble = build_ensemble(FEEDBACK, 2.0, None, None)
    rng = np.random.default_rng(1)
    counts = []
    for _ in range(600 if width == 1 else 3000 // width):
        seen = States([2], np.array([2.0]), width)
        vs.Direct().run(ensemble.network, ensemble.start(np.arange(width)), [seen], rng)
        counts.append(seen.values)
    assert follows(counts, FEEDBACK_LAWS[2])


def test_a_total_that_keeps_outrunning_its_uniform_rate():
    """Each birth raises the total by far more than the margin. A Yule process is geometric."""
    model = Model({"X": 1}, [R("X -> 2 X", rate=1)])
    counts = run(model, [1, 3], Stepping("uniformised"), 20_000)["X"]
    assert all(follows(counts.sel(time=time), stats.geom(np.exp(-time))) for time in (1, 3))
    assert not follows(counts.sel(time=3), stats.geom(np.exp(-2.9)))


def test_long_wide_runs_are_uniformised_and_keep_their_law_and_paths(monkeypatch):
    stretches, advance = [], UniformisedStepper.advance
    monkeypatch.setattr(UniformisedStepper, "advance", lambda *a: stretches.append(a[2]) or advance(*a))
    model = Model({"X": 0}, [R("-> X", rate=400), R("X ->", rate=1)])
    coarse, fine = (run(model, times, paths=8000)["X"] for times in ([1.5, 3], np.arange(1, 25) / 8))
    assert sum(stretches) > 2000
    xr.testing.assert_equal(coarse, fine.sel(time=[1.5, 3]))
    assert all(follows(coarse.sel(time=t), stats.poisson(400 * (1 - np.exp(-t)))) for t in (1.5, 3))


@pytest.mark.parametrize("paths", [1, 5])
def test_one_long_path_has_the_stationary_law(paths):
    model = Model({"X": 30}, [R("-> X", rate=30), R("X ->", rate=1)])
    counts = run(model, np.arange(1, 2000 // paths) * 8.0, paths=paths)["X"]  # eight lifetimes apart
    assert follows(counts, stats.poisson(30)) and not follows(counts, stats.poisson(31))


@exact
@pytest.mark.parametrize("sites", [20, 150])
def test_a_long_chain(method, sites):
    """Each molecule moves on at rate 1, so its site is Poisson, and each site's count binomial."""
    steps = [R(f"X{site} -> X{site + 1}", rate=1) for site in range(sites)]
    steps += [R(f"X{site} -> X{site}", propensity=f"sqrt(X{site})") for site in range(sites)]
    model = Model({f"X{site}": 12 * (site == 0) for site in range(sites + 1)}, steps)
    paths = run(model, [1, 3], method, 600)
    for site, time in ((0, 1), (1, 1), (2, 3), (4, 3)):
        assert follows(paths[f"X{site}"].sel(time=time), stats.binom(12, stats.poisson(time).pmf(site)))
    assert (paths.drop_vars("steps").to_dataarray().sum("variable") == 12).all()


@exact
@pytest.mark.parametrize("burst", [5, 100, 1000, 10**5])
def test_large_bursts(method, burst):
    model = Model({"X": 0, "Y": 0}, [R(f"-> {burst} X", rate=40), R("-> Y", propensity="1 + (X > 0)")])
    counts = run(model, np.linspace(0, 2, 5), method, 1000)["X"]
    assert not (counts % burst).any()
    assert follows(counts[:, 3] // burst, stats.poisson(60))


def test_addressed_gaps_fix_the_path_however_it_is_cut():
    def gaps(columns, channels, numbers):
        return -np.log(keyed_uniform(scramble(np.uint64(7), columns * 8 + channels), numbers))

    idle = [Event(when=when, assign={"k": "k + 1"}) for when in ("P > 12", "time % 0.3 < 0.1")]
    found = []
    for events in ([], idle):
        ensemble = build_ensemble(
            Model(FEEDBACK.species, FEEDBACK.reactions, {"k": 0}, 1, events), 2.0, {}, {}
        )
        seen = States([0, 1, 2], np.linspace(0, 2, 9), 200)
        stepper = NextReactionStepper(ensemble.network, np.random.default_rng(), gaps)
        ExactRun(ensemble.network, ensemble.start(np.arange(200)), stepper).finish([seen])
        found.append(seen.values)
    assert found[0][2].std() > 1
    np.testing.assert_array_equal(*found)


@every
def test_a_periodic_event(method):
    dose = Event(when="time % 10 < 1", assign={"N": "N + 1"})
    model = Model({"X": 0, "N": 0}, [R("-> X", propensity="N")], events=[dose])
    paths = run(model, [0, 9.99, 10, 25], method, 1000)
    assert (paths["N"] == [1, 1, 2, 3]).all()
    assert follows(paths["X"][:, -1], stats.poisson(45))


@every
def test_an_event_that_moves_its_own_time(method):
    dose = Event(when="time >= next", assign={"N": "N + 1", "next": "next + gap"})
    model = Model({"N": 0}, [], {"next": 1, "gap": 1}, events=[dose])
    assert (run(model, 7, method, 2, parameters={"gap": [1, 4]})["N"].T == [7, 2]).all()


@every
@pytest.mark.parametrize(("priorities", "count"), [((2, 1), 12), ((1, 2), 11), ((0, 0), 12)])
def test_simultaneous_events_run_by_priority(method, priorities, count):
    events = [
        Event(when="time >= 1", assign={"X": value}, priority=priority)
        for value, priority in zip(("X + 1", "2 * X"), priorities, strict=True)
    ]
    assert (run(Model({"X": 5}, [], events=events), 1, method, 2)["X"] == count).all()


@exact
def test_a_trigger_on_both_time_and_state(method):
    stop = Event(when="time >= 1 and X >= 4", assign={"k": 0})
    counts = run(source("k", parameters={"k": 5}, events=[stop]), 50, method)["X"]
    assert same_law(counts, np.maximum(np.random.default_rng(1).poisson(5, 20_000), 4))


@pytest.mark.parametrize(
    ("events", "message"),
    [
        ([Event(when="X > 0", assign={"X": 0}), Event(when="X < 1", assign={"X": 1})], "setting each other"),
        ([Event(when="time > 1", assign={"X": "X - 1"})], "sets X to -1 at time 1"),
        ([Event(when="time > 1", assign={"X": "X + 0.5"})], "whole numbers"),
    ],
)
def test_events_that_cannot_be_run(events, message):
    with pytest.raises(vs.SimulationError, match=message):
        vs.simulate(Model({"X": 0}, [], events=events), 2)


@pytest.mark.parametrize(
    ("propensity", "end", "mean"),
    [
        ("5 * (1 + sin(time))", 7, 5 * (8 - np.cos(7))),
        ("4000 * exp(-((time - 3) / 0.001)^2)", 10, 4 * np.sqrt(np.pi)),
        ("max(0, time - 9) * 20", 10, 10),
        ("3 * (time % 10 < 1)", 35, 12),
        ("floor(time)", 5, 10),
        ("8 * exp(-time)", 1e6, 8),
    ],
)
def test_thinning_is_exact_for_any_course_in_time(propensity, end, mean):
    assert follows(run(source(propensity), end, paths=2000)["X"], stats.poisson(mean))


@pytest.mark.parametrize("method", PUBLIC_EXACT + POISSON_LEAPS, ids=repr)
def test_a_rate_that_time_turns_negative_is_an_error(method):
    with pytest.raises(vs.SimulationError, match="has a propensity of -"):
        run(source("1 - time"), 5, method, 20)


@exact
@pytest.mark.parametrize("bystanders", [0, 60])
@pytest.mark.parametrize("paths", [1, 2000])
def test_an_infinite_rate_is_an_error_though_the_next_firing_would_end_it(method, bystanders, paths):
    others = [R("-> Z", rate=0.01)] * bystanders
    model = Model(
        {"X": 0, "Y": 0, "Z": 0}, [*others, R("-> X", propensity="1 / (Y - 3)^2"), R("-> Y", rate=1)]
    )
    with pytest.raises(vs.SimulationError, match=r"'-> X' has a propensity of inf .* Y=3"):
        run(model, 60, method, paths)


def test_a_rate_that_time_makes_infinite_is_an_error():
    with pytest.raises(vs.SimulationError, match="'-> X'"):
        run(source("1 / abs(1 - time)"), 5, paths=2, max_seconds=20)


@pytest.mark.parametrize("method", PUBLIC_EXACT, ids=repr)
def test_delayed_products(method):
    reactions = [R("A -> B", rate=1, delay="lag"), R("-> C", rate=80, delay=1.5)]
    tick = Event(when="time % 0.5 < 0.25", assign={"N": "N + 1"})
    model = Model({"A": 20, "B": 0, "C": 0, "N": 0}, reactions, {"lag": 1}, events=[tick])
    paths = run(model, [0.99, 2], method, 1000, parameters={"lag": [0, 1]})
    assert not paths["B"].sel(lag=1, time=0.99).any() and not paths["C"].sel(time=0.99).any()
    assert follows(paths["A"].sel(time=2), stats.binom(20, np.exp(-2)))
    assert follows(paths["C"].sel(time=2), stats.poisson(40))
    for lag in (0, 1):
        assert follows(paths["B"].sel(lag=lag, time=2), stats.binom(20, 1 - np.exp(lag - 2)))


@pytest.mark.parametrize("method", LEAPS, ids=repr)
def test_leaps_refuse_delays(method):
    with pytest.raises(vs.ModelError, match=r"delay.*Direct"):
        run(Model({"X": 0}, [R("-> X", rate=1, delay=1)]), 2, method)


def test_a_delay_that_an_event_changes_is_refused():
    shorten = Event(when="time >= 1", assign={"lag": 0.1})
    with pytest.raises(vs.ModelError, match=r"delay.*lag"):
        run(Model({"X": 0}, [R("-> X", rate=1, delay="lag")], {"lag": 5}, events=[shorten]), 2)


@every
def test_each_path_can_have_its_own_values(method):
    rng = np.random.default_rng(1)
    own = {"k": xr.DataArray(rng.gamma(3, 2, 3000), dims="path")}
    start = xr.DataArray(rng.poisson(50, 3000), dims="path")
    counts = run(source("k", parameters={"k": 1}), [0, 1], method, parameters=own, initial={"X": start})["X"]
    np.testing.assert_array_equal(counts[:, 0], start)
    assert follows(counts[:, 1] - start.values, stats.nbinom(3, 1 / 3))
    assert has_mean((counts[:, 1] - start.values - own["k"].values) * own["k"].values, 0)


@exact
@pytest.mark.parametrize("paths", [1, 40])
def test_the_event_log_is_the_path_that_a_grid_samples(method, paths):
    model = Model(FEEDBACK.species, FEEDBACK.reactions, events=[Event(when="time >= 1", assign={"P": 77})])
    times = np.linspace(0, 2, 17)
    log, grid = run(model, 2, method, paths, every_event=True), run(model, times, method, paths)
    np.testing.assert_array_equal(log["time"].count("event"), grid["steps"] + 2)
    for path in range(paths):
        latest = np.searchsorted(log["time"][path], times, side="right") - 1
        np.testing.assert_array_equal(log["P"].values[path, latest], grid["P"][path])


@pytest.mark.parametrize("method", [*PUBLIC_EXACT, vs.TauLeap(0.5)], ids=repr)
def test_memory_does_not_grow_with_the_events(method):
    model = Model({"X": 5}, [R("-> X", rate=5), R("X ->", rate=1)])
    peaks = []
    for end in (30, 30, 150):  # the first run also imports
        tracemalloc.start()
        run(model, np.linspace(0, end, 3), method, 2000)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] < 1.5 * peaks[1]


@exact
def test_a_hub_that_binds_many_partners(method):
    """Each site is a two-state switch, at rates that the catalyst H sets, which hardly ever goes."""
    sites = range(20)
    reactions = [R(f"H + F{i} -> H + B{i}", rate=f"k * {0.1 + i / 50}") for i in sites]
    reactions += [R(f"B{i} -> F{i}", rate=0.5) for i in sites] + [
        R("2 H + F0 -> 2 H + F0", rate=1),
        R("H -> G", rate=1e-9),
    ]
    species = {"H": 3, "G": 0} | {f"{kind}{i}": 8 * (kind == "F") for kind in "FB" for i in sites}
    paths = run(Model(species, reactions, {"k": 1}), 0.4, method, 300, parameters={"k": [1, 2]})
    for k, i in ((1, 0), (2, 7), (1, 19)):
        on = 3 * k * (0.1 + i / 50)
        bound = on / (on + 0.5) * -np.expm1(-0.4 * (on + 0.5))
        assert follows(paths[f"B{i}"].sel(k=k), stats.binom(8, bound))
    assert not follows(paths["B19"].sel(k=2), stats.binom(8, bound))
