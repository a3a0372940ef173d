"""What SBML and Antimony mean once read: amounts, units, formulas, parameters, reversible laws, events."""

import re
from math import log

import pytest

from tests.sbml_text import CELL, libsbml, math, parameters, propensities, quietly, reaction, sbml, species
from vecssa import Event, Model, ModelError, Reaction, VecssaWarning
from vecssa.formats import load_model, save_model
from vecssa.model.expression import evaluate

pytest.importorskip("antimony")
# Many laws here are chosen for their arithmetic, and would not stop at a count of 0.
pytestmark = pytest.mark.filterwarnings("error::vecssa.VecssaWarning", "ignore:.*take that count below zero")

AVOGADRO = 6.02214076e23


def test_a_concentration_times_a_size_is_a_count():
    model = load_model("compartment cell = 2.5; species S in cell = 4; S => ; cell * k * S; k = 3")
    assert model == Model({"S": 10}, [Reaction("S ->", rate="k")], {"k": 3})


def test_rounding_error_in_an_amount_is_forgiven():
    assert load_model("compartment cell = 100; species S in cell = 0.29").species["S"] == 29


def test_a_law_that_looks_written_for_counts_follows_sbml_and_warns():
    text = sbml(Compartments=CELL.replace('"1"', '"4"'), Species=species("X", hasOnlySubstanceUnits="false"))
    with pytest.warns(VecssaWarning, match="divided by 4"):
        assert propensities(load_model(text)) == [2.5]


@pytest.mark.parametrize("law", ["0.1 * X", "v; v := 0.1 * X", "f(X); function f(x) x / 10 end"])
def test_the_warning_about_concentrations_holds_however_the_start_is_given(law):
    start = "compartment c = 1e-6; species X in c = 1e8; "
    law, _, function = law.partition("; function")
    with pytest.warns(VecssaWarning, match="X means its count divided by 1e-06"):
        model = load_model(f"{function and 'function'}{function}\n{start}X => ; {law}")
    assert propensities(model) == pytest.approx([1e7])
    assert propensities(load_model(start + "X => ; v; v := k * X; k = 0.1 * c")) == pytest.approx([10])


def test_a_point_has_a_size_only_in_level_3_and_only_if_it_is_given_one():
    point = '<compartment id="cell" spatialDimensions="0" constant="true"/>'
    sized, x = point.replace("/>", ' size="2"/>'), species("X", 100, hasOnlySubstanceUnits="false")
    assigned = f'<initialAssignment symbol="cell">{math("2")}</initialAssignment>'
    assert propensities(quietly(sbml(Compartments=sized, Species=x))) == [50]
    assert propensities(quietly(sbml(Compartments=point, Species=x, InitialAssignments=assigned))) == [50]
    assert propensities(quietly(sbml(Compartments=point, Species=x), parameters={"cell": 2})) == [50]
    assert propensities(quietly(sbml(Compartments=point, Species=x))) == [100]
    assert propensities(quietly(sbml(level=2, Compartments=sized, Species=x))) == [100]


@pytest.mark.parametrize("identifier", ["", 'id="s"'])
def test_a_formula_for_stoichiometry_is_never_frozen(identifier):
    def made(formula):
        reference = f'{identifier} species="X"><stoichiometryMath>{math(formula)}</stoichiometryMath>'
        gives = reference + '</speciesReference><speciesReference species="X"'
        return quietly(sbml(level=2, Parameters=parameters(n=2), Reactions=reaction("1", None, gives)))

    assert made("n + 1").reactions[0].equation == "-> 4 X"
    for formula in ("X", "1 + time"):
        with pytest.raises(ModelError, match="Variable stoichiometry"):
            made(formula)


def bioscrape(content):
    return f"<annotation><BioscrapeAnnotation>{content}</BioscrapeAnnotation></annotation>"


