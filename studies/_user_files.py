"""Read the files that a user names: a model file, and a policy.json."""

import dataclasses
import json
import linecache
import os
import sys
import tokenize
import traceback
import types
from collections.abc import Mapping
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

import mfparticles as mf
from learners import Critic, Settings
from mfparticles import models
from mfparticles.internal import checks


def _execute(path: Path) -> types.ModuleType:
    """From the source each time, never from cached bytecode. The file can import its neighbours."""
    if not path.is_file():
        neighbours = [file.name for file in path.parent.glob("*.py")][:8] if path.parent.is_dir() else []
        raise mf.InputError(f"there is no model file {path}: {checks.suggestion(path.name, neighbours)}")
    module = types.ModuleType("mfparticles_model_file")
    module.__file__, sys.modules[module.__name__] = str(path), module
    if (folder := str(path.resolve().parent)) not in sys.path:
        sys.path.append(folder)
    linecache.checkcache(str(path))
    try:
        exec(compile(_source(path), str(path), "exec"), vars(module))
    except (Exception, SystemExit) as error:
        lines = [
            line for frame, line in traceback.walk_tb(error.__traceback__) if frame.f_code.co_filename == str(path)
        ]
        line = lines[-1] if lines else getattr(error, "lineno", None)
        cause = error.msg if isinstance(error, SyntaxError) else error
        kind = "" if isinstance(error, mf.Error) else f"{type(error).__name__}: "
        raise mf.ModelError(f"{path}{f', line {line}' if line else ''}: {kind}{cause}") from None
    return module


def _source(path: Path) -> str:
    if (raw := path.read_bytes())[:2] in (b"\xff\xfe", b"\xfe\xff"):
        return raw.decode("utf-16")
    try:
        with tokenize.open(path) as file:
            return file.read()
    except (SyntaxError, UnicodeDecodeError):
        raise mf.InputError("the file is not UTF-8 text; save it in that encoding") from None


def read_model(path: Path, changes: Mapping[str, ArrayLike]) -> tuple[models.Problem, Critic | None, Settings]:
    names = vars(_execute(path))
    kinds = {
        "model": mf.Model,
        "policy": mf.Policy | None,
        "initial": object,
        "critic": Critic | None,
        "settings": Settings,
    }
    found = {"critic": None, "settings": Settings(), **names}
    for name, kind in kinds.items():
        if name not in found:
            hint = " (None for a model without control)" * (name == "policy")
            raise mf.ModelError(f"{path} defines no `{name}`{hint}: a model file defines model, policy and initial")
        if not isinstance(found[name], kind):  # type: ignore[arg-type]
            raise mf.ModelError(
                f"in {path}, `{name}` is a {type(found[name]).__name__}: see docs/model.md for what it must be"
            )
    model = found["model"].with_parameters(**changes)
    model = dataclasses.replace(model, name=path.stem) if model.name == "model" else model
    return models.Problem(model, found["policy"], found["initial"]), found["critic"], found["settings"]


def read_policy(path: str | os.PathLike[str], model: str) -> list[float]:
    """The parameters in a policy.json, or in the one in a folder."""
    file = checks.file_path(path)
    file = file / "policy.json" if file.is_dir() else file
    try:
        content = json.loads(file.read_bytes())
        parameters, made_for = content["policy_parameters"], content.get("model", model)
    except json.JSONDecodeError as error:
        line = "".join(error.doc.splitlines()[error.lineno - 1 : error.lineno])
        near = line[max(0, error.colno - 30) : error.colno + 30].strip()
        raise mf.InputError(
            f"{file}, line {error.lineno}, column {error.colno}: this is not JSON ({error.msg}, near {near!r}); "
            "correct it, or give the policy.json that `learn` wrote"
        ) from None
    except UnicodeDecodeError:
        raise mf.InputError(f"{file} is not UTF-8 text; save it in that encoding") from None
    except (OSError, KeyError, TypeError, RecursionError):
        raise mf.InputError(
            f"cannot read policy_parameters from {file}: give the policy.json that `learn` wrote"
        ) from None
    if made_for != model:
        raise mf.InputError(f"{file} was learnt for the model {made_for}, not {model}: name that one with --model")
    return list(np.atleast_1d(checks.array(f"policy_parameters in {file}", parameters)))
