"""Hypothesis strategies for formulas, shared by the tests of the model layer and of the file formats."""

from hypothesis import HealthCheck, settings
from hypothesis import strategies as st

from vecssa.model.expression import COMPARISONS, UNARY, VARIADIC, Number, Symbol, call


def seeded(examples):
    return settings(
        max_examples=examples,
        derandomize=True,
        database=None,
        deadline=None,
        suppress_health_check=list(HealthCheck),
    )


def trees(names, numbers=(0.0, 1.0, 2.0, 3.0, -1.0, -2.0, 0.5, 0.1, -2.5)):
    """Formulas that use every function, over `names` and `numbers` (a list or a strategy)."""
    values = numbers if isinstance(numbers, st.SearchStrategy) else st.sampled_from(numbers)
    symbols = st.sampled_from(names).map(Symbol)

    def grow(children):
        def applied(functions, fewest, most):
            operands = st.lists(children, min_size=fewest, max_size=most)
            return st.builds(lambda f, given: call(f, *given), st.sampled_from(list(functions)), operands)

        return st.one_of(
            applied(UNARY, 1, 1),
            applied(["add", "mul", "div", "pow", "mod"], 2, 2),
            applied(COMPARISONS, 2, 2),
            applied(VARIADIC, 2, 3),
            applied(["where"], 3, 3),
        )

    return st.recursive(st.one_of(symbols, symbols, values.map(Number)), grow, max_leaves=8)