def test_what_only_another_tool_would_simulate_is_warned_of():
    delay = bioscrape("<DelayType> type=fixed reactants= products=X delay=5</DelayType>")
    with pytest.warns(VecssaWarning, match="R has a delay in a bioscrape annotation"):
        load_model(sbml().replace("<listOfReactants>", delay + "<listOfReactants>"))
    load_model(sbml().replace("<listOfReactants>", delay.replace("fixed", "None") + "<listOfReactants>"))
    once = bioscrape("<BioscrapeRule>rule_frequency=start</BioscrapeRule>")
    rule = f'<assignmentRule variable="y">{once}{math("X")}</assignmentRule>'
    with pytest.warns(VecssaWarning, match="y has a rule_frequency"):
        load_model(sbml(Parameters=parameters(y=0), Rules=rule))
    load_model(sbml(Parameters=parameters(y=0), Rules=rule.replace("start", "repeated")))
    mean = f'<functionDefinition id="uniform">{math("lambda(a, b, (a + b) / 2)")}</functionDefinition>'
    draw = "<apply><ci>uniform</ci><cn>0</cn><ci>X</ci></apply>"
    with pytest.warns(VecssaWarning, match="uniform is named like a random draw"):
        load_model(sbml(FunctionDefinitions=mean, Reactions=reaction(draw)))
    load_model(sbml(FunctionDefinitions=mean))
    slow = reaction("X", attributes='id="Q"').replace("<kineticLaw", '<kineticLaw timeUnits="hour"')
    first = sbml(level=2, Reactions=reaction("X") + slow).replace("/version4", "").replace('"4"', '"1"')
    with pytest.warns(VecssaWarning, match="different substanceUnits or timeUnits"):
        load_model(first, amounts="counts")


def test_a_missing_size_matters_only_when_needed():
    sizeless = CELL.replace('size="1"', "")
    assert propensities(load_model(sbml(Compartments=sizeless))) == [10]
    text = sbml(Compartments=sizeless, Species=species("X", hasOnlySubstanceUnits="false"))
    with pytest.raises(ModelError, match="cell has no size"):
        load_model(text)
    assert propensities(load_model(text, parameters={"cell": 1})) == [10]


def test_whole_moles_are_read_as_counts_and_it_is_said():
    with pytest.warns(VecssaWarning, match="read as molecule counts"):
        model = load_model(sbml(level=2))
    assert model == load_model(sbml(level=2), amounts="counts") == load_model(sbml())
    assert "read as molecule counts" in repr(model)


def molar(unit, concentration, constant):
    return (
        f"unit substance = {unit}; compartment c = 1e-15; species A in c = {concentration};"
        f"2 A => ; c * k * A^2; k = {constant}; at time > 1: A = {concentration} / 2"
    )


@pytest.mark.parametrize("arguments", [("mole", 5e-7, 1e6), ("1e-9 mole", 500, 1e-3)])
def test_true_moles_are_converted_with_their_laws_and_events(arguments):
    with pytest.warns(VecssaWarning, match="converted from n?mol to molecules"):
        model = load_model(molar(*arguments))
    assert model == load_model(molar(*arguments), amounts="moles")
    assert model.species["A"] == 301
    assert propensities(model) == pytest.approx([1e6 * 301**2 / (AVOGADRO * 1e-15)])
    assert model.events[0].assign == {"A": "151"}
    with pytest.raises(ModelError, match="not a whole number of molecules"):
        load_model(molar(*arguments), amounts="counts")


def test_an_empty_cell_of_real_size_is_read_in_moles():
    with pytest.warns(VecssaWarning, match="converted"):
        model = load_model("unit substance = mole; compartment c = 1e-15; species A in c = 0; => A; c * 1e-9")
    assert propensities(model) == pytest.approx([AVOGADRO * 1e-24])


def test_fractional_amounts_need_a_system_size():
    text = "A + B => ; 2 * A * B; A = 0.5; B = 0.25"
    with pytest.raises(ModelError, match=r"A is 0\.5.*amounts=1000"):
        load_model(text)
    model = load_model(text, amounts=100)
    assert dict(model.species) == {"A": 50, "B": 25}
    assert propensities(model) == pytest.approx([100 * 2 * 0.5 * 0.25])
    with pytest.warns(VecssaWarning, match="rounded to 0"):
        load_model(text, amounts=1.5)


