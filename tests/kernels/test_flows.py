"""Flowing values, against closed forms and SciPy's solver."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, stats

import vecssa as vs
from tests.laws import follows, has_mean, mostly_slow
from tests.steppers import EXACT, POISSON_LEAPS

pytestmark = pytest.mark.filterwarnings("ignore:The counts of")
R, E = vs.Reaction, vs.Event
HYBRID = vs.Hybrid([])
GROWING = vs.Model({"P": 0}, [R("-> P", rate="k * V")], {"V": 1, "k": 4, "g": 0.5}, flows={"V": "g * V"})


def only_flows(flows, start, events=()):
    return vs.Model({}, [], start, events=events, flows=flows)


def values(model, times, name="x", **options):
    return vs.simulate(model, times, seed=1, **options)[name].values[0]


@pytest.mark.parametrize("method", mostly_slow([*EXACT, HYBRID], 2), ids=repr)
def test_a_growing_rate_gives_a_poisson_count_with_its_integral(method):
    paths = vs.simulate(GROWING, [1, 3], paths=2000, method=method, seed=1)
    assert paths["V"].dims == ("path", "time") and paths["V"].dtype == float
    np.testing.assert_allclose(paths["V"], np.exp([[0.5, 1.5]] * 2000), rtol=1e-12 if method.exact else 1e-3)
    assert follows(paths["P"].sel(time=3), stats.poisson(8 * np.expm1(1.5)))


def test_a_rate_that_is_held_for_a_step_would_be_caught():
    steps = np.arange(0, 3, 0.15)
    held = vs.Table(steps, np.exp(0.5 * steps), kind="step")
    paths = vs.simulate(GROWING.replace(flows={"V": None}), 3, paths=2000, parameters={"V": held}, seed=1)
    assert not follows(paths["P"], stats.poisson(8 * np.expm1(1.5)))


@pytest.mark.parametrize("method", mostly_slow([*EXACT, HYBRID]), ids=repr)
def test_a_flow_without_a_closed_form_drives_a_rate(method):
    model = GROWING.replace(flows={"V": "V * (1 - V / 5)"})
    paths = vs.simulate(model, 3, paths=1500, method=method, seed=1)
    assert follows(paths["P"], stats.poisson(20 * np.log((4 + np.exp(3)) / 5)))


@pytest.mark.parametrize("method", mostly_slow([*EXACT, HYBRID]), ids=repr)
def test_protein_that_flows_from_a_switching_gene_has_a_beta_law(method):
    gene = [R("Off <-> On", rate=(1.5, 0.7))]
    model = vs.Model({"Off": 1, "On": 0}, gene, {"x": 0.5}, flows={"x": "On - x"})
    assert follows(vs.simulate(model, 10, paths=2000, method=method, seed=1)["x"], stats.beta(1.5, 0.7))


@pytest.mark.parametrize("method", mostly_slow([*EXACT, HYBRID]), ids=repr)
def test_a_flow_that_switches_its_own_gene_off_has_the_stationary_law(method):
    gene = [R("Off -> On", rate=2), R("On -> Off", rate="1 + 4 * x")]
    model = vs.Model({"Off": 1, "On": 0}, gene, {"x": 0.5}, flows={"x": "On - x"})
    # The fluxes of the two states cancel, which leaves a density in proportion to x (1 - x)^4 exp(4 x).
    grid = np.linspace(0, 1, 2001)
    mass = integrate.cumulative_trapezoid(grid * (1 - grid) ** 4 * np.exp(4 * grid), grid, initial=0)
    found = vs.simulate(model, 8, paths=1500, method=method, seed=1)["x"]
    assert follows(np.interp(found, grid, mass / mass[-1]), stats.uniform())


@pytest.mark.parametrize("method", [vs.Direct(), vs.TauLeap(0.7), vs.Deterministic()], ids=repr)
@pytest.mark.parametrize(
    ("flows", "start", "slope"),
    mostly_slow(
        [
            ({"x": "y", "y": "-x"}, {"x": 0, "y": 1e-9}, lambda t, v: [v[1], -v[0]]),
            ({"x": "-1e5 * (x - cos(time))"}, {"x": 2}, lambda t, v: -1e5 * (v - np.cos(t))),
            (
                {"x": "y * (1 - x^2)", "y": "-y"},
                {"x": 0, "y": 3},
                lambda t, v: [v[1] * (1 - v[0] ** 2), -v[1]],
            ),
            ({"x": "time^3"}, {"x": 0}, lambda t, v: t**3),
        ]
    ),
)
def test_flows_agree_with_scipy_whatever_their_scale_or_stiffness(method, flows, start, slope):
    times, first = np.linspace(0, 4, 14), np.array([*start.values()], float)
    scale = np.abs(first).max() or 1.0
    exact = integrate.solve_ivp(slope, (0, 4), first, "LSODA", times, rtol=1e-10, atol=1e-12 * scale).y[0]
    found = values(only_flows(flows, start), times, method=method)
    np.testing.assert_allclose(found, exact, atol=2e-5 * np.abs(exact).max())


@settings(max_examples=15, derandomize=True, deadline=None)
@given(st.floats(-3, 3), st.floats(-3, 3), st.floats(-3, 3))
def test_a_linear_flow_is_its_closed_form(start, growth, supply):
    model = only_flows({"x": "a * x + b"}, {"x": start, "a": growth, "b": supply})
    integral = np.expm1(2 * growth) / growth if abs(growth) > 1e-12 else 2.0
    exact = start * np.exp(2 * growth) + supply * integral
    assert values(model, 2) == pytest.approx(exact, rel=1e-7, abs=1e-6)


def test_a_flow_reads_tables_and_short_pulses():
    model = only_flows(
        {"x": "dose + 100 * (5 <= time < 5.01)"}, {"x": 0, "dose": vs.Table([1, 2, 3], [0, 4, 0])}
    )
    np.testing.assert_allclose(values(model, [1, 2, 4, 1000]), [0, 2, 4, 5], atol=1e-6)


@pytest.mark.parametrize("method", mostly_slow([*EXACT, *POISSON_LEAPS, HYBRID], 2), ids=repr)
def test_a_cell_divides_when_it_has_doubled_and_its_molecules_are_shared_out(method):
    division = E("V >= 2", {"V": "V / 2", "P": "binomial(P, 0.5)"})
    cell = vs.Model({"P": 400}, [], {"V": 1, "g": np.log(2)}, events=[division], flows={"V": "g * V"})
    paths = vs.simulate(cell, [0.99, 1.01, 3.5], paths=1500, method=method, seed=1)
    np.testing.assert_allclose(paths["V"][0], 2 ** np.array([0.99, 0.01, 0.5]), rtol=1e-4)
    assert (paths["P"][:, 0] == 400).all() and follows(paths["P"][:, 2], stats.binom(400, 1 / 8))


@pytest.mark.parametrize("method", [vs.Direct(), vs.Deterministic()], ids=repr)
def test_a_ball_bounces_at_the_right_times(method):
    bounce = E("x < 0", {"v": "-v / 2", "last": "time"})
    ball = only_flows({"x": "v", "v": -2}, {"x": 1, "v": 0, "last": 0}, [bounce]).replace(
        observables={"landed": "last"}
    )
    np.testing.assert_allclose(values(ball, [1.2, 2.2, 2.6], "landed", method=method), [1, 2, 2.5], rtol=1e-5)


@pytest.mark.slow
def test_a_threshold_that_is_barely_passed_is_seen():
    seen = E("x > 0.99999", {"n": "n + 1"})
    wave = vs.Model({"n": 0}, [], {"x": 0, "y": 1}, events=[seen], flows={"x": "y", "y": "-x"})
    assert values(wave, 9, "n") == 2


def test_firings_and_a_flow_meet_in_one_condition():
    # x = 10.5 - time falls to the count, so the event has fired by time 6 if the count has reached 5.
    event = E("N > x", {"met": 1})
    model = vs.Model({"N": 0, "met": 0}, [R("-> N", rate=1)], {"x": 10.5}, events=[event], flows={"x": -1})
    paths = vs.simulate(model, 6, paths=500, seed=1)
    assert (paths["met"] == (paths["N"] >= 5)).all() and 0 < paths["met"].mean() < 1


def test_a_burst_reads_the_value_at_its_own_time():
    model = vs.Model({"P": 0}, [R("-> P", rate=3, burst="poisson(x)")], {"x": 0}, flows={"x": 2})
    assert has_mean(vs.simulate(model, 2, paths=2000, seed=1)["P"], 12)


def test_a_flow_is_shared_by_all_voxels():
    spatial = vs.SpatialModel(GROWING, vs.Grid(3), jumps={"P": 1})
    paths = vs.simulate(spatial, 2, paths=500, seed=1)
    assert has_mean(paths["P"], 8 * np.expm1(1))


def test_a_flow_sets_off_an_event_in_every_voxel():
    model = GROWING.replace(events=[E("V > 2", {"V": 1, "P": 0})])
    paths = vs.simulate(vs.SpatialModel(model, vs.Grid(3), jumps={"P": 1}), 2, paths=500, seed=1)
    assert follows(paths["P"], stats.poisson(8 * np.expm1(1 - np.log(2))))


@pytest.mark.parametrize(
    "changes",
    [{"flows": {"V": "P"}}, {"events": [E("P > 3", {"V": 1})]}, {"events": [E("sum(P) > V", {"k": 1})]}],
)
def test_in_space_a_flow_cannot_meet_what_differs_by_voxel(changes):
    with pytest.raises(vs.ModelError, match="V flows, so it is the same in all voxels"):
        vs.simulate(vs.SpatialModel(GROWING.replace(**changes), vs.Grid(3), jumps={"P": 1}), 1)


@pytest.mark.parametrize(
    ("flow", "words"),
    mostly_slow(
        [
            ("log(1 - x) - 1", "flow of x blows up, or becomes undefined"),
            ("x^2", "flow of x blows up.* at time (0.9999|1)"),
        ]
    ),
)
def test_a_flow_that_fails_says_which_and_when(flow, words):
    with pytest.raises(vs.SimulationError, match=words):
        vs.simulate(only_flows({"x": flow}, {"x": 1}), 2)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"flows": {"P": "1"}}, "a count cannot flow"),
        ({"flows": {"W": "1"}}, "not in parameters"),
        ({"flows": {"V": "growth * V"}}, "flow of V uses 'growth'"),
        ({"flows": {"V": "normal(0, 1)"}}, "flow of V"),
        ({"flows": ["V"]}, "flows must be a dict"),
        ({"parameters": {"V": vs.Table([0, 1], [1, 2])}}, "cannot be a Table, as it flows"),
        ({"events": [E("V == 2", {"V": 1})]}, "flows through a value"),
        ({"reactions": [R("-> P", rate=1, delay="V")]}, "but V flows"),
    ],
)
def test_bad_flows_are_refused_when_the_model_is_built(changes, words):
    with pytest.raises(vs.ModelError, match=words):
        GROWING.replace(**changes)


def test_flows_are_part_of_the_model():
    assert GROWING.replace(flows={"V": "g"}) != GROWING and "V' = g * V" in repr(GROWING)
    assert dict(GROWING.rename({"V": "size"}).flows) == {"size": "g * size"}
