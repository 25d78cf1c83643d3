"""Imports run one way, heavy libraries stay where they belong, and the public surface is the promised one."""

import ast
import importlib

import pytest

from tests.helpers import ROOT, python

PACKAGES = ("mfparticles", "learners", "studies")


def imports_of(file):
    for node in ast.walk(ast.parse(file.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom) and not node.level:
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def importers(module):
    files = (file for package in PACKAGES for file in (ROOT / package).rglob("*.py"))
    return {
        f.relative_to(ROOT).as_posix()
        for f in files
        if any(f"{name}.".startswith(f"{module}.") for name in imports_of(f))
    }


@pytest.mark.parametrize(
    ("module", "allowed"),
    [
        ("studies", ("studies/",)),
        ("learners", ("studies/",)),
        ("mfparticles.models", ("studies/",)),
        ("h5py", ("mfparticles/_storage/",)),
        ("matplotlib", ("mfparticles/_figures.py", "studies/_figures.py")),
        ("numba", ("mfparticles/_kernel/", "studies/_speed/loops.py")),
        ("jax", ("learners/_networks.py", "studies/_speed/peers.py")),
    ],
)
def test_who_may_import(module, allowed):
    found = importers(module)
    assert found
    assert all(file.startswith(allowed) for file in found), found


def test_learners_never_name_a_coefficient():
    for file in (ROOT / "learners").glob("*.py"):
        names = {node.attr for node in ast.walk(ast.parse(file.read_text())) if isinstance(node, ast.Attribute)}
        assert not names & {"drift", "volatility", "common_volatility", "truth"}, file


def test_importing_loads_nothing_heavy():
    code = "import sys, mfparticles, learners, studies.cli; print(*sys.modules)"
    assert not set(python(code).split()) & {"numba", "matplotlib", "jax", "distributed", "gymnasium", "scipy"}


@pytest.mark.parametrize("package", PACKAGES[:2])
def test_public_names_are_documented(package):
    module, reference = importlib.import_module(package), (ROOT / "docs/reference.md").read_text()
    assert (ROOT / package / "py.typed").exists()
    assert {name for name in vars(module) if name[0] != "_"} - {"models", "gym"} <= set(module.__all__)
    assert [name for name in module.__all__ if f"`{name}" not in reference] == []
