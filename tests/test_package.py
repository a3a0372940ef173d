"""The package as a whole: its layers, what importing it does, and its promises to earlier releases."""

import ast
import subprocess
import sys
from collections import Counter
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

import vecssa as vs
from benchmarks.published import SHARED

PACKAGE = Path(vs.__file__).parent
LAYERS = [
    "model",
    "formats",
    "kernels",
    "master",
    "methods",
    "loops",
    "couplings",
    "execution",
    "estimators",
    "inference",
    "results",
    "verbs",
]
EDGES = {
    "xarray": {"results", "verbs"},
    "pandas": {"formats", "results", "verbs"},
    "matplotlib": {"results"},
    "libsbml": {"formats"},
}
TREES = {
    ".".join(("vecssa", *path.relative_to(PACKAGE).with_suffix("").parts)).removesuffix(
        ".__init__"
    ): ast.parse(path.read_text(encoding="utf-8"))
    for path in PACKAGE.rglob("*.py")
}


def imported(nodes):
    for node in nodes:
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            names = [f"{node.module}.{alias.name}" for alias in node.names]
            yield from (name if name in TREES else node.module for name in names)


def modules_of(layer):
    return {name: tree for name, tree in TREES.items() if name.split(".")[1:2] == [layer]}


def test_every_folder_is_a_layer():
    assert {path.parent.name for path in PACKAGE.glob("*/__init__.py")} == set(LAYERS)


@pytest.mark.parametrize("layer", LAYERS)
def test_imports_point_one_way(layer):
    allowed = {*LAYERS[: LAYERS.index(layer) + 1], "errors", "_version"}
    for name, tree in modules_of(layer).items():
        used = {module.split(".")[1] for module in imported(ast.walk(tree)) if module.startswith("vecssa.")}
        assert used <= allowed, name


@pytest.mark.parametrize("layer", LAYERS)
def test_only_the_edges_import_labelled_arrays_plots_and_sbml(layer):
    for name, tree in modules_of(layer).items():
        for library in {module.partition(".")[0] for module in imported(tree.body)} & EDGES.keys():
            assert layer in EDGES[library], name


def test_no_modules_import_one_another():
    graph = {name: set(imported(ast.walk(tree))) & TREES.keys() for name, tree in TREES.items()}
    assert len(list(TopologicalSorter(graph).static_order())) == len(TREES)


def test_no_two_classes_share_a_name():
    names = Counter(
        node.name for tree in TREES.values() for node in ast.walk(tree) if isinstance(node, ast.ClassDef)
    )
    assert [name for name, count in names.items() if count > 1] == []


def test_importing_vecssa_loads_no_heavy_or_optional_package():
    code = "import sys, xarray; old = set(sys.modules); from vecssa import simulate; print(*set(sys.modules) - old)"
    loaded = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, check=True
    ).stdout.split()
    heavy = {"scipy", "matplotlib", "libsbml", "dask", "distributed", "joblib", "numexpr", "tqdm"}
    assert "vecssa" in loaded and not heavy & {name.partition(".")[0] for name in loaded}


@pytest.mark.released
def test_programs_and_results_of_earlier_releases_still_work():
    check = SHARED / "released" / "check.py"
    if not check.exists():
        pytest.skip("the record of earlier releases, ../shared/released, is not here")
    code = f"import runpy; runpy.run_path({str(check)!r}, run_name='__main__')"
    finished = subprocess.run(
        [sys.executable, "-c", code], cwd=PACKAGE.parent, capture_output=True, text=True
    )
    assert finished.returncode == 0, finished.stdout + finished.stderr
