"""Formulas: reading, writing, derivatives and bounds."""

import math
import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.formula_strategies import seeded, trees
from vecssa import ModelError
from vecssa.model.bounds import bounds
from vecssa.model.calculus import derivative
from vecssa.model.expression import UNARY, Call, Number, evaluate, walk
from vecssa.model.syntax import LONGEST, parse, write


def value(text, **names):
    return evaluate(parse(text), {name: np.float64(number) for name, number in names.items()})


@pytest.mark.parametrize(
    "text, expected",
    [
        *[("2^3", 8), ("2**3", 8), ("2^3^2", 512), ("-2^2", -4), ("2*3^2", 18), ("2^-1", 0.5), ("(-2)^2", 4)],
        *[("1/2*X", 2), ("X^-1", 0.25), ("(X > 1) + (X > 2)", 2), ("-(X > 1)", -1), ("X/2/2", 1)],
        *[("X - 1 - 1", 2), ("X - (1 - X)", 7), ("--X", 4), ("+X", 4), ("X % 3", 1), ("-X % 3", 2)],
        *[("1 < X < 3", 0), ("1 < X <= 4", 1), ("not X > 5", 1), ("X > 5 or X > 1 and X < 5", 1)],
        *[("X > 1 && X < 3", 0), ("X > 5 || !(X == 3)", 1), ("X ≥ 4", 1), ("2 × X − 1", 7)],
        *[("1e3", 1000), (".5E+1", 5), ("5.", 5), ("ln(exp(X))", 4), ("log(exp(2))", 2), ("log10(100)", 2)],
        *[
            ("min(X, 9, 3)", 3),
            ("max(X)", 4),
            ("pow(X, 0.5)", 2),
            ("factorial(X)", 24),
            ("ceiling(X / 3)", 2),
        ],
        *[("piecewise(1, X < 0, 2, X < 5, 3)", 2), ("where(X > 5, 1, 7)", 7), ("\tX\n* 2\u00a0", 8)],
    ],
)
def test_formulas_mean_what_a_modeller_means(text, expected):
    assert value(text, X=4) == pytest.approx(expected, rel=1e-15)


@pytest.mark.parametrize(
    "text, message",
    [
        *[("", "found the end"), ("2 X", r"write \*"), ("k(X + 1)", "no function 'k'"), ("X = 1", "==")],
        *[("(X", r"Expected '\)'"), ("X)", "an operator"), ("epx(X)", "'exp'"), ("exp(1, 2)", "takes 1")],
        *[
            ("__import__('os')", "cannot be read"),
            ("X.real", "an operator"),
            ("piecewise(1, 2, 3, 4)", "otherwise"),
        ],
        *[(math.nan, "finite"), (None, "finite"), (lambda: 1, "Python function")],
    ],
)
def test_a_bad_formula_is_refused_with_its_cause(text, message):
    with pytest.raises(ModelError, match=message):
        parse(text)


@pytest.mark.parametrize(
    "text",
    [
        *["(" * 10_000 + "X" + ")" * 10_000, "-" * 10_000 + "X", "X^" * 10_000 + "X", "X/" * 10_000 + "X"],
        *["not " * 10_000 + "X", "exp(" * 101 + "X" + ")" * 101, "X+" * 200_001 + "X", " " * LONGEST + "X"],
    ],
    ids=lambda text: text[:6],
)
def test_a_formula_past_a_limit_is_refused(text):
    with pytest.raises(ModelError, match="Simplify"):
        parse(text)


def test_a_sum_of_5000_terms_is_fine():
    node = parse(" + ".join(f"{i} * X" for i in range(1, 5001)))
    total = 5000 * 5001 / 2
    assert evaluate(node, {"X": 2.0}) == 2 * total
    assert derivative(node, "X") == Number(total)
    assert bounds(node, {"X": (1, 2)}) == (total, 2 * total)
    assert parse(write(node)) == node == pickle.loads(pickle.dumps(node))


@pytest.mark.parametrize("opening", ["exp(", "1 + 2 * (", "-(1 + ", "2^(1 + ", "1 / (1 + ", "not (X and "])
def test_the_deepest_formula_that_is_read_can_be_used(opening):
    node = None
    for depth in range(1, 102):
        try:
            node = parse(opening * depth + "X" + ")" * depth)
        except ModelError:
            break
    assert 30 < depth < 102
    assert parse(write(node)) == node == pickle.loads(pickle.dumps(node))
    assert bounds(node, {"X": (1, 1)})[0] <= evaluate(node, {"X": 1.0})


def has_nan(node):
    return any(isinstance(part, Number) and math.isnan(part.value) for part in walk(node))


