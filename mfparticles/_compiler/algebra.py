"""The toolkit for computing with graphs outside a simulator: make, combine, average, differentiate and compile them.

A *graph* is a node or an array of nodes, and has the usual arithmetic. Its inputs are made by name with `leaves`.
"""

from collections.abc import Sequence

from .derivatives.pullback import gradient
from .graph import calculus
from .graph.arrays import AnyGraph, Graph, average, entries, leaves
from .graph.calculus import degree
from .graph.expression import Expr, leaf, lift
from .graph.quadrature import rule as quadrature_rule
from .kernel.function import CompiledFunction
from .step.equations import action_leaves

__all__ = [
    "AnyGraph", "CompiledFunction", "Expr", "Graph", "action_leaves", "average", "degree", "entries", "gradient",
    "leaf", "leaves", "lift", "quadrature_rule", "substitute",
]  # fmt: skip


def substitute(graph: AnyGraph, inputs: Graph | Sequence[Expr], values: Graph | Sequence[Expr | float]) -> AnyGraph:
    return calculus.substitute(graph, calculus.pair_up(inputs, values))
