"""Spatial models, against the master equation on a few voxels and the closed forms of pure diffusion."""

import pickle
from functools import cache

import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from scipy.linalg import expm

import vecssa as vs
from benchmarks.loops import Network, pair_loop, sample
from tests.laws import agrees, exact_law, follows, master_equation, mostly_slow, same_law
from tests.steppers import IN_SPACE
from vecssa.couplings import multi_choice
from vecssa.kernels.arrays import EVERY

R = vs.Reaction
LOCAL = vs.Model({"A": 0}, [R("A -> 2 A", rate=1), R("2 A -> A", rate=0.3)], {"d": 0.8})
WAVE = vs.SpatialModel(LOCAL, vs.Grid(3), jumps={"A": (0.3, "d")}, initial={"A": [6, 0, 0]})
WALKERS = vs.Model({"A": 0}, [], {"d": 1.0})
END, LIMITS = 1.3, dict.fromkeys(["A0", "A1", "A2"], 22)
COUPLINGS = [
    vs.SplitPropensity(),
    vs.CommonProcess(),
    vs.CommonProcess(0.3),
    vs.GroupedSampling(),
    vs.MultiChoice(3),
]


def flat_wave(d=0.8):
    """The same model with a species for each voxel."""
    reactions = [R(f"A{k} -> 2 A{k}", rate=1) for k in range(3)] + [
        R(f"2 A{k} -> A{k}", rate=0.3) for k in range(3)
    ]
    reactions += [R(f"A{k} <-> A{k + 1}", rate=(d, 0.3)) for k in range(2)]
    return vs.Model({"A0": 6, "A1": 0, "A2": 0}, reactions)


@cache
def laws(d=0.8):
    counts, chances = master_equation(flat_wave(d), END, LIMITS)
    masses = [np.bincount(counts[name], chances.clip(0)) for name in LIMITS]
    return [stats.rv_discrete(values=(np.arange(mass.size), mass / mass.sum())) for mass in masses]


def is_exact(counts, d=0.8):
    return all(follows(counts[:, k], law, 1e-5) for k, law in enumerate(laws(d)))


def nudged_pairs(coupling, paths=20_000, low=0.5, high=1.5):
    """Final counts over (side, path, voxel), with d different on the two sides."""
    from vecssa.couplings.base import Side
    from vecssa.kernels.observe.observers import States
    from vecssa.verbs.overrides import build_ensemble

    seen = [States(range(3), np.array([END]), paths) for _ in range(2)]
    ensembles = [build_ensemble(WAVE, END, {"d": d}, None) for d in (low, high)]
    sides = [
        Side(vs.Direct(), e.network, e.start(np.arange(paths)), [s])
        for e, s in zip(ensembles, seen, strict=True)
    ]
    coupling.run(*sides, np.random.default_rng(1))
    return np.array([each.values[:, 0].T for each in seen])


@pytest.mark.parametrize("method", mostly_slow([vs.Direct(), vs.NextReaction()], 1), ids=repr)
def test_exact_paths_follow_the_master_equation_and_not_that_of_another_rate(method):
    counts = vs.simulate(WAVE, END, paths=20_000, method=method, seed=1)["A"].values
    assert is_exact(counts) and not is_exact(counts, 0.5)


@pytest.mark.parametrize("coupling", mostly_slow(COUPLINGS, 2), ids=repr)
def test_each_side_of_a_difference_has_the_exact_law(coupling):
    low, high = nudged_pairs(coupling)
    assert is_exact(low, 0.5) and is_exact(high, 1.5)
    assert (high - low).sum(axis=1).var() < 0.7 * (high.sum(axis=1).var() + low.sum(axis=1).var())


def test_a_switch_that_looks_at_both_sides_is_biased_and_caught(monkeypatch):
    class Peeking(multi_choice._MultiChoiceStepper):
        def tick(self, now, limit):
            now, channels = super().tick(now, limit)
            lanes = np.flatnonzero(self.sides[0].state.sum(axis=0) > self.sides[1].state.sum(axis=0))
            for clocks in self._clocks:  # discard the stored arrivals wherever one side has run ahead
                clocks.pause(EVERY, now)
                clocks.begin(lanes, self.rng.integers(1 << 40, size=lanes.size))
                clocks.resume(EVERY, now)
                clocks.attach()
            return now, channels

    monkeypatch.setattr(multi_choice, "_MultiChoiceStepper", Peeking)
    low, high = nudged_pairs(vs.MultiChoice(100))
    assert not (is_exact(low, 0.5) and is_exact(high, 1.5))


