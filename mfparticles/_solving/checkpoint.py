"""The solver's state in a file, from which a run goes on exactly as it would have.

Version 1 is of another method. Of such a file only the policy is used, as the point from which the run goes on.
"""

import hashlib
import json
import zipfile
from pathlib import Path

import numpy as np

from .._description import describe
from .._episodes import Estimate
from .._errors import StorageError
from .._free.files import StoredPolicy, stored_form
from .._free.policy import FreePolicy
from .._hdf5.writing import atomic
from .._optimisation.acceptance import Best
from .._optimisation.direction import Curvature
from .._policies import Policy
from .._types import Json
from . import rounds
from .samples import Sample
from .state import Round, State, Verdict
from .task import Task

_UNREADABLE = (OSError, ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile)
_VERSION = 2
_AFRESH = "name another place, or remove it to start afresh"


def identity(task: Task, start: Policy) -> Json:
    """All that a run follows from, but for how far it is to go."""
    described = describe(task.sampler.like, start, task.sampler.initial)
    described |= {"steps": task.steps, "particles": task.particles, "seed": task.sampler.seed}
    described["policy_parameters"] = hashlib.sha256(start.parameters.tobytes()).hexdigest()
    return dict(json.loads(json.dumps(described, default=lambda array: array.tolist())))


def save_state(file: Path, state: State, run: Json) -> None:
    """`run` is its `identity`."""
    best, verdict = state.best, state.verdict
    numbers = state._asdict() | {
        "policy": None if state.policy is best.point else stored_form(state.policy, run["model"]),
        "best": [stored_form(best.point, run["model"]), best.gain],
        "curvature": None,
        "verdict": verdict and [vars(verdict.left), *verdict[1:]],
    }
    text = json.dumps({"version": _VERSION, "run": run, "state": numbers})
    with atomic(file) as temporary, temporary.open("wb") as target:
        np.savez(target, text=np.frombuffer(text.encode(), np.uint8), **state.curvature._asdict())


def scheme_in(file: Path) -> object:
    """That of the run in a checkpoint, which goes on as it began. What is wrong with a file is for `load_state`."""
    try:
        with np.load(file) as stored:
            return json.loads(stored["text"].tobytes())["run"]["scheme"]
    except _UNREADABLE:
        return None


def load_state(file: Path, task: Task) -> State:
    try:
        with np.load(file) as stored:
            content, arrays = json.loads(stored["text"].tobytes()), dict(stored)
        version, earlier, numbers = int(content["version"]), dict(content["run"]), dict(content["state"])
    except _UNREADABLE:
        raise _damaged(file) from None
    if version > _VERSION:
        raise StorageError(f"{file} was written by a later release: upgrade mfparticles")
    changed = _differences(task, task.start, earlier)
    if changed and version == 1 and isinstance(task.start, FreePolicy) and not task.start._is_fitted:
        changed = _differences(task, task.start._as_in_version_1(task.model, task.sampler.initial), earlier)
    if changed:
        raise StorageError(f"{file} is of another run, which differs in its {' and '.join(changed)}: {_AFRESH}")

    def policy(stored: Json) -> Policy:
        return StoredPolicy.of(stored, file).policy(task.start)

    try:
        if version == 1:
            return rounds.init(task, policy(numbers["policy"]))
        best, verdict = Best(policy(numbers["best"][0]), numbers["best"][1]), numbers["verdict"]
        return State(**numbers)._replace(
            policy=policy(numbers["policy"]) if numbers["policy"] else best.point,
            best=best,
            sample=Sample(*numbers["sample"]),
            curvature=Curvature(arrays["moves"], arrays["falls"], float(arrays["length"])),
            verdict=verdict and Verdict(Estimate(**verdict[0]), *verdict[1:]),
            history=tuple(Round(*each) for each in numbers["history"]),
        )
    except (KeyError, TypeError, IndexError):
        raise _damaged(file) from None


def _differences(task: Task, start: Policy, earlier: Json) -> list[str]:
    """A setting that the file's release did not store is none."""
    return [name for name, value in identity(task, start).items() if earlier.get(name, value) != value]


def _damaged(file: Path) -> StorageError:
    return StorageError(f"{file} is not a checkpoint of `solve`, or is damaged: {_AFRESH}")