@pytest.mark.parametrize(
    "keywords", [{"amounts": "molar"}, {"amounts": 0}, {"parameters": 1}, {"parameters": {"X": 1}}]
)
def test_a_bad_keyword_is_named(keywords):
    with pytest.raises(ModelError, match=next(iter(keywords))):
        load_model(sbml(), **keywords)


def test_boundary_species_neither_change_nor_block():
    model = load_model("$S + $Fuel => P + $Sink; 2 * Fuel; S = 0; Fuel = 0.5")
    assert model.stoichiometry.values.ravel().tolist() == [0, 1, 0]
    assert (dict(model.parameters), propensities(model)) == ({"Fuel": 0.5}, [1])


def test_a_species_that_stands_for_nothing_is_held_and_it_is_said():
    with pytest.warns(VecssaWarning, match="Void.*stand for nothing"):
        model = load_model("Void => X; 3; X => Void; X; Void = 1")
    assert [each.equation for each in model.reactions] == ["-> X", "X ->"]
    for real in ("Off => On; 1 - On; Off = 1", "Off => On; 3; Off = 1000", "Off => On; 3; => On; Off"):
        assert load_model(real).reactions[0].equation == "Off -> On"


def test_a_local_parameter_hides_a_global_one_under_a_predictable_name():
    local = '<listOfLocalParameters><localParameter id="k" value="5"/></listOfLocalParameters>'
    both = reaction("k * X", local=local) + reaction("k", attributes='id="Q"')
    model = load_model(sbml(Parameters=parameters(k=2), Reactions=both))
    assert dict(model.parameters) == {"k": 2, "R_k": 5}
    assert propensities(model) == [50, 2] and propensities(model, R_k=1) == [10, 2]
    clash = load_model(sbml(Parameters=parameters(k=2, R_k=3), Reactions=both))
    assert dict(clash.parameters) == {"k": 2, "R_k": 3, "R_k_": 5}


def test_a_parameter_is_offered_only_if_all_that_depends_on_it_follows():
    text = "X => ; fast * X + share; fast = 2 * k; k = 3; X = 10 * n; n = 4; share = 1 / n"
    model = load_model(text)
    assert dict(model.parameters) == {"k": 3, "share": 0.25}
    assert propensities(model, k=1) == [80.25]
    assert "depend on n" in repr(model) and "written out: fast" in repr(model)
    assert propensities(load_model(text, parameters={"n": 2, "fast": 7})) == [140.5]


def test_an_initial_assignment_does_not_follow_later_changes():
    with pytest.warns(VecssaWarning, match="Events change k"):
        model = load_model(
            "=> X; first + total; first = k; k = 3; X = 5; total = X + y; y := X + time; at time > 1: k = 0"
        )
    assert propensities(model, k=0, X=100, time=9) == [13]


def test_assignment_rules_become_observables_in_counts():
    model = load_model(
        "compartment c = 2; species X in c = 5, Y in c; Y := 3 * X + z; z := time; J: X => ; c * Y; f := J"
    )
    found = {name: evaluate(node, {"X": 10.0, "time": 1.0}) for name, node in model.definitions.items()}
    assert found == {"Y": 32, "z": 1, "f": 32}
    assert list(model.species) == ["X"] and propensities(model, time=1) == [32]


def test_a_compartment_may_grow():
    with pytest.warns(VecssaWarning, match="Events change c"):
        model = load_model("compartment c = 3; species X in c = 2; X => ; c * X^2; at time > 1: c = 6")
    assert propensities(model) == [12] and propensities(model, c=6) == [6]
    model = load_model("compartment c; c := 1 + time; species X in c = 6; 2 X => ; c * X^2")
    assert propensities(model, time=2) == pytest.approx([12])


