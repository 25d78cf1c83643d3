"""Tamed Euler: the Euler step with the drift b / (1 + |b| dt).

No step's drift moves a particle further than 1, so moments stay bounded when b grows faster than linearly, where
Euler's explode. Same orders as Euler, for one more division per particle.
"""

import numpy as np

from ..._graph.arrays import Graph
from ..._graph.expression import Expr
from ..._step.step import DT, Motion
from . import euler


def advance(motion: Motion) -> Graph:
    drift = motion.drift
    size = abs(drift) if isinstance(drift, Expr) else np.sqrt(drift @ drift)
    return euler.advance(motion._replace(drift=drift / (1 + size * DT)))
