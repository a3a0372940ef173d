"""Events on the state in spatial models, against the same model with a species and a parameter for each voxel."""

from functools import cache

import numpy as np
import pytest
from scipy import stats

import vecssa as vs
from tests.laws import agrees, follows, has_mean, mostly_slow, same_law
from tests.steppers import IN_SPACE

pytestmark = pytest.mark.filterwarnings("ignore:The counts of")
R, E = vs.Reaction, vs.Event
WEIGHTS, END = np.array([[0, 1, 0.5], [0.2, 0, 0], [0, 1, 0]]), 2.0
EVENTS = {  # each in one voxel, where # stands for its number
    "local": [("A# >= 6", {"A#": "A# - 4"})],
    "lockdown": [("A# >= 5", {"k#": 0, "lift#": "time + 0.5"}), ("time >= lift#", {"k#": 1})],
    "total": [("TOTAL >= 14", {"A#": "floor(A# / 2)"})],
    "both": [("A# >= 3 and TOTAL >= 12", {"A#": 0})],
}


def slow(value):
    return pytest.param(value, marks=pytest.mark.slow)


def spatial(kind):
    def plain(text):
        return str(text).replace("#", "").replace("TOTAL", "sum(A)")

    events = [E(plain(when), {plain(n): plain(v) for n, v in new.items()}) for when, new in EVENTS[kind]]
    reactions = [R("-> A", rate="2 * k"), R("A -> 2 A", rate="g * k")]
    local = vs.Model({"A": 1}, reactions, {"k": 1, "g": 0.5, "lift": 99}, events=events)
    return vs.SpatialModel(local, vs.Graph(WEIGHTS), {"A": 0.5})


@cache
def flat(kind, g=0.5, method=vs.Direct()):  # noqa: B008
    """Final counts over (path, voxel). An event on the total is one event, and the others one for each voxel."""

    def at(text, i):
        return str(text).replace("#", str(i)).replace("TOTAL", "A0 + A1 + A2")

    events = []
    for when, new in EVENTS[kind]:
        each = [{at(n, i): at(v, i) for n, v in new.items()} for i in range(3)]
        if kind == "total":
            events.append(E(at(when, 0), each[0] | each[1] | each[2]))
        else:
            events += [E(at(when, i), each[i]) for i in range(3)]
    reactions = [R(f"A{i} -> A{j}", rate=0.5 * w) for (i, j), w in np.ndenumerate(WEIGHTS) if w]
    for i in range(3):
        reactions += [R(f"-> A{i}", rate=f"2 * k{i}"), R(f"A{i} -> 2 A{i}", rate=f"{g} * k{i}")]
    parameters = {f"{name}{i}": value for i in range(3) for name, value in (("k", 1), ("lift", 99))}
    model = vs.Model({f"A{i}": 1 for i in range(3)}, reactions, parameters, events=events)
    paths = vs.simulate(model, END, paths=6000, method=method, seed=2)
    return np.stack([paths[f"A{i}"] for i in range(3)], axis=1)


def alike(counts, others):
    return all(
        same_law(a, b, 1e-5)
        for a, b in zip([*counts.T, counts.sum(1)], [*others.T, others.sum(1)], strict=True)
    )


@pytest.mark.parametrize(
    "method", mostly_slow([vs.Direct(), *IN_SPACE, vs.NextReaction(), vs.TauLeap(0.25)], 3), ids=repr
)
@pytest.mark.parametrize("kind", EVENTS)
def test_events_have_the_law_of_the_model_written_out(kind, method):
    counts = vs.simulate(spatial(kind), END, paths=3000, method=method, seed=1)["A"].values
    assert alike(counts, flat(kind) if method.exact else flat(kind, method=method))
    assert not alike(counts, flat("local" if kind == "total" else "total"))


@pytest.mark.parametrize("coupling", [vs.SplitPropensity(), slow(vs.CommonProcess())], ids=repr)
@pytest.mark.parametrize("kind", ["lockdown", "total"])
def test_each_side_of_a_pair_keeps_its_law(kind, coupling):
    leap = vs.TauLeap(0.25)
    coarse, fine = vs.couple(spatial(kind), END, coarse=leap, coupling=coupling, paths=2000, seed=1)[
        "A"
    ].values
    assert alike(fine, flat(kind)) and alike(coarse, flat(kind, method=leap))


