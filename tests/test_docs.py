"""The code in the README and the manual runs, and the manual covers the whole library."""

import doctest
import re
import shutil
from pathlib import Path

import matplotlib
import nbformat
import pytest
from matplotlib import pyplot
from nbclient import NotebookClient

import vecssa as vs

ROOT = Path(__file__).parents[1]
DOCS = ROOT / "docs"
PAGES = [ROOT / "README.md", *sorted(DOCS.glob("*.md"))]
NOTEBOOKS = sorted(DOCS.glob("notebooks/*.ipynb"))
BLOCK = re.compile(r"^```python\n(.*?)^```", re.MULTILINE | re.DOTALL)

matplotlib.use("Agg")


def text_of(path):
    return path.read_text(encoding="utf-8")


@pytest.mark.docs
@pytest.mark.filterwarnings("ignore:Consolidated metadata", "ignore:FigureCanvasAgg is non-interactive")
@pytest.mark.parametrize(
    "page", [page for page in PAGES if BLOCK.search(text_of(page))], ids=lambda p: p.name
)
def test_a_pages_code_runs_from_top_to_bottom(page, tmp_path, monkeypatch, solver_in_plans):
    shutil.copytree(DOCS, tmp_path / "docs")
    monkeypatch.chdir(tmp_path / page.parent.relative_to(ROOT))
    text, names = text_of(page), {"__name__": "__main__"}
    try:
        for block in BLOCK.finditer(text):
            # Blank lines first, so that a traceback points into the page.
            lines_above = "\n" * text.count("\n", 0, block.start(1))
            exec(compile(lines_above + block[1], page, "exec"), names)
    finally:
        pyplot.close("all")


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.name)
def test_notebooks_are_stored_without_outputs(path):
    notebook = nbformat.read(path, as_version=4)
    nbformat.validate(notebook)
    assert not any(cell.get("outputs") or cell.get("execution_count") for cell in notebook.cells)


@pytest.mark.docs
@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.name)
def test_a_notebook_runs_and_draws(path, tmp_path):
    shutil.copytree(DOCS, tmp_path / "docs")
    notebook = nbformat.read(path, as_version=4)
    NotebookClient(
        notebook, timeout=200, resources={"metadata": {"path": tmp_path / "docs/notebooks"}}
    ).execute()
    assert any(
        "image/png" in output.get("data", {}) for cell in notebook.cells for output in cell.get("outputs", ())
    )


@pytest.mark.docs
@pytest.mark.parametrize("name", sorted(set(vs.__all__) - {"__version__"}))
def test_every_public_name_has_an_example_that_prints_what_it_says(
    name, tmp_path, monkeypatch, solver_in_plans
):
    monkeypatch.chdir(tmp_path)
    example = doctest.DocTestParser().get_doctest(getattr(vs, name).__doc__, {}, name, None, 0)
    outcome = doctest.DocTestRunner().run(example)
    pyplot.close("all")
    assert outcome.attempted and not outcome.failed


def test_the_table_of_algorithms_names_files_that_exist():
    names = re.findall(r"`([\w/]+\.py)`", text_of(DOCS / "thesis.md") + text_of(DOCS / "architecture.md"))
    files = [path.as_posix() for folder in ("vecssa", "tests") for path in (ROOT / folder).rglob("*.py")]
    assert names and not [name for name in names if not any(file.endswith(f"/{name}") for file in files)]


def test_the_api_page_names_everything_public():
    listed = set(re.findall(r"^::: vecssa\.(\w+)$", text_of(DOCS / "api.md"), re.MULTILINE))
    assert listed == set(vs.__all__) - {"__version__"}
