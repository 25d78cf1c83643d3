"""Trace a function, average and differentiate it, and compile the result.

A *graph* is a node or an array of nodes, and has the usual arithmetic. Its inputs are made by name with `leaves`.
"""

from collections.abc import Callable, Sequence

from .._compiler.derivatives.pullback import gradient, pullback
from .._compiler.graph import calculus
from .._compiler.graph.arrays import AnyGraph, Graph, Shape, average, entries, leaves, shape_of
from .._compiler.graph.calculus import degree
from .._compiler.graph.expression import Expr, leaf, lift
from .._compiler.graph.interpreter import Values, evaluate
from .._compiler.graph.quadrature import rule as quadrature_rule
from .._compiler.kernel.function import CompiledFunction
from .._compiler.step.step import TIME
from .._compiler.tracing.arguments import Arguments, Namespace, Withheld
from .._compiler.tracing.probes import REAL as POINT_COUNT
from .._compiler.tracing.probes import TestPoints
from .._compiler.tracing.tracing import Tracer, joint_law
from .._compiler.tracing.values import Numeric
from .._compiler.tracing.verification import verify
from .._policies.parametric import Policy, PolicyGraphs
from .._simulation.dynamics.system import action_leaves
from .._support.types import UserFunction

__all__ = [
    "POINT_COUNT",
    "TIME",
    "AnyGraph",
    "CompiledFunction",
    "Expr",
    "Graph",
    "Namespace",
    "Numeric",
    "TestPoints",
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


def trace(
    name: str, function: UserFunction, arguments: Arguments, test_points: Callable[[], TestPoints] | None
) -> Expr:
    """The graph of a function that gives one number. It is checked against the function at any `test_points`."""
    graph = (tracer := Tracer())(name, function, arguments, ())
    if test_points:
        verify(tracer, test_points)
    return lift(graph)


def trace_policy(
    policy: Policy, arguments: Arguments, action: Shape, test_points: Callable[[], TestPoints]
) -> PolicyGraphs:
    graphs = policy._trace(tracer := Tracer(), arguments, action)
    verify(tracer, test_points)
    return graphs


def substitute(graph: AnyGraph, inputs: Graph | Sequence[Expr], values: Graph | Sequence[Expr | float]) -> AnyGraph:
    return calculus.substitute(graph, calculus.pair_up(inputs, values))