def test_stoichiometry_from_references_assignments_and_conversion_factors():
    text = sbml(
        model='substanceUnits="item" conversionFactor="two"',
        Species=species("X") + species("Y", conversionFactor="three"),
        Parameters=parameters(two=2, three=3),
        InitialAssignments=f'<initialAssignment symbol="n">{math("two + 2")}</initialAssignment>',
        Reactions=reaction("n", takes='species="X" stoichiometry="0.5"', gives='species="Y" id="n"'),
    )
    assert load_model(text) == Model({"X": 10, "Y": 10}, [Reaction("X -> 12 Y", propensity=4)])
    reference = f'species="X"><stoichiometryMath>{math("1 + 2")}</stoichiometryMath></speciesReference>'
    repeated = sbml(level=2, Reactions=reaction("1", takes=reference + '<speciesReference species="X"'))
    assert quietly(repeated).reactions[0].equation == "4 X ->"


def test_level_1():
    text = """<sbml xmlns="http://www.sbml.org/sbml/level1" level="1" version="1"><model name="m">
    <listOfCompartments><compartment name="c"/></listOfCompartments>
    <listOfSpecies><specie name="A" compartment="c" initialAmount="8"/></listOfSpecies>
    <listOfParameters><parameter name="p" value="0"/></listOfParameters>
    <listOfRules><parameterRule name="p" formula="log(A) + log10(100) + sqr(3)"/></listOfRules>
    <listOfReactions><reaction name="r">
    <listOfReactants><specieReference specie="A" stoichiometry="4" denominator="2"/></listOfReactants>
    <kineticLaw formula="k * pow(A, 2) * p">
    <listOfParameters><parameter name="k" value="0.5"/></listOfParameters>
    </kineticLaw></reaction></listOfReactions></model></sbml>"""
    model = load_model(text, amounts="counts")
    assert model.reactions[0].equation == "2 A ->"
    assert propensities(model) == pytest.approx([32 * (log(8) + 11)])


TRIGONOMETRY = [a + b for a in ("sin", "cos", "tan", "sec", "csc", "cot") for b in ("", "h")]


def law_at(formula, x):
    rule = f'<assignmentRule variable="y">{math(formula)}</assignmentRule>'
    model = load_model(sbml(Parameters=parameters(x=x, y=0), Rules=rule))
    return evaluate(model.definitions["y"], model.parameters)


@pytest.mark.parametrize(
    "formula",
    [
        *(f"{name}(x)" for name in (*TRIGONOMETRY, "ln", "log10", "exp", "sqrt", "ceil", "floor", "abs")),
        *(f"arc{name}(x)" for name in ("sin", "cos", "tan", "cot", "sinh", "tanh", "sech", "csch")),
        *(f"arc{name}(1 / x)" for name in ("sec", "csc", "cosh", "coth")),
        *["log(3, x)", "log(2, x)", "root(3, x)", "1 - x - 2 + x * 3 / 4", "-x^2", "pi + exponentiale"],
        *[
            "piecewise(1, x > 1, 2, x > 0, 3)",
            "xor(x > 0, x > 1)",
            "xor(x > 0, x < 1)",
            "!(x >= 1) && x != 2",
        ],
    ],
)
def test_mathml_agrees_with_libsbml(formula):
    numeric = libsbml.parseL3Formula(re.sub(r"\bx\b", "0.4", formula))
    expected = libsbml.SBMLTransforms.evaluateASTNode(numeric)
    assert law_at(formula, 0.4) == pytest.approx(expected, rel=1e-12)


@pytest.mark.parametrize(
    "formula, expected",
    [
        *[("rem(-x, 4)", -3), ("rem(x, -4)", 3), ("quotient(-x, 2)", -3), ("implies(x > 9, false)", 1)],
        *[("max(1, x, 3)", 7), ("factorial(x)", 5040), ("lt(1, x, 5)", 0), ("xor(true, true, x > 1)", 1)],
        *[("plus()", 0), ("times(x)", 7), ("x / 2", 3.5), ("avogadro", 6.02214179e23)],
        ('<cn type="rational">1<sep/>4</cn>', 0.25),
        ('<cn type="e-notation"> 1.1 <sep/> -7 </cn>', 1.1e-7),
        ('<cn type="integer">5000000000</cn>', 5e9),
        ("<apply><log/><cn>1000</cn></apply>", 3),
        pytest.param("<apply><plus/>" + "<ci> x </ci>" * 5000 + "</apply>", 35_000, id="5000 terms"),
    ],
)
def test_mathml_by_the_specification(formula, expected):
    assert law_at(formula, 7) == expected