@seeded(400)
@given(trees(["x", "y", "e5", "exp"], st.floats(allow_nan=False) | st.sampled_from([-1.0, 2.0, -0.5])))
def test_what_is_written_is_read_back_as_the_same_tree(node):
    again = parse(write(node))
    assert write(again) == write(node)
    assert again == node or has_nan(node)


SMOOTH = [f"{name}(0.3 * x + 0.1)" for name in UNARY if name not in ("neg", "not", "acosh", "factorial")]


@pytest.mark.parametrize(
    "text",
    [
        *SMOOTH,
        *[
            "acosh(x + 1)",
            "-x * y * x",
            "x / (y + x^2)",
            "x^y",
            "y^x",
            "x^x",
            "min(x, y, 3 * x)",
            "max(x^2, y)",
        ],
        *["(7 * x) % y", "9 % x", "where(x > 1, x^2, 3 * x)", "x * (x > 1)", "y", "factorial(x)"],
    ],
)
def test_derivatives_agree_with_finite_differences(text):
    node, x, step = parse(text), np.array([0.41, 0.93, 1.37, 2.11]), 1e-6
    above, below = (evaluate(node, {"x": x + shift, "y": 1.7}) for shift in (step, -step))
    slope = evaluate(derivative(node, "x"), {"x": x, "y": 1.7})
    np.testing.assert_allclose(slope + 0 * x, (above - below) / (2 * step) + 0 * x, rtol=1e-6, atol=1e-6)


ENDS = st.sampled_from([-7.0, -3.0, -2.0, -1.0, -0.5, 0.0, 0.25, 1.0, 2.0, 3.0, 4.5, 20.0])
RANGES = st.tuples(ENDS, ENDS).map(sorted)


def assert_enclosed(node, x, y):
    grids = [np.union1d(np.linspace(*ends, 23), np.arange(math.ceil(ends[0]), ends[1])) for ends in (x, y)]
    points = dict(zip("xy", (grid.ravel() for grid in np.meshgrid(*grids)), strict=True))
    defined = np.ones(points["x"].shape, bool)
    for part in walk(node):
        defined &= np.isfinite(evaluate(part, points))
    found = np.broadcast_to(evaluate(node, points), defined.shape)[defined]
    low, high = bounds(node, {"x": x, "y": y})
    slack = 1e-12 * np.abs(found) + 1e-300
    assert np.all((low <= found + slack) & (found - slack <= high)), f"{write(node)} on {x}, {y}"


@seeded(600)
@given(trees(["x", "y"]), RANGES, RANGES)
def test_bounds_enclose_every_value(node, x, y):
    assert_enclosed(node, x, y)


@pytest.mark.parametrize(
    "text",
    [
        *(f"{name}(x)" for name in UNARY if name not in ("neg", "not")),
        *[
            "x^y",
            "x^2",
            "x^3",
            "x^-1",
            "x^-2",
            "x^0.5",
            "x / y",
            "x / -y",
            "x % y",
            "x * y",
            "x == y",
            "x != y",
        ],
        *["x < y", "x >= y", "x and y", "x or y", "not x", "where(x, y, -y)", "1 / -abs(x)", "1 / (x * y)"],
    ],
)
def test_the_bounds_of_each_function_hold_on_every_kind_of_range(text):
    ranges = [(-7, -2), (-3, 0), (-2, 3), (0, 0), (0, 0.5), (-0.5, 0.25), (1, 20), (3, 3), (-1, -1)]
    for x in ranges:
        for y in ranges if "y" in text else ranges[:1]:
            assert_enclosed(parse(text), x, y)


@pytest.mark.parametrize(
    "text, expected",
    [("6 * t", (6, 12)), ("50 * (t >= 3)", (0, 0)), ("t >= 1.5", (0, 1)), ("sin(t)", (math.sin(1), 1))],
)
def test_bounds_are_tight_where_a_name_is_used_once(text, expected):
    assert bounds(parse(text), {"t": (1, 2)}) == pytest.approx(expected)


PIECES = [
    *"XY()[],+-*/^%<>=!.e019 ",
    "**",
    "and",
    "not ",
    "min(",
    "exp(",
    "sum(",
    "piecewise(",
    "1e999",
    "²",
    "٣",
]


@seeded(500)
@given(st.text(max_size=20) | st.lists(st.sampled_from(PIECES), max_size=12).map("".join))
def test_any_text_gives_a_formula_or_a_model_error(text):
    try:
        node = parse(text)
    except ModelError as error:
        assert "cannot be read" in str(error)
    else:
        assert isinstance(node, Call) or parse(write(node)) == node or has_nan(node)
        assert write(parse(write(node))) == write(node)
