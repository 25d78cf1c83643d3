"""The step of a run, as a chain of transformations."""

from typing import NamedTuple

from ..._compiler.graph.arrays import entries
from ..._compiler.graph.pairs import Summing
from ..._compiler.step.adjoint import Recall, adjoint
from ..._compiler.step.alarms import alarmed
from ..._compiler.step.antithetic import with_antithetic
from ..._compiler.step.step import Step
from ..._support import fields
from ..._support.errors import ModelError
from . import actions
from .boundary import bounded
from .moments import moment_step
from .particles import particle_step
from .probes import piloted, probed, recall
from .records import Keeping
from .schemes import SCHEMES, Scheme
from .shocks import with_shocks
from .system import System
from .transitions import with_transitions
from .value import VALUE, valued


class Sought(NamedTuple):
    """The derivatives that a run computes: those in the policy's parameters, and in these `parameters` of the model."""

    parameters: tuple[int, ...]
    entropy: bool  # The entropy is a part of the value
    probed: bool = False  # the derivatives in each particle's action and state are sought too


class Recipe(NamedTuple):
    """Everything that a step depends on, apart from the system's graphs."""

    scheme: str
    relaxed: bool
    mirrored: bool
    holds: bool  # an action outlasts a substep
    given_particles: bool
    continued: bool  # The given particles are as an earlier run with a boundary left them
    keeping: Keeping
    summing: Summing | None = None  # of the interactions; None is over all pairs
    piloted: bool = False
    continuable: bool = False  # The run records all that a later one needs to go on from its end
    sought: Sought | None = None


def _scheme_for(system: System, name: str) -> Scheme:
    scheme = SCHEMES[name]
    for term in system.equation.terms:
        if not isinstance(term.driver, scheme.drivers):
            raise ModelError(f"the scheme {name} cannot take a model with a {term.driver.coefficient}: use 'euler'")
    return scheme


def build_step(system: System, recipe: Recipe) -> Step:
    if system.moments is not None:  # the model's own equations take the place of the actions and the scheme
        step = moment_step(system, recipe.keeping, holds=recipe.holds, relaxed=recipe.relaxed)
    else:
        scheme = _scheme_for(system, recipe.scheme)
        step = particle_step(
            system, recipe.keeping, recipe.summing, holds=recipe.holds, given_particles=recipe.given_particles
        )
        if recipe.keeping.transitions:
            step = with_transitions(step, system)
        if recipe.sought and recipe.sought.probed:
            step = probed(step, system)
        step = actions.relaxed(step) if recipe.relaxed else actions.sampled(step, apart=scheme.tries_states)
        if recipe.keeping.shocks:
            step = with_shocks(step, recipe.keeping.every_substep, system.alive)
        if system.boundary:
            step = bounded(step, system, continued=recipe.continued, continuable=recipe.continuable)
        step = scheme.close(step)
    step = alarmed(piloted(step, system) if recipe.piloted else step)
    if recipe.sought:
        inputs = [*(system.parameters[i] for i in recipe.sought.parameters), *entries(system.phi)]
        kept = recall(system) if recipe.sought.probed else Recall()
        step = adjoint(valued(step, entropy=recipe.sought.entropy), VALUE, inputs, kept)
    ends = (fields.SNAPSHOTS, fields.ALIVE) if recipe.keeping.transitions else ()
    return with_antithetic(step, ends) if recipe.mirrored else step