@pytest.mark.parametrize("form", ["flat", "nested", "antimony"])
def test_a_long_table_of_pieces_is_read_and_saved(form, tmp_path):
    rows = [f"{i % 7}, time < {i + 1}" for i in range(150)]
    flat, nested = f"piecewise({', '.join(rows)}, 9)", f"piecewise({', piecewise('.join(rows)}, 9{')' * 150}"
    source = sbml(Reactions=reaction(nested if form == "nested" else flat, None, 'species="X"'))
    model = load_model(f"=> X; {flat}; X = 10" if form == "antimony" else source)
    assert [propensities(model, time=i + 0.5)[0] for i in range(151)] == [i % 7 for i in range(150)] + [9]
    save_model(model, tmp_path / "table.xml")
    assert load_model(tmp_path / "table.xml") == model


def test_a_function_sees_its_arguments_alone():
    text = "function f(a, b) a - 2 * b end; function g(b, a) f(b, a) * a end; => X; g(a, b); a = 10; b = 3"
    assert propensities(load_model(text)) == [12]


def test_ids_that_we_reserve_still_load():
    names = ["time", "and", "time_", "path", "steps", "level", "event", "lambda", "pi"]
    clock = '<csymbol definitionURL="http://www.sbml.org/sbml/symbols/time">and</csymbol>'
    law = f"<apply><times/>{clock}{''.join(f'<ci>{name}</ci>' for name in names)}</apply>"
    text = sbml(
        Species="".join(species(name, 2) for name in names), Reactions=reaction(law, 'species="time"')
    )
    model = load_model(text)
    assert list(model.species) == ["time__", "and_", *names[2:]]
    assert propensities(model, time=3) == [3 * 2 ** len(names)]
    assert "called 'and_'" in repr(model)


def test_declared_units_become_labels():
    model = load_model(
        "unit time_unit = 60 second; unit substance = item; unit speed = 1 / (1e-3 mole * second);"
        "X => ; k * X; k = 1; k has speed"
    )
    assert dict(model.units) == {"time": "min", "k": "mmol^-1 s^-1", "X": "molecules"}
    assert not load_model("X => ; X").units


def reversible(law, takes='species="A"', gives='species="B"'):
    amounts = species("A", 6) + species("B", 4) + species("M", 1)
    return sbml(
        Species=amounts, Parameters=parameters(k=2, f=0.25), Reactions=reaction(law, takes, gives, 'id="R"')
    )


@pytest.mark.parametrize(
    "law, expected",
    [
        ("A - B", [6, 4]),
        ("-B + A", [6, 4]),
        ("cell * k * (A - B / 8)", [12, 1]),
        ("-(k * (B - A))", [12, 8]),
        ("(1 - f) * A + -1 * f * B", [4.5, 1]),
        ("(k * A - B) / (1 + A + B + M)", [1, 1 / 3]),
        ("k * A * (1 - B / (A * 8))", [12, 1]),
        ("A * (A - 1) / 2 - B * (B - 1)", [15, 12]),
        ("A * (1 - M / (1 + M)) - B", [3, 4]),
        ("piecewise(A - B, time < 1, 0)", [6, 4]),
        ("k * A", [12]),
        ("k * A * (A - 1) / 2", [30]),
        ("A^2 - A", [30]),
        ("A * (1 - B / (1 + B))", [1.2]),
        ("(100 - 2 * B) * (99 - 2 * B)", [92 * 91]),
    ],
)
def test_a_net_law_is_split_and_a_one_way_law_is_not(law, expected):
    assert propensities(load_model(reversible(law))) == pytest.approx(expected)


@pytest.mark.parametrize("law", ["A * (A - 1)", "A^2 - A"])
def test_a_falling_factorial_is_no_back_reaction_from_nothing(law):
    assert propensities(load_model(reversible(law, gives=None))) == [30]


@pytest.mark.parametrize("law", ["ln((A + 1) / (B + 1))", "A * (1 - B / 5)", "(A - B)^3", "A - B + 1"])
def test_a_net_law_that_cannot_be_split_is_refused(law):
    with pytest.raises(ModelError, match=r"'R' is reversible.*cannot be split.*two reactions"):
        load_model(reversible(law))


