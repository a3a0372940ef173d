"""`times=np.inf` without a stop: the long-run law, or a clear word that there is none to find."""

import numpy as np
import pytest
import xarray as xr
from scipy import stats

import vecssa as vs
from tests.laws import agrees
from tests.questions import BIRTHS, QUEUE, SIR, TELEGRAPH, is_right

R, E = vs.Reaction, vs.Event


def test_the_telegraph_genes_mean_variance_and_chance_of_none():
    result = vs.estimate(TELEGRAPH, ["M", vs.Variance("M"), "M == 0"], np.inf, rtol=0.03, seed=1)
    assert result["converged"] and is_right(result, [9.375, 47.04241, 0.1840027])
    assert "in the long run" in vs.summary(result) and "burn-in" in vs.summary(result)


def test_the_start_is_forgotten_at_every_point_of_a_sweep():
    call = {"initial": {"X": 500}, "parameters": {"d": [1, 0.25]}, "rtol": 0.01, "seed": 1}
    assert is_right(vs.estimate(QUEUE, "X", np.inf, **call), [10, 40])


def test_every_verb_and_composite_answers_take_the_long_run():
    law = stats.poisson(2)
    call = {"parameters": {"k": 2}, "seed": 1}
    asked = [
        vs.Covariance("X", "X", lag=1),
        vs.Derived("v / m", v=vs.Variance("X"), m="X"),
        vs.Quantile("X", 0.5),
    ]
    assert is_right(vs.estimate(QUEUE, asked, np.inf, atol=0.05, **call), [2 / np.e, 1, 2])
    assert is_right(vs.estimate(QUEUE, "X", np.inf, given="X > 0", atol=0.03, **call), 2 / law.sf(0))
    assert is_right(vs.estimate(QUEUE, "X", np.inf, baseline={"d": 2}, atol=0.03, **call), 1)
    assert is_right(vs.sensitivity(QUEUE, "X", np.inf, wrt="d", relative=True, atol=0.1, **call), -1)
    bins = vs.distribution(QUEUE, "X", np.inf, bins=np.arange(6), atol=0.01, **call)
    assert agrees(bins["raw_probability"], law.pmf(np.arange(5)), bins["standard_error"])


def test_late_events_delays_space_and_counts_that_only_pile_up():
    late = vs.Model(
        {"X": 0, "waste": 0},
        [R("-> X", rate="k", delay=2), R("X -> waste", rate=1)],
        {"k": 1},
        events=[E("time >= 300", {"k": 3})],
    )
    assert is_right(vs.estimate(late, "X", np.inf, paths=100, seed=1), 3)
    line = vs.SpatialModel(vs.Model({"A": 0}, []), vs.Grid(3), {"A": 1}, {"A": [6, 0, 0]})
    assert is_right(vs.estimate(line, "A", np.inf, paths=100, seed=1), 2)


def test_paths_with_values_of_their_own_need_not_mix_with_each_other():
    own = {"k": xr.DataArray([1.0, 9.0], dims="path")}
    assert is_right(vs.estimate(QUEUE, "X", np.inf, parameters=own, paths=500, seed=1), 5)


def test_paths_that_come_to_rest_are_read_there():
    assert is_right(vs.estimate(SIR, "R", np.inf, paths=2000, seed=1), 38.34319)


@pytest.mark.parametrize(
    "start", [250, pytest.param(82, marks=pytest.mark.slow), pytest.param(563, marks=pytest.mark.slow)]
)
def test_a_switch_that_does_not_mix_gives_no_number(start):
    with pytest.raises(vs.SimulationError, match="do not mix"):
        vs.estimate(vs.examples.schloegl(), "X", np.inf, initial={"X": start}, rtol=0.01, seed=1)


def test_a_switch_too_slow_to_have_been_seen_is_found():
    reactions = [R("Off <-> On", rate=(1e-7, 1e-7)), R("-> X", propensity="5 + 20 * On"), R("X ->", rate=1)]
    with pytest.raises(vs.SimulationError, match="do not mix"):
        vs.estimate(vs.Model({"Off": 1, "On": 0, "X": 0}, reactions), "X", np.inf, rtol=0.01, seed=1)


def test_a_model_without_a_long_run_law_says_so():
    with pytest.raises(vs.SimulationError, match="long-run law, but none"):
        vs.estimate(BIRTHS, "X", np.inf, rtol=0.01)
    with pytest.raises(vs.ModelError, match="a rate varies with time"):
        vs.estimate(vs.Model({"X": 0}, [R("-> X", rate="1 + sin(time)")]), "X", np.inf, rtol=0.01)
    with pytest.raises(vs.ModelError, match="alone"):
        vs.estimate(QUEUE, "X", [1, np.inf], rtol=0.01)
