"""Trace a user's function into a graph. The module `algebra` then averages, differentiates and compiles graphs."""

from collections.abc import Callable, Mapping

import numpy as np

from .._compiler import algebra
from .._compiler.graph.arrays import Shape
from .._compiler.graph.expression import Expr, lift
from .._compiler.tracing.arguments import Arguments, Namespace, Withheld
from .._compiler.tracing.probes import REAL as POINT_COUNT
from .._compiler.tracing.probes import TestPoints
from .._compiler.tracing.tracing import Tracer, joint_law
from .._compiler.tracing.verification import verify
from .._policies.parametric import Policy, PolicyGraphs
from .._support.types import UserFunction

__all__ = ["Namespace", "Withheld", "algebra", "joint_law", "trace", "trace_policy"]

# A function from a number of test points to the inputs' values there, and the grids of inputs such as the time.
PointMaker = Callable[[int], tuple[Mapping[Expr, np.ndarray | float], Mapping[Expr, np.ndarray]]]


def trace(name: str, function: UserFunction, arguments: Arguments, test_points: PointMaker | None) -> Expr:
    """Return the graph of a function that gives one number. It is compared with the function at any `test_points`."""
    tracer = Tracer()
    graph = tracer(name, function, arguments, ())
    if test_points:
        verify(tracer, lambda: TestPoints(*test_points(POINT_COUNT)))
    return lift(graph)


def trace_policy(policy: Policy, arguments: Arguments, action: Shape, test_points: PointMaker) -> PolicyGraphs:
    """Return the graphs of a policy. They are compared with its functions at the `test_points`."""
    tracer = Tracer()
    graphs = policy._trace(tracer, arguments, action)
    verify(tracer, lambda: TestPoints(*test_points(POINT_COUNT)))
    return graphs
