"""Euler-Maruyama: x' = x + b dt + sigma dW + sigma_o dB.

Weak order 1, strong order 1/2, one pass over the particles. It is exact while the coefficients stay constant.
"""

from collections import defaultdict
from typing import Any

from ..._graph.arrays import entries, plain, shaped
from ..._graph.expression import ONE, ZERO, Expr
from ..system import DT, System
from .move import Move


def _factors(node: Expr) -> tuple[Expr, Expr]:
    """A node as (its varying factor, its uniform factor)."""
    if not node.varying:
        return ONE, node
    if node.op == "mul" and not all(arg.varying for arg in node.args):
        inner, scale = sorted(node.args, key=lambda arg: not arg.varying)
        varying, uniform = _factors(inner)
        return varying, uniform * scale
    return node, ONE


def advance(system: System, move: Move) -> Any:
    """Terms with a common varying factor are gathered, so a b dt + a s dB + a v dW costs two operations."""
    size, moved = move.x.size, []
    own, common = (plain(matrix).reshape(size, -1) for matrix in (move.volatility, move.common_volatility))
    for x, drift, own_row, common_row in zip(entries(move.x), entries(move.drift), own, common, strict=True):
        terms = [(drift, DT, ONE), *((c, dB, ONE) for c, dB in zip(common_row, entries(move.dB), strict=True))]
        terms += [(c, move.root_dt, z) for c, z in zip(own_row, entries(move.z), strict=True)]
        gathered: dict[Expr, Any] = defaultdict(lambda: ZERO)
        for coefficient, scale, z in terms:
            varying, uniform = _factors(coefficient)
            gathered[varying] = gathered[varying] + uniform * scale * z
        moved.append(sum((varying * rest for varying, rest in gathered.items()), x))
    return shaped(moved, system.state)
