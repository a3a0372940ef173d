"""The solver of the master equation, against closed forms and the tests' own solver."""

import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, stats

import vecssa as vs
from tests.laws import master_equation
from vecssa.kernels.network.additions import RUNNING, Additions
from vecssa.master.allowance import Allowance, TooLarge
from vecssa.master.chain import Chain, refusal
from vecssa.master.law import Law
from vecssa.master.steps import Accrual
from vecssa.model.expression import Symbol
from vecssa.model.syntax import parse
from vecssa.verbs.overrides import build_ensemble


def network(species, *reactions, **more):
    return vs.Model(species, [vs.Reaction(equation, rate=rate) for equation, rate in reactions], **more)


def solved(model, time, until=None, parameters=None, chain=None, **options):
    ensemble = build_ensemble(
        model, time, parameters, None, additions=Additions(until=until and parse(until))
    )
    law = Law(Chain(ensemble.network, **(chain or {})), ensemble.base[:, None], **options)
    law.advance_to(time)
    return law


def row(law, name):
    return law.states[law.chain.row_of[name]]


def marginal(law, name, size):
    return np.bincount(row(law, name).astype(int), law.probability, size)[:size]


def is_within_bound(law, name, truth):
    beyond = np.abs(marginal(law, name, truth.size) - truth) - law.relative_error * truth
    return beyond.clip(0).sum() <= law.lost + 1e-11 < 2 * law.tolerance + 1e-11


@pytest.mark.parametrize("time", [0.01, 3.0, 1e5, np.inf])
@pytest.mark.parametrize("tolerance", [1e-4, 1e-10])
def test_the_error_bound_holds_from_one_tick_to_the_long_run(time, tolerance):
    law = solved(network({"X": 0}, ("-> X", 60), ("X ->", 1)), time, tolerance=tolerance)
    assert is_within_bound(law, "X", stats.poisson(60 * -np.expm1(-time)).pmf(np.arange(400)))
    assert not is_within_bound(law, "X", stats.poisson(61 * -np.expm1(-time)).pmf(np.arange(400)))


@pytest.mark.parametrize("speed", [1.0, 1e5])
def test_tiny_probabilities_keep_their_digits_in_short_and_stiff_steps(speed):
    model = network({"X": 0, "A": 1, "B": 0}, ("-> X", 2), ("A <-> B", (speed, speed)))
    counts = np.arange(24)
    found = marginal(solved(model, 1.0, tolerance=1e-24, precision=1e-7), "X", counts.size)
    np.testing.assert_allclose(found, stats.poisson(2).pmf(counts), rtol=1e-6)


@settings(max_examples=10, deadline=None, derandomize=True)
@given(
    st.lists(
        st.tuples(
            st.sampled_from(["A -> B", "B -> A", "2 A -> C", "C -> A + B", "2 B + C -> 2 C", "B ->"]),
            st.floats(0.1, 30),
        ),
        min_size=1,
        max_size=5,
    )
)
def test_it_agrees_with_the_separate_solver(reactions):
    model = network({"A": 7, "B": 2, "C": 1}, *reactions)
    counts, truth = master_equation(model, 0.4)
    law = solved(model, 0.4)
    assert all(is_within_bound(law, name, np.bincount(counts[name], truth)) for name in "ABC")


def test_a_law_that_travels_keeps_only_the_states_about_it():
    law = solved(network({"X": 0}, ("-> X", 9000)), 1.0)
    assert law.most_states < 4500
    assert is_within_bound(law, "X", stats.poisson(9000).pmf(np.arange(11_000)))


@pytest.mark.parametrize(
    "rate, integral",
    [
        ("3 * (1 + sin(time))", 3 * (11 - np.cos(10))),
        ("0.5 + 900 * exp(-((time - 6.123) / 0.004)^2)", 5 + 3.6 * np.sqrt(np.pi)),
        ("2 * (time > 4)", 12),
        ("floor(time / 3)", 12),
        ("lines", 14.5),
        ("steps", 19),
    ],
)
@pytest.mark.parametrize("speed", [0.0, 1e4])
def test_rates_in_time_give_the_poisson_law_of_their_integral(rate, integral, speed):
    tables = {"lines": vs.Table([1, 2, 5], [0, 4, 1]), "steps": vs.Table([0, 2, 5], [1, 4, 1], kind="step")}
    model = network({"X": 0, "A": 1, "B": 0}, ("-> X", rate), ("A <-> B", (speed, speed)), parameters=tables)
    law = solved(model, 10.0, tolerance=1e-6)
    assert (
        is_within_bound(law, "X", stats.poisson(integral).pmf(np.arange(120))) and law.relative_error < 1e-4
    )


