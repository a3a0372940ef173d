"""Building, comparing, renaming and showing models."""

import copy
import math
import pickle
from html.parser import HTMLParser

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.formula_strategies import seeded
from vecssa import Event, Model, ModelError
from vecssa import Reaction as R
from vecssa.model.expression import evaluate


def propensities(model, **state):
    values = {name: np.float64(x) for name, x in {**model.species, **model.parameters, **state}.items()}
    return [float(evaluate(channel.propensity, values)) for channel in model.channels]


def dimer(equation, **keywords):
    return Model({"P": 5, "D": 0}, [R(equation, rate=0.5)], **keywords)


@pytest.mark.parametrize(
    "equation",
    ["2P -> D", "2*P->D", "2 * P => D", "P + P → D", " 2.0 P --> 1 D ", "2\u00a0P\t⟶ D\n", "P+P->D"],
)
def test_an_equation_reads_alike_however_it_is_typed(equation):
    assert dimer(equation) == dimer("2 P -> D") != dimer("P -> D")


@pytest.mark.parametrize("nothing", ["", "0", "∅", " Ø "])
def test_an_empty_side(nothing):
    assert dimer(f"{nothing} -> P").stoichiometry.values.tolist() == [[1], [0]]
    assert dimer(f"P -> {nothing}").stoichiometry.values.tolist() == [[-1], [0]]


@pytest.mark.parametrize("arrow", ["<->", "<=>", "⇌", "<-->"])
def test_a_reversible_reaction_is_two_channels(arrow):
    model = Model({"A": 3, "B": 4, "C": 5}, [R(f"A + B {arrow} C", rate=(2, 7), name="bind")])
    assert propensities(model) == [24, 35]
    assert model.stoichiometry.sel(reaction="bind (back)").values.tolist() == [1, 1, -1]


def test_mass_action_is_a_falling_factorial_without_a_half():
    assert propensities(dimer("2 P -> D")) == [10]
    assert propensities(dimer("2 P -> D"), P=1) == [0]
    assert propensities(dimer("2 P -> D", volume=2)) == [5]
    assert propensities(dimer("-> D", volume=2)) == [1]
    assert propensities(dimer("D + P -> D")) == [0]  # a catalyst counts, though it does not change


def test_a_product_of_large_counts_does_not_overflow():
    model = Model({"X": 3_000_000, "Y": 0}, [R("3 X -> Y", rate=1e-18)])
    assert propensities(model) == pytest.approx([26.999973])


@pytest.mark.parametrize(
    "equation, keywords, message",
    [
        ("A B", {"rate": 1}, "0 arrows"),
        ("A -> B -> C", {"rate": 1}, "2 arrows"),
        ("A + -> B", {"rate": 1}, "Cannot read"),
        ("A-B -> C", {"rate": 1}, "Cannot read 'A-B'"),
        ("0.5 A -> B", {"rate": 1}, "whole number"),
        ("101 A -> B", {"rate": 1}, "at most 100"),
        ("A -> B", {}, "exactly one"),
        ("A -> B", {"rate": 1, "propensity": 1}, "exactly one"),
        ("A -> B", {"rate": (1, 2)}, "<->"),
        ("A <-> B", {"rate": 1}, "a pair"),
        ("A -> B", {"rate": -1}, "rate of reaction 'A -> B' is -1"),
        ("A -> B", {"rate": math.nan}, "finite"),
        ("A -> B", {"rate": "1 / 0"}, "finite"),
        ("A -> B", {"rate": 1, "delay": -1}, "delay"),
        (None, {"rate": 1}, "line of text"),
    ],
)
def test_a_bad_reaction_is_refused(equation, keywords, message):
    with pytest.raises(ModelError, match=message):
        R(equation, **keywords)


@pytest.mark.parametrize("count", [-1, 2.5, math.nan, math.inf, "3", None, 2**53 + 1, 10**400, 1e12 + 0.5])
def test_a_bad_initial_count_is_refused(count):
    with pytest.raises(ModelError, match="initial count of X"):
        Model({"X": count}, [])


@pytest.mark.parametrize("given, count", [(1e3, 1000), (0.29 * 100, 29), (np.int8(7), 7), (2**53, 2**53)])
def test_a_whole_initial_count_is_an_int(given, count):
    found = Model({"X": given}, []).species["X"]
    assert (found, type(found)) == (count, int)


