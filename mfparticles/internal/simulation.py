"""Choose a simulator, say what it runs, and draw from its noise."""

import hashlib
from typing import NamedTuple

import numpy as np

from .. import _checks as checks
from .._graph.arrays import Graph, Shape, entries
from .._graph.expression import walk
from .._kernel.lowering import BLOCK
from .._laws import Initial, Normal, for_any_size, matrix_power, start_from, unpacked
from .._machine import noise
from .._model import stored_values
from .._policies import Policy
from .._record import policy_entropy
from .._regenerate import is_made_by
from .._simulators import SIMULATORS, Simulator
from .._types import Json

__all__ = [
    "BLOCK", "SIMULATORS", "Holding", "Initial", "describe", "for_any_size", "holding", "is_made_by",
    "matrix_power", "moments_of", "noise", "policy_entropy", "stored_values",
]  # fmt: skip

_MOST_LISTED = 16  # numbers of an initial array; more are given by their digest


def describe(simulator: Simulator, policy: Policy | None, initial: Initial) -> Json:
    """Everything that a run's numbers depend on, apart from its seed and its options."""
    start: object
    if isinstance(initial := unpacked(initial), Normal):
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


class Holding(NamedTuple):
    """What happens while an action is held, as far as the model's graphs show it."""

    exact_motion: bool  # one step is as good as many
    constant_reward: bool
    constant_entropy: bool
    moves_common_noise: bool  # the action enters the common volatility


def holding(simulator: Simulator, policy: Policy) -> Holding:
    system, by_moments = simulator._system(policy), simulator.particles is None
    motion, action = system.motion, set(entries(system.a))
    fixed = {*action, *system.parameters, *entries(system.phi)}

    def is_constant(*graphs: Graph) -> bool:
        return all(node in fixed for graph in graphs for node in walk(entries(graph)) if node.op == "input")

    constant_motion = is_constant(motion.drift, motion.volatility, motion.common_volatility)
    # A model may consist of moment equations alone, which then hide its common volatility.
    hidden = by_moments and not simulator.model.common_volatility
    return Holding(
        exact_motion=by_moments or (simulator.scheme == "euler" and constant_motion),
        constant_reward=is_constant(system.reward),
        constant_entropy=is_constant(system.policy.entropy),
        moves_common_noise=hidden or not action.isdisjoint(walk(entries(motion.common_volatility))),
    )


def moments_of(initial: Initial, state: Shape) -> tuple[np.ndarray, np.ndarray]:
    """The mean and the covariance of one initial law."""
    start = start_from(initial, state, 1, None)
    return start.mean[0], start.covariance[0]
