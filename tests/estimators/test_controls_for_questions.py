"""Adjoint controls follow peaks, passages, stops, baselines and flows, and leave their means as they are."""

import numpy as np
import pytest

import vecssa as vs
from tests.laws import agrees, has_mean, mostly_slow
from tests.questions import BIRTHS, QUEUE, R, is_right
from vecssa.estimators.controls.adjoint import AdjointWeights
from vecssa.estimators.controls.by_phase import PhaseControl

CONTROLLED = {"method": vs.Direct(), "control_variates": True, "paths": 600, "seed": 1}
SIR = vs.Model(
    {"S": 1960, "I": 40, "R": 0}, [R("S + I -> 2 I", rate="b / 2000"), R("I -> R", rate=1)], {"b": 2}
)
OVER = {"times": np.inf, "until": "I == 0"}


def gain(result):
    return float(result["level_plain_variance"][0] / result["level_variance"][0])


def agrees_with_plain_paths(result, model, statistic, **question):
    plain = vs.estimate(model, statistic, paths=2000, seed=2, **question)
    return agrees(
        result["estimate"], plain["estimate"], np.hypot(result["standard_error"], plain["standard_error"])
    )


@pytest.mark.parametrize(
    "statistic, more", mostly_slow([(vs.Maximum("I"), {}), ("R", {}), ("R", {"baseline": {"b": 1.8}})], 1)
)
def test_an_epidemics_peak_and_size(statistic, more):
    result = vs.estimate(SIR, statistic, **OVER, **more, **CONTROLLED)
    assert gain(result) > 5 and agrees_with_plain_paths(result, SIR, statistic, **OVER, **more)


@pytest.mark.parametrize("compensated", [True, False])
def test_the_control_has_mean_zero_unless_its_firings_are_not_compensated(compensated, monkeypatch):
    def weigh(control, part, noise, states):
        found = fair(control, part, noise if compensated else states[:-1], states)
        seen.extend(found[0].ravel())
        return found

    fair, seen = PhaseControl.weigh, []
    monkeypatch.setattr(PhaseControl, "weigh", weigh)
    method = vs.Multilevel([vs.Direct()], control_variates=AdjointWeights(vs.Direct(), checks=16, knots=32))
    vs.estimate(
        SIR,
        vs.Maximum("I"),
        10,
        method=method,
        paths=4000,
        initial={"S": 190, "I": 10},
        parameters={"b": 20},
        seed=1,
    )
    assert has_mean(seen, 0) == compensated


def test_a_passage_and_an_increment():
    passage = vs.estimate(BIRTHS, vs.FirstPassage("X >= 400"), np.inf, **CONTROLLED)
    assert gain(passage) > 5 and is_right(passage, 40)
    rise = vs.estimate(QUEUE, "increment(X)", [1, 2], parameters={"k": 300}, **CONTROLLED).sel(time=2)
    assert gain(rise) > 5 and is_right(rise, 300 * (np.exp(-1) - np.exp(-2)))


def test_a_cell_that_grows_and_divides():
    division = vs.Event("V >= 2", {"V": "V / 2", "P": "binomial(P, 0.5)"})
    cell = vs.Model({"P": 0}, [R("-> P", rate="200 * V")], {"V": 1}, events=[division], flows={"V": "V"})
    result = vs.estimate(cell, "P", 1, **CONTROLLED)
    assert gain(result) > 50 and is_right(result, 100 + 200 * (np.e / 2 - 1))
