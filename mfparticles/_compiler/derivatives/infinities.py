"""What reverse-mode differentiation does where a value or a derivative is infinite, and the adjoint is zero."""

import math
from collections import defaultdict
from collections.abc import Container, Sequence

from ..graph.expression import ONE, ZERO, Expr, apply, select, walk, with_operands
from .equalities import is_flat, is_local, of_pairs

STEEP = 2.0**400  # stands for an infinite derivative. Unlike inf it gives 0 when multiplied by 0, as in sqrt(x * x)
_OVERFLOWING = ("exp", "expm1", "sinh", "cosh", "pow")
_SATURATING = ("exp", "expm1", "tanh", "atan", "erf", "erfc", "pow", "call")  # each is finite at an infinite operand
_WITH_POLES = ("div", "pow", "log", "log2", "log10", "log1p", "atanh", "ndtri", "call")
_WITH_STEEP_ENDS = ("asin", "acos", "acosh")  # at 1 or -1 the value is finite and the slope is not


def _absorbed(order: Sequence[Expr]) -> list[Expr]:
    """Return the operands that may be infinite while the node that reads them is finite."""
    return [arg for node in order if node.op in (*_SATURATING, "div") for arg in node.args[node.op == "div" :]]


def unused_at_times(roots: Sequence[Expr], order: Sequence[Expr], active: Container[Expr]) -> set[Expr]:
    """Return the nodes whose derivative may be a NaN or infinite while the roots do not depend on them.

    Such a node lies in a branch, or may overflow inside a bounded function, as the exponential of a steep logistic
    does.
    """
    infinite: set[Expr] = set()
    for node in filter(active.__contains__, order):
        overflows = node.op in _OVERFLOWING or (node.op == "mul" and all(arg.bound < math.inf for arg in node.args))
        if node.bound == math.inf and (overflows or not infinite.isdisjoint(node.args[: 1 if node.op == "div" else 3])):
            infinite.add(node)
    branched = set(order) - set(walk(roots, {node for node in order if node.op == "select"}))
    return branched | infinite.intersection(walk(_absorbed(order), set(order) - infinite))


def poles_in_use(
    roots: Sequence[Expr], order: Sequence[Expr], active: Container[Expr], guarded: Container[Expr]
) -> dict[Expr, Expr]:
    """Map nodes to the condition that a run is on the node's pole and passes the infinity to a bounded function.

    The node's adjoint is zero there, but the true derivative need not be: 1 / (1 + 1 / u) has the slope 1 at u = 0.
    Most nodes then give 0 * inf, a NaN that stops the run. Calls and the `guarded` nodes would not, so they are listed.
    """
    poles = [node for node in walk(_absorbed(order)) if node.op in _WITH_POLES and node in active and is_local(node)]
    poles += [node for node in order if node.op in _WITH_STEEP_ENDS and node in active]
    poles = [node for node in poles if node in guarded or node.op == "call"]
    if not poles:
        return {}
    paired = of_pairs(order)
    used: dict[Expr, Expr] = defaultdict(lambda: ZERO, dict.fromkeys(roots, ONE))
    for node in reversed(order):
        here = used[node] if is_local(node) else ONE
        ways = [ZERO if is_flat(node) else here] * len(node.args)
        if node.op == "select" and node not in paired:
            ways = [ZERO, select(node.args[0], here, 0), select(node.args[0], 0, here)]
        for arg, way in zip(node.args, ways, strict=True):
            way = apply("average", way) if node.varying and not arg.varying else way
            used[arg] = way if used[arg] is ZERO or way is ONE else select(way, 1, used[arg])
    return {node: select(used[node], _is_on_pole(node), 0) for node in poles}


def _is_on_pole(node: Expr) -> Expr:
    if node.op in _WITH_STEEP_ENDS:
        return abs(node.args[0]) == 1
    is_infinite = abs(node) == math.inf
    if node.op in ("div", "pow"):  # either may also overflow
        return select(node.args[node.op == "div"] == 0, is_infinite, 0)
    return select(abs(node.args[-1]) < math.inf, is_infinite, 0)


def beside_zero(order: Sequence[Expr], active: Container[Expr]) -> dict[Expr, Expr]:
    """Return stand-ins to differentiate, in which sqrt(0) is replaced by the tiny root whose derivative is STEEP.

    A function whose derivative in the root vanishes at zero, such as its square or cosine, then gets its true slope
    there.
    """
    new: dict[Expr, Expr] = {}
    read_as: dict[Expr, Expr] = {}
    for node in order:
        if node in active and is_local(node) and not is_flat(node) and node.op != "call":
            if not read_as.keys().isdisjoint(node.args):
                new[node] = read_as[node] = with_operands(node, [read_as.get(arg, arg) for arg in node.args])
            if node.op == "sqrt":
                read_as[node] = select(new.get(node, node) == 0, 0.5 / STEEP, new.get(node, node))
    return new
