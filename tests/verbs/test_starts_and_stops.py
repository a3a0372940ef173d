"""`start`, `until` and `times=np.inf` with a stop, against closed forms and the master equation's values."""

import time

import numpy as np
import pytest
import xarray as xr
from scipy import stats

import vecssa as vs
from tests.laws import agrees, follows, has_mean
from tests.questions import BIRTHS, QUEUE, SIR, is_right
from vecssa.kernels.exact.run import ExactRun
from vecssa.kernels.observe import patience

R, E = vs.Reaction, vs.Event


@pytest.mark.parametrize("method", [vs.Direct(), vs.TauLeap(0.25)], ids=repr)
def test_the_clock_may_start_before_zero(method):
    model = vs.Model(
        {"X": 0}, [R("-> X", rate="4 * (time >= -1)")], events=[E("time >= 0.5", {"X": "X + 100"})]
    )
    paths = vs.simulate(model, [-2, 0, 1], start=-3, paths=2000, method=method, seed=1)["X"]
    assert (paths.sel(time=-2) == 0).all() and follows(paths.sel(time=0), stats.poisson(4))
    assert follows(paths.sel(time=1) - 100, stats.poisson(8))


def test_times_are_reported_on_the_models_clock():
    asked = {"passage": vs.FirstPassage("X >= 5"), "clock": "time", "average": vs.TimeAverage("X", start=11)}
    assert is_right(vs.estimate(BIRTHS, asked, 13, start=10, paths=2000, seed=1), [10.5, 13, 20])
    events = vs.simulate(BIRTHS, 11, start=10, every_event=True, seed=1)["time"]
    assert events.min() == 10 and events.max() <= 11


def test_paths_that_are_carried_on_have_the_law_of_one_run_even_with_one_seed():
    first = vs.simulate(BIRTHS, 1, paths=3000, parameters={"k": [2, 5]}, seed=1)
    second = vs.simulate(BIRTHS, [1, 2], start=first, seed=1)["X"]
    np.testing.assert_array_equal(second.sel(time=1), first["X"])
    assert all(follows(second.sel(time=2, k=k), stats.poisson(2 * k)) for k in (2, 5))
    assert not follows(2 * first["X"].sel(k=5), stats.poisson(10))


@pytest.mark.parametrize("when", ["time >= 1", "time > 1", "time >= 0.5", "X >= 0"])
def test_a_carried_path_keeps_what_events_assigned_and_does_not_fire_them_again(when, tmp_path):
    model = vs.Model(
        {"X": 0, "n": 0}, [R("-> X", rate="k")], {"k": 5}, events=[E(when, {"n": "n + 1", "k": 0})]
    )
    vs.simulate(model, [1, 2], paths=5, seed=1).to_netcdf(tmp_path / "first.nc")
    first = xr.load_dataset(tmp_path / "first.nc").sel(time=1)
    second = vs.simulate(model, 3, start=first, seed=2)
    assert (second["n"] == 1).all() and (second["X"].values == first["X"].values).all()


def test_an_event_that_is_new_at_the_start_fires_and_the_calls_values_win():
    first = vs.simulate(BIRTHS, 1, paths=4, parameters={"k": 0}, seed=1)
    dosed = vs.Model(
        BIRTHS.species, BIRTHS.reactions, BIRTHS.parameters, events=[E("time >= 1", {"X": "X + 7"})]
    )
    assert (vs.simulate(dosed, 2, start=first)["X"] == 7).all()
    result = vs.estimate(dosed, "X", 2, start=first, parameters={"k": 3}, paths=1000, seed=1)
    assert is_right(result, 10) and "pool of 4" in vs.summary(result)


def test_stopped_paths_stay_stopped_when_carried_on():
    first = vs.simulate(BIRTHS, 0.5, until="X >= 5", paths=2000, seed=1)
    second = vs.simulate(BIRTHS, np.inf, start=first, seed=1)
    assert (second["X"] == 5).all() and follows(second["stopped_at"], stats.gamma(5, scale=0.1))


def test_a_grid_is_carried_on():
    line = vs.SpatialModel(vs.Model({"A": 0}, []), vs.Grid(2), {"A": 1}, {"A": [20, 0]})
    second = vs.simulate(line, 0.6, start=vs.simulate(line, 0.2, paths=1000, seed=1), seed=1)
    assert follows(second["A"].isel(voxel=1), stats.binom(20, -np.expm1(-1.2) / 2))


