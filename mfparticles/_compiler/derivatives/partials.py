"""The partial derivatives of one node in its operands."""

import math

from ..graph.calls import call, output_of
from ..graph.expression import ONE, ZERO, Expr, apply, lift, select
from ..graph.operations import OPERATIONS
from .differences import difference_of


def partials(node: Expr, unknown: float | None = None) -> list[Expr]:
    """Return the partial derivative of `node` in each of its operands.

    unknown: the value given to a derivative of a called routine that has no finite formula, and that finite differences
        cannot determine to five digits. If it is None, their best estimate is used.
    """
    if node.op != "call":
        return [lift(partial) for partial in OPERATIONS[node.op].partials(apply, node, *node.args)]
    return [_of_call(node, i, exact, unknown) for i, exact in enumerate(node.data.partials(node))]


def formulas(node: Expr) -> list[Expr]:
    """Return `partials` for a graph that is to be differentiated again: a formula is used even where it is a NaN."""
    if node.op != "call":
        return partials(node)
    exact = node.data.partials(node)
    return [_of_call(node, i, None, math.nan) if each is None else each for i, each in enumerate(exact)]


def _of_call(node: Expr, operand: int, exact: Expr | None, unknown: float | None) -> Expr:
    """Return a call's derivative in one operand: the formula `exact` where it is finite, or else a difference."""
    routine = node.data
    if routine.inputs[operand] != "d" or (routine.gated and operand == 0):
        return ZERO
    has_formula = ZERO if exact is None else abs(exact) < math.inf
    estimate, is_accurate = call(difference_of(routine, operand, output_of(node)), [ONE - has_formula, *node.args])
    checked = estimate if unknown is None else select(is_accurate, estimate, unknown)
    return checked if exact is None else select(has_formula, exact, checked)
