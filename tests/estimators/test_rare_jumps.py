"""An interval allows for the rare jumps that the model can plainly make, or the user is warned."""

import warnings

import pytest
from scipy import stats

import vecssa as vs
from tests.known_answers import JUMPS
from tests.laws import FALSE_ALARM
from vecssa.estimators.driver import Driver
from vecssa.estimators.planning.path_costs import PathCosts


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


def test_an_interval_from_the_samples_alone_is_caught(monkeypatch):
    monkeypatch.setattr(Driver, "_assess_risks", lambda driver: None)
    monkeypatch.setattr(PathCosts, "assess", lambda costs, samples: None)
    assert not is_honest_often_enough("a rare switch", 20)
