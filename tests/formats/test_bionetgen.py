"""BioNetGen networks: their laws by hand, and the published ones against their references."""

import math
import sys

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import vecssa as vs
from benchmarks.published import SHARED
from tests.formula_strategies import seeded
from tests.laws import agrees
from tests.sbml_text import propensities, quietly
from vecssa.model.expression import evaluate

pytestmark = pytest.mark.filterwarnings("error::vecssa.VecssaWarning")

NETWORKS = SHARED / "networks"
needs_networks = pytest.mark.skipif(not NETWORKS.is_dir(), reason="the networks are not in ../shared")


def net(reactions="1 1 0 k", **blocks):
    blocks = {
        "parameters": "1 k 2  # Constant\n2 K 10\n3 n 3\n4 twice 2*k  # ConstantExpression\n5 A0 6",
        "functions": "1 f() if((Total>5)&&(k~=0),Total/2,-1)\n2 _rateLaw1() f()+time()\n3 local(x) Total(x)",
        "species": "1 A(b) A0\n2 B(a) 4\n3 A(b!1).B(a!1) 1\n4 $Source() 5",
        "reactions": reactions,
        "groups": "1 Total 1,2*3\n2 Nothing",
    } | blocks
    return "# Created by hand\n" + "".join(
        f"begin {key}\n{text}\nend {key}\n" for key, text in blocks.items()
    )


FREE = (-8 + math.sqrt(64 + 240)) / 2  # the root of S + 4 S / (10 + S) = 6


@pytest.mark.parametrize(
    "line, equation, propensity",
    [
        ("1,2 3 k #bind", "A + B -> A_B", 48),
        ("1,1 3 0.5*twice", "2 A -> A_B", 60),
        ("0 1,1 1e-1*k #_R1 unit_conversion=1/V", "-> 2 A", 0.2),
        ("4 1 k", "Source -> Source + A", 10),
        ("1 4 k", "A ->", 12),
        ("1,1 3 0.5*f", "2 A -> A_B", 60),
        ("2 0 _rateLaw1", "B ->", 20),
        ("1,2 2 Sat k K", "A + B -> B", 3),
        ("1,2 3 0.5*Sat k K K", "A + B -> A_B", 24 / 16 / 14),
        ("1,1 3 Sat k K", "2 A -> A_B", 60 / 16),
        ("1,2 2 Hill k K n", "A + B -> B", 8 * 216 / 1216),
        ("1,2 3,2 MM k K", "A + B -> A_B + B", 8 * FREE / (10 + FREE)),
    ],
)
def test_each_form_of_rate_law_has_bionetgen_s_propensity(line, equation, propensity):
    model = vs.load_model(net(f"1 {line}"))
    assert model.reactions[0].equation == equation
    assert propensities(model, time=1) == pytest.approx([propensity])


@pytest.mark.parametrize(
    "formula, value",
    [
        *[("ln(_e())+log10(100)+cos(_pi())", 2), ("rint(2.5)*sum(1,k)/avg(1,2,3)", 4.5), ("-k^2+(k**3)", 4)],
        *[("min(k,K,n)+abs(-1)", 3), ("(k<1)||(K!=2)", 1), ("1.5E+1*k", 30)],
    ],
)
def test_formulas_are_read_in_bionetgen_s_notation(formula, value):
    model = vs.load_model(net(functions=f"1 g() {formula}"))
    assert evaluate(model.definitions["g"], model.parameters) == pytest.approx(value)


def test_groups_and_functions_are_observables_and_parameters_follow_one_another(monkeypatch):
    monkeypatch.setitem(sys.modules, "libsbml", None)  # no extra is needed
    model = vs.load_model(net("1 1 0 twice"))
    values = {**model.species, **model.parameters}
    assert {name: evaluate(node, values) for name, node in model.definitions.items()} == {
        "Total": 8,
        "Nothing": 0,
        "f": 4,
    }
    assert list(model.parameters) == ["k", "K", "n"] and propensities(model, k=1) == [12]
    assert propensities(vs.load_model(net("1 1 0 twice"), parameters={"A0": 10, "k": 3})) == [60]


def test_names_are_valid_and_unique_and_the_patterns_are_kept():
    patterns = {
        "@cyt::R(l,Y~P)": "R_YP_cyt",
        "@cyt::R(l,Y~U)": "R_YU_cyt",
        "@mem::$R(l,Y~U)": "R_YU_mem",
        "L(r!1,s,c~x).L(r!1,s,c~x)": "L_L_4_",
        "L(r,s!1,c~x).L(r,s!1,c~x)": "L_L_5",
        "Total()": "Total_6",
        "time()": "time_7",
        "L_L_4": "L_L_4",
    }
    model = vs.load_model(net(species="\n".join(f"{i} {each} 1" for i, each in enumerate(patterns, 1))))
    assert list(model.species) == list(patterns.values())
    assert model.notes[-8:] == tuple(f"{name} is {pattern}" for pattern, name in patterns.items())


