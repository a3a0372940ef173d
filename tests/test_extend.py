"""A method, a coupling and a statistic written outside the package, from `vecssa.extend` alone."""

from dataclasses import dataclass

import numpy as np

import vecssa as vs
from vecssa.extend import Coupling, PoissonLeap, Probe, Statistic, Want

DECAY = vs.Model({"X": 400}, [vs.Reaction("X ->", rate=1)])
MEAN = 400 / np.e


@dataclass(frozen=True, repr=False)
class EvenLeap(PoissonLeap):
    events: float

    def next_refresh(self, network, state, rates, now):
        return now + self.events / rates.sum(axis=0)


@dataclass(frozen=True, repr=False)
class SameSeed(Coupling):
    def run(self, coarse, fine, rng):
        seed = rng.integers(2**63)
        return tuple(side.run_alone(np.random.default_rng(seed)) for side in (coarse, fine))


class LossProbe(Probe):
    def values(self, record):
        start, later = (record.value(want.formula, want.times) for want in self.wants)
        return start - later


@dataclass(frozen=True)
class Loss(Statistic):
    formula: str

    def probe(self, view, times):
        formula = view.read(self.formula)
        return LossProbe(view, times, self.text, [Want("value", formula, t) for t in (np.zeros(1), times)])


def score(result, truth):
    return abs(float((result["estimate"] - truth) / result["standard_error"]))


def test_a_new_leap_is_biased_alone_and_not_as_a_level():
    assert score(vs.estimate(DECAY, "X", 1, method=EvenLeap(60), paths=500, seed=1), MEAN) > 10
    ladder = vs.Multilevel([EvenLeap(60), EvenLeap(15), vs.Direct()])
    result = vs.estimate(DECAY, "X", 1, method=ladder, atol=0.5, seed=1)
    assert score(result, MEAN) < 4
    assert vs.estimate(DECAY, "X", 1, method=result.attrs["method"], atol=0.5, seed=1).identical(result)


def test_a_new_coupling_joins_pairs():
    pairs = vs.couple(DECAY, 1, coarse=vs.Direct(), coupling=SameSeed(), paths=20, seed=1)["X"]
    assert (pairs[0] == pairs[1]).all() and pairs[0].std() > 0


def test_a_new_statistic_is_estimated():
    assert score(vs.estimate(DECAY, Loss("X"), 1, atol=0.5, seed=1), 400 - MEAN) < 4