@pytest.mark.parametrize(
    "coupling", [vs.SplitPropensity(), slow(vs.GroupedSampling()), slow(vs.CommonProcess())], ids=repr
)
def test_a_difference_has_the_mean_of_the_two_laws(coupling):
    low, high = (flat("local", g).sum(axis=1) for g in (0.25, 0.75))
    result = vs.sensitivity(
        spatial("local"), "sum(A)", END, wrt="g", step=0.5, paths=1500, coupling=coupling, seed=1
    )
    error = np.hypot(result["standard_error"], 2 * np.sqrt((low.var() + high.var()) / low.size))
    assert agrees(result["estimate"], 2 * (high.mean() - low.mean()), error)


def test_parameters_that_events_set_in_a_voxel_are_reported_and_carried_on():
    model = spatial("lockdown")
    half = vs.simulate(model, END / 2, paths=3000, statistics={"open": "sum(k)"}, seed=1)
    assert (
        half["assigned_k"].dims == ("path", "node") and (half["assigned_k"].sum("node") == half["open"]).all()
    )
    assert 0 < half["assigned_k"].mean() < 1
    assert alike(vs.simulate(model, END, start=half, seed=1)["A"].values, flat("lockdown"))


def test_timed_events_may_differ_by_voxel_and_each_draws_its_own():
    events = [E("time >= due", {"A": "poisson(4)"}), E("A >= 1", {"size": "normal(0, 1)"})]
    local = vs.Model({"A": 0}, [], {"due": 0, "size": 0}, events=events)
    model = vs.SpatialModel(local, vs.Grid(3), parameters={"due": [1, 1, 3]})
    paths = vs.simulate(model, [0.9, 1, 3], paths=2000, seed=1)
    counts, sizes = paths["A"].values, paths["assigned_size"].values[:, -1]
    assert not counts[:, 0].any() and not counts[:, 1, 2].any() and follows(counts[:, 2], stats.poisson(4))
    assert has_mean(sizes[:, 0] * sizes[:, 1], 0) and has_mean(
        (counts[:, 2, 0] - 4) * (counts[:, 2, 1] - 4), 0
    )


def test_a_parameter_set_from_a_total_is_shared_whatever_else_fires_at_that_instant():
    events = [E("A >= 1", {"A": 10}, priority=1), E("sum(A) >= 1", {"seen": "sum(A) + A[0]"})]
    model = vs.SpatialModel(
        vs.Model({"A": 0}, [], {"seen": 0}, events=events), vs.Grid(3), initial={"A": [0, 1, 1]}
    )
    assert vs.simulate(model, 1)["assigned_seen"].values.tolist() == [20]


@pytest.mark.parametrize("method", [*IN_SPACE, vs.Direct(), vs.NextReaction(), vs.TauLeap(0.5)], ids=repr)
def test_until_stops_a_spatial_path_at_the_firing_that_meets_it(method):
    model = vs.SpatialModel(vs.Model({"A": 0}, [R("-> A", rate=2, name="in")]), vs.Grid(4), {"A": 0.1})
    for until in ("mean(A) >= 2.5", "sum(firings(in)) == 10"):
        paths = vs.simulate(model, np.inf, until=until, paths=1000, method=method, seed=1)
        assert (paths["A"].sum("voxel") == 10).all() and follows(
            paths["stopped_at"], stats.gamma(10, scale=1 / 8)
        )


def test_an_estimate_until_a_walker_arrives():
    model = vs.SpatialModel(vs.Model({"A": 0}, []), vs.Grid(4), {"A": 1}, {"A": [1, 0, 0, 0]})
    result = vs.estimate(model, "time", np.inf, until="sum(x * A) == 3", atol=0.3, seed=1)
    assert agrees(result["estimate"], 6, result["standard_error"])


@pytest.mark.slow
def test_growth_that_an_event_ends_is_no_explosion():
    local = vs.Model({"A": 2000}, [R("A -> 2 A", rate="k")], {"k": 1}, events=[E("A >= 20000", {"k": 0})])
    paths = vs.simulate(vs.SpatialModel(local, vs.Grid(1)), 100, seed=1)
    assert paths["A"].item() == 20000


SUMMING = vs.Model({"A": 1}, [], events=[E("sum(A) > 2", {"A": 0})])


@pytest.mark.parametrize(
    "attempt, message",
    [
        (lambda: vs.simulate(SUMMING, 1), "use a SpatialModel"),
        (lambda: vs.save_model(SUMMING, "summing.xml"), "use a SpatialModel"),
        (lambda: vs.simulate(spatial("local"), 1, until="A == 0"), r"sum\(A\) == 0"),
        (lambda: vs.simulate(spatial("local"), 1, until="sum(A > mean(A)) > 1"), "another sum"),
        (lambda: vs.simulate(spatial("local"), np.inf, until="sum(A) < 0"), "never met"),
    ],
)
def test_bad_input_is_refused_with_its_cause(attempt, message):
    with pytest.raises(vs.ModelError, match=message):
        attempt()
