"""Files as people save them, files that mean harm, and files that we write."""

import gzip
import os
import subprocess
import sys
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.formula_strategies import seeded, trees
from tests.sbml_text import libsbml, math, parameters, propensities, quietly, reaction, sbml, species
from vecssa import Event, Model, ModelError, Reaction, examples, simulate
from vecssa.formats import load_model, save_model, source
from vecssa.model.syntax import write

pytest.importorskip("antimony")

DECAY = Model({"X": 10}, [Reaction("X ->", rate=1)])
TEXTS = {
    "sbml": sbml(model='name="café" substanceUnits="item"'),
    "antimony": "// café\nX => ; \\\n X\nX = 10",
}
SAVINGS = {
    "plain": str.encode,
    "byte-order mark": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.encode("utf-16"),
    "utf-16 unmarked": lambda text: text.encode("utf-16-be"),
    "windows": lambda text: text.replace("\n", "\r\n").encode("cp1252"),
    "old mac": lambda text: text.replace("\n", "\r").encode(),
    "blank lines first": lambda text: f"\n \n{text}".encode(),
    "code fence": lambda text: f"```text\n{text}\n```\n".encode(),
    "gzip": lambda text: gzip.compress(text.encode("utf-8-sig")),
}


@pytest.mark.parametrize("language", TEXTS)
@pytest.mark.parametrize("saving", SAVINGS)
def test_a_file_reads_alike_however_it_was_saved(tmp_path, language, saving):
    path = tmp_path / "my modèle.XML"
    path.write_bytes(SAVINGS[saving](TEXTS[language]))
    model = load_model(path)
    assert model == DECAY
    assert model.name == ("café" if language == "sbml" else "my modèle")


def test_paths_text_and_bytes_are_told_apart(tmp_path):
    text, path = TEXTS["sbml"], tmp_path / "k=1;v2"
    path.write_text(text, encoding="utf-8")
    for given_source in (path, str(path), text, "\ufeff" + text, text.encode(), text.replace("\n", "")):
        assert load_model(given_source) == DECAY


def test_a_missing_file_is_named_with_its_neighbour(tmp_path):
    (tmp_path / "decay.xml").write_text("")
    with pytest.raises(ModelError, match=r"No such file.*Did you mean 'decay\.xml'"):
        load_model(str(tmp_path / "decya.xml"))
    with pytest.raises(ModelError, match=r"decay\.xml is empty"):
        load_model(tmp_path / "decay.xml")
    with pytest.raises(ModelError, match="Cannot open"):
        load_model(tmp_path)


def law(formula, **lists):
    return sbml(Reactions=reaction(formula), **lists)


def function(name, body):
    return f'<functionDefinition id="{name}">{math(f"lambda(x, {body})")}</functionDefinition>'


def comp(definitions, submodel):
    """A document with the comp package, whose main model holds one submodel."""
    root = 'xmlns:comp="http://www.sbml.org/sbml/level3/version1/comp/version1" comp:required="true"'
    return sbml(root=root).replace("</model>", f"{submodels(submodel)}</model>{definitions}")


def submodels(*references):
    listed = "".join(
        f'<comp:submodel comp:id="s{i}" comp:modelRef="{name}"/>' for i, name in enumerate(references)
    )
    return f"<comp:listOfSubmodels>{listed}</comp:listOfSubmodels>" if listed else ""


def modules(bodies):
    listed = "".join(
        f'<comp:modelDefinition id="m{i}">{body}</comp:modelDefinition>' for i, body in enumerate(bodies)
    )
    return f"<comp:listOfModelDefinitions>{listed}</comp:listOfModelDefinitions>"


def package(name, required="true"):
    return f'xmlns:p="http://www.sbml.org/sbml/level3/version1/{name}/version1" p:required="{required}"'


