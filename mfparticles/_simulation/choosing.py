"""Where the scheme of second order saves time over Euler's, for those who have asked for neither."""

import copy
import math

import numpy as np

from .._compiler.derivatives.discontinuities import switches
from .._compiler.graph.arrays import entries, shape_of
from .._compiler.graph.calculus import degree
from .._compiler.graph.expression import walk
from .._compiler.kernel.launch import work
from .._compiler.step.equations import coefficient_nodes
from .._modelling.laws import Initial, start_from
from .._modelling.record import Record
from .._policies.parametric import Policy
from .._support.errors import SimulationError
from .dynamics.schemes import SCHEMES, SECOND_ORDER
from .dynamics.system import System
from .dynamics.walls import PERIODIC
from .job import compiled_for
from .simulator import Simulator

_PARTIAL = ("sqrt", "pow", "log", "log2", "log10", "log1p", "asin", "acos", "acosh", "atanh", "call")
_WORTH_IT = 0.75  # of the work of Euler's substeps
_PILOT_PATHS, _PILOT_PARTICLES = 16, 1024
_AGREES = 0.03  # of the final spread, for the mean and the spread. A stiff model is off by far more, or blows up


def _with(simulator: Simulator, **changes: object) -> Simulator:
    other = copy.copy(simulator)
    vars(other).update(changes)
    return other


def _keeps_its_order(system: System) -> bool:
    """It has no wall, no kink and no function that a trial state could leave the domain of."""
    of_states = (each.integrand for each in system.queries if each.is_declared and not each.kind.reads_actions)
    roots = [
        *coefficient_nodes(system.equation.terms),
        *(node for g in (system.reward, *of_states) for node in entries(g)),
    ]
    fixed = {*system.parameters, *entries(system.a)}
    moving = [node for node in walk(roots) if node.op == "input" and node not in fixed]
    is_partial = any(node.op in _PARTIAL and degree(node.args, moving) for node in walk(roots))
    is_taken = all(isinstance(term.driver, SCHEMES[SECOND_ORDER].drivers) for term in system.equation.terms)
    return is_taken and all(wall.kind == PERIODIC for wall in system.walls) and not (is_partial or switches(roots))


def _may_choose(simulator: Simulator, policy: Policy) -> bool:
    return simulator._any_scheme and _keeps_its_order(simulator._setup.system(policy))


def for_solving(simulator: Simulator, policy: Policy) -> Simulator:
    """`solve` refines its grid until the error is small, so a scheme of second order lets it stop sooner. Under common
    noise the paths set its time, and the dearer step is a loss."""
    is_better = _may_choose(simulator, policy) and not simulator._setup.system(policy).has_common_noise
    return _with(simulator, scheme=SECOND_ORDER) if is_better else simulator


def without_substeps(simulator: Simulator, policy: Policy, initial: Initial) -> Simulator:
    """One step of second order in place of Euler's substeps, if that is less work and a pilot run agrees with theirs.
    The pilot's steps are twice as long, which leaves a margin for the policies that are still to come.

    It is for a learner, who spends about a third of the time simulating under common noise, which takes many paths.
    Without that or an interaction the share is nearer a tenth, and there is little to save.
    """
    if simulator.substeps == 1 or not _may_choose(simulator, policy):
        return simulator
    if not (simulator.model.interactions or simulator._setup.system(policy).has_common_noise):
        return simulator
    law, steps = start_from(initial, shape_of(simulator.model.dimension), 1, None), math.ceil(simulator.steps / 2)
    fine = _with(simulator, particles=_PILOT_PARTICLES, steps=steps, substeps=2 * simulator.substeps)
    coarse = _with(fine, scheme=SECOND_ORDER, substeps=1)

    def operations(pilot: Simulator) -> float:
        job = pilot._setup.job(policy, law, 1, pilot._setup.schedule(Record()), Record())[0]
        return work(compiled_for(job.system, job.recipe).program, job.schedule, 1)

    if 2 * operations(coarse) > _WORTH_IT * operations(fine):
        return simulator
    try:
        runs = [each.run(policy, law, _PILOT_PATHS, common_steps=steps * fine.substeps) for each in (fine, coarse)]
    except SimulationError:
        return simulator
    first, second = (np.array([run.mean[:, -1], np.sqrt(run.variance[:, -1])]) for run in runs)
    gaps = second - first
    allowed = _AGREES * first[1].mean(axis=0) + 3 * gaps.std(axis=1, ddof=1) / math.sqrt(_PILOT_PATHS)
    return _with(simulator, scheme=SECOND_ORDER, substeps=1) if (abs(gaps.mean(axis=1)) <= allowed).all() else simulator
