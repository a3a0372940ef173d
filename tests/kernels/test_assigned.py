"""Bounds on what events assign hold along every path, and are tight enough to prove rates safe."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from vecssa.kernels.network.assigned import assigned_ranges
from vecssa.model.expression import evaluate
from vecssa.model.syntax import parse

INF = np.inf
STARTS = {"a": (1.0, 1.0), "b": (2.0, 3.0), "X": (0.0, INF)}


@pytest.mark.parametrize(
    ("assignments", "expected"),
    [
        ({"a": "0.25"}, (0.25, 1)),
        ({"a": "a / 2"}, (0, 1)),
        ({"a": "2 * a + X"}, (1, INF)),
        ({"a": "X > 3"}, (0, 1)),
        ({"a": "1 - a"}, (0, 1)),
        ({"a": "a - 0.01"}, (-INF, 1)),
        ({"a": "time"}, (-INF, INF)),
        ({"a": "b", "b": "b - 0.001"}, (-INF, 3)),
    ],
)
def test_ranges(assignments, expected):
    assert assigned_ranges([(n, parse(text)) for n, text in assignments.items()], STARTS)["a"] == expected


@settings(max_examples=40, derandomize=True, deadline=None)
@given(
    st.lists(
        st.tuples(
            st.sampled_from("ab"),
            st.sampled_from(["a / 2", "b - 0.1", "a * b", "3 - b", "min(a, X)", "max(b, 0.5)", "a + 1", "2"]),
        ),
        min_size=1,
        max_size=4,
    )
)
def test_no_order_of_events_leaves_them(texts):
    assignments, rng = [(name, parse(text)) for name, text in texts], np.random.default_rng(1)
    ranges, values = assigned_ranges(assignments, STARTS), {"a": 1.0, "b": 2.5}
    for index in rng.integers(len(assignments), size=12):
        name, formula = assignments[index]
        values[name] = float(evaluate(formula, values | {"X": rng.poisson(1)}))
        assert ranges[name][0] <= values[name] <= ranges[name][1]