DOUBLING = "".join(function(f"f{i + 1}", f"f{i}(x) * sin(f{i}(x))") for i in range(40))
FAULTS = {
    "takes a path": None,
    "gzipped, but damaged": gzip.compress(sbml().encode())[:-30],
    "COMBINE archive": b"PK\x03\x04",
    "binary data": bytes(range(256)),
    "not well formed": sbml()[:-40],
    "not SBML: it starts with <html>": "<html></html>",
    "nor valid Antimony.*line 2": "X = 1\nsome prose\n",
    "no species": "k = 1",
    "Line 2 has 'α'": "/* β\n*/ α => ; 1",
    "no <model>": '<sbml xmlns="http://www.sbml.org/sbml/level3/version2/core" level="3" version="2"/>',
    "initalAmount": sbml().replace("initialAmount", "initalAmount"),
    "initialAmount attribute must be a double": sbml(Species=species("X", "1,5")),
    "holds '2,5'": law("<cn>2,5</cn>"),
    "holds '1.5'": law('<cn type="rational">1.5<sep/>2</cn>'),
    "a base": law('<cn base="2">101</cn>'),
    "a <sep/>": law("<cn>1<sep/>2</cn>"),
    "both an initialAmount": sbml(Species=species("X", initialConcentration=3)),
    "size of compartment cell must be positive": "compartment cell = 0; species X in cell = 1",
    "<gcd>": law("<apply><gcd/><ci>X</ci></apply>"),
    "<divide> to 1": law("<apply><divide/><ci>X</ci></apply>"),
    "initial amount of X is -1": sbml(Species=species("X", -1)),
    "'X' is used twice": sbml(Parameters=parameters(X=1)),
    "'x', which the model does not define. Did you mean 'X'": law("x"),
    "refers to 'Y'": sbml(Reactions=reaction("1", takes='species="Y"')),
    "function 'f'": law("f(X)"),
    "in terms of itself": law("f(X)", FunctionDefinitions=function("f", "f(x)")),
    "circle: k -> k": sbml(
        Parameters=parameters(k=1), Rules=f'<assignmentRule variable="k">{math("k")}</assignmentRule>'
    ),
    "fast reactions": sbml(level=2, Reactions=reaction("X", attributes='id="R" fast="true"')),
    "package 'qual'": sbml(root=package("qual")).replace("</model>", "<p:listOfTransitions/></model>"),
    "package 'multi'": sbml(root=package("multi", "false"), Species=species("X", **{"p:speciesType": "t"})),
    "package 'new'": sbml(root=package("new")).replace("</model>", "<p:listOfThings/></model>"),
    "PySCeS or StochPy": "R1:\n    X > $pool\n    k * X\n\nk = 1\nX = 10\n",
    "for PySCeS": "R1:\n    X > Y\n    k * X\n",
    "Kappa": "%agent: A(x)\n%init: 10 A()\n",
    "BioNetGen's XML": sbml().replace("</model>", "<ListOfReactionRules/></model>"),
    "limit of 500": law("<apply><abs/>" * 50_000 + "<ci>X</ci>" + "</apply>" * 50_000),
    "limit of 100": law("<apply><abs/>" * 300 + "<ci>X</ci>" + "</apply>" * 300),
    "10,000 terms": law("<apply><plus/>" + "<ci>X</ci>" * 20_000 + "</apply>"),
    "nested deeper": law("<piecewise>" + "<piece><ci>X</ci><true/></piece>" * 20_000 + "</piecewise>"),
    "Simplify": "X => ; " + "(" * 50_000 + "X" + ")" * 50_000,
    "parts": law("f40(X)", FunctionDefinitions=function("f0", "x") + DOUBLING),
    "submodels expand past": comp(modules(["", *(submodels(f"m{i}", f"m{i}") for i in range(40))]), "m40"),
    "contain each other": comp(modules([submodels("m0")]), "m0"),
    "submodels expand to": "model m0()\nX => ; X\nend\n"
    + "".join(f"model m{i + 1}()\na: m{i}(); b: m{i}()\nend\n" for i in range(40)),
}


@pytest.mark.parametrize("message", FAULTS)
def test_a_faulty_file_is_refused_with_its_cause(message):
    with pytest.raises(ModelError, match=message):
        load_model(FAULTS[message])


def test_a_gzip_bomb_is_not_unpacked(monkeypatch):
    monkeypatch.setattr(source, "LARGEST_FILE", 10**6)
    with pytest.raises(ModelError, match="larger than the limit of 1 MB"):
        load_model(gzip.compress(b" " * 10**7))


