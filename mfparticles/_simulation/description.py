"""Describe all that a run's numbers depend on, so that a resumed run can be told from another."""

import contextlib
import hashlib
import re

import numpy as np

from .._compiler.graph.arrays import shape_of
from .._modelling.laws import Empirical, Initial, Law, Normal, start_from
from .._modelling.model import Model
from .._modelling.record import Record
from .._modelling.starts import NORMAL
from .._policies.parametric import Policy
from .._support.errors import ModelError
from .._support.types import Json
from .dynamics.system import System, trace_system
from .simulator import Simulator

_MOST_LISTED = 16  # numbers of an initial array; more are given by their digest


def _described(initial: Initial, simulator: Simulator) -> object:
    """Describe an initial law. A few numbers are listed and not hashed, so that a message can show how they differ."""
    state = shape_of(simulator.model.dimension)
    if isinstance(initial, Normal):
        return [initial.mean, initial.variance]
    start = start_from(initial, state, 1, simulator.particles)
    if start.kind == NORMAL:
        return [start.mean[0], start.covariance[0]] if start.covariance.any() else start.mean[0]
    is_array = start.levels is None and not isinstance(initial, Empirical | Law)
    if is_array and start.particles is not None and start.particles.size <= _MOST_LISTED:
        return start.particles
    tables = b"".join(values.tobytes() for values in start.arrays().values())
    return f"{start.kind} {hashlib.sha256(tables).hexdigest()[:16]}"


def _helpers(system: System) -> list[str]:
    """The user's compiled routines that are called, each with the digest of all that it reads."""
    routines = dict.fromkeys(node.data for node in system.nodes() if node.op == "call")
    return [f"{re.split('[-(]', each.name)[0]} {digest}" for each in routines if (digest := each.digest())]


def _moments(model: Model) -> dict[str, list[str]]:
    """The digests of each moment step. The relaxed dynamics and the studies take others than the simulator's own."""
    digests = {}
    for scheme in model.moments:
        with contextlib.suppress(ModelError):  # no run can have used it
            system = trace_system(model, None, Record(), scheme, moments=True)[0]
            digests[scheme] = [system.fingerprint(), *_helpers(system)]
    return digests


def describe(simulator: Simulator, policy: Policy | None, initial: Initial) -> Json:
    """Everything that a run's numbers depend on, apart from its seed and its options.

    The options for interactions count at any population size, since a study or the solver also runs at other sizes.
    """
    model, system = simulator.model, simulator._setup.system(policy)
    helpers = _helpers(system)
    return {
        "model": model.name,
        "code": system.fingerprint(),
        **({"helpers": helpers} if helpers else {}),
        **({"moments": _moments(model)} if model.moments else {}),
        "policy_noise": system.policy.noise_kind,
        "parameters": model._values(),
        "initial": _described(initial, simulator),
        "simulator": simulator._kind,
        "particles": simulator.particles,
        "steps": simulator.steps,
        "substeps": simulator.substeps,
        "scheme": simulator.scheme,
        **(simulator._setup.interaction_options() if model.interactions else {}),
        "policy_parameters": policy.parameters if policy else np.empty(0),
    }
