"""Each method and each coupling has the law of the thesis's pseudo-code, run one path at a time."""

import numpy as np
import pytest

import vecssa as vs
from benchmarks.loops import Network, method_loop, pair_loop, sample
from tests.laws import exact_law, follows, mostly_slow, same_law

DIMERS = vs.Model(
    {"A": 40, "B": 0},
    [
        vs.Reaction("-> A", rate=6),
        vs.Reaction("A ->", rate="decay"),
        vs.Reaction("2 A -> B", rate=0.01),
        vs.Reaction("B -> 2 A", propensity="4 * B / (B + 3)"),
    ],
    {"decay": 0.7},
)
END = 1.3  # no step divides it
LOOP_PATHS, PATHS = 5000, 20_000
SPLIT, COMMON = vs.SplitPropensity(), vs.CommonProcess()


def same_laws(first, second):
    """Whether each column agrees in law."""
    return all(same_law(one, other, 1e-5) for one, other in zip(first.T, second.T, strict=True))


def simulated(method):
    paths = vs.simulate(DIMERS, END, paths=PATHS, method=method, seed=1)
    return paths[["A", "B"]].to_dataarray().values.T


def looped(method, **parameters):
    return sample(method_loop(Network.of(DIMERS, parameters), method), END, LOOP_PATHS, seed=2)


@pytest.mark.parametrize("method", [vs.Direct(), vs.NextReaction()], ids=repr)
def test_an_exact_loop_follows_the_master_equation(method):
    assert follows(looped(method)[:, 0], exact_law(DIMERS, "A", END, limits={"A": 80, "B": 40}))


@pytest.mark.parametrize(
    "method",
    [vs.Direct(), vs.NextReaction(), vs.TauLeap(0.3), vs.TauLeap(0.9), vs.AdaptiveTauLeap(0.5), vs.RLeap(12)],
    ids=repr,
)
def test_a_method_has_the_law_of_its_loop_and_not_of_a_wrong_one(method):
    found = simulated(method)
    assert same_laws(found, looped(method))
    assert not same_laws(found, looped(method, decay=0.77))


def test_the_long_leap_above_is_often_trimmed():
    assert vs.simulate(DIMERS, END, paths=1000, method=vs.TauLeap(0.9), seed=1)["trimmed"].mean() > 0.2


def sides_and_difference(pairs):
    return np.hstack([pairs[:, 0], pairs[:, 1], pairs[:, 1] - pairs[:, 0]])


PAIRS = [
    (vs.TauLeap(0.3), vs.TauLeap(0.1)),
    (vs.TauLeap(0.9), vs.TauLeap(0.25)),
    (vs.TauLeap(0.3), vs.Direct()),
    (vs.AdaptiveTauLeap(0.6), vs.AdaptiveTauLeap(0.25)),
    (vs.AdaptiveTauLeap(0.5), vs.Direct()),
]


@pytest.mark.parametrize(
    "coarse, fine, coupling, wrong",
    mostly_slow(
        [
            *((*pair, SPLIT, vs.Independent()) for pair in PAIRS),
            *((*pair, COMMON, SPLIT) for pair in PAIRS),
            (vs.RLeap(12), vs.RLeap(4), SPLIT, vs.Independent()),
            (vs.RLeap(12), vs.RLeap(1), COMMON, vs.Independent()),
            (*PAIRS[0], vs.Independent(), SPLIT),
        ],
        3,
    ),
    ids=repr,
)
def test_a_pair_has_the_joint_law_of_its_loop_and_not_of_another_coupling(coarse, fine, coupling, wrong):
    pairs = vs.couple(DIMERS, END, paths=PATHS, coarse=coarse, fine=fine, coupling=coupling, seed=3)
    found = sides_and_difference(pairs[["A", "B"]].to_dataarray().transpose("path", "level", ...).values)
    network = Network.of(DIMERS)
    for candidate in (coupling, wrong):
        expected = sample(pair_loop(network, network, coarse, fine, candidate), END, LOOP_PATHS, seed=4)
        assert same_laws(found, sides_and_difference(expected)) == (candidate is coupling)
