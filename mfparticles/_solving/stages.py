"""The forms that a free policy takes on the way. A user's family keeps its own.

A blank network starts without its units. Its linear part costs a fraction as much, and is all that a linear-quadratic
problem needs, where units could only fit noise.
"""

from dataclasses import replace

import numpy as np

from .._free.features import reader
from .._free.network import Network
from .._free.policy import FreePolicy
from .._model import Model
from .._policies import Policy
from .._survey import Survey


def is_blank(policy: Policy) -> bool:
    return isinstance(policy, FreePolicy) and not policy._layout.by_time(policy.parameters).any()


def narrowed(policy: Policy) -> Policy:
    if not (isinstance(policy, FreePolicy) and isinstance(policy._layout.basis, Network) and is_blank(policy)):
        return policy
    layout = replace(policy._layout, size=0)
    return policy._laid_out(layout, np.zeros(layout.length))


def widened(policy: Policy, start: Policy) -> Policy:
    """The same feedback, with the units of `start`."""
    if not isinstance(policy, FreePolicy) or not isinstance(start, FreePolicy) or policy._layout.size:
        return policy
    layout = replace(policy._layout, size=start._layout.size)
    weights, linear = layout.starting_weights(), policy._layout.by_time(policy.parameters)
    layout.by_time(weights)[..., : linear.shape[-1]] = linear
    return policy._laid_out(layout, weights)


def placed(policy: Policy, model: Model, found: Survey) -> Policy:
    """With its knots on the survey's grid, and where the population is now."""
    if not isinstance(policy, FreePolicy):
        return policy
    return policy._placed(found, reader(found.system), model.horizon, model.discount)
