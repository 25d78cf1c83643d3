"""Euler-Maruyama: x' = x + b dt + sigma dW + sigma_o dB.

Weak order 1, strong order 1/2, one pass over the particles. It is exact while the coefficients stay constant.
"""

from collections import defaultdict

import numpy as np

from ..._graph.arrays import Graph, entries, plain, shaped
from ..._graph.expression import ONE, ZERO, Expr
from ..._step.step import DT, Motion


def _factors(node: Expr) -> tuple[Expr, Expr]:
    """A node as (its varying factor, its uniform factor)."""
    if not node.varying:
        return ONE, node
    if node.op == "mul" and not all(arg.varying for arg in node.args):
        inner, scale = sorted(node.args, key=lambda arg: not arg.varying)
        varying, uniform = _factors(inner)
        return varying, uniform * scale
    return node, ONE


def advance(motion: Motion) -> Graph:
    """Terms with a common varying factor are gathered, so a b dt + a s dB + a v dW costs two operations."""
    size, root_dt, moved = motion.x.size, np.sqrt(DT), []
    own, common = (plain(matrix).reshape(size, -1) for matrix in (motion.volatility, motion.common_volatility))
    for x, drift, own_row, common_row in zip(entries(motion.x), entries(motion.drift), own, common, strict=True):
        terms = [(drift, DT, ONE), *((c, dB, ONE) for c, dB in zip(common_row, entries(motion.dB), strict=True))]
        terms += [(c, root_dt, z) for c, z in zip(own_row, entries(motion.z), strict=True)]
        gathered: dict[Expr, Expr] = defaultdict(lambda: ZERO)
        for coefficient, scale, z in terms:
            varying, uniform = _factors(coefficient)
            gathered[varying] = gathered[varying] + uniform * scale * z
        moved.append(sum((varying * rest for varying, rest in gathered.items()), x))
    return shaped(moved, motion.x.shape)