def test_nothing_that_a_model_points_to_is_opened(tmp_path):
    other = tmp_path / "other.xml"
    other.write_text(sbml())
    external = f'<comp:externalModelDefinition comp:id="e" comp:source="{other.as_uri()}"/>'
    pointers = [
        ("import", f'import "{other}"\nA: m()'),
        ("import", f'X = 1; import /* a comment */ \\\n "{other}"'),
        (
            "externalModelDefinition",
            comp(
                f"<comp:listOfExternalModelDefinitions>{external}</comp:listOfExternalModelDefinitions>", "e"
            ),
        ),
        *(
            ("DOCTYPE", sbml().replace("<sbml", f"<!DOCTYPE sbml {definition}><sbml"))
            for definition in (f'SYSTEM "{other}"', f'[<!ENTITY e SYSTEM "{other}">]', '[<!ENTITY a "aa">]')
        ),
    ]
    for message, text in pointers:
        with pytest.raises(ModelError, match=message):
            load_model(text)
    assert load_model("# we import nothing\nX => ; X; X = 10") == DECAY


def test_the_word_import_is_a_name_like_any_other():
    model = load_model('Import: => import; 5; import = 0; out: import => ; import; out is "no import"')
    assert list(model.species) == ["import"]
    assert [each.name for each in model.reactions] == ["Import", "no import"]


def test_the_uncertainty_of_a_parameter_only_describes_it():
    text = "X => ; k * X; X = 10; k = 3"
    assert load_model(f"{text}; k.mean = 3; k.distribution = normal(3, 1)") == load_model(text)


def test_submodels_within_the_file_are_flattened():
    inner = sbml().split('substanceUnits="item">')[1].split("</model>")[0]
    complete = comp(modules([inner]), "m0")
    model = load_model(complete)
    assert load_model(complete.replace("<sbml ", f"<sbml {package('arrays')} ")) == model
    assert dict(model.species) == {"X": 10, "s0__X": 10} and propensities(model, s0__X=3) == [10, 3]


@pytest.mark.parametrize(
    "old, new",
    [
        ("<listOfSpecies>", "<notes>not <b>XHTML</b></notes><listOfRules/><listOfSpecies>"),
        ('<reaction id="R"', '<reaction id="cell" fast="false" colour="red"'),
        ('<math xmlns="http://www.w3.org/1998/Math/MathML">', "<math>"),
        *(("<sbml ", f"<sbml {package(name)} ") for name in ("arrays", "distrib", "qual", "spatial", "new")),
        (
            "<listOfSpecies>",
            '<annotation><reaction fast="true"><cn>1,5</cn></reaction></annotation><listOfSpecies>',
        ),
        ('<model id="m"', '<model id="1st model"'),
        ("<sbml ", '<!DOCTYPE sbml><sbml xmlns:x="urn:drawing" x:required="false" '),
    ],
)
def test_an_invalid_file_whose_meaning_is_plain_loads(old, new):
    assert old in sbml() and load_model(sbml().replace(old, new)) == DECAY


WORDS = sbml(Parameters=parameters(k=2), Reactions=reaction("k * X - 1")).replace(">", "> ").split(" ")


@seeded(200)
@given(st.integers(0, len(WORDS) - 1), st.sampled_from(["", *WORDS]))
def test_a_damaged_document_gives_a_model_or_a_model_error(position, word):
    try:
        model = quietly(" ".join([*WORDS[:position], word, *WORDS[position + 1 :]]))
    except ModelError as error:
        assert str(error)
    else:
        assert "X" in model.species


def saved_and_loaded(model, path):
    save_model(model, path)
    document = libsbml.readSBMLFromFile(str(path))
    document.checkConsistency()
    errors = [document.getError(i) for i in range(document.getNumErrors())]
    assert [error.getMessage() for error in errors if error.isError() or error.isFatal()] == []
    return quietly(path)


AWKWARD = Model(
    {"α": 2**53, "level": 0, "compartment": 3, "idle": 1},
    [
        Reaction("2 α + level <-> 3 compartment", rate=(0.1 + 0.2, "reaction1"), name='<b> & "quotes"\0'),
        Reaction("->", propensity="5 - total * sign(time - pi) % 3"),
        Reaction("level ->", propensity="level - compartment"),
        Reaction("idle -> level", propensity=1),
    ],
    {"reaction1": 1 / 3, "unused": -1.2345678901234567e-300, "k": 1e22},
    volume=7,
    events=[
        Event("time > 1 and total", {"level": "compartment", "compartment": "level"}, priority=1),
        Event("level", {"k": "k + level"}, at_start=False),
        Event("level", {}),
    ],
    observables={"twice": "2 * total", "total": "level + compartment", "never": "level > inf"},
    name="a < b",
    units={"time": "minutes"},
)


