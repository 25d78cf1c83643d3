"""The step of a run, as a chain of transformations."""

from typing import NamedTuple

from .. import _fields as fields
from .._graph.arrays import entries
from .._graph.pairs import Summing
from .._step.adjoint import Recall, adjoint
from .._step.alarms import alarmed
from .._step.mirror import mirrored
from .._step.step import Step
from . import actions
from .boundary import bounded
from .moments import moment_step
from .particles import particle_step
from .probes import probed, recall
from .records import Keeping
from .schemes import SCHEMES, SECOND_ORDER
from .shocks import with_shocks
from .survey import surveyed
from .system import System
from .transitions import with_transitions
from .value import VALUE, valued


class Sought(NamedTuple):
    """The derivatives of a run: in the policy's parameters, and in these of the system's."""

    parameters: tuple[int, ...]
    entropy: bool  # it is a part of the value
    probed: bool = False  # the derivatives in each particle's action and state are sought too


class Recipe(NamedTuple):
    """With the system's graphs, everything that a step depends on."""

    scheme: str
    relaxed: bool
    mirrored: bool
    holds: bool  # an action outlasts a substep
    given_particles: bool
    continued: bool  # they are as an earlier run with a boundary left them
    keeping: Keeping
    summing: Summing | None = None  # of the interactions; None is over all pairs
    surveyed: bool = False
    continuable: bool = False  # it records all that a later run needs to go on from its end
    sought: Sought | None = None


def build_step(system: System, recipe: Recipe) -> Step:
    if system.moments is not None:  # the model's own equations take the place of the actions and the scheme
        step = moment_step(system, recipe.keeping, holds=recipe.holds, relaxed=recipe.relaxed)
    else:
        step = particle_step(
            system, recipe.keeping, recipe.summing, holds=recipe.holds, given_particles=recipe.given_particles
        )
        if recipe.keeping.transitions:
            step = with_transitions(step, system)
        if recipe.sought and recipe.sought.probed:
            step = probed(step, system)
        step = actions.relaxed(step) if recipe.relaxed else actions.sampled(step, apart=recipe.scheme == SECOND_ORDER)
        if recipe.keeping.shocks:
            step = with_shocks(step, recipe.keeping.every_substep, system.alive)
        if system.walls:
            step = bounded(step, system, continued=recipe.continued, continuable=recipe.continuable)
        step = SCHEMES[recipe.scheme](step)
    step = alarmed(surveyed(step, system) if recipe.surveyed else step)
    if recipe.sought:
        inputs = [*(system.parameters[i] for i in recipe.sought.parameters), *entries(system.phi)]
        kept = recall(system) if recipe.sought.probed else Recall()
        step = adjoint(valued(step, entropy=recipe.sought.entropy), VALUE, inputs, kept)
    ends = (fields.SNAPSHOTS, fields.ALIVE) if recipe.keeping.transitions else ()
    return mirrored(step, ends) if recipe.mirrored else step
