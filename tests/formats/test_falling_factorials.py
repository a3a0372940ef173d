"""Laws that would take a count below zero: the warning on loading, and `falling_factorials=True`."""

import re
import warnings

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import vecssa as vs
from benchmarks import dsmts
from benchmarks.published import published
from tests.formula_strategies import seeded
from tests.laws import agrees
from tests.sbml_text import propensities, quietly, reaction, sbml, species

pytest.importorskip("antimony")
pytestmark = pytest.mark.filterwarnings("error::vecssa.VecssaWarning")


def taking(count, law, start=5, more=""):
    """A and B, with `count` A -> B."""
    first = reaction(law, f'species="A" stoichiometry="{count}"', 'species="B"')
    return sbml(Species=species("A", start) + species("B", 0), Reactions=first + more)


def test_the_warning_names_the_reaction_and_a_cure_that_works():
    text = "pairing: 2 A => B; k * A * A; A = 3; B = 0; k = 1"
    with pytest.warns(vs.VecssaWarning, match=r"'pairing'.*falling_factorials=True.*k \* A \* \(A - 1\)"):
        assert "below zero" in repr(vs.load_model(text))
    model = vs.load_model(text, falling_factorials=True)
    assert model == vs.Model({"A": 3, "B": 0}, [vs.Reaction("2 A -> B", rate="k")], {"k": 1})
    mean = vs.simulate(model, 0.1, paths=4000, seed=1)["B"].values.mean()
    assert agrees(mean, 1 - np.exp(-0.6), 0.008) and not agrees(mean, 1 - np.exp(-0.9), 0.008)


@pytest.mark.parametrize(
    "count, law, expected",
    [
        (2, "A^2 / 2", 10),
        (3, "A * A^2", 60),
        (3, "A^2", 20),
        (2, "A^3", 100),
        (2, "(A / 4)^2 * 16", 20),
        (2, "(A / 2) * (A / 5)", 2),
        (2, "3 * (A * A + A^2 * (B + 1))", 120),
        (2, "piecewise(A^2, time < 1, 0)", 20),
        (2, "A^2 / (15 + A^2)", 0.5),
        (2, "A * (A - 1)", 20),
        (2, "A^2 - A", 20),
        (2, "A * A * (A - 1)", 100),
        (1, "A^2", 25),
    ],
)
def test_a_power_becomes_a_falling_factorial_of_as_many_as_are_taken(count, law, expected):
    assert propensities(quietly(taking(count, law), falling_factorials=True)) == pytest.approx([expected])


def test_each_direction_and_each_species_is_corrected_through_rules_and_units():
    text = "2 A + 2 C -> 3 B; v - B^3; v := A^2 * C * C; A = 0.5; B = 0.4; C = 0.3"
    model = vs.load_model(text, amounts=10, falling_factorials=True)
    assert propensities(model) == pytest.approx([20 * 6 / 1000, 24 / 100])


@seeded(25)
@given(st.integers(2, 4), st.integers(0, 12))
def test_the_warning_comes_just_when_the_last_molecules_are_too_few(count, start):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        vs.load_model(taking(count, f"A^{count}", start))
        vs.load_model(taking(count, f"A^{count}", start), falling_factorials=True)
    assert len(caught) == (start % count != 0)


SUPPLY = reaction("1", None, 'species="A"', 'id="S" reversible="false"')


@pytest.mark.parametrize(
    "text, cure",
    [
        (taking(2, "A * A", 0, SUPPLY), "A * (A - 1)"),
        (taking(1, "2"), "2 * (A > 0)"),
        (taking(2, "A"), "A * (A > 1)"),
        (taking(1, "6 - B"), "(A > 0)"),
        (taking(1, "piecewise(1, time > 3, 0)"), "(A > 0)"),
    ],
    ids=lambda each: each[:12],
)
def test_any_law_that_can_overdraw_is_warned_of(text, cure):
    with pytest.warns(vs.VecssaWarning, match=re.escape(cure)):
        model = vs.load_model(text)
    with pytest.raises(vs.SimulationError):
        vs.simulate(model, 100, paths=20, seed=1)


@pytest.mark.parametrize(
    "text",
    [
        taking(1, "5 - B"),
        taking(2, "A * A * (A > 1)"),
        taking(2, "A * A * B").replace('species="B"', 'species="B" stoichiometry="0"'),
        "=> S + N; 1; S + N => ; S; => N; 1; S = 0; N = 0",
        "2 A => ; A^2; A = 5; at A < 2: A = 5",
        "2 $A => B; A^2; A = 1; B = 0",
    ],
    ids=range(6),
)
def test_a_law_that_cannot_overdraw_is_not_warned_of(text):
    vs.simulate(vs.load_model(text), 3, paths=20, seed=1)


def test_the_flag_must_be_a_truth_value():
    with pytest.raises(vs.ModelError, match="falling_factorials"):
        vs.load_model(sbml(), falling_factorials="False")


@pytest.mark.skipif(not dsmts.FOLDER.is_dir(), reason="the published models are not in ../shared")
def test_no_published_model_is_suspected():
    models = [entry.load() for entry in published().values()]
    models += [dsmts.load_case(number).model for number in dsmts.CASES]
    assert not [note for model in models for note in model.notes if re.search("below zero|runs short", note)]
