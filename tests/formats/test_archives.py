"""COMBINE archives: which model is taken, and what is refused."""

import io
import zipfile

import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.formula_strategies import seeded
from tests.sbml_text import sbml, species
from vecssa import ModelError, load_model
from vecssa.formats import source

SBML = "http://identifiers.org/combine.specifications/sbml"
SEDML = "http://identifiers.org/combine.specifications/sed-ml"
ONE, TWO = (sbml(Species=species("X", count)) for count in (1, 2))


def archive(files, *entries, folder="", method=zipfile.ZIP_DEFLATED, prolog=""):
    """Entries are (location, format) or (location, format, master)."""
    listed = "".join(
        f'<content location="{place}" format="{kind}" master="{"true" if master else "false"}"/>'
        for place, kind, *master in entries
    )
    manifest = f'{prolog}<omexManifest xmlns="{SBML[:-4]}omex-manifest">{listed}</omexManifest>'
    with zipfile.ZipFile(data := io.BytesIO(), "w", method) as packed:
        for name, text in (files | ({"manifest.xml": manifest} if entries else {})).items():
            packed.writestr(folder + name, text)
    return data.getvalue()


PLAIN = archive({"m.xml": TWO}, ("./m.xml", SBML))


@pytest.mark.parametrize(
    "data",
    [
        PLAIN,
        archive({"a.xml": ONE, "b.xml": TWO}, ("a.xml", SBML), ("b.xml", f"{SBML}.level-3.version-2", True)),
        archive({"run.xml": "", "m/my model": TWO}, ("run.xml", SEDML, True), ("/m/my%20model", SBML)),
        archive({"m.xml": TWO.encode("utf-16")}, ("m.xml", "application/sbml+xml"), folder="study/"),
    ],
    ids=["only", "master", "beside a simulation", "in a folder"],
)
def test_the_master_or_only_model_is_read_and_nothing_is_written(tmp_path, monkeypatch, data):
    monkeypatch.chdir(tmp_path)
    (path := tmp_path / "study.omex").write_bytes(data)
    model = load_model("study.omex")
    assert model == load_model(data) == load_model(TWO) and list(tmp_path.iterdir()) == [path]
    assert ("SED-ML" in model.notes[0]) == (b"run.xml" in data)


FAULTS = {
    "a.xml, b.xml, and no single one": archive(
        {"a.xml": ONE, "b.xml": TWO}, ("a.xml", SBML), ("b.xml", SBML)
    ),
    "no SBML model.*run.xml": archive({"run.xml": ""}, ("run.xml", SEDML)),
    "no manifest.xml": archive({"m.xml": ONE}),
    "does not hold it": archive({}, ("../m.xml", SBML)),
    "cannot be read": PLAIN[:-40],
    "deflate": archive({"m.xml": ONE}, ("m.xml", SBML), method=zipfile.ZIP_BZIP2),
    "entities": archive({"m.xml": ONE}, ("m.xml", SBML), prolog='<!DOCTYPE a [<!ENTITY b "c">]>'),
    "inside an archive": archive({"m.xml": PLAIN}, ("m.xml", SBML)),
    "limit of 1 MB": archive({"m.xml": ONE + " " * 10**6}, ("m.xml", SBML)),
}


@pytest.mark.parametrize("message", FAULTS)
def test_a_faulty_archive_is_refused_with_its_cause(monkeypatch, message):
    monkeypatch.setattr(source, "LARGEST_FILE", 10**6)
    with pytest.raises(ModelError, match=message):
        load_model(FAULTS[message])


@seeded(150)
@given(st.integers(4, len(PLAIN) - 1), st.integers(0, 255))
def test_a_damaged_archive_gives_its_model_or_a_model_error(place, byte):
    try:
        model = load_model(PLAIN[:place] + bytes([byte]) + PLAIN[place + 1 :])
    except ModelError:
        return
    assert dict(model.species) == {"X": 2}
