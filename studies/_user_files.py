"""Read the files that a user names: a model file, and a policy.json."""

import ast
import linecache
import os
import sys
import tokenize
import traceback
import types
from pathlib import Path

import mfparticles as mf
from learners import Critic, Settings
from mfparticles.internal import checks
from mfparticles.internal.episodes import Json
from mfparticles.internal.policies import StoredPolicy
from studies._neighbours import clash_behind, neighbours_of, refuse_clashes


def _execute(path: Path) -> types.ModuleType:
    """Run a model file from its source, never from cached bytecode. It can import the files beside it."""
    if not path.is_file():
        neighbours = [file.name for file in path.parent.glob("*.py")][:8] if path.parent.is_dir() else []
        raise mf.InputError(f"there is no model file {path}: {checks.suggestion(path.name, neighbours)}")
    module = types.ModuleType("mfparticles_model_file")
    module.__file__, sys.modules[module.__name__] = str(path), module
    folder = path.resolve().parent
    linecache.checkcache(str(path))
    try:
        tree = ast.parse(_source(path), str(path))
        refuse_clashes(folder, tree)
        with neighbours_of(folder):
            exec(compile(tree, str(path), "exec"), vars(module))
    except (Exception, SystemExit) as error:
        frames = traceback.walk_tb(error.__traceback__)
        lines = [line for frame, line in frames if frame.f_code.co_filename == str(path)]
        line = lines[-1] if lines else getattr(error, "lineno", None)
        cause = error.msg if isinstance(error, SyntaxError) else error
        kind = "" if isinstance(error, mf.Error) else f"{type(error).__name__}: "
        place = f"{path}, line {line}" if line else path
        raise mf.ModelError(f"{place}: {kind}{cause}{clash_behind(folder, error)}") from None
    return module


def _source(path: Path) -> str:
    if (raw := path.read_bytes())[:2] in (b"\xff\xfe", b"\xfe\xff"):
        return raw.decode("utf-16")
    try:
        with tokenize.open(path) as file:
            return file.read()
    except (SyntaxError, UnicodeDecodeError):
        raise mf.InputError("the file is not UTF-8 text; save it in that encoding") from None


def read_model(path: Path) -> Json:
    """Run a model file, check what it defines, and return its global names."""
    names = vars(_execute(path))
    if missing := [name for name in ("model", "initial") if name not in names]:
        raise mf.ModelError(f"{path} defines no `{missing[0]}`: a model file defines model, initial and often a policy")
    kinds = {"model": mf.Model, "policy": mf.Policy | None, "critic": Critic | None, "settings": Settings}
    for name, kind in kinds.items():
        if name in names and not isinstance(names[name], kind):  # type: ignore[arg-type]
            found = type(names[name]).__name__
            raise mf.ModelError(f"in {path}, `{name}` is a {found}: see docs/guides/model.md")
    return names


def read_policy(path: str | os.PathLike[str], model: str) -> StoredPolicy:
    """Read a policy.json, or a folder's. Bare parameters must be for this model; a free policy may serve another."""
    stored = StoredPolicy.read(path)
    if not stored.whole and stored.model not in (None, model):
        fix = "name that one with --model"
        raise mf.InputError(f"{stored.file} was learnt for the model {stored.model}, not {model}: {fix}")
    return stored
