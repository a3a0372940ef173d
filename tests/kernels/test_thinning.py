"""Propensities that vary with time, from formulas and tables, against their integrals."""

import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, stats

import vecssa as vs
from tests.laws import agrees, follows, has_mean, mostly_slow, same_law
from tests.steppers import EXACT
from vecssa.model.expression import evaluate
from vecssa.model.syntax import parse

R, M = vs.Reaction, vs.Model
SEASON = "40 * (1 + 0.9 * cos(3 * time))"
QUEUE = M({"X": 0}, [R("-> X", rate=f"k * {SEASON}"), R("X ->", rate=1)], {"k": 1})
FILLED = stats.poisson(integrate.quad(lambda t: 40 * (1 + 0.9 * np.cos(3 * t)) * np.exp(t - 2), 0, 2)[0])


def source(rate, **parameters):
    return M({"X": 0}, [R("-> X", rate=rate)], parameters)


@pytest.mark.parametrize("method", EXACT, ids=repr)
def test_a_seasonal_queue_is_poisson(method):
    counts = vs.simulate(QUEUE, 2, paths=5000, method=method, seed=1)["X"]
    assert follows(counts, FILLED) and not follows(counts, stats.poisson(1.03 * FILLED.mean()))


@pytest.mark.parametrize(
    "rate, end",
    [
        ("500 * exp(-((time - 7) / 0.01)^2)", 10),
        ("1e4 * (1 + 0.1 * sin(time))", 0.1),
        ("5 * (time % 1 < 0.2)", 20),
        ("max(0, 10 * sin(time))", 20),
        ("exp(time)", 5),
    ],
)
def test_a_source_is_poisson_with_the_integral_of_its_rate(rate, end):
    grid = np.linspace(0, end, 2_000_001)
    mean = evaluate(parse(rate), {"time": grid}).mean() * end
    assert follows(vs.simulate(source(rate), end, paths=2000, seed=1)["X"], stats.poisson(mean))


@pytest.mark.parametrize(
    "law",
    [
        "A * (1 + sin(time)) + 0 * A",
        "(1 + sin(time)) * A / (1 + 0 * B) + B * time",
        "A * (1 + sin(time + B))",
    ],
)
def test_a_law_that_is_no_plain_product(law):
    model = M({"A": 30, "B": 0, "C": 0}, [R("A ->", propensity=law), R("C -> B", rate=1)])
    survival = np.exp(-(2 - np.cos(1)))
    assert follows(vs.simulate(model, 1, paths=2000, seed=1)["A"], stats.binom(30, survival))


@pytest.mark.parametrize(
    "rate, survival",
    [
        ("where(time > 0, 0.5 / sqrt(time), 0)", 1),
        ("0.5 / sqrt(time)", 1),
        ("0.25 / sqrt(abs(time - 0.5))", 0.5**0.5),
    ],
)
def test_a_hazard_that_is_infinite_at_an_instant_but_integrable(rate, survival):
    model = M({"A": 100}, [R("A ->", rate=rate)])
    assert follows(vs.simulate(model, 1, paths=500, seed=1)["A"], stats.binom(100, np.exp(-survival)))
    assert 20 < vs.simulate(model, 1, paths=50, method=vs.AdaptiveTauLeap(0.03), seed=1)["A"].mean() < 60


def test_a_hazard_whose_integral_is_infinite_uses_up_its_reactant():
    counts = vs.simulate(M({"A": 20}, [R("A ->", rate="1 / abs(1 - time)")]), [0.7, 2], paths=300, seed=1)[
        "A"
    ]
    assert follows(counts[:, 0], stats.binom(20, 0.3)) and not counts[:, 1].any()


@pytest.mark.parametrize("rate", ["1 / (1 - time)^2", "1 / abs(1 - time)", "1 / (1 - time)^4"])
def test_a_source_whose_integral_is_infinite_is_refused(rate):
    with pytest.raises(vs.SimulationError, match=r"'-> X' has a propensity without bound at time 1,"):
        vs.simulate(source(rate), 2, paths=10, seed=1)


@pytest.mark.parametrize("kind, mean", [("linear", 55), ("step", 50)])
def test_a_table_in_a_model_and_in_a_call(kind, mean):
    table = vs.Table([0, 10, 20], [0, 4, 1], kind)
    one = vs.simulate(source("k", k=table), 30, paths=3000, seed=1)
    assert follows(one["X"], stats.poisson(mean))
    assert one["X"].equals(
        vs.simulate(source("k", k=1), 30, paths=3000, parameters={"k": table}, seed=1)["X"]
    )
    assert float(vs.simulate(source("k", k=table), 30, method=vs.Deterministic())["X"][0]) == pytest.approx(
        mean
    )
    assert pickle.loads(pickle.dumps(source("k", k=table))) == source("k", k=table) != source("k", k=1)


def test_a_table_of_a_million_rows():
    values = np.random.default_rng(1).exponential(20, 10**6)
    table = vs.Table(np.arange(10**6) * 1e-6, values, "step")
    assert follows(
        vs.simulate(source("k", k=table), 1, paths=1000, seed=1)["X"], stats.poisson(values.mean())
    )


def test_an_event_is_set_off_by_a_table():
    model = M(
        {"n": 0}, [], {"s": vs.Table([0, 2, 4, 6], [0, 4, 0, 4])}, events=[vs.Event("s > 3", {"n": "n + 1"})]
    )
    assert vs.simulate(model, [1.4, 1.6, 5.4, 5.6])["n"].values.tolist() == [[0, 1, 1, 2]]


