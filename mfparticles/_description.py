"""What a run follows from, so that a resumed one can be told from another."""

import hashlib

import numpy as np

from ._graph.arrays import shape_of
from ._laws import Empirical, Initial, Law, Normal, start_from
from ._policies import Policy
from ._simulator import Simulator
from ._starts import NORMAL
from ._types import Json

_MOST_LISTED = 16  # numbers of an initial array; more are given by their digest


def _described(initial: Initial, simulator: Simulator) -> object:
    """Few numbers are listed, so that a message can show how they differ."""
    state = shape_of(simulator.model.dimension)
    if isinstance(initial, Normal):
        return [initial.mean, initial.variance]
    start = start_from(initial, state, 1, simulator.particles)
    if start.kind == NORMAL:
        return [start.mean[0], start.covariance[0]] if start.covariance.any() else start.mean[0]
    if (
        start.particles is not None
        and start.levels is None
        and start.particles.size <= _MOST_LISTED
        and not isinstance(initial, Empirical | Law)
    ):
        return start.particles
    tables = b"".join(values.tobytes() for values in start.arrays().values())
    return f"{start.kind} {hashlib.sha256(tables).hexdigest()[:16]}"


def describe(simulator: Simulator, policy: Policy | None, initial: Initial) -> Json:
    """Everything that a run's numbers depend on, apart from its seed and its options."""
    return {
        "model": simulator.model.name,
        "code": simulator._fingerprint(policy),
        "parameters": simulator.model._values(),
        "initial": _described(initial, simulator),
        "simulator": simulator._kind,
        "particles": simulator.particles,
        "steps": simulator.steps,
        "substeps": simulator.substeps,
        "scheme": simulator.scheme,
        **(simulator._interaction_options() if simulator.model.interactions and simulator._summing() else {}),
        "policy_parameters": policy.parameters if policy else np.empty(0),
    }
