"""Write a policy as a Python module that needs only NumPy, and SciPy if the policy itself calls scipy.special."""

import math
import textwrap
from importlib import resources

import numpy as np

from ..._compiler.graph.calls import output_of
from ..._compiler.graph.expression import Expr, walk
from ..._compiler.graph.operations import OPERATIONS
from .routines import ufunc_of
from .traced import Formula, TracedPolicy

# The operations whose meaning is not one of NumPy's ufuncs.
_TEMPLATES = {
    "fma": "{0} * {1} + {2}",
    "lt": "1.0 * ({0} < {1})",
    "le": "1.0 * ({0} <= {1})",
    "eq": "1.0 * ({0} == {1})",
    "ne": "1.0 * ({0} != {1})",
    "and": "1.0 * (np.int64({0}) & np.int64({1}))",
    "or": "1.0 * (np.int64({0}) | np.int64({1}))",
    "xor": "1.0 * (np.int64({0}) ^ np.int64({1}))",
    "select": "np.where({0} != 0, {1}, {2})",
    "single": "np.float64(np.float32({0}))",
    "near": "{0}",
    "held": "{0}",
    "erf": "np.vectorize(math.erf, [float])({0})",
    "erfc": "np.vectorize(math.erfc, [float])({0})",
    "ndtri": "np.vectorize(_normal_quantile, [float])({0})",
    "lookup": "{0}[np.clip(np.nan_to_num({2}), 0, {1}).astype(int)]",
    "count_below": "np.where(np.isnan({2}), 0.0, np.searchsorted({0}, {2}, 'left'))",
    "count_at_most": "np.where(np.isnan({2}), 0.0, np.searchsorted({0}, {2}, 'right'))",
}
_HEAD = '''"""A {title}, exported by mfparticles. A state has the shape {state}, and an action the shape {action}.

policy(t, x, mu) is the mean action, and sample(t, x, mu, rng=rng) draws an action for each state.
t and x broadcast. mu is a dictionary of the summaries of the law that are in SOURCES.
"""
'''
_FUNCTIONS = '''

def _normal_quantile(level):
    from statistics import NormalDist

    return NormalDist().inv_cdf(level) if 0 < level < 1 else {0: -math.inf, 1: math.inf}.get(level, math.nan)


def _evaluate(formula, table):
    """A formula keeps all its intermediate values, so it is given a few thousand states at a time."""
    rows = table.reshape(-1, table.shape[-1])
    results = np.empty((len(rows), math.prod(ACTION) + 1))
    with np.errstate(all="ignore"):
        for first in range(0, len(rows), 4096):
            for column, values in enumerate(formula(rows[first : first + 4096].T)):
                results[first : first + 4096, column] = values
    if (results[:, -1] != 0).any():
        raise ValueError("the policy is not defined at one of these states: " + "; or ".join(EXCEPTIONS))
    return results[:, :-1].reshape(table.shape[:-1] + ACTION)


def _table(t, x, mu):
    table = table_of(SOURCES, (t, x, mu), TAKES_LONGER)
    check_values(table, SOURCES)
    return table


def policy(t, x, mu=None):
    return _evaluate(_mean, _table(t, x, mu))


def sample(t, x, mu=None, *, rng=None):
    return _evaluate(_sample, with_noise(_table(t, x, mu), *NOISE, rng))


policy.sample = sample
'''


def source_code(traced: TracedPolicy, takes_longer: bool, title: str) -> str:
    formulas = {kind: traced.formula(kind) for kind in ("mean", "sample")}
    tables: dict[Expr, str] = {}
    functions = [_function(f"_{kind}", formula, tables) for kind, formula in formulas.items()]
    settings = {
        "SOURCES": formulas["sample"].sources,
        "TAKES_LONGER": takes_longer,
        "ACTION": traced.action,
        "NOISE": (traced.graphs.noise_kind, traced.graphs.noise.size),
        "EXCEPTIONS": formulas["sample"].messages(),
    }
    reader = resources.files(__package__).joinpath("arguments.py").read_text(encoding="utf-8").partition("\n")[2]
    return "".join(
        [
            _HEAD.format(title=title, state=traced.signature.state, action=traced.action),
            reader,
            _FUNCTIONS,
            *(f"{name} = {value!r}\n" for name, value in settings.items()),
            *functions,
            *(f"\n\n{name} = np.array([\n{_listed(node.data)}\n])\n" for node, name in tables.items()),
        ]
    )


def _function(name: str, formula: Formula, tables: dict[Expr, str]) -> str:
    """Return the source of a function that gives the outputs and the alarm. Add the tables it reads to `tables`."""
    roots = formula._replace(outputs=[*formula.outputs, formula.alarm]).unrolled()
    texts = {node: f"inputs[{i}]" for i, node in enumerate(formula.inputs)}
    lines: list[str] = []
    for node in walk(roots):
        if node.op == "table":
            texts[node] = tables.setdefault(node, f"_TABLE_{len(tables)}")
        elif node.op in ("const", "fault"):
            texts[node] = _number(node.value if node.op == "const" else math.nan)
        elif node.args:
            texts[node] = f"v{len(lines)}"
            lines.append(f"{texts[node]} = {expression(node, [texts[arg] for arg in node.args])}")
    modules = {ufunc_of(node)[0] for node in texts if node.op == "call"}
    body = [*(f"import {module}" for module in sorted(modules)), *lines]
    body.append(f"return {', '.join(texts[node] for node in roots)}")
    return f"\n\ndef {name}(inputs):\n" + "".join(f"    {line}\n" for line in body)


def expression(node: Expr, operands: list[str]) -> str:
    """Return NumPy source for the operation of `node` on these operands."""
    if node.op in _TEMPLATES:
        return _TEMPLATES[node.op].format(*operands)
    if node.op != "call":
        return f"np.{OPERATIONS[node.op].meaning.__name__}({', '.join(operands)})"
    typed = (
        text if kind == "d" else f"np.int64({text})" for text, kind in zip(operands, node.data.inputs, strict=True)
    )
    return f"{'.'.join(ufunc_of(node))}({', '.join(typed)})" + f"[{output_of(node)}]" * (node.data.outputs > 1)


def _number(value: float) -> str:
    return repr(value) if math.isfinite(value) else repr(value).replace("inf", "np.inf").replace("nan", "np.nan")


def _listed(values: np.ndarray) -> str:
    return textwrap.fill(", ".join(map(_number, values.tolist())), 120, initial_indent="    ", subsequent_indent="    ")
