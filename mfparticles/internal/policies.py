"""Policies in files; a policy that explores around another; and a free policy's knots and weights."""

import numpy as np

from .._free_policy.exploring import DIALS, Exploring, action_moments, can_widen
from .._free_policy.features import Read
from .._free_policy.files import StoredPolicy, stored_form
from .._free_policy.layout import Layout
from .._free_policy.policy import FreePolicy
from .._optimisation.solving.solve import TOLERANCE
from .._simulation.pilot import PilotSample

__all__ = [
    "DIALS", "TOLERANCE", "PilotSample", "Exploring", "Layout", "Read", "StoredPolicy", "action_moments", "can_widen",
    "layout_of", "placed", "stored_form", "weights_like",
]  # fmt: skip


def layout_of(policy: FreePolicy) -> Layout:
    return policy._layout


def weights_like(policy: FreePolicy, other: FreePolicy, found: PilotSample, read: Read) -> np.ndarray:
    """Those with which `other` has the feedback of `policy`."""
    return policy._like(other, found, read)


def placed(policy: FreePolicy, found: PilotSample, read: Read, horizon: float, discount: float) -> FreePolicy:
    """The same feedback, with its knots on the cloud's grid and where the population is."""
    return policy._placed(found, read, horizon, discount)