@pytest.mark.parametrize(
    "coupling", mostly_slow([each for each in COUPLINGS if each != vs.CommonProcess(0.3)], 1), ids=repr
)
def test_a_difference_has_the_joint_law_of_its_plain_loop(coupling):
    networks = [Network.on_line(LOCAL, {"A": [6, 0, 0]}, {"A": (0.3, d)}) for d in (0.5, 1.5)]
    looped = sample(pair_loop(*networks, vs.Direct(), vs.Direct(), coupling), END, 3000, seed=2)
    low, high = nudged_pairs(coupling)
    assert all(same_law((high - low)[:, k], looped[:, 1, k] - looped[:, 0, k], 1e-5) for k in range(3))


@pytest.mark.parametrize("coupling", COUPLINGS, ids=repr)
def test_equal_sides_never_part(coupling):
    low, high = nudged_pairs(coupling, 500, 1.0, 1.0)
    assert low.std() > 0 and (low == high).all()


@pytest.mark.parametrize("method", [vs.TauLeap(0.4), vs.AdaptiveTauLeap(0.5), vs.RLeap(4)], ids=repr)
def test_a_leap_has_the_law_that_it_has_on_the_flattened_model(method):
    spatial = vs.simulate(WAVE, END, paths=10_000, method=method, seed=3)["A"]
    flat = vs.simulate(flat_wave(), END, paths=10_000, method=method, seed=4)
    assert all(same_law(spatial[:, k], flat[f"A{k}"], 1e-5) for k in range(3))


@pytest.mark.parametrize("coupling", COUPLINGS[:2], ids=repr)
@pytest.mark.parametrize("leap", [vs.TauLeap(0.4), vs.AdaptiveTauLeap(0.5)], ids=repr)
def test_a_leap_and_an_exact_path_have_the_joint_law_that_they_have_flattened(leap, coupling):
    call = {"paths": 15_000, "coarse": leap, "coupling": coupling}
    spatial, flat = vs.couple(WAVE, END, seed=3, **call)["A"], vs.couple(flat_wave(), END, seed=4, **call)
    assert is_exact(spatial.sel(level="fine").values)
    for k in range(3):
        assert same_law(spatial[0, :, k], flat[f"A{k}"][0], 1e-5)
        assert same_law(spatial[..., k].diff("level"), flat[f"A{k}"].diff("level"), 1e-5)


@pytest.mark.parametrize("controls", [False, True])
@pytest.mark.parametrize(
    "method",
    [
        vs.Direct(),
        vs.Multilevel([vs.TauLeap(0.7), vs.TauLeap(0.3), vs.Direct()]),
        vs.Multilevel([vs.TauLeap(0.7), vs.TauLeap(0.3), vs.Direct()], vs.CommonProcess()),
        vs.Multilevel([vs.RLeap(8), vs.RLeap(1)]),
    ],
    ids=repr,
)
def test_ladders_and_controls_give_the_exact_profile(method, controls):
    result = vs.estimate(WAVE, "A", END, paths=6000, method=method, control_variates=controls, seed=5)
    assert result["estimate"].dims == ("voxel",)
    assert agrees(result["estimate"], [law.mean() for law in laws()], result["standard_error"])


def test_a_control_takes_out_most_of_the_noise_of_diffusion():
    model = vs.SpatialModel(WALKERS, vs.Grid(30), {"A": "d"}, {"A": 200 * (np.arange(30) == 15)})
    result = vs.estimate(model, "sum(x * A)", 8, paths=500, method=vs.Direct(), control_variates=True, seed=6)
    assert agrees(
        result["estimate"],
        200 * np.arange(30) @ walker_law(30, "reflecting", 1, 1, 8)[15],
        result["standard_error"],
    )
    assert result["level_variance"][0] < result["level_plain_variance"][0] / 100


