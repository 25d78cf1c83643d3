"""Imports run one way and through the doors, heavy libraries stay in their places, and the public names are listed."""

import ast
import collections
import graphlib
import importlib

import pytest

from tests.helpers import ROOT, python

PACKAGES = ("mfparticles", "learners", "studies")


def sources(root=ROOT):
    """Each module's syntax tree, by its name. A package goes by the name of its __init__."""
    files = (file for package in PACKAGES for file in (root / package).rglob("*.py"))
    return {".".join(file.relative_to(root).with_suffix("").parts): ast.parse(file.read_text()) for file in files}


def imports_of(module, tree):
    """The full names of all that it imports, anywhere: also within a function, or for the type checker alone."""
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            base = [*(module.split(".")[: -node.level] if node.level else []), *filter(None, [node.module])]
            yield from (".".join([*base, alias.name]) for alias in node.names)


def importers(name):
    return {
        module.replace(".", "/") + ".py"
        for module, tree in SOURCES.items()
        if any(f"{each}.".startswith(f"{name}.") for each in imports_of(module, tree))
    }


def trespasses(modules):
    """What one package takes of another that is neither public nor offered by its door."""
    for module, tree in modules.items():
        for name in imports_of(module, tree):
            origin, _, member = name.rpartition(".")
            if name.partition(".")[0] not in set(PACKAGES) - {module.partition(".")[0]} or is_open(name):
                continue
            if not (is_open(origin) and member in importlib.import_module(origin).__all__):
                yield module, name


def is_open(module):
    is_door = module.split(".")[1:2] == ["internal"] and {module, f"{module}.__init__"} & SOURCES.keys()
    return module in (*PACKAGES, "mfparticles.models", "mfparticles.gym") or bool(is_door)


def private_attributes(modules, package, context):
    """The names with one leading underscore that a package defines (ast.Store), or reads (ast.Load)."""
    nodes = [node for module, tree in modules.items() if module.startswith(package) for node in ast.walk(tree)]
    names = {node.attr for node in nodes if isinstance(node, ast.Attribute) and isinstance(node.ctx, context)}
    if context is ast.Store:
        names |= {node.name for node in nodes if isinstance(node, ast.FunctionDef)}
        names |= {node.id for node in nodes if isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store)}
    return {name for name in names if name[0] == "_" and name[1:2] != "_"}


def circle(modules, depth):
    """Among the modules, each counted with its folder beyond this depth. None if there is none."""

    def room(name):
        while name and name not in modules and f"{name}.__init__" not in modules:
            name = name.rpartition(".")[0]
        return ".".join((name if name in modules else f"{name}.__init__").split(".")[:depth]) if name else None

    graph = graphlib.TopologicalSorter()
    for module, tree in modules.items():
        graph.add(room(module), *{room(name) for name in imports_of(module, tree)} - {None, room(module)})
    try:
        graph.prepare()
    except graphlib.CycleError as error:
        return error.args[1]


SOURCES = sources()


def test_packages_meet_only_at_their_doors():
    assert list(trespasses(SOURCES)) == []
    for package in PACKAGES:
        own = private_attributes(SOURCES, package, ast.Store)
        foreign = set().union(*(private_attributes(SOURCES, other, ast.Store) for other in PACKAGES)) - own
        assert not private_attributes(SOURCES, package, ast.Load) & foreign, package


@pytest.mark.parametrize("depth", [2, 3, 4, 9], ids=["layers", "folders", "subfolders", "modules"])
def test_there_are_no_circles(depth):
    assert circle(SOURCES, depth) is None


@pytest.mark.parametrize(
    "line",
    [
        "from mfparticles._support.grid import grid_times",
        "from mfparticles import _checks",
        "import mfparticles._compiler.kernel.launch",
        "from mfparticles.models.riccati import Matrices",
        "from mfparticles.internal.symbolic import Tracer",
        "def later():\n    from learners._loop import run",
    ],
)
def test_a_trespass_is_seen(line):
    assert len(list(trespasses({"studies.new": ast.parse(line)}))) == 1


def test_a_circle_is_seen():
    later = ast.parse("def later():\n    from ..reading import load")
    assert "mfparticles._storage.hdf5.layout" in circle(SOURCES | {"mfparticles._storage.hdf5.layout": later}, 9)
    assert circle(SOURCES | {"mfparticles._storage.hdf5.new": later}, 9) is None
    assert "mfparticles._storage.hdf5" in circle(SOURCES | {"mfparticles._storage.hdf5.new": later}, 3)


@pytest.mark.parametrize(
    ("module", "allowed"),
    [
        ("studies", ("studies/",)),
        ("learners", ("learners/", "studies/")),
        ("mfparticles.models", ("mfparticles/models/", "mfparticles/internal/riccati.py", "studies/")),
        ("mfparticles.internal.riccati", ("studies/",)),
        ("h5py", ("mfparticles/_storage/hdf5/",)),
        (
            "matplotlib",
            (
                "mfparticles/_storage/figures.py",
                "mfparticles/_storage/episodes.py",
                "mfparticles/_free_policy/",
                "studies/_figures.py",
                "studies/_layout.py",
            ),
        ),
        (
            "numba",
            (
                "mfparticles/_compiler/kernel/",
                "mfparticles/_compiler/machine/",
                "studies/_speed/loops.py",
                "studies/_speed/tuned.py",
            ),
        ),
        ("jax", ("learners/_critics/networks.py", "studies/_speed/peers.py", "studies/_speed/differentiating.py")),
    ],
)
def test_who_may_import(module, allowed):
    found = importers(module)
    assert found
    assert all(file.startswith(allowed) for file in found), found


def test_no_class_name_has_two_meanings():
    classes = (node for tree in SOURCES.values() for node in ast.walk(tree) if isinstance(node, ast.ClassDef))
    counts = collections.Counter(node.name.lstrip("_") for node in classes)
    assert [name for name, count in counts.items() if count > 1] == []


@pytest.mark.parametrize(("package", "most"), [("mfparticles", 8), ("learners", 12)])
def test_few_files_are_loose(package, most):
    assert len(list((ROOT / package).glob("*.py"))) <= most


def test_the_doors_are_narrow():
    doors = [module.removesuffix(".__init__") for module in SOURCES if module.split(".")[1] == "internal"]
    assert 0 < sum(len(importlib.import_module(door).__all__) for door in doors) <= 60


def test_learners_never_name_a_coefficient():
    for file in (ROOT / "learners").rglob("*.py"):
        names = {node.attr for node in ast.walk(ast.parse(file.read_text())) if isinstance(node, ast.Attribute)}
        assert not names & {"drift", "volatility", "common_volatility", "truth"}, file


def test_importing_loads_nothing_heavy():
    code = "import sys, mfparticles, learners, studies.cli; print(*sys.modules)"
    assert not set(python(code).split()) & {"numba", "matplotlib", "jax", "distributed", "gymnasium", "scipy"}


@pytest.mark.parametrize("package", PACKAGES[:2])
def test_public_names_are_documented(package):
    module, reference = importlib.import_module(package), (ROOT / "docs/reference/api.md").read_text(encoding="utf-8")
    assert (ROOT / package / "py.typed").exists()
    assert {name for name in vars(module) if name[0] != "_"} - {"models", "gym", "internal"} <= set(module.__all__)
    assert [name for name in module.__all__ if name[0] != "_" and f"### {name}\n" not in reference] == []
