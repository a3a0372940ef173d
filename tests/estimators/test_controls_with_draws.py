"""Control variates on models with bursts, delays and events that draw: unbiased, and worth having."""

import numpy as np
import pytest
from scipy import integrate, stats

import vecssa as vs
from tests.laws import agrees, mostly_slow
from vecssa.estimators.controls.adjoint import AdjointWeights
from vecssa.estimators.controls.learned import LearnedWeights

R, E = vs.Reaction, vs.Event
END, RATE = 2.0, 60


def gene(**options):
    return vs.Model({"X": 0}, [R("-> X", rate=RATE, **options), R("X ->", rate=1)])


def arrived(law):
    """The mean of X, if a product has arrived with the chance `law` of its age."""
    return RATE * integrate.quad(lambda age: law(age) * np.exp(age - END), 0, END, points=[0.5])[0]


def dividing(every):
    halving = E(every=every, assign={"X": "binomial(X, 0.5)"})
    return vs.Model({"X": 0}, [R("-> X", rate=RATE)], events=[halving])


def controlled(model, statistic, method, paths=256, weights=AdjointWeights):
    ladder = vs.Multilevel([method], control_variates=weights(method, 64))
    return vs.estimate(model, statistic, END, method=ladder, paths=paths, seed=1)


GAMMA = stats.gamma(4, scale=0.25).cdf
# The least gain of each is beyond reach if the noise of its draws is left in.
CASES = {
    "delay": (gene(delay="gamma(4, 0.25)"), arrived(GAMMA), 6),
    "division at the end": (dividing(1), RATE * 0.75, 20),
    "burst": (gene(burst="geometric(5)"), 5 * arrived(np.ones_like), 100),
    "fixed delay": (gene(delay=0.5), arrived(lambda age: age > 0.5), 30),
    "delayed burst": (gene(delay="gamma(4, 0.25)", burst="poisson(3)"), 3 * arrived(GAMMA), 6),
    "division": (dividing(0.8), RATE * 1.0, 20),
    "drawn start": (gene().replace(events=[E("time >= 0", {"X": "poisson(900)"})]), 60 + 840 / np.e**2, 50),
}


@pytest.mark.parametrize("name", mostly_slow(list(CASES), 2))
def test_adjoint_controls_follow_the_draws(name):
    model, truth, least = CASES[name]
    found = controlled(model, "X", vs.Direct())
    assert agrees(found["estimate"], truth, found["standard_error"])
    assert not agrees(found["estimate"], 1.05 * truth, found["standard_error"])
    plain = vs.estimate(model, "X", END, method=vs.Direct(), control_variates=False, paths=256, seed=1)
    assert (plain["standard_error"] / found["standard_error"]) ** 2 > least


def test_a_leap_follows_a_division_too():
    found = controlled(dividing(1), "X", vs.TauLeap(0.125))
    assert agrees(found["estimate"], RATE * 0.75, found["standard_error"] + 1e-9)
    assert found["standard_error"] < 0.01


@pytest.mark.slow
@pytest.mark.parametrize("weights", [AdjointWeights, LearnedWeights])
def test_a_probability_with_a_random_delay_keeps_its_mean(weights):
    found = controlled(gene(delay="gamma(4, 0.25)"), "X > 36", vs.Direct(), 20_000, weights)
    assert agrees(found["estimate"], stats.poisson.sf(36, arrived(GAMMA)), found["standard_error"])
    assert found["standard_error"] < 0.5 / np.sqrt(20_000 * 1.5)


@pytest.mark.slow
def test_a_controlled_pair_with_draws_keeps_its_mean():
    model = gene(delay="gamma(4, 0.25)").replace(parameters={"p": 0.5})
    model = model.replace(events=[E("time >= 2", {"X": "binomial(X, p)"})])
    found = vs.sensitivity(model, "X", END, wrt="p", step=0.2, atol=0.1, seed=1)
    assert agrees(found["estimate"], arrived(GAMMA), found["standard_error"])


@pytest.mark.slow
def test_the_planner_takes_controls_for_a_delay():
    found = vs.estimate(gene(delay=0.5), "X", END, atol=0.02, seed=1)
    assert "control_variates" in found.attrs["method"]
    assert agrees(found["estimate"], CASES["fixed delay"][1], found["standard_error"])