def walker_law(size, boundary, down, up, time):
    """Where one molecule is, by where it started."""
    generator = np.diag(np.full(size - 1, up), 1) + np.diag(np.full(size - 1, down), -1) + 0.0
    if boundary == "periodic":
        generator[0, -1] += down
        generator[-1, 0] += up
    leaving = np.full(size, down + up) if boundary == "absorbing" else generator.sum(axis=1)
    return expm((generator - np.diag(leaving)) * time)


@pytest.mark.parametrize("method", [IN_SPACE[0], vs.Direct(), vs.NextReaction()], ids=repr)
@pytest.mark.parametrize("boundary", ["reflecting", "absorbing", "periodic"])
@pytest.mark.parametrize("shape", [(5,), (300,), (4, 3), (2, 3, 2)], ids=str)
def test_pure_diffusion_follows_its_closed_form(shape, boundary, method):
    start = np.zeros(shape, int)
    start.flat[0] = 12
    model = vs.SpatialModel(WALKERS, vs.Grid(shape, boundary), {"A": (0.5, "d")}, {"A": start})
    counts = vs.simulate(model, 0.8, paths=2000, method=method, seed=7)["A"]
    assert counts.dims == ("path", *vs.Grid(shape).dims)
    chances = np.ones(())
    for size in shape:
        chances = np.multiply.outer(chances, walker_law(size, boundary, 0.5, 1, 0.8)[0])
    low, high = stats.binom.interval(1 - 1e-5 / chances.size, 12 * 2000, chances.clip(1e-300))
    assert ((low <= counts.sum("path")) & (counts.sum("path") <= high)).all()


def test_rates_volumes_and_parameters_may_differ_by_voxel():
    local = vs.Model({"A": 0, "B": 40}, [R("-> A", rate="k")], {"k": 1.0})
    model = vs.SpatialModel(
        local, vs.Grid(3), {"B": np.array([2.0, 0, 0])}, parameters={"k": [1, 0, 3]}, volume=[2, 1, 0.5]
    )
    paths = vs.simulate(model, 1, paths=10_000, seed=8)
    assert follows(paths["A"][:, 0], stats.poisson(2)) and follows(paths["A"][:, 2], stats.poisson(1.5))
    assert follows(paths["B"][:, 0], stats.binom(40, np.exp(-2))) and (paths["B"][:, 2] == 40).all()
    other = vs.simulate(
        model, 1, paths=10_000, parameters={"k": xr.DataArray([0, 5, 0], dims="voxel")}, seed=9
    )
    assert follows(other["A"][:, 1], stats.poisson(5)) and not other["A"][:, 0].any()


@pytest.mark.parametrize("coupling", [*COUPLINGS, vs.Independent()], ids=repr)
def test_timed_events_and_switches_act_in_every_voxel(coupling):
    local = vs.Model(
        {"A": 0},
        [R("-> A", propensity="k * (time < 1.5)"), R("A ->", rate=1)],
        {"k": 4},
        events=[vs.Event("time >= 0.5", {"A": 0, "k": 10})],
    )
    model = vs.SpatialModel(local, vs.Grid(3, "periodic"), {"A": 1})
    pairs = vs.couple(model, 2, paths=4000, coarse=vs.Direct(), coupling=coupling, seed=10)
    assert follows(pairs["A"].sel(level="fine"), stats.poisson(10 * (1 - np.exp(-1)) * np.exp(-0.5)))


def test_statistics_sum_weight_and_index_voxels():
    model = vs.SpatialModel(WALKERS, vs.Grid((2, 3)), initial={"A": [[1, 0, 2], [0, 4, 0]]})
    asked = {
        "sum(A)": 7,
        "mean(A)": 7 / 6,
        "sum(A > 0)": 3,
        "A[1, 1] + A[0, -1]": 6,
        "sum(y * A) / sum(A)": 8 / 7,
        "sum(x * A^2)": 16,
    }
    statistics = {text: text for text in asked} | {"function": lambda state: state["A"][:, 0, 2]}
    statistics |= {"average": vs.TimeAverage("sum(A)")}
    result = vs.estimate(model, statistics, 1, paths=4, seed=1)
    np.testing.assert_allclose(result["estimate"], [*asked.values(), 2, 7])
    assert vs.estimate(model, "2 * A", 1, paths=4)["estimate"].values.tolist() == [[2, 0, 4], [0, 8, 0]]


