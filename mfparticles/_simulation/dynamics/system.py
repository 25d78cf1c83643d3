"""A model, a policy and a choice of records, traced into graphs.

Tracing is cheap and is repeated for every run, and the graphs themselves are the key to compiled code. So a function
that was edited, or whose captured constant has changed, can never run stale code. A System holds no user's function,
which lets it travel to a worker that has never seen the model's file.
"""

import dataclasses
import functools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from ..._compiler.derivatives.pullback import pullback
from ..._compiler.graph.arrays import Graph, Shape, entries, leaves, shape_of, zeros
from ..._compiler.graph.expression import ONE, ZERO, Expr, fingerprint, leaf, reach_of, walk
from ..._compiler.graph.operations import Reach
from ..._compiler.kernel.waiting import refuse_dimension
from ..._compiler.step.equations import DRIVERS, DT, Equation, Noise, Term, Variable, action_leaves, coefficient_nodes
from ..._compiler.step.step import PARTICLES, TIME
from ..._compiler.tracing.arguments import Arguments, Namespace
from ..._compiler.tracing.tracing import AVERAGE, Tracer, joint_law
from ..._modelling.boundaries import Absorb, has
from ..._modelling.model import Model
from ..._modelling.record import Record, policy_entropy
from ..._policies.parametric import Policy, PolicyGraphs
from ..._support.errors import ModelError
from ..._support.types import Real, UserFunction
from .drawing import Drawing
from .queries import ACTION_STATISTIC, INTERACTION, STATISTIC, LawQuery, QueryKind, offered, query, views
from .schemes import SCHEMES
from .sides import ABSORBING, ALIVE, BoundarySide, trace_boundary

DISCOUNT, TEMPERATURE = leaf("p.discount"), leaf("p.temperature")
_LONGEST_INPUT = 1024  # entries of a parameter. Each is a node, so a longer one is a table


