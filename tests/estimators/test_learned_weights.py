"""Weights that are learned from a small pilot of leaps must serve exact paths that the pilot never saw."""

import numpy as np
import pytest
from scipy import stats

import vecssa as vs
from tests.laws import agrees
from vecssa.estimators.controls.basis import Polynomials
from vecssa.estimators.controls.learned import LearnedWeights, RecordedPilot

FLOW = vs.Model({"X": 0}, [vs.Reaction("-> X", rate=4000), vs.Reaction("X ->", rate=0.1)])
MEAN = 40_000 * (1 - np.exp(-0.1))


def passing():
    weights = LearnedWeights(vs.TauLeap(1 / 128), 256, paths=600, knots=64)
    ladder = vs.Multilevel([vs.Direct()], control_variates=weights)
    return vs.estimate(FLOW, "X > 3850", 1, method=ladder, paths=2000, seed=1)


def gain(result):
    return (result["level_plain_variance"] / result["level_variance"]).item()


def test_a_threshold_allows_for_the_drift_while_a_knot_is_read_late(monkeypatch):
    found = passing()
    assert agrees(found["estimate"], stats.poisson.sf(3850, MEAN), found["standard_error"])
    monkeypatch.setattr(RecordedPilot, "_read_late", lambda *_: None)
    assert gain(found) > 1.5 * gain(passing())


@pytest.mark.parametrize(("moved", "is_fitted"), [(0, False), (2, False), (200, True)])
def test_a_count_that_hardly_moved_in_the_pilot_gets_no_weight(moved, is_fitted):
    rng = np.random.default_rng(1)
    plenty = rng.poisson(100, 1000).astype(float)
    scarce = (np.arange(1000) < moved).astype(float)
    states = np.array([plenty, scarce, np.zeros(1000)])
    # Its compensator follows the other count, so least squares could use it in place of a missing term.
    noise = np.array([rng.normal(0, 3, 1000), -1e-9 * plenty**2])
    targets = (plenty + noise[0] + np.sqrt(np.abs(plenty - 100)) + 50 * scarce)[None]
    basis = Polynomials.around(states, noise, targets, 2)
    coefficients = basis.fit(sum(basis.evaluate(states, noise)), targets, np.arange(1))
    typical, firing = np.array([[100.0], [0], [0]]), np.array([[0.0], [1]])
    weight = (coefficients @ basis.evaluate(typical, firing)[1]).item()
    assert (abs(weight) > 5) == is_fitted
