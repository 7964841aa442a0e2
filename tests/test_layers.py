"""Imports point one way, as docs/architecture.md says."""

import ast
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
}


def imported_by(file):
    """The top-level names of this package that a file imports from."""
    folders = file.relative_to(PACKAGE).parent.parts
    for node in ast.walk(ast.parse(file.read_text())):
        if isinstance(node, ast.ImportFrom) and node.level > len(folders):
            names = [node.module] if node.module else [alias.name for alias in node.names]
            yield from (name.partition(".")[0] for name in names)


@pytest.mark.parametrize("folder", BELOW)
def test_a_folder_imports_just_those_below_it(folder):
    found = {name for file in (PACKAGE / folder).rglob("*.py") for name in imported_by(file)}
    assert found == BELOW[folder]


def test_the_top_level_holds_only_the_public_names():
    homes = {home for home in gpu_nlm._HOMES.values() if "." not in home}
    assert {file.stem for file in PACKAGE.glob("[!_]*.py")} | {"compat"} == homes