def test_fractional_amounts_are_rounded_with_a_warning_or_scaled():
    text = net("1 1,1 3 k\n2 4 1 f\n3 1,2 2 Sat k K", species="1 A 2.5\n2 B 4\n3 C 2\n4 $S 0.25")
    with pytest.warns(vs.VecssaWarning, match="A is 2.5.*rounded"):
        model = vs.load_model(text)
    assert model.species["A"] == 3 and model.parameters["S"] == 0.25 and propensities(model)[1] == 0.875
    with pytest.raises(vs.ModelError, match="not a whole number"):
        vs.load_model(text, amounts="counts")
    expected = [2 * 250 * 249 / 100, 25 * 3.25, 100 * 2 * 2.5 * 4 / 12.5]
    assert propensities(vs.load_model(text, amounts=100)) == pytest.approx(expected)


def test_a_network_that_is_saved_with_its_rules_reads_alike():
    rules = {
        "molecule types": "A(b)",
        "reaction rules": "R1: \\\n A(b) -> 0 k",
        "observables": "Molecules A A()",
    }
    text = net(**rules, species="A(b) A0\nB(a) 4\nA(b!1).B(a!1) \\\n 1\n$Source() 5").replace(
        "1 f() ", "f() = "
    )
    assert vs.load_model(f'substanceUnits("Number");\n{text}') == vs.load_model(net())
    with pytest.warns(vs.VecssaWarning, match="setParameter.*ignored"):
        vs.load_model(net() + 'setParameter("k", 3)')


FAULTS = {
    r"\.bngl.*generate_network": "begin model\nbegin parameters\nk 1\nend parameters\nend model\n",
    "no 'end groups'": net()[:-12],
    "'reaction' is no part": net(reaction=""),
    "Line 21.*no species number 9": net("1 9 0 k"),
    "should look like '1 1,2 3 k'": net("1 A -> B k"),
    "'twise'.*Did you mean 'twice'": net("1 1 0 twise"),
    "MM does not take": net("1 1 2 MM k K"),
    r"tfun\(\)": net(functions="1 f() tfun([0,1],[1,2],time)"),
    "no function '__import__'": net(functions="1 f() __import__(1)"),
    "circle": net(parameters="1 k A0\n2 A0 k"),
    "'k' is defined again": net(groups="1 k 1"),
    "number 1, which is taken": net(species="1 A 1\n1 B 1"),
    "amount of A is -1": net(species="1 A -1"),
    "parts": net(functions="f0() Total\n" + "".join(f"f{i + 1}() f{i}*sin(f{i})\n" for i in range(40))),
}


@pytest.mark.parametrize("message", FAULTS)
def test_a_faulty_network_is_refused_with_its_cause(message):
    with pytest.raises(vs.ModelError, match=message):
        vs.load_model(FAULTS[message])


WORDS = net("1 1,2 2 0.5*Sat k K\n2 0 1 f").replace("\n", " \n ").split(" ")


@seeded(150)
@given(st.integers(0, len(WORDS) - 1), st.sampled_from(["", "(", ")", "1e999", *WORDS]))
def test_a_damaged_network_gives_a_model_or_a_model_error(position, word):
    try:
        model = quietly(" ".join([*WORDS[:position], word, *WORDS[position + 1 :]]))
    except vs.ModelError as error:
        assert str(error)
    else:
        assert model.species


# By bngsim 0.19.0: the end time, its paths, and each group's mean and standard deviation.
REFERENCES = {
    "multistate": (20, 2000, {"A_P": (92.6, 9.6), "A_bound_P": (88.9, 9.3), "RLA_P": (44.8, 6.5)}),
    "multisite2": (2, 147, {"Rfree": (4215.0, 33.7), "A1P": (4931.1, 19.3), "Lfree": (41.9, 6.0)}),
    "egfr_net": (1, 81, {"Dimers": (41636.2, 238.2), "Y1148": (4626.8, 71.1), "Y1068": (3073.7, 56.4)}),
    "BCR": (0.05, 29, {"Ig_alpha_P": (2.8, 1.6)}),
}


@needs_networks
@pytest.mark.parametrize(
    "name, paths",
    [
        ("multistate", 50),
        *(
            pytest.param(*case, marks=pytest.mark.slow)
            for case in [("multistate", 1000), ("multisite2", 150)]
        ),
    ],
)
def test_a_published_network_agrees_with_its_reference(name, paths):
    end, theirs, groups = REFERENCES[name]
    result = vs.simulate(vs.load_model(NETWORKS / f"{name}.net"), end, paths=paths, seed=1)
    means, deviations = np.transpose(list(groups.values()))
    found, errors = (
        np.array([result[group].mean() for group in groups]),
        deviations * np.hypot(paths**-0.5, theirs**-0.5),
    )
    assert agrees(found, means, errors) and not agrees(found, means + deviations, errors)


@needs_networks
@pytest.mark.slow
@pytest.mark.parametrize("name", REFERENCES)
def test_a_published_network_has_the_start_propensities_and_changes_of_bngsim(name):
    peer = pytest.importorskip("bngsim").Model.from_net(str(NETWORKS / f"{name}.net"))
    model = vs.load_model(NETWORKS / f"{name}.net")
    np.testing.assert_array_equal(list(model.species.values()), peer.get_state())
    state = np.random.default_rng(1).integers(0, 50, len(model.species)).astype(float)
    rates = propensities(model, **dict(zip(model.species, state, strict=True)))
    np.testing.assert_allclose(rates, peer.propensities(state), rtol=1e-12)
    changes = peer.stoichiometry_matrix()
    assert np.array_equal(
        model.stoichiometry.values, changes.toarray() if hasattr(changes, "toarray") else changes
    )
    assert list(model.observables) == list(peer.observable_names)
