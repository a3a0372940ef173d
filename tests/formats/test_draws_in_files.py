"""Random draws and repeating events, read from SBML and saved to it."""

import numpy as np
import pytest
from scipy import stats

import vecssa as vs
from tests.formats.test_model_files import saved_and_loaded
from tests.laws import follows
from tests.sbml_text import math, parameters, quietly, sbml, species
from vecssa.formats.distrib import MIXTURES
from vecssa.model.draws import DRAWS
from vecssa.model.expression import substitute
from vecssa.model.random_formulas import RandomFormula

E = vs.Event
DISTRIB = 'xmlns:distrib="http://www.sbml.org/sbml/level3/version1/distrib/version1" distrib:required="true"'
TWICE = f'<functionDefinition id="twice">{math("lambda(x, x + x)")}</functionDefinition>'
NOISY = f'<functionDefinition id="noisy">{math("lambda(x, x + normal(0, 1))")}</functionDefinition>'
AT_START = f'<initialAssignment symbol="y">{math("uniform(0, 1)")}</initialAssignment>'


def assigning(formula, target="y", trigger="time >= 1", **lists):
    event = (
        f'<event><trigger>{math(trigger)}</trigger><listOfEventAssignments><eventAssignment variable="{target}">'
        f"{math(formula)}</eventAssignment></listOfEventAssignments></event>"
    )
    lists = {"FunctionDefinitions": TWICE + NOISY, "Parameters": parameters(y=0), "Events": event} | lists
    return sbml(root=DISTRIB, **lists)


def drawn(node, count=4000):
    formula = RandomFormula(node)
    return formula({}, np.random.default_rng(1).random((len(formula.uniforms), count)))


@pytest.mark.parametrize(
    "formula, law",
    [
        ("normal(3, 2)", stats.norm(3, 2)),
        ("lognormal(1, 0.5)", stats.lognorm(0.5, scale=np.e)),
        ("uniform(2, 5)", stats.uniform(2, 3)),
        ("gamma(3, 2)", stats.gamma(3, scale=2)),
        ("binomial(9, 0.3)", stats.binom(9, 0.3)),
        ("poisson(4)", stats.poisson(4)),
        ("exponential(4)", stats.expon(scale=0.25)),
        ("bernoulli(0.2)", stats.bernoulli(0.2)),
        ("chisquare(3)", stats.chi2(3)),
        ("rayleigh(2)", stats.rayleigh(scale=2)),
        ("laplace(2)", stats.laplace(0, 2)),
        ("laplace(5, 2)", stats.laplace(5, 2)),
        ("cauchy(2)", stats.cauchy(0, 2)),
        ("cauchy(5, 2)", stats.cauchy(5, 2)),
        ("twice(1) + noisy(noisy(3))", stats.norm(5, np.sqrt(2))),
    ],
)
def test_each_draw_of_distrib_has_its_law(formula, law):
    values = drawn(quietly(assigning(formula)).rules[0].assignments[0][1])
    assert follows(values, law) and not follows(1.3 * values, law)


@pytest.mark.parametrize(
    "name, law",
    [
        ("exponential", stats.expon(scale=5)),
        ("geometric", stats.nbinom(1, 1 / 6)),
        ("negative_binomial", stats.nbinom(3, 3 / 8)),
    ],
)
def test_what_distrib_lacks_is_saved_as_a_mixture_with_the_same_law(name, law):
    assert follows(drawn(substitute(MIXTURES[name], {"x0": 5, "x1": 3})), law)


def test_every_draw_survives_saving(tmp_path):
    calls = [f"{name}({'X, 0.3' if name == 'binomial' else '49, 50 + b' if len(draw.arguments) > 1 else 49})"
             for name, draw in DRAWS.items()]  # fmt: skip
    values = [*calls, "exponential(1)", "geometric(b) % 3", "poisson(gamma(b, exponential(b)))"]
    events = [E(f"time >= {when}", {"y": value}) for when, value in enumerate(values)]
    model = vs.Model({"X": 9}, [], {"y": 0, "b": 2}, events=events)
    assert saved_and_loaded(model, tmp_path / "draws.xml") == model
    assert "distrib" in (tmp_path / "draws.xml").read_text()
    vs.save_model(model.replace(events=[]), tmp_path / "plain.xml")
    assert "distrib" not in (tmp_path / "plain.xml").read_text()


@pytest.mark.parametrize("formula, is_count", [("binomial(B, 0.5)", True), ("uniform(0, 4)", False)])
def test_a_boundary_species_is_a_count_if_what_is_drawn_for_it_is(formula, is_count):
    both = species("X") + species("B", boundaryCondition="true")
    assert ("B" in quietly(assigning(formula, "B", Species=both)).species) == is_count