@pytest.mark.parametrize(
    "arguments, message",
    [
        ({"species": {}}, "at least one species"),
        ({"species": ["X"]}, "must be a dict"),
        ({"species": {"X": 1, "a b": 1}}, "not a name"),
        ({"species": {"X": 1, "time": 1}}, "Rename"),
        ({"parameters": {"and": 1}}, "Rename"),
        ({"parameters": {"X": 1}}, "both species and parameters"),
        ({"parameters": {"k": "2"}}, "finite number"),
        ({"volume": 0}, "positive"),
        ({"units": "s"}, "units must be a dict"),
        ({"reactions": ["X ->"]}, "vs.Reaction"),
        ({"reactions": [R("x ->", rate=1)]}, "Did you mean 'X'"),
        ({"reactions": [R("X ->", rate="decya")], "parameters": {"decay": 1}}, "Did you mean 'decay'"),
        ({"reactions": [R("X ->", rate="k")], "parameters": {"k": -1}}, "reaction 'X ->' is -1"),
        ({"reactions": [R("X ->", rate="k")], "observables": {"k": "-1"}}, "reaction 'X ->' is -1"),
        ({"reactions": [R("X ->", rate="-pi")]}, "reaction 'X ->' is -3.14"),
        ({"reactions": [R("X ->", rate="2 * X")]}, "propensity="),
        ({"reactions": [R("X ->", propensity="t")]}, "Did you mean 'time'"),
        ({"reactions": [R("X ->", propensity="sum(X)")]}, "well mixed"),
        ({"reactions": [R("X ->", rate=1, delay="X")]}, "parameters alone"),
        ({"observables": {"a": "b", "b": "a"}}, "circle"),
        ({"events": [Event("time > 1", {"Y": 1})]}, "assigns to 'Y'"),
        ({"events": [Event("time > 1", {"X": 0.5})]}, "whole number"),
        ({"events": [Event("Z > 1", {"X": 1})]}, "uses 'Z'"),
    ],
)
def test_a_bad_model_is_refused_with_its_cause(arguments, message):
    with pytest.raises(ModelError, match=message):
        Model(**{"species": {"X": 1}, "reactions": [], **arguments})


def test_names_that_python_or_sympy_reserve_are_ordinary():
    species = {"S": 2, "S1": 3, "E": 5, "I": 7, "N": 1, "α": 1}
    parameters = {"Sa": 11, "lambda": 13, "gamma": 17, "beta": 19, "pi": 23, "exp": 29}
    law = "S * S1 * E * I * N * α * Sa * lambda * gamma * beta * pi * exp * exp(0)"
    model = Model(species, [R("S + α -> I", propensity=law)], parameters)
    assert propensities(model) == [math.prod([*species.values(), *parameters.values()])]


def test_observables_build_on_each_other_in_any_order():
    observables = {"double": "2 * total", "total": "P + 2 * D"}
    model = Model({"P": 1, "D": 3}, [R("-> P", propensity="double")], observables=observables)
    assert propensities(model) == [14]


def test_observables_that_double_at_each_step_are_refused():
    doubling = {f"o{i + 1}": f"sin(o{i}) + cos(o{i})" for i in range(60)}
    with pytest.raises(ModelError, match="Simplify"):
        Model({"o0": 1}, [], observables=doubling)


def rich_model():
    return Model(
        {"level": 3, "e3": 1, "exp": 2},
        [
            R("2level + e3 <-> exp", rate=("k*1e3", 2), name="bind"),
            R("exp ->", propensity="exp(exp) * pi", delay="k"),
        ],
        {"k": 0.5},
        volume=2,
        events=[Event("total > 4", {"level": "e3", "k": "k / 2"}, at_start=False, priority=2)],
        observables={"total": "level + exp"},
        name="rich",
        units={"time": "s", "k": "1/s"},
    )


def test_a_model_is_an_immutable_value():
    model = rich_model()
    for twin in (pickle.loads(pickle.dumps(model)), copy.deepcopy(model), rich_model()):
        assert twin == model and hash(twin) == hash(model) and repr(twin) == repr(model)
    with pytest.raises(AttributeError, match="cannot be changed"):
        model.volume = 3
    with pytest.raises(AttributeError, match="cannot be changed"):
        del model.volume
    with pytest.raises(TypeError):
        model.parameters["k"] = 1


