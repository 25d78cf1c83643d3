"""Record the parts of an Euler step's change in mean and variance whose conditional expectation is zero."""

import dataclasses

import numpy as np

from .._graph.arrays import Graph, average, only, plain
from .._graph.expression import Expr
from .._step.step import DT, PARTICLES, Motion, Phase, Stage, Step
from .population import law_leaves
from .records import SHOCKS, Records, added_up


def with_shocks(step: Step, every_substep: bool, alive: Expr) -> Step:
    """For a step whose actions are settled, and whose motion is still open. The shocks are those of the free motion
    of the particles that are `alive` as a substep starts. What a wall then does has no zero mean, and is left out."""

    def recording(phase: Phase, opens: bool) -> Phase:
        return [
            Stage({**assignments, **(added_up(_shocks(motion, alive), opens) if motion else {})}, motion)
            for assignments, motion in phase
        ]

    first, later = recording(step.phases.first, True), recording(step.phases.later, every_substep)
    return dataclasses.replace(step, phases=step.phases._replace(first=first, later=later))


def _shocks(motion: Motion, alive: Expr) -> Records:
    def rate(loading: Graph) -> Graph:
        return (loading**2).sum(axis=1) if motion.x.shape else loading**2

    own, common = only(alive, motion.volatility), only(alive, motion.common_volatility)
    shock = np.dot(plain(own), plain(motion.z)) * np.sqrt(DT) + np.dot(plain(common), plain(motion.dB))
    offset = motion.x - law_leaves(motion.x.shape)["mean"]
    expected = (rate(own) * (1 - 1 / PARTICLES) + rate(common)) * DT
    spread = average(shock * (2 * offset + shock) - expected) + rate(average(common)) * DT
    return dict(zip(SHOCKS, (average(shock), spread - average(shock) ** 2), strict=True))
