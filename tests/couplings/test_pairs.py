"""Each side of every pairing has the law of its method run alone, and a method coupled to itself never parts."""

from dataclasses import dataclass
from functools import cache

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import vecssa as vs
from tests.laws import agrees, exact_law, follows, same_law
from vecssa.couplings.base import Coupling
from vecssa.couplings.common import exact_leap, leap_leap

R = vs.Reaction
REACTIONS = [R("-> A", rate=6), R("A ->", rate=0.7), R("2 A -> B", rate=0.02), R("B -> 2 A", rate=1.5)]
MODELS = {
    "plain": vs.Model({"A": 30, "B": 0}, REACTIONS),
    "events": vs.Model(
        {"A": 30, "B": 0},
        REACTIONS,
        events=[vs.Event("time >= 0.55", {"A": "A + 15"}), vs.Event("B > 6", {"B": 0})],
    ),
    "extinction": vs.Model({"A": 6, "B": 0}, [R("A -> B", rate=2), R("A -> 2 A", rate=0.8)]),
}
TIMES = [0.5, 1.3]  # no step divides either
PATHS = 12_000
SPLIT, COMMON = vs.SplitPropensity(), vs.CommonProcess()
PAIRS = [
    (vs.TauLeap(0.9), vs.TauLeap(0.3)),
    (vs.TauLeap(0.4), vs.TauLeap(0.15)),
    (vs.TauLeap(0.4), vs.Direct()),
    (vs.NextReaction(), vs.TauLeap(0.4)),
    (vs.AdaptiveTauLeap(0.7), vs.AdaptiveTauLeap(0.3)),
    (vs.TauLeap(0.4), vs.AdaptiveTauLeap(0.3)),
    (vs.AdaptiveTauLeap(0.7), vs.Direct()),
    (vs.Direct(), vs.NextReaction()),
]
PAIRINGS = [
    *((*pair, coupling) for pair in PAIRS for coupling in (SPLIT, COMMON)),
    (vs.PartitionedLeap(0.7, 8), vs.PartitionedLeap(0.3, 4), SPLIT),
    (vs.PartitionedLeap(0.7, 8), vs.Direct(), SPLIT),
    (vs.TauLeap(0.4), vs.PartitionedLeap(0.5, 8), SPLIT),
    (vs.RLeap(12), vs.RLeap(4), SPLIT),
    (vs.RLeap(7), vs.RLeap(3), COMMON),
    (vs.RLeap(9), vs.RLeap(1), SPLIT),
    (vs.Direct(), vs.RLeap(5), COMMON),
    (vs.Direct(), vs.Direct(), vs.CommonProcess(0.2)),
    (vs.Direct(), vs.Direct(), vs.GroupedSampling()),
    (vs.TauLeap(0.4), vs.Direct(), vs.Independent()),
]


@cache
def alone(name, method):
    return vs.simulate(MODELS[name], TIMES, paths=PATHS, method=method, seed=1)


def sides_keep_their_laws(name, coarse, fine, coupling):
    pairs = vs.couple(MODELS[name], TIMES, paths=PATHS, coarse=coarse, fine=fine, coupling=coupling, seed=2)
    return all(
        same_law(
            pairs[species].sel(level=level, time=time), alone(name, method)[species].sel(time=time), 2e-6
        )
        for level, method in (("coarse", coarse), ("fine", fine))
        for species in "AB"
        for time in TIMES
    )


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize("coarse, fine, coupling", PAIRINGS, ids=repr)
def test_each_side_has_the_law_of_its_method(name, coarse, fine, coupling):
    assert sides_keep_their_laws(name, coarse, fine, coupling)


def test_a_coupling_that_refreshes_the_coarse_side_too_often_is_caught():
    @dataclass(frozen=True, repr=False)
    class Meddling(Coupling):
        def run(self, coarse, fine, rng):
            wrong = type(coarse)(vs.TauLeap(0.2), coarse.network, coarse.state, coarse.observers)
            return SPLIT.run(wrong, fine, rng)

    assert not sides_keep_their_laws("plain", vs.TauLeap(0.4), vs.Direct(), Meddling())


@pytest.mark.parametrize("fine", [vs.TauLeap(0.02), vs.Direct()], ids=repr)
def test_common_processes_keep_the_laws_when_their_memory_is_full(fine, monkeypatch):
    monkeypatch.setattr(leap_leap, "MOST_PIECES", 1)
    monkeypatch.setattr(exact_leap, "MOST_ARRIVALS", 1)
    assert sides_keep_their_laws("plain", vs.TauLeap(0.4), fine, COMMON)


@pytest.mark.parametrize("coupling", [SPLIT, COMMON], ids=repr)
@pytest.mark.parametrize(
    "method", [vs.Direct(), vs.TauLeap(0.4), vs.AdaptiveTauLeap(0.4), vs.RLeap(5)], ids=repr
)
@pytest.mark.parametrize("name", MODELS)
def test_a_method_coupled_to_itself_differs_by_exactly_zero(name, method, coupling):
    pairs = vs.couple(MODELS[name], TIMES, paths=2000, coarse=method, fine=method, coupling=coupling, seed=3)
    assert pairs["A"].std("path").min() > 0
    assert not pairs[["A", "B"]].to_dataarray().diff("level").any()


