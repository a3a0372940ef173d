"""When the planner takes the master equation, and what a try in vain costs."""

import numpy as np
import pytest
from scipy import stats

import vecssa as vs
from tests.questions import QUEUE, SIR, R, is_right
from vecssa.estimators.planning.rival import left_out
from vecssa.master.allowance import Allowance

pytestmark = pytest.mark.usefixtures("solver_in_plans")
FILLED = stats.poisson(10 * -np.expm1(-2))


@pytest.mark.parametrize(
    "model, statistic, time, more, truth",
    [
        (QUEUE, "X", 2, {"atol": 1e-4}, FILLED.mean()),
        (QUEUE, "X > 40", 2, {"rtol": 0.1}, FILLED.sf(40)),
        (QUEUE, vs.Derived("v / m", v=vs.Variance("X"), m="X"), 2, {"atol": 1e-4}, 1),
        (SIR, "R", np.inf, {"until": "I == 0", "atol": 1e-3}, 38.34319),
        (
            vs.examples.schloegl(),
            vs.FirstPassage("X <= 82"),
            np.inf,
            {"initial": {"X": 563}, "rtol": 0.1},
            178_100.5,
        ),
    ],
)
def test_a_small_law_is_solved_unasked(model, statistic, time, more, truth):
    result = vs.estimate(model, statistic, time, seed=1, keep=0, **more)
    assert (
        result.attrs["method"] == "MasterEquation()"
        and "master equation was chosen" in result.attrs["reason"]
    )
    assert result["estimate"] == pytest.approx(truth, rel=1e-5) and result["converged"]


def test_a_distribution_is_solved_unasked():
    result = vs.distribution(QUEUE, "X", 2, atol=1e-4, seed=1)
    np.testing.assert_allclose(result["probability"], FILLED.pmf(result["bin"]), atol=1e-7)


@pytest.mark.parametrize(
    "more",
    [
        {"atol": 0.2},
        {"paths": 500},
        pytest.param({"atol": 0.01, "control_variates": True}, marks=pytest.mark.slow),
    ],
)
def test_an_easy_job_and_a_call_for_paths_are_sampled(more):
    assert vs.estimate(QUEUE, "X", 2, seed=1, **more)["level_paths"].all()


@pytest.mark.slow
def test_a_law_that_is_too_large_is_not_tried_and_changes_no_path(monkeypatch):
    monkeypatch.setattr(Allowance, "spend", lambda *_: pytest.fail("it was tried"))
    result = vs.estimate(vs.examples.gene_network(), "D", 1, atol=10, seed=1)
    assert "the master equation (pilots put it at about" in result.attrs["reason"]
    with left_out():
        assert vs.estimate(vs.examples.gene_network(), "D", 1, atol=10, seed=1).equals(result)


@pytest.mark.slow
def test_what_it_cannot_solve_is_sampled_with_the_reason():
    once = vs.Model({"A": 1, "B": 0}, [R("A -> B", rate=0.5), R("B ->", rate=1)])
    result = vs.estimate(once, vs.TimeOfMaximum("B"), 50, atol=0.002, seed=1)
    assert is_right(result, 2) and "cannot solve for the time of the maximum" in result.attrs["reason"]
