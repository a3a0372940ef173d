"""Random numbers, compiled formulas, trimming and observers, each against something plainer."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special, stats

import vecssa as vs
from tests.laws import agrees, follows, has_mean
from tests.steppers import EXACT, POISSON_LEAPS
from vecssa import Event, Model
from vecssa import Reaction as R
from vecssa.couplings.base import Side
from vecssa.couplings.split.exact_exact import run_pair
from vecssa.kernels.network.large_arrays import evaluate_large
from vecssa.kernels.network.program import Program
from vecssa.kernels.network.stoichiometry import Stoichiometry
from vecssa.kernels.observe.observers import FirstTimes, Integrals, Noise, States
from vecssa.kernels.random.binomial import draw_multinomial, invert_binomial
from vecssa.kernels.random.poisson import invert_large, invert_small, poisson
from vecssa.kernels.random.uniform import fill_uniform, keyed_uniform, normal
from vecssa.model.expression import COMPARISONS, VARIADIC, Number, Symbol, call, evaluate
from vecssa.model.syntax import parse
from vecssa.verbs.overrides import build_ensemble

seeded = settings(derandomize=True, deadline=None, max_examples=150, database=None)


def test_uniforms_and_normals():
    rng = np.random.default_rng(1)
    square = fill_uniform(rng, np.empty((301, 301)))
    keyed = keyed_uniform(np.uint64(1), np.arange(90_000))
    for sample in (square.ravel(), keyed, special.ndtr(normal(rng, 90_001))):
        assert sample.min() > 0 and sample.max() < 1
        assert stats.kstest(sample, "uniform").pvalue > 1e-4
        assert has_mean((sample[1:] - 0.5) * (sample[:-1] - 0.5), 0)
    first, second = normal(rng, 200_000).reshape(2, -1)  # the two halves share a radius and an angle
    assert has_mean(first * second, 0) and has_mean(first**2 * second**2, 1)


def test_poisson_inversion_is_scipys_quantile():
    rng = np.random.default_rng(1)
    means, quantiles = 10 ** rng.uniform(-3, np.log10(18), 30_000), rng.random(30_000)
    np.testing.assert_array_equal(invert_small(means, quantiles), stats.poisson.ppf(quantiles, means))
    means, scores = 8 * 10 ** rng.uniform(0, 2, 30_000) ** 2, rng.uniform(-6, 6, 30_000)
    np.testing.assert_array_equal(invert_large(means, scores), stats.poisson.ppf(special.ndtr(scores), means))


@pytest.mark.parametrize("mean", [0.003, 0.2, 0.3, 2, 11, 13, 40, 1e4, 1e12])
def test_poisson_draws(mean):
    counts = poisson(np.random.default_rng(1), np.full((2, 100_000), float(mean)))
    assert follows(counts, stats.poisson(mean) if mean < 1e9 else stats.norm(mean, np.sqrt(mean)))
    assert has_mean(counts, mean) and not has_mean(counts, mean + 0.02 * np.sqrt(mean))


@pytest.mark.parametrize("common", [0, 0.01, 3, 50])
def test_poisson_draws_whose_means_differ_within_a_row(common):
    rare = [0, 0.1, 5, 10, 15, 20]
    means = np.tile(np.array([*rare, *[common] * 250], float), (1, 3000))
    counts = poisson(np.random.default_rng(1), means).reshape(3000, -1)
    assert not counts[:, 0].any()
    assert all(follows(counts[:, place], stats.poisson(rare[place])) for place in range(1, len(rare)))


def test_binomial_inversion_is_scipys_quantile():
    rng = np.random.default_rng(1)
    trials, chance, quantiles = np.floor(10 ** rng.uniform(-0.2, 5, 30_000)), *rng.random((2, 30_000))
    chance[::3] **= 6
    expected = np.where(trials > 0, stats.binom.ppf(quantiles, np.maximum(trials, 1), chance), 0)
    np.testing.assert_array_equal(invert_binomial(trials, chance, quantiles), expected)


@pytest.mark.parametrize("lanes", [1000, 20_000])
@pytest.mark.parametrize("trials", [1, 7, 400])
def test_multinomial_draws_deal_every_trial_to_a_channel_with_weight(lanes, trials):
    weights = np.array([0, 2, 0, 5, 0.3, 2.7, 0])
    counts = draw_multinomial(
        np.random.default_rng(1), np.full(lanes, float(trials)), np.repeat(weights[:, None], lanes, axis=1)
    )
    assert (counts.sum(axis=0) == trials).all() and not counts[weights == 0].any()
    for channels in ([1], [3], [4], [5], [1, 5]):
        assert follows(counts[channels].sum(axis=0), stats.binom(trials, weights[channels].sum() / 10))
    assert not follows(counts[3], stats.binom(trials, 0.4))


def grown(parts):
    binary = st.sampled_from([*COMPARISONS, "div", "pow", "mod"])
    unary = st.sampled_from(["neg", "not", "exp", "sqrt", "abs", "floor", "factorial"])
    return st.one_of(
        st.builds(lambda name, some: call(name, *some), st.sampled_from(list(VARIADIC)), lists_of(parts)),
        st.builds(call, binary, parts, parts),
        st.builds(call, unary, parts),
        st.builds(call, st.just("where"), parts, parts, parts),
        st.builds(lambda one, other: call("div", call("add", one, call("neg", other)), one), parts, parts),
    )


def lists_of(parts):
    return st.lists(parts, min_size=2, max_size=4)


LEAVES = st.sampled_from([*map(Symbol, "abc"), *map(Number, (0.0, 1.0, 2.0, -0.5))])
FORMULAS = st.recursive(LEAVES, grown, max_leaves=10)


@seeded
@given(lists_of(FORMULAS), st.booleans())
def test_a_program_agrees_with_evaluate(formulas, cumulative):
    formulas = [*formulas, call("mul", formulas[0], formulas[1]), formulas[0]]  # parts that are shared
    state = np.random.default_rng(1).integers(0, 5, (3, 30)).astype(float)
    kept = state.copy()
    expected = np.array([evaluate(f, dict(zip("abc", state, strict=True))) + np.zeros(30) for f in formulas])
    with np.errstate(all="ignore"):
        found = Program(formulas, {"a": 0, "b": 1, "c": 2}, cumulative)(state, (30,))
        expected = expected.cumsum(axis=0) if cumulative else expected
    np.testing.assert_allclose(found, expected, rtol=1e-12, atol=1e-12)
    np.testing.assert_array_equal(state, kept)


def test_bulk_evaluation_agrees_with_evaluate():
    node = parse("(a + 2*b - a*b) / (1 + a + b)", "formula")
    values = dict(zip("ab", np.random.default_rng(1).random((2, 1 << 20)), strict=True))
    np.testing.assert_allclose(evaluate_large(node, values), evaluate(node, values), rtol=1e-12, atol=1e-14)


@seeded
@given(st.integers(0, 10**6), st.sampled_from([3, 50, 10**9]))
def test_trimming_keeps_mass_and_sign(seed, scale):
    rng = np.random.default_rng(seed)
    masses = rng.integers(1, 4, 4)
    pairs = [rng.choice(4, 2, replace=False) for _ in range(6)]
    table = Stoichiometry.of(4, [{i: -masses[j], j: masses[i]} for i, j in pairs])
    counts, firings = rng.integers(0, scale, (4, 20)) * 1.0, rng.integers(0, 2 * scale, (6, 20)) * 1.0
    after, untrimmed = table.trimmed(counts, firings)[0], counts + table.matrix @ firings
    assert after.min() >= 0
    np.testing.assert_array_equal(masses @ after, masses @ counts)
    fits = untrimmed.min(axis=0) >= 0
    np.testing.assert_array_equal(after[:, fits], untrimmed[:, fits])
    np.testing.assert_array_equal(table.trimmed(counts[:, :1], firings[:, :1])[0], after[:, :1])


@pytest.mark.parametrize("method", [vs.TauLeap(7), vs.AdaptiveTauLeap(0.9)], ids=repr)
def test_wild_leaps_conserve_at_every_output_time(method):
    paths = vs.simulate(
        vs.examples.michaelis_menten(), np.linspace(0, 90, 31), paths=500, method=method, seed=1
    )
    assert paths["trimmed"].any() and paths.to_dataarray().min() >= 0
    assert (paths["E"] + paths["ES"] == 120).all() and (paths["S"] + paths["ES"] + paths["P"] == 301).all()


def watch(model, end, method, width, make):
    ensemble = build_ensemble(model, end, None, None)
    observers = make(ensemble)
    method.run(ensemble.network, ensemble.start(np.arange(width)), observers, np.random.default_rng(1))
    return observers


def compiled(ensemble, *formulas):
    return Program([ensemble.read(text, "formula") for text in formulas], ensemble.network.row_of)


DIMERS = Model(
    {"X": 10, "D": 0},
    [R("-> X", rate=60), R("2 X -> D", rate="k"), R("X ->", rate=1), R("D ->", propensity="sqrt(D)")],
    {"k": 0.1},
    events=[Event(when="time >= 1", assign={"k": 0.3})],
)


@pytest.mark.parametrize("method", EXACT, ids=repr)
@pytest.mark.parametrize(("width", "count"), [(1, 5), (3, 200), (700, 4), (700, 60)])
def test_integrals_and_noise_are_those_of_the_logged_path(method, width, count):
    from vecssa.kernels.observe.event_log import EventLog

    knots = np.linspace(0, 2, count)
    integrals, noise, states, log = watch(
        DIMERS,
        2.0,
        method,
        width,
        lambda e: [
            Integrals(compiled(e, "X", "60 - 2*k*X*(X - 1) - X", "k*X*(X - 1) - sqrt(D)", "3"), knots, width),
            Noise(e.network, knots, width),
            States([0, 1], knots, width),
            EventLog([0], width, 1e9),
        ],
    )
    times, (counts,) = log.padded()
    held = np.diff(np.fmin(np.vstack([times, np.full(width, 2.0)]), knots[:, None, None]), axis=1)
    np.testing.assert_allclose(integrals.values[0], (held * counts).sum(axis=1), atol=1e-9)
    np.testing.assert_allclose(integrals.values[3], 3 * knots[:, None] + np.zeros(width), atol=1e-9)
    change = states.values - states.values[:, :1]
    np.testing.assert_allclose(noise.values, change - integrals.values[1:3], atol=1e-7)
    np.testing.assert_array_equal(noise.states[:2], states.values)


@pytest.mark.parametrize("method", [*EXACT, *POISSON_LEAPS, vs.TauLeap(0.3)], ids=repr)
def test_noise_has_mean_zero_whatever_is_known_before(method):
    knots = np.linspace(0, 2, 9)
    (noise,) = watch(DIMERS, 2.0, method, 4000, lambda e: [Noise(e.network, knots, 4000)])
    weighted = np.diff(noise.values, axis=1) * (noise.states[0, :-1] - 15)
    assert noise.values[:, -1].std(axis=1).min() > 1
    assert agrees(weighted.mean(axis=2), 0, weighted.std(axis=2) / np.sqrt(4000))


def test_each_side_of_an_exact_pair_has_its_own_noise():
    """The noise of immigration at a rate is the count less the rate times the time, whatever the other side does."""
    knots, width, sides = np.array([0.0, 1.0, 2.0]), 4000, []
    for rate in (300, 400):
        ensemble = build_ensemble(Model({"X": 0}, [R("-> X", rate=rate)]), 2.0, None, None)
        noise = Noise(ensemble.network, knots, width)
        sides.append(Side(vs.Direct(), ensemble.network, ensemble.start(np.arange(width)), [noise]))
    run_pair(*sides, np.random.default_rng(1))
    for rate, side in zip((300, 400), sides, strict=True):
        (noise,) = side.observers
        np.testing.assert_allclose(noise.values[0], noise.states[0] - rate * knots[:, None], atol=1e-3)


@pytest.mark.parametrize(
    "method", [*EXACT, vs.TauLeap(0.25), vs.AdaptiveTauLeap(0.05), vs.RLeap(2)], ids=repr
)
def test_integrals_and_first_times_of_a_poisson_process(method):
    model = Model({"X": 0}, [R("-> X", rate=4)])
    times = np.array([0.525, 6.0])
    integrals, first = watch(
        model,
        6.0,
        method,
        3000,
        lambda e: [Integrals(compiled(e, "X"), times, 3000), FirstTimes(compiled(e, "X >= 3"), 3000)],
    )
    assert all(has_mean(found, 2 * time**2) for found, time in zip(integrals.values[0], times, strict=True))
    assert follows(first.values, stats.gamma(3, scale=1 / 4)) == method.exact
