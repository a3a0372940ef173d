"""Propensities that are frozen half-way through a leap follow growth far better than those at its start."""

import numpy as np
import pytest

import vecssa as vs
from tests.laws import has_mean

R = vs.Reaction


def counts(model, time, method):
    return vs.simulate(model, time, paths=2000, method=method, seed=1)["X"].values


@pytest.mark.parametrize(
    "birth", [R("X -> 2 X", rate=2), R("X -> 2 X", rate=0.5, burst="geometric(4)")], ids=["single", "bursts"]
)
def test_growth_has_its_exact_mean_where_the_thesis_leap_lags(birth):
    model = vs.Model({"X": 200}, [birth, R("X ->", rate=1)])
    assert has_mean(counts(model, 3, vs.PartitionedLeap(0.04)), 200 * np.exp(3))
    assert not has_mean(counts(model, 3, vs.AdaptiveTauLeap(0.04)), 200 * np.exp(3))


def test_the_bias_falls_as_the_square_of_xi():
    model = vs.Model({"X": 10**8}, [R("X -> 2 X", rate=1)])
    coarse, fine = (np.exp(3) - counts(model, 3, vs.PartitionedLeap(xi)).mean() / 1e8 for xi in (0.2, 0.05))
    assert 12 < coarse / fine < 20


def test_a_stiff_exchange_shortens_the_leaps_that_it_would_upset():
    model = vs.Model({"A": 5000, "B": 5000, "X": 0}, [R("A <-> B", rate=(50, 50)), R("B -> X", rate=0.2)])
    paths, unstable = (
        vs.simulate(model, 3, paths=300, method=leap(0.16), seed=1)
        for leap in (vs.PartitionedLeap, vs.AdaptiveTauLeap)
    )
    assert paths["A"].var() < unstable["A"].var() / 4
    assert paths["X"].mean() == pytest.approx(10_000 * (1 - np.exp(-0.3)), rel=0.01)
