"""What learners and studies may ask of a simulator, beyond its public methods."""

import copy
from typing import NamedTuple

import numpy as np

from .._compiler.graph.arrays import Graph, entries, shape_of
from .._compiler.graph.expression import walk
from .._compiler.kernel.waiting import expect, seconds_for_adjoint, seconds_to_compile
from .._compiler.step.equations import COMMON
from .._modelling.laws import Initial, Normal, start_from
from .._modelling.record import Record
from .._modelling.spec import Spec
from .._modelling.starts import Start
from .._policies.parametric import Policy
from .._support.types import Json
from .choosing import without_substeps
from .description import describe
from .dynamics.build import build_step
from .dynamics.queries import INTERACTION, STATISTIC
from .dynamics.schemes import SCHEMES
from .dynamics.sides import ALIVE
from .simulators import Simulator


class Holding(NamedTuple):
    """What happens while an action is held, as far as the model's graphs show it."""

    exact_motion: bool  # one step is as good as many
    constant_reward: bool
    constant_entropy: bool
    moves_common_noise: bool  # the action enters the common volatility


def start_of(initial: Initial, dimension: int | None) -> Start:
    """An initial law as plain numbers, such as its mean. A population of any size can be drawn from it."""
    return start_from(initial, shape_of(dimension), 1, None)


class Inspector:
    def __init__(self, simulator: Simulator) -> None:
        self._simulator = simulator

    def spec(self) -> Spec:
        return self._simulator._setup.spec()

    def options(self) -> Json:
        """Return the keywords that make another simulator of this kind, for other sizes."""
        setup = self._simulator._setup
        return {"scheme": setup.scheme, "threads": setup.threads, **setup.interaction_options()}

    def describe(self, policy: Policy | None, initial: Initial) -> Json:
        """Return everything that a run's numbers depend on, apart from its seed and its options."""
        return describe(self._simulator, policy, initial)

    def without_substeps(self, policy: Policy, initial: Initial) -> Simulator:
        """A simulator with a scheme of second order in place of substeps, where that is safe."""
        return without_substeps(self._simulator, policy, initial)

    def holding(self, policy: Policy) -> Holding:
        system, by_moments = self._simulator._setup.system(policy), self._simulator.particles is None
        equation, action = system.equation, set(entries(system.a))
        fixed = {*action, *system.parameters, *entries(system.phi)}

        def is_constant(*graphs: Graph) -> bool:
            return all(node in fixed for graph in graphs for node in walk(entries(graph)) if node.op == "input")

        constant_motion = is_constant(*(term.coefficient for term in equation.terms))
        # A model may consist of moment equations alone, which then hide its common volatility.
        hidden = by_moments and not self._simulator.model.common_volatility
        return Holding(
            exact_motion=by_moments
            or (SCHEMES[self._simulator.scheme].is_exact_for_constants and constant_motion and not system.boundary),
            constant_reward=is_constant(system.reward, system.alive),
            constant_entropy=is_constant(system.policy.entropy),
            moves_common_noise=hidden or not action.isdisjoint(walk(entries(equation[COMMON].coefficient))),
        )

    def declared_terms(self, *, statistics: bool) -> int:
        """Count the numbers that a particle has beside its state: statistics, interactions and being absorbed."""
        system = self._simulator._setup.system(None)
        kinds = (STATISTIC, INTERACTION) if statistics else (INTERACTION,)
        return sum(each.inputs.size for kind in kinds for each in system.computed(kind)) + (system.alive is ALIVE)

    def foresee_learning(self, policy: Policy) -> None:
        """Announce a long compilation, or refuse it. A learner compiles two runs and the policy's derivatives."""
        if self._simulator.particles:
            system, state = self._simulator._setup.system(policy), shape_of(self._simulator.model.dimension)
            start = start_from(np.zeros(state), state, 1, None)
            step = build_step(system, self._simulator._setup.recipe(Record(), start, relaxed=False, mirrored=False))
            expect(2 * seconds_to_compile(step) + seconds_for_adjoint(entries(system.policy.action)))

    def resized(self, initial: Initial, particles: int) -> tuple[Simulator, Initial]:
        """Return the simulator at another size. A start that lists each particle becomes a law to draw from."""
        if particles == self._simulator.particles:
            return self._simulator, initial
        other = copy.copy(self._simulator)
        other.particles = particles
        by_path = isinstance(initial, Normal)  # it may have a mean for each path
        return other, initial if by_path else start_of(initial, other.model.dimension)