def test_a_time_average_over_many_voxels_follows_its_closed_form():
    model = vs.SpatialModel(vs.Model({"A": 3}, [R("A ->", rate=1)]), vs.Grid(20), {"A": 2})
    result = vs.estimate(model, vs.TimeAverage("sum(A)"), [0.5, 1], paths=2000, method=vs.Direct(), seed=11)
    assert agrees(
        result["estimate"], 60 * -np.expm1(-result["time"]) / result["time"], result["standard_error"]
    )


def test_sweeps_lazy_results_and_events_have_the_voxels_last():
    call = {"paths": 5, "parameters": {"d": [0, 2]}, "seed": 1}
    call["initial"] = {"A": xr.DataArray([[2, 0, 0], [0, 0, 5]], dims=["start", "voxel"])}
    paths = vs.simulate(WAVE, [0, 1], **call)
    assert paths["A"].dims == ("d", "start", "path", "time", "voxel")
    assert (
        paths["A"][1, :, 0, 0].values.tolist() == [[2, 0, 0], [0, 0, 5]]
        and not paths["A"][0, 0, ..., 1:].any()
    )
    xr.testing.assert_identical(vs.simulate(WAVE, [0, 1], chunks=2, **call).compute(), paths)
    events = vs.simulate(WAVE, 1, paths=3, every_event=True, seed=1)
    assert events["A"].dims == ("path", "event", "voxel") and events["time"].dims == ("path", "event")
    np.testing.assert_array_equal(events["A"][:, -1], vs.simulate(WAVE, 1, paths=3, seed=1)["A"])


@settings(max_examples=25, derandomize=True, deadline=None)
@given(
    st.lists(st.integers(1, 6), min_size=1, max_size=3),
    st.sampled_from(["reflecting", "periodic"]),
    st.sampled_from([vs.Direct(), vs.NextReaction(), vs.TauLeap(0.7), vs.RLeap(9)]),
)
def test_jumps_conserve_molecules(shape, boundary, method):
    model = vs.SpatialModel(WALKERS, vs.Grid(shape, boundary), {"A": (3, "d")}, {"A": 2})
    counts = vs.simulate(model, [0.3, 1], paths=7, method=method, seed=1)["A"]
    assert (counts.sum(model.grid.dims) == 2 * model.grid.size).all() and counts.min() >= 0


@pytest.mark.parametrize("method", [vs.Direct(), vs.NextReaction(), vs.TauLeap(0.1)], ids=repr)
@pytest.mark.parametrize(
    "propensity, message", [("3 - A", "propensity of -"), ("1 / (A - 4)^2", "propensity of inf")]
)
def test_a_propensity_that_goes_wrong_in_a_voxel_is_reported(method, propensity, message):
    local = vs.Model({"A": 0, "B": 0}, [R("-> A", rate=2), R("-> B", propensity=propensity)])
    with pytest.raises(vs.SimulationError, match=message):
        vs.simulate(vs.SpatialModel(local, vs.Grid(3), {"A": 1}), 10, paths=20, method=method, seed=1)


def test_a_spatial_model_is_a_value_and_shows_itself_safely():
    assert pickle.loads(pickle.dumps(WAVE)) == WAVE != vs.SpatialModel(LOCAL, vs.Grid(3), {"A": "d"})
    with pytest.raises(AttributeError):
        WAVE.grid = vs.Grid(4)
    named = vs.SpatialModel(vs.Model({"A": 1}, [], name="<b>x"), vs.Grid(2), {"A": 1})
    assert "<b>x" not in named._repr_html_() and "jumps: A at 1" in repr(named)


