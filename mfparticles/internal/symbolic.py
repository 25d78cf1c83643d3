"""Trace a function, average and differentiate it, and compile the result.

A *graph* is a node or an array of nodes, and has the usual arithmetic. Its inputs are made by name with `leaves`.
"""

from collections.abc import Callable, Sequence

from .._dynamics.system import action_leaves
from .._graph import calculus
from .._graph.arrays import AnyGraph, Graph, Shape, average, entries, leaves, shape_of
from .._graph.calculus import degree
from .._graph.derivatives import gradient, pullback
from .._graph.expression import Expr, leaf, lift
from .._graph.interpreter import Values, evaluate
from .._graph.quadrature import rule as quadrature_rule
from .._kernel.function import CompiledFunction
from .._policies import Policy, PolicyGraphs
from .._step.step import TIME
from .._tracing.arguments import Arguments, Namespace, Withheld
from .._tracing.probes import REAL as SCENE_POINTS
from .._tracing.probes import Scene
from .._tracing.tracing import Tracer, joint_law
from .._tracing.values import Numeric
from .._tracing.verification import verify
from .._types import UserFunction

__all__ = [
    "SCENE_POINTS",
    "TIME",
    "AnyGraph",
    "CompiledFunction",
    "Expr",
    "Graph",
    "Namespace",
    "Numeric",
    "Scene",
    "Shape",
    "UserFunction",
    "Values",
    "Withheld",
    "action_leaves",
    "average",
    "degree",
    "entries",
    "evaluate",
    "gradient",
    "joint_law",
    "leaf",
    "leaves",
    "lift",
    "pullback",
    "quadrature_rule",
    "shape_of",
    "substitute",
    "trace",
    "trace_policy",
]


def trace(name: str, function: UserFunction, arguments: Arguments, scene: Callable[[], Scene] | None) -> Expr:
    """The graph of a function that gives one number. It is checked against the function in the `scene`, if any."""
    graph = (tracer := Tracer())(name, function, arguments, ())
    if scene:
        verify(tracer, scene)
    return lift(graph)


def trace_policy(policy: Policy, arguments: Arguments, action: Shape, scene: Callable[[], Scene]) -> PolicyGraphs:
    graphs = policy._trace(tracer := Tracer(), arguments, action)
    verify(tracer, scene)
    return graphs


def substitute(graph: AnyGraph, inputs: Graph | Sequence[Expr], values: Graph | Sequence[Expr | float]) -> AnyGraph:
    return calculus.substitute(graph, calculus.pair_up(inputs, values))