def test_a_rate_that_mixes_time_and_counts():
    law = solved(vs.Model({"X": 1}, [vs.Reaction("X ->", propensity="X^2 / (X + time)")]), 3.0)
    assert marginal(law, "X", 2)[1] == pytest.approx(1 / 4, rel=1e-7)


def test_timed_events_move_the_whole_law_and_are_run_at_the_last_time():
    events = [vs.Event("time >= next", {"X": "X + 10", "next": "next + 1"})]
    law = solved(network({"X": 0}, ("X ->", 1), parameters={"next": 1}, events=events), 3.0)
    truth = np.convolve(*(stats.binom(10, np.exp(-age)).pmf(np.arange(11)) for age in (1, 2)))
    assert is_within_bound(law, "X", np.append(np.zeros(10), truth))


def test_an_event_on_the_state():
    law = solved(network({"X": 0}, ("-> X", 4), events=[vs.Event("X >= 3", {"X": 0})]), 2.0)
    assert is_within_bound(law, "X", np.bincount(np.arange(90) % 3, stats.poisson(8).pmf(np.arange(90))))


def test_the_long_run_is_right_where_paths_would_never_mix():
    size, counts = 120, np.arange(1400.0)
    up = 3 * counts * (counts - 1) / size + 0.5 * size
    down = 0.6 * counts * (counts - 1) * (counts - 2) / size**2 + 2.95 * counts
    logs = np.append(0, np.log(up[:-1] / down[1:]).cumsum())
    truth = np.exp(logs - logs.max()) / np.exp(logs - logs.max()).sum()
    model = network(
        {"X": 0}, ("2 X -> 3 X", 3 / size), ("3 X -> 2 X", 0.6 / size**2), ("-> X", size / 2), ("X ->", 2.95)
    )
    np.testing.assert_allclose(marginal(solved(model, np.inf), "X", 600), truth[:600], rtol=1e-8)


def test_a_time_to_extinction_of_1e30_keeps_its_digits():
    model = vs.Model(
        {"I": 100},
        [vs.Reaction("I -> 2 I", propensity="3 * I * (160 - I) / 160"), vs.Reaction("I ->", rate=1)],
    )
    waits = [0.0]  # to go down by one, from the top
    for count in range(160, 0, -1):
        waits.append((1 + 3 * count * (160 - count) / 160 * waits[-1]) / count)
    law = solved(model, np.inf, "I == 0", accruals=[Accrual(1, 0, RUNNING)])
    assert sum(waits[-100:]) > 1e29 and law.weights[1].sum() == pytest.approx(sum(waits[-100:]), rel=1e-9)


def test_each_closed_class_gets_its_share():
    model = network(
        {"S": 1, "A": 0, "B": 0, "X": 0}, ("S -> A", 1), ("S -> B", 3), ("A -> A + X", 5), ("X ->", 1)
    )
    truth = 0.25 * stats.poisson(5).pmf(np.arange(60)) + 0.75 * (np.arange(60) == 0)
    assert is_within_bound(solved(model, np.inf), "X", truth)


@pytest.mark.parametrize("speed", [0.0, 1e5])
def test_accruals_give_the_moments_of_an_integral(speed):
    model = network({"X": 1, "A": 1, "B": 0}, ("X ->", 1), ("A <-> B", (speed, speed)))
    law = solved(model, 2.0, accruals=[Accrual(1, 0, Symbol("X")), Accrual(2, 1, parse("2 * X"))])
    moments = [integrate.quad(lambda t, k=k: k * t ** (k - 1) * np.exp(-t), 0, 2)[0] for k in (1, 2)]
    np.testing.assert_allclose(law.weights[1:].sum(axis=1), moments, rtol=1e-7)