@pytest.mark.parametrize(
    "attempt, message",
    [
        (lambda: vs.SpatialModel(LOCAL, vs.Grid(3), initial={"A": [1, 2]}), r"shape \(2,\).*\(3,\)"),
        (lambda: vs.simulate(WAVE, 1, initial={"A": [1, 2]}), r"shape \(2,\).*\(3,\)"),
        (lambda: vs.SpatialModel(LOCAL, vs.Grid(2), initial={"A": [1, 0.5]}), "whole number"),
        (lambda: vs.SpatialModel(LOCAL, vs.Grid(3), jumps={"a": 1}), "Did you mean 'A'"),
        (lambda: vs.SpatialModel(LOCAL, vs.Grid(3), jumps={"A": -1}), "jump rate of A is -1"),
        (
            lambda: vs.SpatialModel(LOCAL, vs.Grid(3), jumps={"A": np.array([1, -2, 1])}),
            "jump rate of A is -2",
        ),
        (lambda: vs.SpatialModel(LOCAL, vs.Grid(3), jumps={"A": "D"}), "Did you mean 'd'"),
        (lambda: vs.simulate(WAVE, 1, parameters={"d": -1}), "jump rate of A is -1"),
        (lambda: vs.SpatialModel(LOCAL, vs.Grid(3), volume=0), "volume must be positive"),
        (lambda: vs.SpatialModel(LOCAL, 3), r"vs.Grid\(101\)"),
        (lambda: vs.Grid((2, 2, 2, 2)), "three dimensions"),
        (lambda: vs.Grid(0), "1 or more"),
        (lambda: vs.Grid((1000, 1000)), "past the limit"),
        (lambda: vs.Grid(3, "reflective"), "Did you mean 'reflecting'"),
        (lambda: vs.Grid(3, ("periodic", "absorbing")), "periodic at one end"),
        (lambda: vs.estimate(WAVE, "A[3]", 1, paths=2), "from 0 to 2"),
        (lambda: vs.estimate(WAVE, "A[0, 1]", 1, paths=2), "1 dimension"),
        (lambda: vs.estimate(WAVE, {"a": "A"}, 1, paths=2), r"sum\(A\)"),
        (lambda: vs.simulate(WAVE, 1, method=vs.Deterministic()), "well-mixed"),
        (lambda: vs.SpatialModel(vs.Model({"A": 1}, [R("A -> A", rate=1, delay=1)]), vs.Grid(2)), "delay"),
        (
            lambda: vs.SpatialModel(
                vs.Model({"A": 1}, [], events=[vs.Event("A[2] > 2", {"A": 0})]), vs.Grid(2)
            ),
            "from 0 to 1",
        ),
        (
            lambda: vs.simulate(
                vs.SpatialModel(vs.Model({"A": 1}, [R("-> A", propensity="1 + sin(A * time)")]), vs.Grid(2)),
                1,
            ),
            "rise or fall",
        ),
    ],
)
def test_bad_input_is_refused_with_its_cause(attempt, message):
    with pytest.raises(vs.ModelError, match=message):
        attempt()


@pytest.mark.parametrize("method", [vs.Direct(), vs.NextReaction()], ids=repr)
def test_a_large_well_mixed_network_follows_the_master_equation(method):
    """Twenty separate copies of a small network, so that the sparse stepper runs and the law is known."""

    def copies(count):
        species = {f"{name}{i}": start for i in range(count) for name, start in (("A", 8), ("B", 0))}
        reactions = [R(f"2 A{i} <-> B{i}", rate=(0.1 + i / 100, 1)) for i in range(count)]
        reactions += [R(f"A{i} ->", propensity=f"2 * A{i} / (3 + A{i} + B{i})") for i in range(count)]
        return vs.Model(species, reactions, events=[vs.Event("time >= 0.5", {"A1": 8})] * (count > 1))

    from vecssa.kernels.exact.steppers.sparse import SparseStepper
    from vecssa.verbs.overrides import build_ensemble

    network = build_ensemble(copies(200), 1, None, None).network
    assert isinstance(
        vs.Direct().stepper(network, np.random.default_rng(0), 2000)._choice(2000), SparseStepper
    )
    paths = vs.simulate(copies(40), [0.4, 1], paths=2000, method=method, seed=12)
    assert all(follows(paths["A0"].sel(time=t), exact_law(copies(1), "A0", t)) for t in (0.4, 1))
    assert not follows(paths["A39"].sel(time=1), exact_law(copies(1), "A0", 1))