def test_renaming_reaches_every_use_and_changes_no_number():
    model = rich_model()
    names = {"level": "e3", "e3": "level", "exp": "pi", "k": "rate", "total": "sum"}
    renamed = model.rename(names)
    assert dict(renamed.species) == {"e3": 3, "level": 1, "pi": 2}
    assert propensities(renamed) == propensities(model)
    assert renamed.events[0] == Event(
        "sum > 4", {"e3": "level", "rate": "rate / 2"}, at_start=False, priority=2
    )
    assert (renamed.units["rate"], renamed.name, renamed.reactions[1].delay) == ("1/s", "rich", "rate")
    assert renamed.rename({new: old for old, new in names.items()}) == model == rich_model()


@pytest.mark.parametrize(
    "names, message",
    [
        ({"levle": "x"}, "Did you mean 'level'"),
        ({"level": "k"}, "both be called 'k'"),
        ({"level": "x", "e3": "x"}, "both be called 'x'"),
        ({"level": "a b"}, "not a name"),
        ({"total": "time"}, "meaning in formulas"),
        ({"k": 1}, "must be text"),
        ("level", "takes a dict"),
    ],
)
def test_a_bad_renaming_is_refused(names, message):
    with pytest.raises(ModelError, match=message):
        rich_model().rename(names)


def test_a_model_shows_all_its_parts():
    for shown in (repr(rich_model()), rich_model()._repr_html_().replace("&gt;", ">")):
        for part in ("rich", "bind (back)", "exp -> 2 level + e3", "k = 0.5 1/s", "level + exp > 4", "delay"):
            assert part in shown


def test_users_text_stays_text_in_html():
    hostile = '<script>alert("&")</script>\x1b[2J'
    model = Model(
        {"X": 1},
        [R("X ->", rate="k", name=hostile)],
        {"k": 1},
        name=hostile,
        units={"k": hostile},
        notes=[hostile],
    )
    tags, reader = set(), HTMLParser()
    reader.handle_starttag = lambda tag, attributes: tags.add(tag)
    reader.feed(model._repr_html_())
    assert tags == {"div", "b", "table", "thead", "tbody", "tr", "th", "td"}
    assert model._repr_html_().count("&lt;script&gt;") == 4
    assert "\x1b" not in repr(model)


def test_a_model_of_5000_reactions_is_built_and_shown_briefly():
    size = 5000
    reactions = [R(f"X{i} -> X{(i + 1) % size}", rate=f"k{i}") for i in range(size)]
    model = Model({f"X{i}": 1 for i in range(size)}, reactions, {f"k{i}": i for i in range(size)})
    assert propensities(model) == list(range(size))
    assert "4,980 more" in repr(model) and "X4999 -> X0" in repr(model)
    assert len(repr(model)) < 2000 and len(model._repr_html_()) < 6000


def texts(pieces):
    return st.text(max_size=12) | st.lists(st.sampled_from(pieces), max_size=7).map("".join)


EQUATIONS = texts([*"AB+*.0129 ∅", "->", "->", "<->", "=>", "99999999999999999999"]) | st.just("A -> B")
FORMULAS = texts([*"ABk()[],+-*/^<=.01 ", "time", "o", "sum(", "min(", "inf", "1e999", " and "]) | st.just(
    "k"
)


@seeded(500)
@given(EQUATIONS, st.sampled_from(["rate", "propensity"]), FORMULAS, st.sampled_from(range(5)), FORMULAS)
def test_any_text_gives_a_model_or_a_model_error(equation, kind, law, place, formula):
    delay, when, assigned, observed, _ = (formula if place == i else "1" for i in range(5))
    try:
        reactions = [R(equation, **{kind: law}, delay=delay)]
        model = Model(
            {"A": 1, "B": 2}, reactions, {"k": 1}, 1, [Event(when, {"A": assigned})], {"o": observed}
        )
    except ModelError as error:
        assert str(error)
    else:
        assert repr(model.rename({"A": "Z"}).rename({"Z": "A"})) == repr(model)