def test_what_cannot_be_carried_on_is_refused_by_name():
    delayed = vs.Model({"X": 0}, [R("-> X", rate=1, delay=1, name="making")])
    signal = {"k": vs.Table([0, 1], [1, 2])}
    for model, first, message in [
        (SIR, vs.simulate(SIR, 1, species=["S", "I"]), "no counts of R"),
        (delayed, vs.simulate(delayed, 1), "in flight"),
        (BIRTHS, vs.simulate(BIRTHS, 1, parameters=signal), "values that k had"),
        (BIRTHS, vs.simulate(BIRTHS, np.inf, until="X > 1"), "no one last time"),
        (BIRTHS, vs.estimate(BIRTHS, "X", 1, paths=5), "from vs.estimate"),
        (BIRTHS, vs.simulate(BIRTHS, 3), "before the start"),
        (BIRTHS, vs.simulate(BIRTHS, 1, every_event=True, seed=1).isel(event=slice(2)), "lost its last time"),
        (BIRTHS, {"X": 3}, "use initial="),
    ]:
        with pytest.raises(vs.ModelError, match=message):
            vs.simulate(model, 2, start=first)


@pytest.mark.parametrize(
    "method",
    [vs.Direct(), vs.NextReaction(), vs.TauLeap(0.3), vs.RLeap(3), vs.PartitionedLeap(0.1)],
    ids=repr,
)
def test_a_path_stops_at_the_firing_that_meets_the_condition(method):
    paths = vs.simulate(BIRTHS, [0.5, np.inf], until="X >= 7", paths=1500, method=method, seed=1)
    assert (paths["X"].sel(time=np.inf) == 7).all() and (paths["X"] <= 7).all()
    if not isinstance(method, vs.RLeap):
        assert follows(paths["stopped_at"], stats.gamma(7, scale=0.1))


def test_a_stopped_path_costs_nothing_and_misses_later_events_and_deliveries():
    reactions = [R("-> X", rate=10, name="birth"), R("-> Y", rate=100, delay=50)]
    model = vs.Model({"X": 0, "Y": 0}, reactions, events=[E("time >= 60", {"X": 0})])
    paths = vs.simulate(model, 1e6, until="firings(birth) >= 3", paths=50, seed=1)
    assert (paths["X"] == 3).all() and (paths["Y"] == 0).all() and paths["steps"].max() < 500
    assert vs.simulate(BIRTHS, 1e-9, until="X > 0", seed=1)["stopped_at"].isnull().all()


def test_a_path_begins_after_the_events_of_its_first_instant():
    seeded = vs.Model({"I": 0}, [R("I ->", rate=1)], events=[E("time >= 0", {"I": 1})])
    assert follows(
        vs.simulate(seeded, np.inf, until="I == 0", paths=500, seed=1)["stopped_at"], stats.expon()
    )


@pytest.mark.parametrize("method", [None, vs.Multilevel([vs.TauLeap(0.2), vs.Direct()])], ids=repr)
def test_an_epidemics_size_duration_and_peak(method):
    asked = ["R", "time", vs.Maximum("I"), "R > 20", vs.TimeAverage("1")]
    result = vs.estimate(SIR, asked, np.inf, until="I == 0", rtol=0.05, method=method, seed=1)
    assert result["stopped"] == 1 and is_right(result, [38.34319, 5.251365, 11.71674, 0.480105, 1])


def test_both_sides_of_a_pair_stop():
    pairs = vs.couple(BIRTHS, np.inf, until="X >= 4", coarse=vs.TauLeap(0.2), paths=1000, seed=1)
    assert all(follows(side, stats.gamma(4, scale=0.1)) for side in pairs["stopped_at"])


def test_a_derivative_of_the_time_to_stop():
    result = vs.sensitivity(BIRTHS, "time", np.inf, until="X >= 10", wrt="k", step=2, atol=0.01, seed=1)
    assert is_right(result, (10 / 11 - 10 / 9) / 2)


def test_passages_stop_their_paths():
    short, long = (
        vs.estimate(BIRTHS, vs.FirstPassage("X >= 10"), last, parameters={"k": 100}, paths=1000, seed=1)
        for last in (1, 1000)
    )
    assert is_right(long, 0.1) and long["level_cost"] < 1.2 * short["level_cost"]
    growth = vs.Model({"X": 1}, [R("X -> 2 X", rate=1)])
    assert is_right(vs.estimate(growth, vs.FirstPassage("X >= 50"), 100, atol=0.05, seed=1), 4.479205)
    both = vs.estimate(BIRTHS, [vs.Reached("X >= 3"), vs.FirstPassage("X >= 20")], 1e9, paths=500, seed=1)
    assert is_right(both, [1, 2])


