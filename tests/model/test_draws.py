"""Each kind of draw against SciPy, and formulas that make draws."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import vecssa as vs
from tests.formula_strategies import seeded
from tests.laws import follows, has_mean, same_law
from vecssa.model.draws import DRAWS
from vecssa.model.expression import evaluate
from vecssa.model.random_formulas import COUNT, RandomFormula
from vecssa.model.syntax import parse, write

R, E = vs.Reaction, vs.Event
LAWS = {
    "binomial": (stats.binom, [(12, 0.3), (5000, 0.97), (10**7, 0.5)]),
    "poisson": (stats.poisson, [(0.2,), (11.5,), (3e4,)]),
    "geometric": (lambda mean: stats.geom(1 / (1 + mean), loc=-1), [(0.3,), (50,)]),
    "negative_binomial": (lambda m, r: stats.nbinom(r, r / (r + m)), [(4, 2.5), (900, 0.1), (1e6, 3e4)]),
    "normal": (stats.norm, [(-3, 0.5)]),
    "lognormal": (lambda mu, sigma: stats.lognorm(sigma, scale=np.exp(mu)), [(1, 0.4)]),
    "uniform": (lambda low, high: stats.uniform(low, high - low), [(-1, 4)]),
    "exponential": (lambda mean: stats.expon(scale=mean), [(2.5,)]),
    "gamma": (lambda shape, scale: stats.gamma(shape, scale=scale), [(0.2, 1), (0.5, 3), (40, 0.1)]),
}
UNIFORMS = np.append(np.random.default_rng(1).random(500), [1e-7, 1 - 1e-7])


def formula(text):
    return RandomFormula(parse(text, draws=True))


def sample(random, values=None, size=20_000):
    return random(values or {}, np.random.default_rng(2).random((len(random.uniforms), size)))


@pytest.mark.parametrize("name", DRAWS)
def test_quantiles_densities_and_means_are_scipys(name):
    draw, (family, cases) = DRAWS[name], LAWS[name]
    for arguments in cases:
        law, values = family(*arguments), family(*arguments).ppf(UNIFORMS)
        for each in (arguments, [np.full(UNIFORMS.size, a) for a in arguments]):
            np.testing.assert_allclose(draw.quantile(UNIFORMS, *each), values, rtol=0 if draw.whole else 1e-6)
        points = np.append(values, [-7.5, 0.5])
        expected = law.logpmf(points) if draw.whole else law.logpdf(points)
        np.testing.assert_allclose(draw.log_density(points, *arguments), expected, rtol=1e-7)
        mean = evaluate(parse(draw.mean), dict(zip(draw.arguments, arguments, strict=True)))
        assert mean == pytest.approx(law.mean())


@pytest.mark.parametrize(
    "name, arguments, value",
    [
        *(("binomial", (n, p), n * p) for n, p in ((0, 0.5), (7, 0), (7, 1))),
        *((name, (0,), 0) for name in ("poisson", "geometric", "exponential")),
        ("negative_binomial", (0, 3), 0),
        ("normal", (2, 0), 2),
        ("lognormal", (0, 0), 1),
        ("uniform", (3, 3), 3),
        ("gamma", (2, 0), 0),
    ],
)
def test_a_law_without_spread_has_all_its_mass_at_one_value(name, arguments, value):
    for each in (arguments, [np.full(UNIFORMS.size, a) for a in arguments]):
        assert (DRAWS[name].quantile(UNIFORMS, *each) == value).all()
    assert DRAWS[name].log_density([value, value + 1], *arguments) == pytest.approx([0, -np.inf])


@seeded(150)
@given(
    st.sampled_from(list(DRAWS)),
    st.lists(st.floats(-2, 1e9) | st.sampled_from([np.nan, np.inf, 1, 3]), min_size=2, max_size=2),
)
def test_any_arguments_give_rising_quantiles_or_else_a_complaint(name, arguments):
    draw = DRAWS[name]
    named = dict(zip(draw.arguments, arguments, strict=False))
    values = draw.quantile([0.01, 0.5, 0.99], *named.values())
    assert np.isnan(values).all() if draw.complaint(named) else (values[1:] >= values[:-1]).all()


def test_equal_draws_in_one_formula_are_independent():
    assert follows(sample(formula("poisson(3) + poisson(3)")), stats.poisson(6))
    assert not follows(sample(formula("2 * poisson(3)")), stats.poisson(6))
    assert follows(sample(formula("poisson(exponential(4))")), LAWS["geometric"][0](4))


@pytest.mark.parametrize(
    "text",
    [
        "1 + geometric(k)",
        "binomial(poisson(k), uniform(0, 1))",
        "normal(k, 1) * gamma(2, 3) / k",
        "where(k > 1, poisson(k), 0)",
    ],
)
def test_an_exact_mean_is_the_mean(text):
    random = formula(text)
    assert parse(write(random.node), draws=True) == random.node
    assert has_mean(sample(random, {"k": 3.0}), evaluate(random.exact_mean, {"k": 3.0}))


@pytest.mark.parametrize(
    "text", ["floor(exponential(5))", "poisson(2)^2", "1 / gamma(3, 1)", "lognormal(normal(0, 1), 1)"]
)
def test_a_mean_without_a_closed_form_is_not_claimed(text):
    assert formula(text).exact_mean is None


@pytest.mark.parametrize(
    "text", ["1 + geometric(3)", "2 * poisson(1.5)", "binomial(4, 0.3) + negative_binomial(2, 0.7)"]
)
def test_a_sum_in_closed_form_has_the_law_of_the_sum(text):
    one = formula(text)
    assert same_law(
        sample(one.summed, {COUNT.name: 6.0}, 5000), sample(one, size=30_000).reshape(6, -1).sum(axis=0)
    )


@pytest.mark.parametrize(
    "build, message",
    [
        (lambda: R("X ->", rate="normal(1, 0.1)"), r"rate.*normal\(\) is a random draw"),
        (lambda: R("X ->", propensity="X * poisson(2)"), "random draw"),
        (lambda: E("X > uniform(0, 9)", {"X": 0}), "condition.*random draw"),
        (lambda: vs.Model({"X": 1}, [], observables={"seen": "poisson(X)"}), "observable.*random draw"),
        (lambda: vs.estimate(vs.Model({"X": 1}, []), "poisson(X)", 1, paths=9), "random draw"),
        (lambda: R("-> X", rate=1, delay="normal(1, 1)"), r"delay.*can be -.*max\(0"),
        (lambda: R("-> X", rate=1, delay="gamma(4)"), "2 argument.*shape, scale"),
        (lambda: R("-> X", rate=1, delay="gamma(-4, 1)"), "shape = -4, which must be above 0"),
        (lambda: R("-> X", rate=1, burst="exponential(5)"), "burst.*whole number.*floor"),
        (lambda: R("-> X", rate=1, burst=2.5), "burst.*whole number"),
        (lambda: R("-> X", rate=1, burst="poisson(2) - 1"), "burst.*can be -1"),
        (lambda: R("X ->", rate=1, burst=2), "gains nothing"),
        (lambda: R("X <-> Y", rate=(1, 1), burst=2), "both ways"),
        (lambda: vs.Model({"X": 1}, [R("-> X", rate=1, burst="geometric(b)")], {"b": -1}), "mean = -1"),
        (
            lambda: vs.Model({"X": 1}, [R("-> X", rate=1, burst="geometric(bb)")], {"b": 1}),
            "Did you mean 'b'",
        ),
        (
            lambda: vs.Model({"X": 1}, [], events=[E("time > 1", {"X": "binomial(X, 2)"})]),
            "p = 2.*from 0 to 1",
        ),
        (lambda: vs.Model({"X": 1}, [], events=[E("time > 1", {"X": "uniform(0, 9)"})]), "whole number"),
        (lambda: E("time > 1", {"X": "0 < normal(0, 1) < 1"}), "between two comparisons"),
    ],
)
def test_a_draw_that_cannot_be_made_is_refused_with_its_cause(build, message):
    with pytest.raises(vs.ModelError, match=message):
        build()


def test_without_parentheses_the_names_of_draws_are_ordinary():
    model = vs.Model(
        {"normal": 0}, [R("-> normal", rate="gamma", burst="poisson(poisson)")], {"gamma": 2, "poisson": 3}
    )
    assert has_mean(vs.simulate(model, 1, paths=2000, seed=1)["normal"], 6)
    assert model.rename({"poisson": "b"}).reactions[0].burst == "poisson(b)"
    assert "poisson(poisson)" in repr(model)
