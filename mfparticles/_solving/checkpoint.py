"""The solver's state in a file, from which a run goes on exactly as it would have."""

import json
import zipfile
from pathlib import Path

import numpy as np

from .._errors import StorageError
from .._free.files import StoredPolicy, stored_form
from .._hdf5.writing import atomic
from .._policies import Policy
from .._types import Json
from .ascent import Curvature, Prospect
from .samples import Sample
from .state import Round, State

_UNREADABLE = (OSError, ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile)
_VERSION = 1
_POLICIES = ("policy", "safe")
_AFRESH = "name another place, or remove it to start afresh"


def save_state(file: Path, state: State, run: Json) -> None:
    """`run` is all that the state follows from."""
    numbers = state._asdict() | {name: stored_form(getattr(state, name), run["model"]) for name in _POLICIES}
    numbers["curvature"] = None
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


def load_state(file: Path, run: Json, family: Policy) -> State:
    try:
        with np.load(file) as stored:
            content, curvature = (
                json.loads(stored["text"].tobytes()),
                Curvature(*(stored[name] for name in Curvature._fields)),
            )
        version, earlier, numbers = content["version"], content["run"], content["state"]
    except _UNREADABLE:
        raise StorageError(f"{file} is not a checkpoint of `solve`, or is damaged: {_AFRESH}") from None
    if version > _VERSION:
        raise StorageError(f"{file} was written by a later release: upgrade mfparticles")
    if changed := [name for name, value in json.loads(json.dumps(run)).items() if earlier.get(name) != value]:
        raise StorageError(f"{file} is of another run, which differs in its {' and '.join(changed)}: {_AFRESH}")
    numbers |= {name: StoredPolicy.of(numbers[name], file).policy(family) for name in _POLICIES}
    return State(**numbers)._replace(
        sample=Sample(*numbers["sample"]),
        curvature=curvature,
        prospect=Prospect(*numbers["prospect"]),
        history=tuple(Round(*each) for each in numbers["history"]),
    )