def test_a_doubtful_direction_is_warned_of():
    with pytest.warns(VecssaWarning, match="meant to go one way"):
        assert propensities(load_model(reversible("k * (10 - B)", takes=None))) == [20, 8]
    with pytest.warns(VecssaWarning, match="looks like a net rate"):
        assert propensities(load_model("A => B; A - B; A = 6; B = 4")) == [2]


def test_a_net_law_is_found_through_rules_and_boundary_species():
    assert propensities(load_model("$A -> B; v; v := 3 * A - B; A = 0.5; B = 4")) == [1.5, 4]


def test_an_event_keeps_its_start_and_priority_and_assigns_counts():
    model = load_model(
        "compartment c = 2; species X in c = 1; k = 1; E: at X > 3, t0=false, priority=2: X = 5, k = X"
    )
    assert model.events == (Event("X / 2 > 3", {"X": "10", "k": "X / 2"}, "E", at_start=True, priority=2),)


@pytest.mark.parametrize("trigger", ["time <= 0", "time > 0"])
def test_a_trigger_at_the_start_keeps_its_comparison_and_its_initial_value(trigger):
    for option, at_start in (("", False), (", t0=false", True)):
        assert load_model(f"species X = 0; E: at {trigger}{option}: X = 5").events == (
            Event(trigger, {"X": "5"}, "E", at_start=at_start),
        )


def test_a_delay_after_a_set_time_is_a_later_time():
    event = load_model("species X = 0; at 3 after time > 2: X = time").events[0]
    assert (event.when, event.assign["X"]) == ("time >= 5", "time - 3")


@pytest.mark.parametrize(
    "statement, message",
    [
        ("var z; 0 = z - X", "algebraic rule"),
        ("=> X; delay(X, 1)", r"delay\(\)"),
        ("z := rateOf(X)", r"rateOf\(\)"),
        ("=> X; normal(1, 2)", "distrib"),
        ("constraint: X < 3", "constraint"),
        ("J: => X; ", "'J' has no kinetic law"),
        ("=> X; unknown", "unknown has no value"),
        ("=> 1.5 X; 1", "Fractional stoichiometry"),
        ("=> n X; 1; n := time", "Variable stoichiometry"),
        ("=> n X; 1; n = 1; at time > 1: n = 2", "Variable stoichiometry"),
        ("at 1 after X > 3: X = 0", "delay, and its trigger depends on the state"),
        ("at X after time > 3: X = 0", "delay changes"),
        ("at 1 after time > 3: X = X + 1", "useValuesFromTriggerTime"),
        ("at 1 after sin(time) > 0, persistent=false: X = 1", "persistent"),
        ("at X > 1, priority=X: k = 1; at X > 2: k = 2", "priority of event"),
        ("at time > 1: X = k; at time > 1: k = X", "due together.*useValuesFromTriggerTime"),
        ("at X > 9: X = 0; at X > 9, persistent=false: k = 0", "could cancel"),
        ("compartment c; c := k; X in c; at time > 1: X = 2, k = 2", "size of its compartment"),
        ("at 1 after time < 5, t0=false, persistent=false: X = 1", "persistent"),
        ("at 1 after time - 5, t0=false, persistent=false: X = 1", "persistent"),
        ("at 1 after time > 2 && -2 * time > -5, persistent=false: X = 1", "persistent"),
        ("compartment c = 1; X in c; at time > 1: X = 2, c = 2", "size of its compartment"),
    ],
)
def test_what_is_not_supported_is_refused_by_name(statement, message):
    with pytest.raises(ModelError, match=message):
        load_model(f"X => ; k * X; X = 5; k = 1\n{statement}")


def test_events_that_might_clash_are_warned_of():
    with pytest.warns(VecssaWarning, match="random order"):
        load_model("species X = 0; at time > 1, priority=1: X = 1; at time > 1, priority=1: X = 2")
    assert not load_model("=> X; 1; X = 0; at time > 1: X = X + 5; at X > 9: X = X - 9").notes