@settings(max_examples=60, derandomize=True, deadline=None)
@given(
    st.lists(st.floats(-9, 9), min_size=1, max_size=70), st.floats(-3, 73), st.floats(0, 73), st.booleans()
)
def test_a_tables_bounds_hold(values, low, width, steps):
    curve = vs.Table(np.arange(len(values)), values, "step" if steps else "linear").curve
    inside = curve(np.clip(np.append(np.linspace(low, low + width, 50), curve.points), low, low + width))
    least, most = curve.bounds(np.array([low]), np.array([low + width]))
    assert (
        min(values) - 1e-9 <= least <= inside.min() + 1e-9
        and inside.max() - 1e-9 <= most <= max(values) + 1e-9
    )


@pytest.mark.parametrize(
    "build, message",
    [
        (lambda: vs.Table([0, 2, 1], [1, 1, 1]), "increasing, but 1 comes after 2"),
        (lambda: vs.Table([0, 1], [1]), "one length"),
        (lambda: vs.Table([0, 1], [1, np.nan]), "finite"),
        (lambda: vs.Table([0, 1], np.ma.masked_equal([1, 9], 9)), "masked"),
        (lambda: vs.Table([0], [1], "steps"), "Did you mean 'step'"),
        (lambda: vs.Table(np.arange(10**6 + 1), np.ones(10**6 + 1)), "limit"),
        (lambda: source("k", k=vs.Table([0, 1], [1, -1])), "rate of reaction '-> X' is -1"),
        (lambda: M({"X": 0}, [R("-> X", rate=1, delay="d")], {"d": vs.Table([0], [1])}), "a delay uses it"),
        (
            lambda: M({"X": 0}, [], {"d": vs.Table([0], [1])}, events=[vs.Event("X > 1", {"d": 1})]),
            "an event assigns",
        ),
    ],
)
def test_a_bad_table_is_refused_with_the_cause(build, message):
    with pytest.raises(vs.ModelError, match=message):
        build()


def test_a_long_piecewise_rate():
    table = ", ".join(f"{i % 7}, time < {i + 1}" for i in range(150))
    assert follows(
        vs.simulate(source(f"piecewise({table}, 0)"), 160, paths=500, seed=1)["X"], stats.poisson(444)
    )


SPLIT, COMMON = vs.SplitPropensity(), vs.CommonProcess()
LINE = vs.SpatialModel(QUEUE, vs.Grid(2), {"X": 1}, parameters={"k": [0.25, 0.75]})


@pytest.mark.parametrize(
    "model, coarse, coupling",
    mostly_slow(
        [
            *(
                (m, c, coupling)
                for m in (QUEUE, LINE)
                for c in (vs.TauLeap(0.7), vs.Direct())
                for coupling in (SPLIT, COMMON)
            ),
            (QUEUE, vs.PartitionedLeap(0.5, 5), SPLIT),
            (LINE, vs.Direct(), vs.GroupedSampling()),
            (LINE, vs.Direct(), vs.MultiChoice(8)),
        ],
        5,
    ),
    ids=lambda x: type(x).__name__,
)
def test_each_side_of_a_pair_keeps_its_law(model, coarse, coupling):
    def total(result):
        return result["X"].sum([dim for dim in result.dims if dim == "voxel"])

    pairs = total(vs.couple(model, 2, paths=3000, coarse=coarse, coupling=coupling, seed=1))
    assert follows(pairs.sel(level="fine"), FILLED)
    assert same_law(
        pairs.sel(level="coarse"), total(vs.simulate(model, 2, paths=6000, method=coarse, seed=2))
    )
    assert pairs.diff("level").var() < 0.8 * pairs.var("path").sum()


def test_controls_follow_a_rate_that_varies():
    result = vs.estimate(QUEUE, "X", 2, paths=2000, method=vs.Direct(), control_variates=True, seed=1)
    assert agrees(result["estimate"], FILLED.mean(), result["standard_error"])
    assert result["level_variance"] < result["level_plain_variance"] / 30


def test_a_sweep_of_the_period():
    counts = vs.simulate(
        source("9 * (1 + sin(time / P))", P=1), 3, paths=1500, parameters={"P": [0.1, 2]}, seed=1
    )
    assert all(has_mean(counts["X"].sel(P=P), 9 * (3 + P * (1 - np.cos(3 / P)))) for P in (0.1, 2))


@pytest.mark.parametrize("kind", ["linear", "step"])
def test_a_long_table_gives_the_same_values_for_many_times_as_for_few(kind):
    rng = np.random.default_rng(1)
    table = vs.Table(rng.uniform(0.3, 1, 2000).cumsum(), rng.random(2000), kind)
    times = np.append(rng.uniform(-50, 1400, 1000), table.times)
    np.testing.assert_allclose(table(times), np.concatenate([table(few) for few in times.reshape(-1, 10)]))


@pytest.mark.slow
def test_a_few_long_paths():
    counts = [vs.simulate(source("2e4 * (1 + sin(9 * time))"), 1, paths=10, seed=s)["X"] for s in range(10)]
    assert follows(counts, stats.poisson(2e4 * (1 + (1 - np.cos(9)) / 9)))
