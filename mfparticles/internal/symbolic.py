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
from .._compiler.tracing.probes import REAL as SCENE_POINTS
from .._compiler.tracing.probes import Scene
from .._compiler.tracing.tracing import Tracer, joint_law
from .._compiler.tracing.values import Numeric
from .._compiler.tracing.verification import verify
from .._policies.parametric import Policy, PolicyGraphs
from .._simulation.dynamics.system import action_leaves
from .._support.types import UserFunction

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