@pytest.mark.parametrize("name", [*examples.__all__, "awkward"])
def test_a_saved_model_is_valid_and_loads_back_equal(tmp_path, name):
    model = AWKWARD if name == "awkward" else getattr(examples, name)()
    if not isinstance(model, Model):
        with pytest.raises(ModelError, match="well-mixed"):
            save_model(model, tmp_path / "model.xml")
        return
    again = saved_and_loaded(model, tmp_path / "model.xml")
    assert again == model and again.name == model.name
    assert again.units.get("time") == ("min" if model.units else None)


@seeded(120)
@given(trees(["X", "k", "time"], st.floats(allow_nan=False, allow_subnormal=False) | st.just(2.0)))
def test_every_formula_survives_saving(tmp_path_factory, node):
    model = Model({"X": 1}, [], {"k": 2}, observables={"y": node})
    again = saved_and_loaded(model, tmp_path_factory.getbasetemp() / "formula.xml")
    assert write(again.definitions["y"]) == write(node)
    assert again == model or "0 / 0" in write(node)  # NaN equals nothing


@pytest.mark.parametrize("priorities", [(0, 0, 0), (1, 1, 1), (0, 0.5, 0), (-1, -1, 2), (3, 1, 2)], ids=str)
def test_saved_events_have_distinct_priorities_in_our_order(tmp_path, priorities):
    events = [Event("time >= 1", {"X": f"10 * X + {i + 1}"}, priority=p) for i, p in enumerate(priorities)]
    model, path = Model({"X": 0}, [Reaction("X ->", rate=0)], events=events), tmp_path / "order.xml"
    again = saved_and_loaded(model, path)
    assert again == model and not again.notes
    document = libsbml.readSBMLFromFile(str(path))
    ranks = [each.getPriority().getMath().getValue() for each in document.getModel().getListOfEvents()]
    digits = "".join(str(i + 1) for i in sorted(range(3), key=lambda i: -ranks[i]))
    assert len(set(ranks)) == 3 and simulate(model, 2, paths=1, seed=1)["X"].item() == int(digits)
    document.getModel().getEvent(2).getPriority().setMath(libsbml.parseL3Formula("99"))  # edited elsewhere
    assert str(simulate(load_model(document.toSBML()), 2, paths=1, seed=1)["X"].item())[0] == "3"


def test_a_name_ending_in_gz_is_gzipped(tmp_path):
    save_model(DECAY, path := str(tmp_path / "decay.xml.GZ"))
    assert gzip.decompress(Path(path).read_bytes()).startswith(b"<?xml") and load_model(path) == DECAY


def test_a_failed_save_leaves_the_old_file_and_nothing_else(tmp_path, monkeypatch):
    path = tmp_path / "model.xml"
    path.write_text("old")
    with pytest.raises(ModelError, match="'X ->' has a delay"):
        save_model(Model({"X": 1}, [Reaction("X ->", rate=1, delay=2)]), path)
    for bad, message in (
        (tmp_path / "no" / "a.xml", "No such"),
        (tmp_path, "not a file"),
        (tmp_path / "a.ant", "not Antimony"),
    ):
        with pytest.raises(ModelError, match=message):
            save_model(DECAY, bad)

    def full(descriptor):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(ModelError, match="No space"):
        save_model(DECAY, path)
    assert list(tmp_path.iterdir()) == [path] and path.read_text() == "old"


def test_the_example_file_is_the_gene_network():
    assert load_model(Path(__file__).parents[2] / "docs" / "gene.xml") == examples.gene_network()


@pytest.mark.parametrize(
    "package, text", [("libsbml", sbml()), ("antimony", "X => ; X")], ids=["sbml", "antimony"]
)
def test_a_missing_extra_names_the_install_command(monkeypatch, package, text):
    monkeypatch.setitem(sys.modules, package, None)
    with pytest.raises(ImportError, match=r"pip install 'vecssa\[sbml\]'"):
        load_model(text)


def test_a_crash_of_libantimony_is_a_model_error(monkeypatch):
    monkeypatch.setattr(subprocess, "run", lambda *_, **__: subprocess.CompletedProcess([], -11, b"", b""))
    with pytest.raises(ModelError, match="antimony crashed"):
        load_model("X => ; X")