@pytest.mark.parametrize("coarse, fine, coupling", PAIRINGS[:-1], ids=repr)
def test_coupled_sides_are_far_closer_than_independent_ones(coarse, fine, coupling):
    pairs = vs.couple(MODELS["plain"], 1.3, paths=3000, coarse=coarse, fine=fine, coupling=coupling, seed=4)[
        "A"
    ]
    assert pairs.diff("level").var() < 0.75 * pairs.var("path").sum()


@pytest.mark.parametrize("coupling", [SPLIT, COMMON], ids=repr)
@pytest.mark.parametrize(
    "levels",
    [
        [vs.TauLeap(1.3), vs.TauLeap(0.5), vs.Direct()],
        [vs.AdaptiveTauLeap(2), vs.AdaptiveTauLeap(0.6), vs.NextReaction()],
        [vs.RLeap(40), vs.RLeap(10), vs.RLeap(1)],
    ],
    ids=repr,
)
def test_a_coarse_ladder_telescopes_to_the_master_equation(levels, coupling):
    model = MODELS["plain"]
    truth = exact_law(model, "A", 1.3, limits={"A": 70, "B": 35}).mean()
    result = vs.estimate(model, "A", 1.3, paths=30_000, method=vs.Multilevel(levels, coupling), seed=5)
    assert result["unbiased"] and agrees(result["estimate"], truth, result["standard_error"])
    assert not agrees(result["level_mean"][0], truth, result["standard_error"])


def test_an_r_leap_of_one_is_exact_and_a_long_one_is_not():
    law = exact_law(MODELS["plain"], "A", 1.3, limits={"A": 70, "B": 35})
    assert follows(alone("plain", vs.RLeap(1))["A"][:, -1], law)
    assert not follows(alone("plain", vs.RLeap(30))["A"][:, -1], law)


def test_r_leaps_at_constant_rates_are_exact_at_every_time():
    from scipy import stats

    model = vs.Model({"A": 0, "B": 0}, [R("-> A", rate=9), R("-> B", rate=2)])
    paths = vs.simulate(model, TIMES, paths=20_000, method=vs.RLeap(6), seed=6)
    assert all(follows(paths["A"].sel(time=time), stats.poisson(9 * time)) for time in TIMES)


@settings(max_examples=25, derandomize=True, deadline=None)
@given(st.sampled_from(PAIRINGS), st.integers(0, 40), st.floats(0.01, 3))
def test_no_pair_breaks_a_conservation_law(pairing, count, end):
    model = vs.Model({"A": count, "B": 3}, [R("2 A <-> B", rate=(0.4, 2))])
    coarse, fine, coupling = pairing
    pairs = vs.couple(model, [end / 3, end], paths=20, coarse=coarse, fine=fine, coupling=coupling, seed=7)
    assert (pairs["A"] + 2 * pairs["B"] == count + 6).all() and min(pairs["A"].min(), pairs["B"].min()) >= 0


@pytest.mark.parametrize("coarse, fine, coupling", PAIRINGS, ids=repr)
def test_pairs_in_which_nothing_can_fire_stay_put(coarse, fine, coupling):
    for reactions, end in (([], 1), ([R("2 A ->", rate=1)], 1), ([R("A ->", rate=1)], 0)):
        model = vs.Model({"A": 1}, reactions)
        assert (vs.couple(model, end, paths=3, coarse=coarse, fine=fine, coupling=coupling)["A"] == 1).all()


@pytest.mark.slow
def test_a_finer_mesh_moves_common_processes_towards_split_propensities():
    model = vs.Model({"X": 50}, [R("-> X", rate="k"), R("X ->", rate=1)], {"k": 50})
    variances = [
        float(
            vs.sensitivity(model, "X", 12, wrt="k", step=4, paths=2000, coupling=c, seed=8)["level_variance"][
                0
            ]
        )
        for c in (COMMON, vs.CommonProcess([6, 9]), vs.CommonProcess(0.1), SPLIT)
    ]
    assert variances[0] > 1.3 * variances[1] > 2 * variances[2]
    assert np.isclose(variances[3], 4 / 4**2, rtol=0.15) and variances[2] < 2.5 * variances[3]


@pytest.mark.parametrize(
    "reaction, coarse, fine, coupling, message",
    [
        (R("A ->", rate=1), vs.TauLeap(0.1), vs.RLeap(4), None, "Pair an R-leap"),
        (R("A ->", rate=1), vs.TauLeap(0.1), vs.Direct(), vs.CommonProcess(0.5), "exact paths only"),
        (R("A ->", rate=1), vs.TauLeap(0.1), vs.Direct(), vs.GroupedSampling(), "two exact paths"),
        (R("A ->", rate=1), vs.Direct(), vs.Direct(), vs.CommonProcess(1e-9), "restart over"),
        (R("A ->", rate=1), vs.PartitionedLeap(0.1), vs.Direct(), COMMON, "by SplitPropensity"),
        (R("A ->", rate="1 + time"), vs.RLeap(4), vs.RLeap(2), None, "smoothly"),
        (R("A -> A", rate=1, delay=1), vs.Direct(), vs.Direct(), COMMON, "delay"),
        (R("A -> A", rate=1, delay=1), vs.Direct(), vs.Direct(), vs.MultiChoice(5), "delay"),
    ],
)
def test_a_pair_that_cannot_be_run_is_refused_with_the_reason(reaction, coarse, fine, coupling, message):
    with pytest.raises(vs.ModelError, match=message):
        vs.couple(vs.Model({"A": 5}, [reaction]), 1, coarse=coarse, fine=fine, coupling=coupling)
