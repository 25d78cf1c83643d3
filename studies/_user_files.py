"""Read the files that a user names: a model file, and a policy.json."""

import ast
import dataclasses
import linecache
import os
import sys
import tokenize
import traceback
import types
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

from numpy.typing import ArrayLike

import mfparticles as mf
from learners import Critic, Settings
from mfparticles import models
from mfparticles.internal import checks
from mfparticles.internal.policies import StoredPolicy
from studies._neighbours import clash_behind, neighbours_of, refuse_clashes


def _execute(path: Path) -> types.ModuleType:
    """From the source each time, never from cached bytecode. The file can import its neighbours."""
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
        lines = [
            line for frame, line in traceback.walk_tb(error.__traceback__) if frame.f_code.co_filename == str(path)
        ]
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


class ModelFile(NamedTuple):
    """lacks_policy: it does not even say `policy = None`."""

    problem: models.Problem
    critic: Critic | None
    settings: Settings
    lacks_policy: bool
    action_bounds: object


def read_model(path: Path, changes: Mapping[str, ArrayLike]) -> ModelFile:
    names = vars(_execute(path))
    kinds = {
        "model": mf.Model,
        "policy": mf.Policy | None,
        "initial": object,
        "critic": Critic | None,
        "settings": Settings,
    }
    found = {"policy": None, "critic": None, "settings": Settings(), **names}
    for name, kind in kinds.items():
        if name not in found:
            raise mf.ModelError(f"{path} defines no `{name}`: a model file defines model, initial and often a policy")
        if not isinstance(found[name], kind):  # type: ignore[arg-type]
            raise mf.ModelError(
                f"in {path}, `{name}` is a {type(found[name]).__name__}: see docs/model.md for what it must be"
            )
    model = found["model"].with_parameters(**changes)
    model = dataclasses.replace(model, name=path.stem) if model.name == "model" else model
    problem = models.Problem(model, found["policy"], found["initial"])
    return ModelFile(problem, found["critic"], found["settings"], "policy" not in names, names.get("action_bounds"))


def read_policy(path: str | os.PathLike[str], model: str) -> StoredPolicy:
    """A policy.json, or the one in a folder. A free policy says what it reads, and so may serve another model."""
    stored = StoredPolicy.read(path)
    if not stored.whole and stored.model not in (None, model):
        raise mf.InputError(
            f"{stored.file} was learnt for the model {stored.model}, not {model}: name that one with --model"
        )
    return stored
