"""The model's own step: x' = step(t, x, mu, a, p, s).

Its order is the model's affair. Each level of population averages in it costs one more pass over the particles.
"""

import numpy as np

from ..._graph.arrays import Graph
from ..._graph.calculus import pair_up, substitute
from ..._step.step import DT, Motion
from ..system import action_leaves, step_leaves
from . import euler


def advance(motion: Motion) -> Graph:
    if motion.own_step is None:  # it does not serve the relaxed dynamics
        return euler.advance(motion)
    values = {**motion._asdict(), "dW": np.sqrt(DT) * motion.z, "dB": motion.dB}
    replacements = pair_up(action_leaves(motion.a.shape), motion.a)
    for name, inputs in step_leaves(motion).items():
        replacements |= pair_up(inputs, values[name])
    return substitute(motion.own_step, replacements)
