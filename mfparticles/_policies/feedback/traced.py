"""A policy's graphs for one signature, traced with no model."""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ..._compiler.graph.arrays import Graph, Shape, entries
from ..._compiler.graph.calculus import pair_up, replaced
from ..._compiler.graph.calls import call_of, output_of
from ..._compiler.graph.expression import ZERO, Expr, leaf, walk, with_operands
from ..._compiler.graph.faults import alarm
from ..._compiler.graph.layers import WEIGHTS, Layer
from ..._compiler.graph.tables import table_node
from ..._compiler.kernel.pointwise import PointwiseFunction
from ..._compiler.tracing import attempt
from ..._compiler.tracing.arguments import Arguments, Namespace
from ..._compiler.tracing.probes import TestPoints
from ..._compiler.tracing.tracing import Tracer
from ..._compiler.tracing.verification import verify
from ..._support.errors import InputError, ModelError
from .arguments import PolicyArgument
from .graphs import PolicyGraphs
from .signatures import Signature

Trace = Callable[[Tracer, Arguments], PolicyGraphs]


class Formula(NamedTuple):
    """Some outputs of a policy at its present parameters.

    inputs: the entries of the `sources` in order, and then any noise.
    alarm: zero, or the code of an exception that the policy's functions would raise.
    """

    outputs: list[Expr]
    alarm: Expr
    sources: list[PolicyArgument]
    inputs: list[Expr]

    def messages(self) -> list[str]:
        """Return the messages of the exceptions that the alarm can stand for."""
        return [node.label for node in walk([self.alarm]) if node.op == "fault"]

    def unrolled(self) -> list[Expr]:
        """Return the outputs, with any spline or network written out in operations and look-ups."""
        new: dict[Expr, Expr] = {}
        layers: dict[tuple[int, ...], list[Expr]] = {}
        for node in walk(self.outputs):
            args = [new[arg] for arg in node.args]
            if isinstance(node.data, Layer):
                if call_of(node) not in layers:
                    layers[call_of(node)] = node.data.unrolled(args)
                new[node] = layers[call_of(node)][output_of(node)]
            else:
                new[node] = with_operands(node, args) if args else node
        return [new[node] for node in self.outputs]


class TracedPolicy:
    """A policy traced for one signature. Its first `inputs` parameters are graph inputs, and the rest are weights."""

    def __init__(self, trace: Trace, signature: Signature, parameters: np.ndarray, inputs: int) -> None:
        self.signature = signature
        self._arguments = signature.arguments(inputs)
        self._constants = pair_up(self._arguments["phi"], parameters[:inputs])  # type: ignore[arg-type]
        if len(parameters) > inputs:
            self._constants[WEIGHTS] = table_node(parameters[inputs:])
        self._tracer = Tracer({node: self._constants[node].value for node in entries(self._arguments["phi"])}, False)
        with attempt.suspended():  # a model's function may be calling the policy
            self.graphs = trace(self._tracer, self._arguments)
        if len(self.action) > 1:
            raise ModelError(f"the policy's action has shape {self.action}, but must be a number or a vector")
        self._formulas: dict[str, Formula] = {}
        self._functions: dict[str, PointwiseFunction] = {}

    @property
    def action(self) -> Shape:
        return self.graphs.action.shape

    @functools.cached_property
    def functions(self) -> dict[str, Graph]:
        """The graph of each of the user's functions, by its name as an argument of the policy's class."""
        return {call.name.split()[-1]: call.outcome.graph for call in self._tracer.calls}

    @functools.cached_property
    def inputs(self) -> dict[str, Graph]:
        """The inputs t and x, and the entries of mu that the policy reads, by their names in a function."""
        mu = self._arguments["mu"]
        assert isinstance(mu, Namespace)
        roots = [self.graphs.action, self.graphs.entropy, *self.functions.values()]
        read = set(walk(node for graph in roots for node in entries(graph)))
        graphs = {f"mu.{name}": graph for name, graph in mu._values.items() if isinstance(graph, Expr | np.ndarray)}
        summaries = {name: graph for name, graph in graphs.items() if not read.isdisjoint(entries(graph))}
        return {"t": self._arguments["t"], "x": self._arguments["x"], **summaries}  # type: ignore[dict-item]

    def reads_state(self) -> bool:
        return not set(walk(entries(self.graphs.action))).isdisjoint(entries(self.inputs["x"]))

    def check(self) -> None:
        """Compare the graphs with the user's own functions, as a simulator does."""
        with attempt.suspended():
            verify(self._tracer, lambda: TestPoints({}))

    def formula(self, kind: str) -> Formula:
        """Return the formula of this `kind`: "sample" (the action given the noise), "mean" or "deviation"."""
        if kind not in self._formulas:
            self.check()
            is_drawn = kind == "sample"
            outputs = entries(self.graphs.action) if is_drawn else getattr(self.graphs, kind)()
            self._formulas[kind] = self._bound(outputs, entries(self.graphs.noise) if is_drawn else [])
        return self._formulas[kind]

    def function(self, kind: str) -> PointwiseFunction:
        """Return `formula(kind)` as compiled code. The alarm is one more output, if there can be one."""
        if kind not in self._functions:
            outputs, alarm, _, inputs = self.formula(kind)
            self._functions[kind] = PointwiseFunction(outputs if alarm is ZERO else [*outputs, alarm], inputs)
        return self._functions[kind]

    def _bound(self, outputs: Sequence[Expr], noise: Sequence[Expr]) -> Formula:
        """Return a formula for `outputs`, with parameters as constants and each quantile of the law as an input."""
        roots = replaced([*outputs, self.graphs.entropy], self._constants)
        quantiles = [node for node in walk(roots) if node.op == "quantile"]
        if any(node.args[1].op != "const" for node in quantiles):
            raise InputError("this policy reads mu.quantile at a level that varies, which only a simulator can give it")
        given = {node: leaf(f"mu.quantile({node.args[1].label})") for node in quantiles}
        roots = replaced(roots, given)
        sources = [PolicyArgument(name, graph.shape) for name, graph in self.inputs.items()]
        sources += [PolicyArgument("mu.quantile", (), node.args[1].value) for node in quantiles]
        inputs = [node for graph in self.inputs.values() for node in entries(graph)]
        return Formula(roots[:-1], alarm(roots), sources, [*inputs, *given.values(), *noise])
