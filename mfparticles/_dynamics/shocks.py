"""Record the parts of an Euler step's change in mean and variance whose conditional expectation is zero."""

import dataclasses

import numpy as np

from .._graph.arrays import Graph, average, plain
from .._step.step import DT, PARTICLES, Motion, Phase, Stage, Step
from .records import SHOCKS, Records, added_up
from .system import law_leaves


def with_shocks(step: Step, every_substep: bool) -> Step:
    """For a step whose actions are settled, and whose motion is still open."""

    def recording(phase: Phase, opens: bool) -> Phase:
        return [
            Stage({**assignments, **(added_up(_shocks(motion), opens) if motion else {})}, motion)
            for assignments, motion in phase
        ]

    first, later = recording(step.phases.first, True), recording(step.phases.later, every_substep)
    return dataclasses.replace(step, phases=step.phases._replace(first=first, later=later))


def _shocks(motion: Motion) -> Records:
    def rate(loading: Graph) -> Graph:
        return (loading**2).sum(axis=1) if motion.x.shape else loading**2

    own, common = motion.volatility, motion.common_volatility
    shock = np.dot(plain(own), plain(motion.z)) * np.sqrt(DT) + np.dot(plain(common), plain(motion.dB))
    offset = motion.x - law_leaves(motion.x.shape)["mean"]
    expected = (rate(own) * (1 - 1 / PARTICLES) + rate(common)) * DT
    spread = average(shock * (2 * offset + shock) - expected) + rate(average(common)) * DT
    return dict(zip(SHOCKS, (average(shock), spread - average(shock) ** 2), strict=True))
