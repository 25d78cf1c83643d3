"""Choose a simulator, say what it runs, and draw from its noise."""

import hashlib

import numpy as np

from .. import _checks as checks
from .._graph.arrays import Shape
from .._kernel.lowering import BLOCK
from .._laws import Initial, Normal, matrix_power, start_from
from .._machine import noise
from .._model import stored_values
from .._policies import Policy
from .._regenerate import is_made_by
from .._simulators import SIMULATORS, Simulator
from .._types import Json

__all__ = [
    "BLOCK", "SIMULATORS", "Initial", "describe", "is_made_by", "matrix_power", "moments_of", "noise", "stored_values",
]  # fmt: skip

_MOST_LISTED = 16  # numbers of an initial array; more are given by their digest


def describe(simulator: Simulator, policy: Policy | None, initial: Initial) -> Json:
    """Everything that a run's numbers depend on, apart from its seed and its options."""
    start: object
    if isinstance(initial, Normal):
        start = [initial.mean, initial.variance]
    elif (start := checks.array("initial", initial)).size > _MOST_LISTED:
        start = f"particles {hashlib.sha256(start.tobytes()).hexdigest()[:16]}"
    return {
        "model": simulator.model.name,
        "code": simulator._fingerprint(policy),
        "parameters": simulator.model._values(),
        "initial": start,
        "simulator": simulator._kind,
        "particles": simulator.particles,
        "steps": simulator.steps,
        "substeps": simulator.substeps,
        "scheme": simulator.scheme,
        "policy_parameters": policy.parameters if policy else np.empty(0),
    }


def moments_of(initial: Initial, state: Shape) -> tuple[np.ndarray, np.ndarray]:
    """The mean and the covariance of one initial law."""
    start = start_from(initial, state, 1, None)
    return start.mean[0], start.covariance[0]
