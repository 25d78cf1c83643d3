"""Operations on whole graphs: substitution, polynomial degree and reverse-mode derivatives."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from typing import Any

from .arrays import entries, shaped
from .expression import COMPARISONS, ONE, ZERO, Expr, apply, select, walk


def pair_up(inputs: Any, values: Any) -> dict[Expr, Expr]:
    return dict(zip(entries(inputs), entries(values), strict=True))


def substitute(value: Any, replacements: dict[Expr, Expr]) -> Any:
    """`value`, a node or a Tensor, with some of its nodes replaced."""
    new = dict(replacements)
    for node in walk(entries(value), replacements):
        if node not in new:
            new[node] = apply(node.op, *(new[arg] for arg in node.args)) if node.args else node
    return shaped([new[node] for node in entries(value)], value.shape)


def degree(roots: Iterable[Expr], variables: Iterable[Expr]) -> float:
    """An upper bound on the degree of `roots` as polynomials in `variables`; infinite if they are not polynomials."""
    roots = list(roots)
    found: dict[Expr, float] = dict.fromkeys(variables, 1.0)
    for node in walk(roots):
        of = [found[arg] for arg in node.args]
        if not any(of) or node.op == "average":
            found.setdefault(node, 0.0)
        elif node.op == "mul":
            found[node] = sum(of)
        elif node.op in ("add", "sub", "neg") or (node.op, of[-1]) == ("div", 0) or (node.op, of[0]) == ("select", 0):
            found[node] = max(of)
        else:
            found[node] = math.inf
    return max((found[root] for root in roots), default=0.0)


# The derivatives of a node y = op(a, b) in each operand.
_PARTIALS: dict[str, Callable[..., Sequence[Any]]] = {
    "add": lambda y, a, b: (1, 1),
    "sub": lambda y, a, b: (1, -1),
    "mul": lambda y, a, b: (b, a),
    "div": lambda y, a, b: (1 / b, -y / b),
    "pow": lambda y, a, b: (b * a ** (b - 1), select(y == 0, 0, y * apply("log", abs(a)))),
    "atan2": lambda y, a, b: (b / (a * a + b * b), -a / (a * a + b * b)),
    "neg": lambda y, a: (-1,),
    "abs": lambda y, a: ((a > 0) - (a < 0),),
    "sqrt": lambda y, a: (select(y == 0, 0, 0.5 / y),),
    "exp": lambda y, a: (y,),
    "log": lambda y, a: (1 / a,),
    "sin": lambda y, a: (apply("cos", a),),
    "cos": lambda y, a: (-apply("sin", a),),
    "tan": lambda y, a: (1 + y * y,),
    "tanh": lambda y, a: (1 - y * y,),
    "sinh": lambda y, a: (apply("cosh", a),),
    "cosh": lambda y, a: (apply("sinh", a),),
    "asin": lambda y, a: ((1 - a * a) ** -0.5,),
    "acos": lambda y, a: (-((1 - a * a) ** -0.5),),
    "atan": lambda y, a: (1 / (1 + a * a),),
    "asinh": lambda y, a: ((a * a + 1) ** -0.5,),
    "acosh": lambda y, a: ((a * a - 1) ** -0.5,),
    "atanh": lambda y, a: (1 / (1 - a * a),),
    "expm1": lambda y, a: (y + 1,),
    "log1p": lambda y, a: (1 / (1 + a),),
    "erf": lambda y, a: (2 / math.sqrt(math.pi) * apply("exp", -a * a),),
    "erfc": lambda y, a: (-2 / math.sqrt(math.pi) * apply("exp", -a * a),),
    "average": lambda y, a: (1,),
    "floor": lambda y, a: (0,),
    **dict.fromkeys(COMPARISONS, lambda y, a, b: (0, 0)),
}


def gradient(output: Expr, inputs: Any) -> list[Expr]:
    """The derivatives of a uniform `output` in uniform `inputs`.

    The sweep passes through population averages: the adjoint of a varying node is the functional derivative of
    `output` at that particle, and flows back to a uniform operand as an average.
    """
    variables = entries(inputs)
    order, active = walk([output]), set(variables)
    for node in order:
        if any(arg in active for arg in node.args):
            active.add(node)
    direct: dict[Expr, Any] = defaultdict(lambda: ZERO, {output: ONE})
    by_particle: dict[Expr, Any] = defaultdict(lambda: ZERO)
    branched = _only_in_branches(output)
    for node in reversed(order):
        adjoint = direct[node] = direct[node] + apply("average", by_particle[node])
        if adjoint is ZERO or not node.args or node not in active:
            continue
        if node.op == "select":
            flows = [ZERO, select(node.args[0], adjoint, 0), select(node.args[0], 0, adjoint)]
        else:
            flows = [adjoint * partial for partial in _PARTIALS[node.op](node, *node.args)]
            if node in branched:  # a NaN in the branch not taken must not reach the result
                flows = [select(adjoint == 0, 0, flow) for flow in flows]
        for arg, flow in zip(node.args, flows, strict=True):
            if arg in active:
                total = by_particle if node.varying and not arg.varying else direct
                total[arg] = total[arg] + flow
    return [direct[variable] for variable in variables]


def _only_in_branches(output: Expr) -> set[Expr]:
    order = walk([output])
    return set(order) - set(walk([output], {node for node in order if node.op == "select"}))