@dataclass(frozen=True, eq=False)
class System:
    """The graphs of a model's and a policy's functions.

    moments: the new mean and variance, for the moment simulator alone.
    queries: all that `mu` offers.
    records_covariance: the whole matrix is computed, and not only its diagonal and what the functions read.
    policy_size: how many of the policy's parameters are inputs. A free policy's are in the table WEIGHTS.
    start: how a particle's first state is drawn, where that is from a table.
    """

    equation: Equation
    reward: Graph
    terminal_reward: Graph
    policy: PolicyGraphs
    moments: Graph | None
    queries: tuple[LawQuery, ...]
    boundary: tuple[BoundarySide, ...]
    features: dict[str, Graph]
    observables: dict[str, Graph]
    parameters: tuple[Expr, ...]
    policy_size: int
    records_covariance: bool
    start: Drawing | None = None

    @property
    def state(self) -> Shape:
        return self.equation.variable.shape

    @functools.cached_property
    def x(self) -> Graph:
        return self.equation.x

    @property
    def y(self) -> Graph:
        """The second particle of an interaction."""
        return leaves("y", self.state, varying=True)

    @property
    def a(self) -> Graph:
        return self.equation.a

    @property
    def phi(self) -> Graph:
        return leaves("phi", (self.policy_size,))

    @property
    def alive(self) -> Expr:
        """The node that is 1 while a particle still moves and acts, and 0 once it is absorbed."""
        return ALIVE if any(side.kind == ABSORBING for side in self.boundary) else ONE

    @functools.cached_property
    def read(self) -> frozenset[Expr]:
        """All the nodes of the system's functions."""
        return frozenset(self.nodes())

    def computed(self, kind: QueryKind) -> list[LawQuery]:
        """The queries of this kind that a run computes: all that the model declares, and those that are read."""
        own = (each for each in self.queries if each.kind == kind)
        return [each for each in own if each.is_declared or not self.read.isdisjoint(entries(each.inputs))]

    def integrands(self, kind: QueryKind) -> dict[str, Graph]:
        """Return the integrands of the computed queries of this kind, by name."""
        return {each.name: each.integrand for each in self.computed(kind)}

    @property
    def policy_queries(self) -> dict[str, Graph]:
        """The inputs of each query that a free policy can read, under the key "mu.NAME"."""
        return {f"mu.{each.name}": each.inputs for each in self.queries if each.kind.informs_policy}

    def policy_input(self, source: str, index: int) -> Expr:
        """Return the entry at a flat `index` of the `source` "x" or "mu.NAME"."""
        return entries(self.x if source == "x" else self.policy_queries[source])[index]

    def action_derivatives(self, nodes: Sequence[Expr], *, steep: bool = False) -> list[Expr]:
        """Return each node's derivative in each component of the action, node by node. `steep` is as in `pullback`."""
        return [each for node in nodes for each in pullback([(node, ONE, True)], entries(self.a), steep=steep)]

    @property
    def reads_law(self) -> bool:
        of_law = (node for each in self.queries for node in entries(each.inputs))
        return not self.read.isdisjoint(of_law) or any(reach_of(node) is not Reach.PARTICLE for node in self.read)

    @property
    def has_common_noise(self) -> bool:
        """A model's own step or its moment equations may read the common noise without a common volatility."""
        common = [term for term in self.equation.noises if term.driver.is_common]
        is_read = any(not self.read.isdisjoint(entries(term.draws)) for term in common)
        return is_read or any(node is not ZERO for node in coefficient_nodes(common))

    def graphs(self, *, records: bool = True) -> dict[str, Graph]:
        """Return each function's graph, under its name in messages. Stored fingerprints depend on this order."""
        named = {
            **{f"{each.kind.name} {each.name}": each.integrand for each in self.queries if each.is_declared},
            **{side.name: side.bound for side in self.boundary},
            **{term.driver.coefficient: term.coefficient for term in self.equation.terms},
            "reward": self.reward,
            "terminal_reward": self.terminal_reward,
            "the policy": self.policy.action,
            "the policy's entropy": self.policy.entropy,
            "the policy's noise": self.policy.noise,
            "moments": self.moments,
            "step": self.equation.own_step,
            **{f"feature {name}": graph for name, graph in self.features.items() if records},
            **{f"observable {name}": graph for name, graph in self.observables.items() if records},
            "the start": self.start.state if records and self.start else None,
        }
        return {name: graph for name, graph in named.items() if graph is not None}

    def nodes(self) -> list[Expr]:
        return walk(node for graph in self.graphs().values() for node in entries(graph))

    @functools.cached_property
    def key(self) -> tuple[object, ...]:
        graphs = [
            (name, id(graph)) if isinstance(graph, Expr) else (name, graph.shape, *map(id, entries(graph)))
            for name, graph in self.graphs().items()
        ]
        policy = self.policy.noise_kind, len(self.policy.components), self.policy_size
        return (self.state, self.a.shape, self.records_covariance, *policy, *map(id, self.parameters), *graphs)

    def __getstate__(self) -> dict[str, object]:
        """Leave out the caches, whose object identities mean nothing in another process."""
        return {name: value for name, value in vars(self).items() if name not in ("key", "read")}

    def fingerprint(self) -> str:
        """A digest of the model and the policy, whatever is recorded."""
        nodes = [node for graph in self.graphs(records=False).values() for node in entries(graph)]
        return fingerprint([*nodes, *(leaf(side.stored_name) for side in self.boundary)])


def parameter_leaves(name: str, value: Real) -> Graph | None:
    """Return the inputs that stand for a parameter, or None if it is so long that it is compiled as a table."""
    if isinstance(value, float):
        return leaf(f"p.{name}")
    return leaves(f"p.{name}", value.shape) if value.size <= _LONGEST_INPUT else None


def declared_inputs(model: Model) -> set[Expr]:
    """Return the inputs of the model's own parameters. The horizon, discount and temperature are not among them."""
    graphs = (parameter_leaves(name, value) for name, value in model.parameters.items())
    return {node for graph in graphs if graph is not None for node in entries(graph)}


def _parameters(model: Model) -> tuple[Namespace, dict[Expr, float]]:
    """The `p` of the model's functions, and the values of the inputs in it."""
    offered: dict[str, Graph] = {}
    known: dict[Expr, float] = {}
    for name, value in model._values().items():
        if (inputs := parameter_leaves(name, value)) is None:
            offered[name] = np.broadcast_to(value, np.shape(value))  # a view that cannot be written
        else:
            offered[name] = inputs
            known.update(zip(entries(inputs), np.ravel(value).tolist(), strict=True))
    return Namespace("p", offered), known


