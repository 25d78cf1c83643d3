"""Choose the second-order scheme where it saves time over Euler's, for a user who has named neither."""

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
from .dynamics.sides import PERIODIC
from .dynamics.system import System
from .job import compiled_for
from .simulator import Simulator

_PARTIAL_FUNCTIONS = ("sqrt", "pow", "log", "log2", "log10", "log1p", "asin", "acos", "acosh", "atanh", "call")
_MOST_WORK = 0.75  # The second-order step is taken only if its work <= _MOST_WORK * that of Euler's substeps
_PILOT_PATHS, _PILOT_PARTICLES = 16, 1024
_PILOT_TOLERANCE = 0.03  # for the final mean and deviation, over the latter. A stiff model is off by far more


def _with(simulator: Simulator, **changes: object) -> Simulator:
    other = copy.copy(simulator)
    vars(other).update(changes)
    return other


def _keeps_its_order(system: System) -> bool:
    """Return whether the model has no boundary but a torus, no kink, and no domain that a trial state could leave."""
    of_states = (each.integrand for each in system.queries if each.is_declared and not each.kind.reads_actions)
    roots = [
        *coefficient_nodes(system.equation.terms),
        *(node for g in (system.reward, *of_states) for node in entries(g)),
    ]
    fixed = {*system.parameters, *entries(system.a)}
    moving = [node for node in walk(roots) if node.op == "input" and node not in fixed]
    is_partial = any(node.op in _PARTIAL_FUNCTIONS and degree(node.args, moving) for node in walk(roots))
    is_taken = all(isinstance(term.driver, SCHEMES[SECOND_ORDER].drivers) for term in system.equation.terms)
    return is_taken and all(side.kind == PERIODIC for side in system.boundary) and not (is_partial or switches(roots))


def _may_choose(simulator: Simulator, policy: Policy) -> bool:
    return simulator._any_scheme and _keeps_its_order(simulator._setup.system(policy))


def for_solving(simulator: Simulator, policy: Policy) -> Simulator:
    """Return the simulator for `solve`, which refines its grid until the error is small and so stops sooner at second
    order. Under common noise the paths set the time, and the dearer step would be a loss."""
    is_better = _may_choose(simulator, policy) and not simulator._setup.system(policy).has_common_noise
    return _with(simulator, scheme=SECOND_ORDER) if is_better else simulator


def without_substeps(simulator: Simulator, policy: Policy, initial: Initial) -> Simulator:
    """Replace Euler's substeps by one step of second order, if that is less work and a pilot run agrees with them. The
    pilot's steps are twice as long, which leaves a margin for the policies that are still to come.

    A learner spends about a third of its time simulating under common noise, which takes many paths. Without that or an
    interaction the share is nearer a tenth, and there is little to save.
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

    if 2 * operations(coarse) > _MOST_WORK * operations(fine):
        return simulator
    try:
        runs = [each.run(policy, law, _PILOT_PATHS, common_steps=steps * fine.substeps) for each in (fine, coarse)]
    except SimulationError:
        return simulator
    first, second = (np.array([run.mean[:, -1], np.sqrt(run.variance[:, -1])]) for run in runs)
    gaps = second - first
    allowed = _PILOT_TOLERANCE * first[1].mean(axis=0) + 3 * gaps.std(axis=1, ddof=1) / math.sqrt(_PILOT_PATHS)
    return _with(simulator, scheme=SECOND_ORDER, substeps=1) if (abs(gaps.mean(axis=1)) <= allowed).all() else simulator
