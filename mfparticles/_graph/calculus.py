"""Operations on whole graphs: substitution, polynomial degree and reverse-mode derivatives."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from typing import Any

from .arrays import entries, shaped
from .expression import ONE, ZERO, Expr, apply, is_zero, select, walk, with_operands
from .operations import OPERATIONS

# By operation, the operands in which the sign of a zero can change the result. Any operand of a call can.
SIGNED = {"div": (1,), "atan2": (0, 1), "copysign": (1,), "pow": (0,)}
_STEP = 6e-6  # the cube root of the machine's epsilon, which is best for a central difference


def pair_up(inputs: Any, values: Any) -> dict[Expr, Expr]:
    return dict(zip(entries(inputs), entries(values), strict=True))


def substitute(value: Any, replacements: dict[Expr, Expr]) -> Any:
    """`value`, a node or an array, with some of its nodes replaced. Zero terms are dropped where that hides no NaN,
    and where the sign of a zero cannot matter."""
    new, order = dict(replacements), walk(entries(value), replacements)
    signed = _signed(order)
    for node in order:
        if node in new:
            continue
        args = [new[arg] for arg in node.args]
        shorter = _without_zeros(node.op, args) if args and node not in signed else None
        if node.op == "near" or shorter is not None:
            new[node] = args[0] if shorter is None else shorter
        else:
            new[node] = with_operands(node, args) if args else node
    return shaped([new[node] for node in entries(value)], value.shape)


def _signed(order: Sequence[Expr]) -> set[Expr]:
    signed: set[Expr] = set()
    for node in reversed(order):
        if node in signed or node.op == "call":
            signed.update(node.args)
        elif node.op in SIGNED:
            signed.update(node.args[i] for i in SIGNED[node.op])
    return signed


def _without_zeros(op: str, args: Sequence[Expr]) -> Expr | None:
    if op == "add" and (is_zero(args[0]) or is_zero(args[1])):
        return args[1] if is_zero(args[0]) else args[0]
    if op in ("mul", "fma") and args[0].bound * args[1].bound == 0 and (is_zero(args[0]) or is_zero(args[1])):
        return args[2] if op == "fma" else ZERO
    if op == "fma" and is_zero(args[2]):
        return apply("mul", *args[:2])
    return None


def degree(roots: Iterable[Expr], variables: Iterable[Expr]) -> float:
    """An upper bound on the degree of `roots` as polynomials in `variables`; infinite if they are not polynomials."""
    roots = list(roots)
    found: dict[Expr, float] = dict.fromkeys(variables, 1.0)
    for node in walk(roots):
        of = [found[arg] for arg in node.args]
        if not any(of) or node.op == "average":
            found.setdefault(node, 0.0)
        elif node.op in ("mul", "fma"):
            product = 0.0 if any(map(is_zero, node.args[:2])) else of[0] + of[1]
            found[node] = max([product, *of[2:]])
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
    "fma": lambda y, a, b, c: (b, a, 1),
    "div": lambda y, a, b: (1 / b, -y / b),
    "pow": lambda y, a, b: (b * a ** (b - 1), select(y == 0, 0, y * apply("log", abs(a)))),
    "atan2": lambda y, a, b: (b / (a * a + b * b), -a / (a * a + b * b)),
    "neg": lambda y, a: (-1,),
    "abs": lambda y, a: ((a > 0) - (a < 0),),
    "sqrt": lambda y, a: (select(y == 0, 0, 0.5 / y),),
    "exp": lambda y, a: (y,),
    "log": lambda y, a: (1 / a,),
    "log2": lambda y, a: (1 / (a * math.log(2)),),
    "log10": lambda y, a: (1 / (a * math.log(10)),),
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
    "fmod": lambda y, a, b: (1, (y - a) / b),
    "copysign": lambda y, a, b: (apply("copysign", 1, a) * apply("copysign", 1, b), 0),
    **dict.fromkeys(("average", "near", "single"), lambda y, a: (1,)),
}


def _partials(node: Expr) -> Sequence[Any]:
    if node.op == "call":
        return [_central_difference(node, i) for i in range(len(node.args))]
    if node.op not in _PARTIALS and OPERATIONS[node.op].jumps:  # it is flat between its jumps
        return [0] * len(node.args)
    return _PARTIALS[node.op](node, *node.args)


def _central_difference(node: Expr, i: int) -> Expr:
    """A routine from outside gives values only. The slope is good to about ten digits where it is smooth."""
    if node.data.inputs[i] != "d" or (node.data.gated and i == 0):
        return ZERO
    x = node.args[i]
    step = _STEP * (abs(x) + 1e-3)  # relative, so that a positive argument stays positive unless it is tiny
    high, low = (with_operands(node, [*node.args[:i], moved, *node.args[i + 1 :]]) for moved in (x + step, x - step))
    return (high - low) / (2 * step)  # type: ignore[no-any-return]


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
            flows = [adjoint * partial for partial in _partials(node)]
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
