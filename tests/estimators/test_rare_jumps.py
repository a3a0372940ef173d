"""An interval allows for the rare jumps that the model can plainly make, or the user is warned."""

import warnings

import numpy as np
import pytest
from scipy import stats

import vecssa as vs
from tests.known_answers import JUMPS
from tests.laws import FALSE_ALARM
from vecssa.estimators.driver import Driver
from vecssa.estimators.planning.path_costs import PathCosts
from vecssa.estimators.rare.hazards import mortal_groups
from vecssa.verbs.overrides import build_ensemble


def is_honest_often_enough(name, seeds):
    model, statistic, time, more, truth = JUMPS[name]
    honest = 0
    for seed in range(seeds):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            result = vs.estimate(model, statistic, time, seed=seed, keep=0, **more)
        honest += bool(caught or abs(result["estimate"] - truth) <= result["half_width"])
    return honest >= stats.binom.ppf(FALSE_ALARM, seeds, 0.95)


@pytest.mark.parametrize("seeds", [4, pytest.param(60, marks=pytest.mark.slow)])
@pytest.mark.parametrize("name", JUMPS)
def test_the_interval_holds(name, seeds):
    assert is_honest_often_enough(name, seeds)


@pytest.mark.parametrize(
    "loss, events, can",
    [
        (vs.Reaction("2 X -> X", rate=0.1), [], False),
        (vs.Reaction("2 X -> X", rate=0.1), [vs.Event("time > 1", {"X": "binomial(X, 0.5)"})], True),
        (vs.Reaction("2 X ->", rate=0.1), [], True),
        (vs.Reaction("X ->", rate=0.1), [], True),
        (vs.Reaction("X ->", propensity="X * (time > 1)"), [], True),
    ],
)
def test_only_what_can_lose_its_last_molecule_may_die_out(loss, events, can):
    model = vs.Model({"X": 3}, [vs.Reaction("X -> 2 X", rate=1), loss], events=events)
    ensemble = build_ensemble(model, 2, None, None)
    state = ensemble.start_paths(np.zeros(1, int))[:, 0]
    assert bool(mortal_groups(ensemble.network, state, np.ones(1, bool))) == can


def test_an_interval_from_the_samples_alone_is_caught(monkeypatch):
    monkeypatch.setattr(Driver, "_assess_risks", lambda driver: None)
    monkeypatch.setattr(PathCosts, "assess", lambda costs, samples: None)
    assert not is_honest_often_enough("a rare switch", 20)
