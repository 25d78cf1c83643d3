"""Reasoning about the places where a node has a given value, such as the place where two pieces of a function meet."""

import math
from collections.abc import Iterable, Sequence

from ..graph.expression import ONE, ZERO, Expr, apply, is_zero, lift, reach_of, walk, with_operands
from ..graph.layers import Inline
from ..graph.operations import OPERATIONS, Reach

_VANISHING = ("abs", "sqrt", "tanh", "sin", "sinh", "tan", "asin", "atan", "asinh", "atanh", "erf", "log1p", "expm1")


def is_local(node: Expr) -> bool:
    """Tell whether the node is a formula in one particle's operands, which may be computed again for others."""
    if node.op == "call":
        return not (isinstance(node.data, Inline) or node.data.gated)
    return node.op in OPERATIONS and reach_of(node) is Reach.PARTICLE


def is_flat(node: Expr) -> bool:
    """Tell whether the node's derivative is zero wherever it exists, as for a comparison or a floor."""
    return node.op in OPERATIONS and OPERATIONS[node.op].flat


def is_infinite(node: Expr) -> bool:
    """Tell whether the node is a constant infinity or NaN."""
    return node.op == "const" and node.bound == math.inf


def of_pairs(order: Sequence[Expr]) -> set[Expr]:
    """Return the nodes that have a value for each pair of particles."""
    paired: set[Expr] = set()
    for node in order:
        if (reach := reach_of(node)) is Reach.OTHER or (reach is Reach.PARTICLE and not paired.isdisjoint(node.args)):
            paired.add(node)
    return paired


def varying_with(sources: Iterable[Expr], roots: Iterable[Expr]) -> set[Expr]:
    """Return the sources, and the nodes under `roots` whose derivative in some source can be nonzero."""
    found = set(sources)
    for node in walk(roots, found):
        if not is_flat(node) and not found.isdisjoint(node.args[node.op == "select" :]):
            found.add(node)
    return found


def causes(node: Expr, value: Expr) -> list[tuple[Expr, Expr]]:
    """Solve `node == value`: return pairs (operand, value of that operand), any one of which makes it hold."""
    if not node.args:
        return []
    a, b = node.args[0], node.args[-1]
    if is_zero(value) and (node.op in (*_VANISHING, "mul") or (node.op == "pow" and b.op == "const" and b.value > 0)):
        return [(arg, ZERO) for arg in dict.fromkeys(node.args) if arg.op != "const"]
    solved = {
        "near": lambda: [(a, value)],
        "neg": lambda: [(a, -value)],
        "add": lambda: [(a, value - b), (b, value - a)],
        "sub": lambda: [(a, _unfused_sum(value, b)), (b, a - value)],
        "mul": lambda: [(a, apply("div", value, b)), (b, apply("div", value, a))],
        "div": lambda: [(a, value * b)],
        "log": lambda: [(a, apply("exp", value))],
        "exp": lambda: [(a, apply("log", value))],
    }.get(node.op, list)()
    return [(arg, lift(own)) for arg, own in solved if arg.op != "const" and (a is not b or len(node.args) == 1)]


def folded(node: Expr, args: list[Expr]) -> Expr:
    """Return the operation of `node` on these operands, by the rules of algebra: 0 * x is 0 whatever x is."""
    a, b = args[0], args[-1]
    if node.op in ("mul", "fma"):
        return lift(a * b if node.op == "mul" else a * args[1] + b)
    if node.op == "add":
        return ZERO if any(x.op == "neg" and x.args[0] is y for x, y in (args, args[::-1])) else _unfused_sum(a, b)
    if node.op == "sub":
        return difference(a, b)
    if node.op in ("div", "copysign") and is_zero(a) and not (node.op == "div" and is_zero(b)):
        return ZERO
    if node.op == "div" and a is b and not is_zero(b):
        return ONE
    if node.op == "pow" and (is_zero(b) or b is ONE):
        return a if b is ONE else ONE
    return a if node.op == "near" else with_operands(node, args)


def difference(a: Expr, b: Expr) -> Expr:
    """Return a - b. Equal operands cancel, unless they are infinite."""
    return apply("sub", a, b) if is_infinite(a) else lift(a - b)


def _unfused_sum(a: Expr, b: Expr) -> Expr:
    """Return a + b without a zero term. A product in it stays a node of its own, which the graph may share."""
    return b if is_zero(a) else a if is_zero(b) else apply("add", a, b)
