"""Choose a simulator, say what it runs, and draw from its noise."""

import copy
from typing import NamedTuple

import numpy as np

from .._compiler.graph.arrays import Graph, Shape, entries, shape_of
from .._compiler.graph.expression import walk
from .._compiler.kernel.lowering import BLOCK
from .._compiler.kernel.waiting import expect, seconds_for_adjoint, seconds_to_compile
from .._compiler.machine import noise
from .._compiler.step.equations import COMMON
from .._modelling.boundaries import Periodic, has
from .._modelling.covariances import root as covariance_root
from .._modelling.laws import Initial, Normal, start_from
from .._modelling.model import Model, stored_values
from .._modelling.record import Record, policy_entropy
from .._modelling.starts import NORMAL
from .._policies.parametric import Policy
from .._regenerate import is_made_by
from .._simulation.choosing import without_substeps
from .._simulation.description import describe
from .._simulation.dynamics.build import build_step
from .._simulation.dynamics.queries import INTERACTION, STATISTIC
from .._simulation.dynamics.schemes import SCHEMES
from .._simulation.dynamics.walls import ALIVE
from .._simulation.simulators import SIMULATORS, Simulator, options_of

__all__ = [
    "BLOCK", "SIMULATORS", "Holding", "Initial", "describe", "for_any_size", "holding", "is_made_by",
    "is_normal", "is_periodic", "covariance_root", "moments_of", "noise", "policy_entropy", "stored_values",
    "declared_terms", "has_common_noise", "without_substeps", "options_of", "resized", "foresee_learning",
]  # fmt: skip


class Holding(NamedTuple):
    """What happens while an action is held, as far as the model's graphs show it."""

    exact_motion: bool  # one step is as good as many
    constant_reward: bool
    constant_entropy: bool
    moves_common_noise: bool  # the action enters the common volatility


def holding(simulator: Simulator, policy: Policy) -> Holding:
    system, by_moments = simulator._setup.system(policy), simulator.particles is None
    equation, action = system.equation, set(entries(system.a))
    fixed = {*action, *system.parameters, *entries(system.phi)}

    def is_constant(*graphs: Graph) -> bool:
        return all(node in fixed for graph in graphs for node in walk(entries(graph)) if node.op == "input")

    constant_motion = is_constant(*(term.coefficient for term in equation.terms))
    # A model may consist of moment equations alone, which then hide its common volatility.
    hidden = by_moments and not simulator.model.common_volatility
    return Holding(
        exact_motion=by_moments
        or (SCHEMES[simulator.scheme].is_exact_for_constants and constant_motion and not system.walls),
        constant_reward=is_constant(system.reward, system.alive),
        constant_entropy=is_constant(system.policy.entropy),
        moves_common_noise=hidden or not action.isdisjoint(walk(entries(equation[COMMON].coefficient))),
    )


def for_any_size(initial: Initial, state: Shape) -> Initial:
    """The same law, in a form from which a population of any size is drawn."""
    return start_from(initial, state, 1, None)


def declared_terms(simulator: Simulator, *, statistics: bool) -> int:
    """How many numbers a particle has beside its state: for statistics, for interactions and for being absorbed."""
    system = simulator._setup.system(None)
    kinds = (STATISTIC, INTERACTION) if statistics else (INTERACTION,)
    return sum(each.inputs.size for kind in kinds for each in system.computed(kind)) + (system.alive is ALIVE)


def foresee_learning(simulator: Simulator, policy: Policy) -> None:
    """Announce or refuse what a learner compiles: runs that explore, runs that do not, and the policy's derivatives."""
    if simulator.particles:
        system, state = simulator._setup.system(policy), shape_of(simulator.model.dimension)
        start = start_from(np.zeros(state), state, 1, None)
        step = build_step(system, simulator._setup.recipe(Record(), start, relaxed=False, mirrored=False))
        expect(2 * seconds_to_compile(step) + seconds_for_adjoint(entries(system.policy.action)))


def has_common_noise(simulator: Simulator) -> bool:
    return simulator._setup.spec().has_common_noise


def resized(simulator: Simulator, initial: Initial, particles: int) -> tuple[Simulator, Initial]:
    """For a population of another size. One that was given particle by particle becomes a law to draw from."""
    if particles == simulator.particles:
        return simulator, initial
    other = copy.copy(simulator)
    other.particles = particles
    by_path = isinstance(initial, Normal)  # it may have a mean for each path
    return other, initial if by_path else for_any_size(initial, shape_of(simulator.model.dimension))


def is_normal(initial: Initial, state: Shape) -> bool:
    """A single state is, with no variance."""
    return start_from(initial, state, 1, None).kind == NORMAL


def is_periodic(model: Model) -> bool:
    """Whether any coordinate is."""
    return has(Periodic, model.boundary, shape_of(model.dimension))


def moments_of(initial: Initial, state: Shape) -> tuple[np.ndarray, np.ndarray]:
    """The mean and the covariance of one initial law."""
    start = start_from(initial, state, 1, None)
    return start.mean[0], start.covariance[0]
