"""The problem that a command works on: a built-in model, a user's model file, or the one behind stored episodes."""

import dataclasses
import json
import linecache
import sys
import tokenize
import traceback
import types
from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import mfparticles as mf
from learners import ParametricCritic, Settings
from learners._critic import Critic
from mfparticles import _checks as checks
from mfparticles import models
from mfparticles._model import stored_values


class Chosen(NamedTuple):
    """A problem, with its own critic and settings if it has any."""

    problem: models.Problem
    critic: Critic | None
    settings: Settings
    from_file: bool


def built_in(name: str, changes: Iterable[tuple[str, Any]] = ()) -> Chosen:
    problem = models.get(name, **dict(changes))
    if not (forms := problem.forms):
        return Chosen(problem, None, Settings(), False)
    critic = ParametricCritic(
        value=forms.value, q=forms.q, theta=forms.theta, psi=forms.psi, policy_parameters=forms.policy_parameters
    )
    return Chosen(problem, critic, Settings(box=forms.box, initial_laws=forms.initial_laws), False)


def choose(name: str, changes: Iterable[tuple[str, Any]] = ()) -> Chosen:
    is_file = name.lower().endswith(".py") or "/" in name
    return _from_file(checks.file_path(name), dict(changes)) if is_file else built_in(name, changes)


def behind(settings: dict[str, Any], run: dict[str, Any], name: str | None = None) -> Chosen | None:
    """The problem of stored episodes, at their parameters. Files hold no code, so a user's model must be named."""
    if name is None and (run.get("model_file") or settings["model"] not in models.NAMES):
        return None
    return choose(name or settings["model"], stored_values(settings).items())


def _execute(path: Path) -> dict[str, Any]:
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
    return vars(module)


def _source(path: Path) -> str:
    if (raw := path.read_bytes())[:2] in (b"\xff\xfe", b"\xfe\xff"):
        return raw.decode("utf-16")
    try:
        with tokenize.open(path) as file:
            return file.read()
    except (SyntaxError, UnicodeDecodeError):
        raise mf.InputError("the file is not UTF-8 text; save it in that encoding") from None


def _from_file(path: Path, changes: dict[str, Any]) -> Chosen:
    names = _execute(path)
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
    return Chosen(models.Problem(model, found["policy"], found["initial"]), found["critic"], found["settings"], True)


def read_policy(path: str, model: str) -> list[float]:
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
