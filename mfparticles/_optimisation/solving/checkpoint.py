"""The solver's state in a file, from which a run goes on exactly as it would have.

Version 1 is of another method. Of such a file only the policy is used, as the point from which the run goes on.
"""

import contextlib
import hashlib
import json
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from ..._free_policy.files import stored_form
from ..._policies.parametric import Policy
from ..._simulation.description import describe
from ..._storage.archive import read_archive
from ..._storage.hdf5.writing import atomic
from ..._storage.options import ADDED_LATER
from ..._support import checks
from ..._support.errors import InputError, StorageError
from ..._support.types import Arrays, Json
from ..parts.direction import Curvature
from . import rounds
from .state import SolverState
from .stored_state import policy_from, state_from
from .task import SolverTask

_VERSION = 2
_AFRESH = "name another place, or remove it to start afresh"


def identity(task: SolverTask, start: Policy) -> Json:
    """Return all that a run's numbers depend on, except the effort and the tolerance."""
    described = describe(task.sampler.like, start, task.sampler.initial)
    described |= {"steps": task.steps, "particles": task.particles, "seed": task.sampler.seed}
    described["policy_parameters"] = hashlib.sha256(start.parameters.tobytes()).hexdigest()
    return dict(json.loads(json.dumps(described, default=lambda array: array.tolist())))


def _checksum(version: int, numbers: Json, arrays: Arrays) -> str:
    digest = hashlib.sha256(json.dumps([version, numbers]).encode())
    for name in Curvature._fields:
        digest.update(np.asarray(arrays[name], "<f8").tobytes())
    return digest.hexdigest()


def save_state(file: Path, state: SolverState, run: Json) -> None:
    """Write the state in one atomic step. `run` is the run's `identity`."""
    best, verdict = state.best, state.verdict
    numbers = state._asdict() | {
        "policy": None if state.policy is best.point else stored_form(state.policy, run["model"]),
        "best": [stored_form(best.point, run["model"]), best.gain],
        "curvature": None,
        "verdict": verdict and [vars(verdict.left), *verdict[1:]],
    }
    arrays = state.curvature._asdict()
    checksum = _checksum(_VERSION, numbers, arrays)
    text = json.dumps({"version": _VERSION, "run": run, "state": numbers, "checksum": checksum})
    with atomic(file) as temporary, temporary.open("wb") as target:
        np.savez(target, text=np.frombuffer(text.encode(), np.uint8), **arrays)


def _read(file: Path) -> tuple[Json, Arrays]:
    """Return the file's JSON, and its other arrays."""
    arrays = read_archive(file)
    return json.loads(arrays.pop("text").tobytes()), arrays


def scheme_in(file: Path) -> object:
    """Return the scheme of the run in a checkpoint, or None. `load_state` reports what is wrong with a file."""
    try:
        return _read(file)[0]["run"]["scheme"]
    except Exception:
        return None


@contextlib.contextmanager
def _reading(file: Path) -> Iterator[None]:
    """Turn any exception into a StorageError, since damage can make zipfile, NumPy and json raise nearly anything."""
    try:
        yield
    except Exception as error:
        cause = f" ({error})" if isinstance(error, InputError) else ""
        raise StorageError(f"{file} is not a checkpoint of `solve`, or is damaged{cause}: {_AFRESH}") from None


def load_state(file: Path, task: SolverTask) -> SolverState:
    with _reading(file):
        content, arrays = _read(file)
        version, earlier = checks.count("its version", content["version"]), {**content["run"]}
    if version > _VERSION:
        raise StorageError(f"{file} was written by a later release: upgrade mfparticles")
    changed = _differences(task, task.form.start, earlier)
    if changed and version == 1:
        changed = _differences(task, task.form.start_in_version_1(), earlier)
    if changed:
        raise StorageError(f"{file} is of another run, which differs in its {' and '.join(changed)}: {_AFRESH}")
    with _reading(file):
        numbers = content["state"]
        if "checksum" in content and content["checksum"] != _checksum(version, numbers, arrays):
            raise InputError("it does not match its checksum")
        if version > 1:
            return state_from(numbers, arrays, task, file)
        policy = policy_from(numbers["policy"], task, file)
    return rounds.init(task, policy)


def _differences(task: SolverTask, start: Policy, earlier: Json) -> list[str]:
    """Return the settings in which an `earlier` run differs, except those that its release did not yet store."""
    present = identity(task, start).items()
    return [name for name, value in present if (earlier[name] != value if name in earlier else name not in ADDED_LATER)]
