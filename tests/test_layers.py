"""Imports point one way, as docs/architecture.md says."""

import ast
import collections
import graphlib
from pathlib import Path

import pytest

import gpu_nlm

PACKAGE = Path(gpu_nlm.__file__).parent
BELOW = {
    "backends": set(),
    "arrays": {"backends"},
    "noise": {"arrays", "backends"},
    "plan": {"noise", "backends"},
    "run": {"plan", "noise", "arrays", "backends"},
    "io": {"arrays"},
    "files": {"io", "run", "plan", "noise", "arrays", "backends", "denoiser", "error_analysis"},
    "cli": {"files", "io", "plan", "noise", "backends"},
}


def imports_in(file, root=PACKAGE):
    """Each name that a file imports, as a tuple of its parts from the top."""
    package = (root.name, *file.relative_to(root).parent.parts)
    for node in ast.walk(ast.parse(file.read_text())):
        if isinstance(node, ast.Import):
            yield from (tuple(alias.name.split(".")) for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            start = package[: len(package) + 1 - node.level] if node.level else ()
            module = (*start, *(node.module.split(".") if node.module else ()))
            yield from ((*module, alias.name) for alias in node.names)


def imported_by(folder):
    return {name for file in (PACKAGE / folder).rglob("*.py") for name in imports_in(file)}


@pytest.mark.parametrize("folder", BELOW)
def test_a_folder_imports_just_those_below_it(folder):
    found = {name[1] for name in imported_by(folder) if name[0] == "gpu_nlm"}
    assert found - {folder, "__version__"} == BELOW[folder]


def test_only_the_command_knows_click():
    assert [f for f in BELOW if any(name[0] == "click" for name in imported_by(f))] == ["cli"]


def test_the_modules_of_a_format_import_each_other_in_no_circle():
    modules = {
        ("gpu_nlm", *file.relative_to(PACKAGE).with_suffix("").parts): file
        for file in (PACKAGE / "io").rglob("[!_]*.py")
    }
    needs = {
        module: {part for name in imports_in(file) for part in (name, name[:-1]) if part in modules}
        for module, file in modules.items()
    }
    assert len(list(graphlib.TopologicalSorter(needs).static_order())) == len(modules)


def test_no_class_name_is_defined_twice():
    trees = (ast.parse(file.read_text()) for file in PACKAGE.rglob("*.py"))
    names = [n.name for tree in trees for n in tree.body if isinstance(n, ast.ClassDef)]
    assert [name for name, count in collections.Counter(names).items() if count > 1] == []


@pytest.mark.parametrize(
    ("folder", "others"),
    [("tests", {"benchmarks"}), ("benchmarks", {"tests"}), ("devtools", {"tests", "benchmarks"})],
)
def test_tests_and_benchmarks_do_not_import_each_other(folder, others):
    root = Path(__file__).parents[1] / folder
    assert not {name[0] for file in root.rglob("*.py") for name in imports_in(file, root)} & others


def test_the_top_level_holds_only_the_public_names():
    homes = {home for home in gpu_nlm._HOMES.values() if "." not in home}
    assert {file.stem for file in PACKAGE.glob("[!_]*.py")} | {"compat"} == homes
