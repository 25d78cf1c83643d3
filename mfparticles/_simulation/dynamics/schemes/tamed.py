"""Tamed Euler: the Euler step with the drift b / (1 + |b| dt).

No step's drift moves a particle further than 1, so moments stay bounded when b grows faster than linearly, where
Euler's explode. Same orders as Euler, for one more division per particle.
"""

import numpy as np

from ...._compiler.graph.arrays import Graph
from ...._compiler.graph.expression import Expr
from ...._compiler.step.equations import DRIFT, DT, Equation
from . import euler
from .scheme import Scheme, one_stage


def advance(equation: Equation) -> Graph:
    drift = equation[DRIFT].coefficient
    size = abs(drift) if isinstance(drift, Expr) else np.sqrt(drift @ drift)
    return euler.advance(equation.with_coefficients({DRIFT: drift / (1 + size * DT)}))


SCHEME = Scheme(one_stage(advance), weak_order=1)
