"""Where a graph is not smooth in one input. Quadrature across a kink errs by percents."""

import itertools
from collections.abc import Iterable

from .calculus import substitute
from .expression import ONE, ZERO, Expr, apply, walk

_MOST_KINKS = 4  # each adds a piece of quadrature to the machine code
_MOST_PIECES = 8  # affine pieces that are kept for one node, since their number multiplies along a formula


def _is_affine(op: str, reads: list[bool]) -> bool:
    """Tell whether the operation is affine in the operands that read the variable, which `reads` flags."""
    if op in ("mul", "fma"):
        return not all(reads[:2])
    return op in ("add", "sub", "neg") or (op == "div" and not reads[1])


def kinks(roots: Iterable[Expr], variable: Expr) -> list[Expr]:
    """Return values of `variable` that include the kinks and discontinuities of `abs` and of comparisons, where their
    operands are piecewise affine in it. The list is empty if there would be too many."""
    pieces: dict[Expr, list[Expr]] = {variable: [variable]}  # the affine pieces of each node that reads the variable
    found: dict[Expr, None] = {}

    def combined(op: str, *operands: Expr) -> list[Expr]:
        return [apply(op, *args) for args in itertools.product(*(pieces.get(each, [each]) for each in operands))]

    def note_zeros(terms: Iterable[Expr]) -> None:
        for term in terms:
            at_zero, at_one = (substitute(term, {variable: value}) for value in (ZERO, ONE))
            if at_zero is not at_one:
                found[at_zero / (at_zero - at_one)] = None

    for node in walk(roots):
        if not any(reads := [arg in pieces for arg in node.args]):
            continue
        own: list[Expr] = []
        if node.op == "select":
            own = [piece for arg in node.args[1:] for piece in pieces.get(arg, [arg])]
        elif node.op in ("lt", "le"):
            note_zeros(combined("sub", *node.args))
        elif node.op == "abs":
            note_zeros(inner := pieces[node.args[0]])
            own = [*inner, *combined("neg", *node.args)]
        elif _is_affine(node.op, reads):
            own = combined(node.op, *node.args)
        pieces[node] = list(dict.fromkeys(own))[:_MOST_PIECES]
    return list(found) if len(found) <= _MOST_KINKS else []
