"""Make the solver's state from what a checkpoint holds, and refuse values that no run could have stored."""

import math
from pathlib import Path
from typing import get_args

import numpy as np

from ..._compiler.machine.noise import check_range
from ..._free_policy.files import StoredPolicy
from ..._policies.parametric import Policy
from ..._storage.episodes import Estimate
from ..._support import checks
from ..._support.errors import InputError
from ..._support.types import Arrays, Json
from ..parts.acceptance import Best
from ..parts.direction import Curvature
from . import sizes
from .forms import form_for
from .samples import Sample
from .state import Aim, Cause, Round, SolverState, Verdict
from .task import SolverTask


def policy_from(stored: Json, task: SolverTask, file: Path) -> Policy:
    policy = StoredPolicy.of(stored, file).policy(task.form.start)
    if not isinstance(task.form, form_for(policy)):
        raise InputError("its policy is of another kind")
    task.sampler.like._setup.system(policy)  # raises if the policy does not fit the model
    return policy


def state_from(numbers: Json, arrays: Arrays, task: SolverTask, file: Path) -> SolverState:
    best_policy, gain = numbers["best"]
    best = Best(policy_from(best_policy, task, file), _real("the gain", gain))
    policy = best.point if numbers["policy"] is None else policy_from(numbers["policy"], task, file)
    history = tuple(map(_round, numbers["history"]))
    effort, tolerance = (checks.number("a limit", each, 0, strict=True) for each in numbers["limits"])
    state = SolverState(
        policy=policy,
        best=best,
        sample=_sample(numbers["sample"], history, task),
        aim=checks.choice("aim", numbers["aim"], get_args(Aim)),  # type: ignore[arg-type]
        curvature=_curvature(arrays, len(policy.parameters)),
        spent=checks.number("spent", numbers["spent"], 0),
        limits=(effort, tolerance),
        last=checks.number("last", numbers["last"], 0, strict=True),
        claimed=_real("claimed", numbers["claimed"]),
        overfit=_real("overfit", numbers["overfit"]),
        verdict=None if numbers["verdict"] is None else _verdict(*numbers["verdict"]),
        idle_checks=checks.count("idle_checks", numbers["idle_checks"], 0),
        history=history,
    )
    if state.has_ended and not state.verdict:
        raise InputError("it has ended with no verdict")
    return state


def _real(name: str, value: float) -> float:
    """Return a stored number, which may be infinite."""
    if type(value) not in (int, float) or math.isnan(value):
        raise InputError(f"{name} must be a number, not {value!r:.20}")
    return float(value)


def _round(stored: list[float]) -> Round:
    value, standard_error, left = map(float, stored[:3])
    steps, particles, paths = (checks.count("a size in the history", each) for each in stored[3:])
    return Round(value, standard_error, left, steps, particles, paths)


def _verdict(left: dict[str, float], scale: float, cause: Cause, removable: float) -> Verdict:
    checks.choice("cause", cause, get_args(Cause))
    estimate = Estimate(**{name: float(value) for name, value in left.items()})
    return Verdict(estimate, _real("the scale", scale), cause, float(removable))


def _sample(stored: list[int], history: tuple[Round, ...], task: SolverTask) -> Sample:
    steps, particles, paths = (checks.count("a size", each) for each in stored[:3])
    (first_path,) = (checks.count("the first path", each, 0) for each in stored[3:])
    sample = Sample(steps, particles, paths, first_path)
    check_range("paths", first_path + paths)
    if not history or not sizes.can_follow(task, sample, history[-1].paths):
        raise InputError(f"no run comes to {steps:,} steps, {particles:,} particles and {paths:,} paths in this way")
    return sample


def _curvature(arrays: Arrays, parameters: int) -> Curvature:
    moves, falls = (checks.array(name, arrays[name]) for name in ("moves", "falls"))
    if moves.shape != falls.shape or moves.shape[1:] != (parameters,) or not all(map(np.dot, moves, falls)):
        raise InputError("its curvature does not fit its policy")
    return Curvature(moves, falls, checks.number("length", arrays["length"], 0, strict=True))