def _declared_queries(model: Model, trace: Tracer, x: Graph, a: Graph, p: Namespace) -> dict[str, LawQuery]:
    by_kind: list[tuple[QueryKind, Mapping[str, UserFunction], Arguments]] = [
        (STATISTIC, model.statistics, {"x": x, "p": p}),
        (INTERACTION, model.interactions, {"x": x, "y": leaves("y", x.shape, varying=True), "p": p}),
        (ACTION_STATISTIC, model.action_statistics, {"x": x, "a": a, "p": p}),
    ]
    return {
        name: query(name, kind, trace(f"{kind.name} {name}", function, arguments), is_declared=True)
        for kind, functions, arguments in by_kind
        for name, function in functions.items()
    }


def trace_system(
    model: Model,
    policy: Policy | None,
    record: Record,
    scheme: str,
    moments: bool,
    tables: bool = True,
    replacements: Mapping[Expr, Expr] | None = None,
) -> tuple[System, Tracer]:
    """Trace all functions. The tracer holds the parameters' values, and the functions that are still to be checked.

    tables: a parameter that is indexed may become a table of its values. That is faster, and has no derivative.
    replacements: nodes to put in place of some nodes of the functions' graphs.
    """
    state, action = shape_of(model.dimension), shape_of(model.action_dimension)
    refuse_dimension(model.dimension or 1, covariance=record._keeps_covariance(state))
    variable = Variable("x", state)
    x, a = variable.now, action_leaves(action)
    p, known = _parameters(model)
    trace = Tracer(known, tables, replacements)
    queries = offered(x, a, _declared_queries(model, trace, x, a, p))
    mu = views(x, queries, has(Absorb, model.boundary, state))
    particle = {"t": TIME, "x": x, "mu": mu.acting, "a": a, "p": p}

    def coefficient(name: str, shape: Shape) -> Graph:
        function = getattr(model, name)
        return trace(name, function, particle, shape) if function else zeros(tuple(map(abs, shape)))

    terms = (
        Term(coefficient(name, (*state, -1) if state and isinstance(driver, Noise) else state), driver)
        for name, driver in DRIVERS.items()
        if hasattr(model, name)
    )
    equation = Equation(variable, tuple(terms), a)
    reward = coefficient("reward", ())
    final = model.terminal_reward
    terminal_reward = trace("terminal_reward", final, {"x": x, "mu": mu.observing, "p": p}, ()) if final else ZERO
    size = policy._inputs if policy else 0
    chooser = {"t": TIME, "x": x, "mu": mu.choosing, "phi": leaves("phi", (size,))}
    no_action = PolicyGraphs(zeros(action), ZERO, zeros((0,)), "normal")
    acting = policy._trace(trace, chooser, action) if policy else no_action
    moment_step = None
    if moments:
        held: Arguments = {"t": TIME, "mu": mu.acting, "h": joint_law(x, a), "p": p, "dt": DT, "dB": leaves("dB")}
        moment_step = trace(f"moment step {scheme}", model.moments[scheme], held, (2,))
    elif SCHEMES[scheme].takes_own_step and model.step:
        s = Namespace("s", {**equation.step_inputs(), "dt": DT, "particles": PARTICLES, "average": AVERAGE})
        equation = dataclasses.replace(equation, own_step=trace("step", model.step, {**particle, "s": s}, state))
    observer = {"t": TIME, "x": x, "mu": mu.observing, "p": p}
    system = System(
        equation=equation,
        reward=reward,
        terminal_reward=terminal_reward,
        policy=acting,
        moments=moment_step,
        queries=queries,
        boundary=trace_boundary(model.boundary, state, trace, {"t": TIME, "mu": mu.bounding, "p": p}),
        features={
            name: acting.entropy if f is policy_entropy else trace(f"feature {name}", f, particle)
            for name, f in record.features.items()
        },
        observables={name: trace(f"observable {name}", f, observer) for name, f in record.observables.items()},
        parameters=tuple(known),
        policy_size=size,
        records_covariance=record._keeps_covariance(state),
    )
    return system, trace


def check_repeatable(first: System, second: System) -> None:
    """Refuse a function whose two tracings differ. Its own random numbers or state would be frozen at one value."""
    for (name, graph), again in zip(first.graphs().items(), second.graphs().values(), strict=True):
        if list(map(id, entries(graph))) != list(map(id, entries(again))):
            raise ModelError(
                f"cannot compile {name}: two calls with the same arguments disagree. "
                "It must not draw random numbers or keep state; noise enters by the volatilities and the policy"
            )
