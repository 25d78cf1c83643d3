"""How far rounding alone could take NumPy's value of a graph from the compiled one.

Sums, products, quotients and roots give the same bits in both, so a threshold on them falls the same way. A threshold
on anything else, such as an exponential or a matrix product, may fall either way if it is near. The bound is then as
wide as the discontinuity.
"""

from collections.abc import Sequence

import numpy as np

from ..._support.types import Real
from ..graph.expression import Expr, walk
from ..graph.interpreter import Values, compute
from ..graph.operations import OPERATIONS, PREDICATES, Operation

_REORDERED = 4 * 2.0**-52  # the relative error that an exact operation adds, should NumPy do it in another order
_UNDERFLOW = 1e-307  # below it, doubles lose digits
# A call is to the same routine in both, but its arguments may come by another route.
_CALL = OPERATIONS["near"]._replace(error=1e-12)


def _distance(a: Real, b: Real) -> np.ndarray:
    same = (a == b) | (np.isnan(a) & np.isnan(b))
    return np.where(same, 0.0, np.nan_to_num(np.abs(a - b), nan=np.inf, posinf=np.inf))


def bounds(roots: Sequence[Expr], values: Values) -> list[Real]:
    """Return, for each root at each point of `values`, a bound on the gap between NumPy and compiled code."""
    spread: Values = {}
    inexact: set[Expr] = set()  # the nodes whose bits may differ between the two
    chosen: set[Expr] = set()  # the nodes that depend on a `select`
    with np.errstate(all="ignore"):
        for node in walk(roots):
            operation = OPERATIONS.get(node.op, _CALL)
            if node.args and (operation.error or not inexact.isdisjoint(node.args)):
                inexact.add(node)
            if node.op == "select" or not chosen.isdisjoint(node.args):
                chosen.add(node)
            moves = [spread[arg] if arg in inexact or not operation.discontinuous else 0.0 for arg in node.args]
            if node.op == "select":
                taken = np.where(values[node.args[0]] != 0, spread[node.args[1]], spread[node.args[2]])
                spread[node] = np.where((moves[0] > 0) & (moves[0] >= np.abs(values[node.args[0]])), np.inf, taken)
            else:
                spread[node] = _spread(node, operation, values, moves) if node.args else 0.0
            for i in operation.signed:  # NumPy's maximum of 0.0 and -0.0 has either sign, depending on the processor
                if node.args[i] in chosen:
                    spread[node] = np.where(values[node.args[i]] == 0, np.inf, spread[node])
                    inexact.add(node)
    return [spread[root] for root in roots]


def _spread(node: Expr, operation: Operation, values: Values, moves: Sequence[Real]) -> Real:
    """Return the bound for one node: its own rounding, plus the effect of each operand moving by its `moves`."""
    operands, value = [values[arg] for arg in node.args], values[node]
    if node.op in PREDICATES:
        reach = moves[0] + moves[1]
        near = np.isfinite(operands[0] + operands[1]) & (np.abs(operands[0] - operands[1]) <= reach)
        return 1.0 * ((reach > 0) & (near | np.isinf(reach)))
    total = (
        0.0 if operation.discontinuous else (operation.error or _REORDERED) * np.nan_to_num(np.abs(value), posinf=0.0)
    )
    if operation.error:
        total = total + _UNDERFLOW
    if node.op == "near":  # in another order, an overflow or a NaN may come and go
        total = np.where(np.isfinite(value), total, np.inf)
    for i, move in enumerate(moves):
        if not np.any(move):
            continue
        shift = np.where(np.isfinite(move), move, 0.0)
        ends = (compute(node, *operands[:i], operands[i] + side * shift, *operands[i + 1 :]) for side in (-1, 1))
        total = total + np.maximum(*(_distance(end, value) for end in ends)) + np.where(np.isinf(move), np.inf, 0.0)
        if node.op in ("sin", "cos", "tan") or (node.op, i) == ("fmod", 0):  # the two ends may be whole periods away
            total = np.where(shift > 0.1 * (np.abs(operands[1]) if node.op == "fmod" else 1), np.inf, total)
        if (node.op, i) in (("div", 1), ("fmod", 1)):  # or on either side of a pole
            total = np.where(shift >= np.abs(operands[i]) + (shift == 0), np.inf, total)
    return total
