"""Rate equations, hybrid paths and smaller models, alone and corrected to the exact answer."""

import numpy as np
import pytest
from scipy import stats
from scipy.integrate import solve_ivp

import vecssa as vs
from tests.laws import agrees, exact_law, follows, same_law

R = vs.Reaction
ENZYME = vs.Model(
    {"S": 30, "E": 4, "ES": 0, "P": 0},
    [R("E + S <-> ES", rate=(0.5, 4), name="binding"), R("ES -> E + P", rate="kcat", name="catalysis")],
    {"kcat": 1.0},
)
SMALLER = vs.Model({"S": 30, "P": 0}, [R("S -> P", propensity="4 * kcat * S / (S + 10)")], {"kcat": 1.0})
REDUCED = vs.Reduced(SMALLER, channels={"S -> P": "catalysis"})
HYBRID = vs.Hybrid(deterministic=["binding"])
END = 6


@pytest.mark.parametrize("rate", [1.0, 1e6], ids=["mild", "stiff"])
def test_the_rate_equations_agree_with_scipys_solver(rate):
    model = vs.Model({"A": 100, "B": 0, "C": 0}, [R("A <-> B", rate=(rate, rate)), R("2 B -> C", rate=0.01)])

    def drift(_, y):
        flow, pairing = rate * (y[0] - y[1]), 0.01 * max(y[1] * (y[1] - 1), 0)
        return [-flow, flow - 2 * pairing, pairing]

    times = [0.5, 2, 5]
    expected = solve_ivp(drift, (0, 5), [100, 0, 0], "Radau", times, rtol=1e-10, atol=1e-10).y
    found = vs.simulate(model, times, method=vs.Deterministic())
    np.testing.assert_allclose(found[["A", "B", "C"]].to_dataarray()[:, 0], expected, rtol=1e-5)


def test_the_rate_equations_stop_at_events_and_follow_time_and_sweeps():
    model = vs.Model({"X": 0}, [R("-> X", rate="k * time")], {"k": 1}, events=[vs.Event("X >= 2", {"X": 0})])
    found = vs.simulate(model, 2.5, method=vs.Deterministic(), parameters={"k": [0.5, 1]})
    np.testing.assert_allclose(found["X"][:, 0], [1.5625, 1.125], rtol=1e-5)


def test_a_hybrid_jumps_at_the_rate_that_its_flow_gives():
    model = vs.Model({"A": 50, "B": 0}, [R("A ->", rate=1), R("A -> A + B", rate=0.2)])
    paths = vs.simulate(model, 2, paths=8000, method=vs.Hybrid(["A ->"]), seed=1)
    np.testing.assert_allclose(paths["A"], 50 * np.exp(-2), rtol=2e-3)
    assert follows(paths["B"], stats.poisson(10 * -np.expm1(-2))) and not follows(
        paths["B"], stats.poisson(10)
    )


def test_a_smaller_model_has_its_own_law_and_takes_the_calls_parameters():
    paths = vs.simulate(ENZYME, END, paths=8000, method=REDUCED, parameters={"kcat": 0.7}, seed=2)
    assert follows(paths["P"], exact_law(SMALLER, "P", END, parameters={"kcat": 0.7}))


PAIRS = [
    (REDUCED, vs.Direct(), vs.CommonProcess()),
    (REDUCED, vs.Direct(), vs.SplitPropensity()),
    (HYBRID, vs.Direct(), None),
    (vs.Deterministic(1e-5), HYBRID, None),
]


@pytest.mark.parametrize("coarse, fine, coupling", PAIRS, ids=["common", "split", "hybrid", "two flows"])
def test_each_side_has_the_law_of_its_method(coarse, fine, coupling):
    pairs = vs.couple(ENZYME, END, paths=3000, coarse=coarse, fine=fine, coupling=coupling, seed=3)["P"]
    for side, method in zip(pairs, (coarse, fine), strict=True):
        assert same_law(
            side.round(2), vs.simulate(ENZYME, END, paths=3000, method=method, seed=4)["P"].round(2)
        )


@pytest.mark.parametrize("coupling", [None, vs.SplitPropensity()], ids=repr)
def test_a_smaller_model_is_corrected_to_the_exact_answer(coupling):
    method = vs.Multilevel([REDUCED, vs.Direct()], coupling)
    result = vs.estimate(ENZYME, "P", END, atol=0.05, method=method, seed=5)
    truth = exact_law(ENZYME, "P", END).mean()
    assert result["unbiased"] and agrees(result["estimate"], truth, result["standard_error"])
    assert not agrees(result["level_mean"][0], truth, result["standard_error"])
    assert result["level_variance"][1] < result["level_variance"][0] / 2
    again = vs.estimate(ENZYME, "P", END, atol=0.05, method=result.attrs["method"], seed=5)
    assert again["estimate"] == result["estimate"]


def test_a_ladder_of_ever_fewer_flowing_channels_is_corrected_to_the_exact_answer():
    method = vs.Multilevel([vs.Deterministic(1e-5), HYBRID, vs.Direct()])
    result = vs.estimate(
        ENZYME, {"p": "P", "average": vs.TimeAverage("S")}, END, paths=3000, method=method, seed=6
    )
    exact = vs.estimate(ENZYME, vs.TimeAverage("S"), END, paths=100_000, seed=7)
    truth = [exact_law(ENZYME, "P", END).mean(), exact["estimate"]]
    assert agrees(result["estimate"], truth, np.hypot(result["standard_error"], exact["standard_error"]))


@pytest.mark.parametrize(
    "method, message",
    [
        (lambda: vs.Hybrid(["bindng"]), "Did you mean 'binding'"),
        (lambda: vs.Hybrid([7]), "from 0 to 2"),
        (lambda: vs.Deterministic(tolerance=1), "tolerance"),
        (lambda: vs.Reduced("S -> P"), "a vs.Model"),
        (lambda: vs.Reduced(SMALLER, species={"Q": "P"}), "no species or parameter of the smaller"),
        (lambda: vs.Multilevel([vs.Reduced(SMALLER), vs.Direct()]), "Say which fire together"),
        (lambda: vs.Multilevel([HYBRID, vs.TauLeap(0.1)]), "cannot join"),
    ],
)
def test_bad_input_is_refused_with_its_cause(method, message):
    with pytest.raises(vs.ModelError, match=message):
        vs.estimate(ENZYME, "P", 1, paths=2, method=method())