def test_only_what_can_affect_the_answer_is_followed():
    law = solved(vs.examples.gene_network(), 1.0, chain={"reads": [0]})
    assert law.most_states < 300
    assert is_within_bound(law, "M", stats.poisson(250 * -np.expm1(-0.1)).pmf(np.arange(200)))


def test_a_batch_of_parameters_behind_a_fence_on_known_states():
    rates = np.array([0.5, 1.0, 2.0])
    ensemble = build_ensemble(network({"X": 0}, ("-> X", "k"), parameters={"k": 1}), 4.0, {"k": rates}, None)
    chain = Chain(ensemble.network, varied=ensemble.varied, keep=lambda states: states[0] <= 3)
    known = None
    for _ in range(2):
        law = Law(chain, ensemble.start(np.arange(3)), np.ones(3), 1.0, known=known)
        law.advance_to(4.0)
        found = [law.probability[(row(law, "X") == 3) & (row(law, "k") == rate)].sum() for rate in rates]
        np.testing.assert_allclose(found, stats.poisson(3 * rates).pmf(3), rtol=1e-7)
        known = law.known
        assert known.shape[1] == 15
    assert pickle.loads(pickle.dumps(Chain(ensemble.network))).rows == [0]


def test_a_spatial_model():
    space = vs.SpatialModel(vs.Model({"A": 0}, []), vs.Grid(2), jumps={"A": 1.0}, initial={"A": [5, 0]})
    assert is_within_bound(solved(space, 0.5), "A[1]", stats.binom(5, -np.expm1(-1) / 2).pmf(np.arange(6)))


def test_a_fault_is_reported_only_where_paths_would_meet_it():
    model = vs.Model({"X": 0}, [vs.Reaction("-> X", rate=1), vs.Reaction("-> X", propensity="(30 - X) / 30")])
    assert solved(model, 1.0).lost < 1e-8
    with pytest.raises(vs.SimulationError, match="has a propensity of -"):
        solved(model, 40.0)


def test_what_is_too_large_is_given_up_at_the_limit():
    with pytest.raises(TooLarge, match="units of work"):
        solved(vs.examples.gene_network(), 1.0, allowance=(allowance := Allowance(work=1e9)))
    assert allowance.spent < 3e8
    with pytest.raises(TooLarge, match="5,000 states"):
        solved(network({"X": 0}, ("-> X", 1)), np.inf, allowance=Allowance(states=5000))


def test_what_is_no_chain_on_counts_is_refused_by_name():
    delayed = vs.Model({"X": 0}, [vs.Reaction("-> X", rate=1, delay=1)])
    stamped = network({"X": 0}, ("-> X", 1), parameters={"t": 0}, events=[vs.Event("X > 2", {"t": "time"})])
    assert "delay" in refusal(build_ensemble(delayed, 1.0, None, None).network)
    with pytest.raises(vs.ModelError, match="reads or sets a time"):
        solved(stamped, 1.0)


@pytest.mark.parametrize("time", [1.5, np.inf])
def test_geometric_bursts_give_their_closed_form(time):
    model = vs.Model(
        {"X": 0}, [vs.Reaction("-> X", rate=2, burst="geometric(4)"), vs.Reaction("X ->", rate=1)]
    )
    left, counts = np.exp(-time), np.arange(300)
    each = left * (counts == 0) + (1 - left) * stats.nbinom(1, 1 / 5).pmf(counts)
    assert is_within_bound(solved(model, time), "X", np.convolve(each, each)[:300])


def test_a_burst_may_nest_draws_and_read_the_state():
    model = vs.Model(
        {"A": 1, "N": 6, "X": 0}, [vs.Reaction("A -> 2 X", rate=50, burst="binomial(poisson(N), 0.5)")]
    )
    counts = np.arange(80)
    assert is_within_bound(solved(model, 1.0), "X", stats.poisson(3).pmf(counts / 2))
    faulty = vs.Model({"A": 1, "X": 0}, [vs.Reaction("-> X", rate=1, burst="poisson(A) / 2")])
    with pytest.raises(vs.SimulationError, match="whole number"):
        solved(faulty, 1.0)
