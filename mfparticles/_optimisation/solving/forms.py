"""The forms that a free policy takes on the way. A user's family keeps its own.

A blank network starts without its units. Its linear part costs a fraction as much, and is all that a linear-quadratic
problem needs, where units could only fit noise.

Where nothing is random, the state is a function of time, and so the policy is fitted as a function of time alone.
One trajectory says nothing of a feedback's slope in the state, and a slope that is left to chance can be unstable.

`test_a_heuristic_is_missed` has a problem that needs this, and one that needs a dead zone.
"""

import math
from dataclasses import replace

import numpy as np

from ..._compiler.derivatives.pullback import pullback
from ..._compiler.graph.arrays import entries
from ..._compiler.graph.expression import ONE
from ..._compiler.step.equations import DRIFT
from ..._free_policy import placement
from ..._free_policy.features import Feature, reader
from ..._free_policy.layout import Layout, axes_of
from ..._free_policy.network import Network
from ..._free_policy.policy import FreePolicy
from ..._policies.parametric import Policy
from .local_model import LocalModel
from .samples import GROUPS
from .task import SolverTask

_MOST_CELLS = (0, 128, 27)  # on each axis, by the number of axes
_RESOLVED = 4  # steps. See `_reach`


def narrowed(policy: Policy) -> Policy:
    if not isinstance(policy, FreePolicy) or not isinstance(policy._layout.basis, Network) or policy._is_fitted:
        return policy
    layout = replace(policy._layout, size=0)
    return policy._laid_out(layout, np.zeros(layout.length))


def widened(policy: Policy, start: Policy) -> Policy:
    """The same feedback, with the units and the inputs of `start`."""
    if not isinstance(policy, FreePolicy) or not isinstance(start, FreePolicy) or policy._layout.size:
        return policy
    old, linear = policy._layout, policy._layout.by_time(policy.parameters)
    layout = replace(old, size=start._layout.size)
    if old.features == _no_inputs(old):
        layout, linear = replace(layout, features=start._layout.features), linear[..., :1]
    weights = layout.starting_weights()
    layout.by_time(weights)[..., : linear.shape[-1]] = linear
    return policy._laid_out(layout, weights)


def _no_inputs(layout: Layout) -> tuple[Feature, ...]:
    """A basis needs inputs. These are so widely scaled that they are zero for every state."""
    return tuple(Feature("summary", "x", layout.state, i, scale=1e100) for i in range(math.prod(layout.state)))


def can_widen(task: SolverTask, policy: Policy) -> bool:
    return (
        isinstance(policy, FreePolicy) and not task.is_certain and _wider(task, policy._layout) != policy._layout.size
    )


def suited(task: SolverTask, policy: Policy, view: LocalModel, *, wider: bool) -> Policy:
    """The same feedback, with its knots on the view's grid, its cells where the population is now, and the link that
    suits the model. A `wider` one has a network's units, or twice a spline's cells."""
    policy = widened(policy, task.start) if wider else policy
    if not isinstance(policy, FreePolicy):
        return policy
    old, read = policy._layout, reader(view.visits.system)
    grid = task.model.horizon, task.model.discount, view.sample.steps
    link = task.link if policy._is_fitted else replace(task.link, dead_zones=())  # A blank policy would lie in them
    if task.is_certain:
        new = replace(old, times=placement.even_knots(*grid), link=link, size=0, features=_no_inputs(old))
    else:
        size = _wider(task, old) if wider else old.size
        new = replace(old, times=placement.knots(old.features, *grid), link=link, size=size)
        new = placement.framed(new, view.visits, read, least=_reach(task, view))
    if new == old:
        return policy
    return policy._laid_out(new, placement.carried_over(old, policy.parameters, new, view.visits, read))


def _wider(task: SolverTask, layout: Layout) -> int:
    """A size that the user chose stays."""
    assert isinstance(task.start, FreePolicy)
    axes, chosen = len(axes_of(layout.features)), task.start._layout.size
    return min(2 * layout.size, _MOST_CELLS[axes]) if axes and chosen == placement.SIZES[axes] else chosen


def _reach(task: SolverTask, view: LocalModel) -> np.ndarray:
    """How far a unit of action moves each coordinate in a few steps. A feedback that changes by a unit within a shorter
    distance would be unstable on this grid, however narrow the population is."""
    visits = view.visits.thinned(GROUPS)
    actions, drift = entries(visits.system.a), entries(visits.system.equation[DRIFT].coefficient)
    slopes = visits.values([slope for node in drift for slope in pullback([(node, ONE, True)], actions)])
    typical = np.median(np.abs(np.nan_to_num(slopes)).reshape(len(drift), len(actions), -1), axis=2)
    return np.asarray(typical @ task.link.unit * task.model.horizon * _RESOLVED / view.sample.steps)
