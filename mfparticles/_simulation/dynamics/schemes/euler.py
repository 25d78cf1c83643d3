"""Euler-Maruyama: x' = x + b dt + sigma dW + sigma_o dB.

Weak order 1, strong order 1/2, one pass over the particles. It is exact while the coefficients stay constant.
"""

from collections import defaultdict

from ...._compiler.graph.arrays import Graph, entries, shaped
from ...._compiler.graph.expression import ONE, ZERO, Expr
from ...._compiler.step.equations import Equation
from .scheme import Scheme, one_stage


def _factors(node: Expr) -> tuple[Expr, Expr]:
    """Split a node into the factor that varies between particles, and the factor that does not."""
    if not node.varying:
        return ONE, node
    if node.op == "mul" and not all(arg.varying for arg in node.args):
        inner, scale = sorted(node.args, key=lambda arg: not arg.varying)
        varying, uniform = _factors(inner)
        return varying, uniform * scale
    return node, ONE


def advance(equation: Equation) -> Graph:
    """Terms with a common varying factor are gathered, so a b dt + a s dB + a v dW costs two operations."""
    terms = sorted(equation.terms, key=lambda term: not term.driver.is_common)  # shared increments are added up first
    parts = [(term.matrix, term.driver.scale, entries(term.factor)) for term in terms]
    moved = []
    for i, x in enumerate(entries(equation.x)):
        gathered: dict[Expr, Expr] = defaultdict(lambda: ZERO)
        for matrix, scale, factors in parts:
            for coefficient, factor in zip(matrix[i], factors, strict=True):
                varying, uniform = _factors(coefficient)
                gathered[varying] = gathered[varying] + uniform * scale * factor
        moved.append(sum((varying * rest for varying, rest in gathered.items()), x))
    return shaped(moved, equation.variable.shape)


SCHEME = Scheme(one_stage(advance), weak_order=1, is_exact_for_constants=True)