@pytest.mark.parametrize(
    "text, message",
    [
        (assigning("normal(0, 1, -1, 1)"), r"truncates normal\(\)"),
        (assigning("normal(1, 2)").replace("distrib/normal", "distrib/poisson"), "2 argument"),
        (assigning("twice(normal(0, 1))"), r"random draw to twice\(\), which uses it more than once"),
        (assigning("rem(normal(0, 9), 2)"), "more than once"),
        (assigning("1", trigger="time > noisy(1)"), "makes a random draw"),
        (assigning("normal(0, -1)"), "sd = -1"),
        (assigning("normal(5, 1)", "X"), "zero or more|whole number"),
        (assigning("1", InitialAssignments=AT_START), "initial assignment for y makes a random draw.*scipy.stats"),
    ],
    ids=lambda part: part[:20] * (len(part) < 99),
)  # fmt: skip
def test_a_draw_that_cannot_be_read_is_refused_with_its_cause(text, message):
    with pytest.raises(vs.ModelError, match=message):
        quietly(text)


def counting(**schedule):
    return vs.Model({"N": 0}, [], {"T": 0.7}, events=[E(assign={"N": "N + 1"}, **schedule)])


@pytest.mark.parametrize(
    "schedule",
    [
        {"every": 0.3},
        {"every": "T", "first": 1},
        {"every": "2 * T", "first": "T"},
        {"every": 1, "at_start": False},
    ],
    ids=str,
)
def test_a_repeating_event_is_saved_with_a_condition_that_lasts(tmp_path, schedule):
    model, path, times = counting(**schedule), tmp_path / "doses.xml", np.linspace(0.01, 5.01, 21)
    assert saved_and_loaded(model, path) == model
    as_others_read = quietly(path.read_text().replace("urn:vecssa:repeats", "urn:other"))
    assert "==" not in as_others_read.events[0].when
    assert (vs.simulate(as_others_read, times)["N"] == vs.simulate(model, times)["N"]).all()


@pytest.mark.parametrize("schedule", [{"every": 1, "when": "N < 3"}, {"every": 1, "first": -0.2}], ids=str)
def test_a_condition_that_other_simulators_may_miss_is_warned_of(tmp_path, schedule):
    with pytest.warns(vs.VecssaWarning, match="only at instants"):
        assert saved_and_loaded(counting(**schedule), tmp_path / "doses.xml") == counting(**schedule)


@pytest.mark.parametrize(
    "model, message",
    [
        (vs.Model({"X": 0}, [vs.Reaction("-> X", rate=1, burst="geometric(2)")]), "'-> X' has a burst"),
        (vs.Model({"X": 0}, [vs.Reaction("-> X", rate=1, delay="gamma(2, 1)")]), "'-> X' has a delay"),
        (vs.Model({"X": 0}, [], {"u": vs.Table([0, 1], [1, 2])}), "u is a Table"),
    ],
    ids=["burst", "delay", "table"],
)
def test_what_sbml_cannot_hold_is_refused_by_name(tmp_path, model, message):
    with pytest.raises(vs.ModelError, match=message):
        vs.save_model(model, tmp_path / "model.xml")


@pytest.mark.slow
def test_libroadrunner_runs_a_saved_model_to_the_same_law(tmp_path):
    roadrunner = pytest.importorskip("roadrunner")
    laws = {"geometric(5)": stats.nbinom(1, 1 / 6), "negative_binomial(5, 3)": stats.nbinom(3, 3 / 8)}
    laws |= {"exponential(4)": stats.expon(scale=4), "gamma(3, 2)": stats.gamma(3, scale=2)}
    laws |= {"lognormal(1, 0.5)": stats.lognorm(0.5, scale=np.e), "binomial(9, 0.3)": stats.binom(9, 0.3)}
    assign = {f"y{place}": formula for place, formula in enumerate(laws)}
    events = [E(every=1, first=0.25, assign=assign | {"N": "N + 1"})]
    vs.save_model(vs.Model({"N": 0}, [], dict.fromkeys(assign, 0), events=events), tmp_path / "draws.xml")
    peer = roadrunner.RoadRunner(str(tmp_path / "draws.xml"))
    peer.setSeed(1)
    found = np.array(peer.simulate(0, 1000, 10_001, ["N", *assign]))[10::10].T
    assert (found[0] == np.arange(1, 1001)).all()
    assert [follows(values, law) for values, law in zip(found[1:], laws.values(), strict=True)] == [True] * 6