def test_passages_stop_their_paths_in_space():
    line = vs.SpatialModel(vs.Model({"A": 0}, []), vs.Grid(2), {"A": 2}, {"A": [5, 0]})
    assert is_right(vs.estimate(line, vs.FirstPassage("A[1] > 0"), 1e7, paths=500, seed=1), 0.1)
    stopped = vs.simulate(line, 100, until="A[1] > 0", paths=500, seed=1)
    assert (stopped["A"] == [4, 1]).all() and follows(stopped["stopped_at"], stats.expon(scale=0.1))


def test_a_passage_counts_when_an_event_undoes_it_at_once():
    model = vs.Model({"X": 0}, [R("-> X", rate=4)], events=[E("X >= 3", {"X": 0})])
    for method in (vs.Direct(), vs.TauLeap(0.5)):
        assert is_right(
            vs.estimate(model, vs.FirstPassage("X >= 3"), np.inf, paths=500, method=method, seed=1), 0.75
        )


def test_a_censored_passage_says_so_with_the_share():
    result = vs.estimate(
        vs.Model({"X": 1}, [R("X ->", rate=0.02)]), vs.FirstPassage("X == 0"), 100, atol=1, seed=1
    )
    share = np.exp(-2)
    assert agrees(result["censored"], share, np.sqrt(share * (1 - share) / result["level_paths"].sum()))
    assert is_right(result, 50 * (1 - share)) and "of paths were censored" in vs.summary(result)
    assert "censored" in vs.plot(result).get_title()


def test_a_stop_that_never_comes_ends_with_a_message(monkeypatch):
    monkeypatch.setattr(patience, "PATIENCE", 2e8)
    with pytest.raises(vs.ModelError, match="'R > 100' is never met"):
        vs.simulate(SIR, np.inf, until="R > 100")
    with pytest.raises(vs.SimulationError, match="never met"):
        vs.estimate(QUEUE, "X", np.inf, until="X > 1000", atol=1, seed=1)
    with pytest.raises(vs.ModelError, match="until='I == 0'"):
        vs.simulate(SIR, np.inf)
    with pytest.warns(vs.VecssaWarning, match="came to rest"):
        vs.simulate(SIR, np.inf, until="I > 90", paths=20, seed=1)
    with pytest.raises(vs.SimulationError, match=r"given=vs\.Reached"):
        vs.estimate(SIR, vs.FirstPassage("I >= 5"), np.inf, paths=100, seed=1)


def test_growth_is_no_explosion_on_its_way_to_a_stop_and_otherwise_says_what_to_add():
    assert has_mean(vs.simulate(BIRTHS, np.inf, until="X == 20000", paths=500, seed=1)["stopped_at"], 2000)
    growth = vs.Model({"X": 1}, [R("X -> 2 X", rate=2), R("X ->", rate=1)])
    with pytest.raises(vs.SimulationError, match=r"never met.*Add a limit"):
        vs.simulate(growth, np.inf, until="X == 0", paths=300, seed=1)


def test_patience_lasts_while_paths_are_on_their_way(monkeypatch):
    monkeypatch.setattr(patience, "PATIENCE", 2e7)
    paths = vs.simulate(
        vs.Model({"X": 20_000}, [R("X ->", rate=1)]), np.inf, until="X == 0", paths=30, seed=1
    )
    assert has_mean(paths["stopped_at"], np.sum(1 / np.arange(1, 20_001)))


def test_a_deadline_keeps_the_paths_that_it_could_finish(monkeypatch):
    """The clock counts the ticks of every lane, and one block of these paths would take five times too long."""
    clock, record = [0.0], ExactRun.record

    def counted(run, stretch):
        clock[0] += 1e-6 * stretch.channels.size
        record(run, stretch)

    monkeypatch.setattr(time, "monotonic", lambda: clock[0])
    monkeypatch.setattr(ExactRun, "record", counted)
    with pytest.warns(vs.VecssaWarning, match="max_seconds"):
        paths = vs.simulate(BIRTHS, 200, paths=10**6, max_seconds=4, statistics=[vs.Maximum("X")], seed=1)
    assert 100 < paths.sizes["path"] < 2000 and follows(paths["X"], stats.poisson(2000))
    assert (paths["maximum of X"] == paths["X"]).all() and paths.attrs["stopped_by"] == "max_seconds"
