"""Let a model file import the files and folders beside it."""

import ast
import contextlib
import importlib
import pkgutil
import sys
from collections.abc import Iterator
from pathlib import Path

import mfparticles as mf

_PACKAGES = ("studies", "learners")  # ours, with names that a user's folders may have too
_imported: set[str] = set()  # the modules that earlier model files imported from beside them
_searched: list[str] = []  # their folders, as they were added to sys.path


def _namesakes(folder: Path) -> Iterator[tuple[str, Path, Path]]:
    """Yield (name, our folder, the user's folder) for each user's folder that is named like a package of ours."""
    for name in _PACKAGES:
        ours = Path(importlib.import_module(name).__path__[0]).resolve()
        places = (folder / name, folder, *(Path(entry, name).resolve() for entry in sys.path))
        for theirs in dict.fromkeys(places):
            is_a_copy = (theirs.parent / "mfparticles/_version.py").exists()  # another checkout or installation
            if theirs.name == name and theirs.is_dir() and not is_a_copy:
                yield name, ours, theirs


def _modules_in(folder: Path) -> set[str]:
    return {module.name for module in pkgutil.iter_modules([str(folder)])}


def _imports(tree: ast.AST) -> Iterator[list[str]]:
    """Yield each dotted name that a file imports, split at its dots."""
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom) and node.module:
            yield from ([*node.module.split("."), alias.name] for alias in node.names)


def _clash(file: Path, package: str) -> str:
    return f"{file} cannot be imported, since mfparticles has its own in its package `{package}`: rename your folder"


def refuse_clashes(folder: Path, tree: ast.AST) -> None:
    """Refuse to import a module that is in both a user's `studies` or `learners` and ours: Python would give ours."""
    for name, ours, theirs in _namesakes(folder):
        asked = {parts[1] for parts in _imports(tree) if parts[0] == name and len(parts) > 1}
        if shared := asked & _modules_in(ours) & _modules_in(theirs):
            raise mf.InputError(_clash(theirs / min(shared), name))


def clash_behind(folder: Path, error: BaseException) -> str:
    """Return a sentence to append to `error` if a clash of package names explains it, and otherwise ""."""
    module = error.name if isinstance(error, ImportError) else getattr(getattr(error, "obj", None), "__name__", None)
    package, _, member = str(module).partition(".")
    for name, ours, theirs in _namesakes(folder):
        if name == package and member in _modules_in(ours) & _modules_in(theirs):
            return f". {_clash(theirs / member, name)}"
        if name == module and (theirs / "__init__.py").exists():
            return f". {_clash(theirs / '__init__.py', name)}"
    return ""


def _forget_earlier() -> None:
    """Unload what earlier model files imported. It may have been edited, or share a name with a new file's modules."""
    for name in _imported:
        module = sys.modules.pop(name, None)
        parent, _, child = name.rpartition(".")
        if parent in _PACKAGES and vars(sys.modules[parent]).get(child) is module:
            vars(sys.modules[parent]).pop(child, None)
    _imported.clear()
    importlib.invalidate_caches()


@contextlib.contextmanager
def neighbours_of(folder: Path) -> Iterator[None]:
    """Make the modules in `folder` importable, after all that is installed. They stay so, since a model's functions may
    import them later. A user's `studies` and `learners` are searched after ours."""
    _forget_earlier()
    if str(folder) in _searched or str(folder) not in sys.path:
        _searched[:] = dict.fromkeys([str(folder), *_searched])
        sys.path[:] = [*(entry for entry in sys.path if entry not in _searched), *_searched]
    namesakes = list(_namesakes(folder))
    for package in _PACKAGES:
        sys.modules[package].__path__[1:] = [str(theirs) for name, _, theirs in namesakes if name == package]
    before = set(sys.modules)
    try:
        yield
    finally:
        roots = {folder, *(theirs.parent for _, _, theirs in namesakes)} - {Path(mf.__path__[0]).resolve().parent}
        _imported.update(name for name in sys.modules.keys() - before if _is_from(name, roots))


def _is_from(name: str, roots: set[Path]) -> bool:
    """Return whether the module lies directly under one of the `roots`, and not in a virtual environment there."""
    spec = getattr(sys.modules[name], "__spec__", None)
    place = spec and (spec.origin or next(iter(spec.submodule_search_locations or ()), ""))
    path = Path(str(place).removesuffix("__init__.py").removesuffix(".py"))
    return any(path == root.joinpath(*name.split(".")) for root in roots)
