"""A model, a policy and a choice of records, traced into graphs.

Tracing is cheap and is repeated for every run, and the graphs themselves are the key to compiled code. So a function
that was edited, or whose captured constant has changed, can never run stale code. A System holds no user's function,
which lets it travel to a worker that has never seen the model's file.
"""

import functools
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from .._boundaries import Absorb, has
from .._errors import ModelError
from .._graph.arrays import Graph, Shape, entries, leaves, shape_of, zeros
from .._graph.expression import ONE, ZERO, Expr, fingerprint, leaf, walk
from .._kernel.waiting import refuse_dimension
from .._model import Model
from .._policies import Policy, PolicyGraphs
from .._record import Record, policy_entropy
from .._step.step import DT, PARTICLES, TIME, Motion
from .._tracing.arguments import Arguments, Namespace
from .._tracing.tracing import AVERAGE, Tracer, joint_law
from .._types import Real
from .drawing import Drawing
from .population import MEAN_ACTION, action_statistic_leaves, views
from .walls import ABSORBING, ALIVE, Wall, trace_walls

DISCOUNT, TEMPERATURE = leaf("p.discount"), leaf("p.temperature")
COEFFICIENTS = ("drift", "volatility", "common_volatility")
_LONGEST_INPUT = 1024  # entries of a parameter. Each is a node, so a longer one is a table


def action_leaves(shape: Shape) -> Graph:
    return leaves("a", shape, varying=True, finite=False)


def step_leaves(motion: Motion) -> dict[str, Graph]:
    """The inputs that stand for the coefficients and the noise in a model's own step."""
    inputs = {
        name: leaves(f"s.{name}", getattr(motion, name).shape, varying=True, finite=False) for name in COEFFICIENTS
    }
    return {**inputs, "dW": leaves("s.dW", motion.z.shape, varying=True), "dB": motion.dB}


@dataclass(frozen=True, eq=False)
class System:
    """moments: the new mean and variance, for the moment simulator alone.
    policy_size: the parameters of the policy that are inputs. A free policy's are the table WEIGHTS.
    start: how a particle's first state is drawn, where that is from a table.
    """

    motion: Motion
    reward: Graph
    terminal_reward: Graph
    policy: PolicyGraphs
    moments: Graph | None
    statistics: dict[str, Graph]
    interactions: dict[str, Graph]
    action_statistics: dict[str, Graph]
    walls: tuple[Wall, ...]
    features: dict[str, Graph]
    observables: dict[str, Graph]
    parameters: tuple[Expr, ...]
    policy_size: int
    start: Drawing | None = None

    @property
    def state(self) -> Shape:
        return self.x.shape

    @property
    def x(self) -> Graph:
        return self.motion.x

    @property
    def y(self) -> Graph:
        """The second particle of an interaction."""
        return leaves("y", self.state, varying=True)

    @property
    def a(self) -> Graph:
        return self.motion.a

    @property
    def phi(self) -> Graph:
        return leaves("phi", (self.policy_size,))

    @property
    def alive(self) -> Expr:
        """Whether a particle still moves and acts."""
        return ALIVE if any(wall.kind == ABSORBING for wall in self.walls) else ONE

    @functools.cached_property
    def law_of_control(self) -> dict[str, Graph]:
        """What is averaged over states and actions for `mu`: the action, if anything reads its mean, and all that the
        model declares."""
        unread = set(self.nodes()).isdisjoint(entries(action_statistic_leaves(MEAN_ACTION, self.a.shape)))
        return {**({} if unread else {MEAN_ACTION: self.a}), **self.action_statistics}

    def graphs(self, *, records: bool = True) -> dict[str, Graph]:
        """All of them, by what a message calls them. Stored fingerprints depend on this order."""
        named = {
            **{f"statistic {name}": graph for name, graph in self.statistics.items()},
            **{f"interaction {name}": graph for name, graph in self.interactions.items()},
            **{f"action statistic {name}": graph for name, graph in self.action_statistics.items()},
            **{wall.name: wall.bound for wall in self.walls},
            **{name: getattr(self.motion, name) for name in COEFFICIENTS},
            "reward": self.reward,
            "terminal_reward": self.terminal_reward,
            "the policy": self.policy.action,
            "the policy's entropy": self.policy.entropy,
            "the policy's noise": self.policy.noise,
            "moments": self.moments,
            "step": self.motion.own_step,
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
        return (self.state, self.a.shape, *policy, *map(id, self.parameters), *graphs)

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if name != "key"}  # ids mean nothing elsewhere

    def fingerprint(self) -> str:
        """A digest of the model and the policy, whatever is recorded."""
        nodes = [node for graph in self.graphs(records=False).values() for node in entries(graph)]
        return fingerprint([*nodes, *(leaf(wall.name) for wall in self.walls)])


def parameter_leaves(name: str, value: Real) -> Graph | None:
    """None for one that is a table."""
    if isinstance(value, float):
        return leaf(f"p.{name}")
    return leaves(f"p.{name}", value.shape) if value.size <= _LONGEST_INPUT else None


def declared_inputs(model: Model) -> set[Expr]:
    """Those of its own parameters, which the horizon, the discount and the temperature are not."""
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
            known.update(
                zip(entries(inputs), [value] if isinstance(value, float) else value.ravel().tolist(), strict=True)
            )
    return Namespace("p", offered), known


def trace_system(
    model: Model,
    policy: Policy | None,
    record: Record,
    scheme: str,
    moments: bool,
    tables: bool = True,
    replacements: Mapping[Expr, Expr] | None = None,
) -> tuple[System, Tracer]:
    """The tracer holds the parameters' values, and the functions that are still to be checked.

    tables: a parameter that is indexed may become a table of its values. That is faster, and has no derivative.
    replacements: for some nodes of the functions' graphs.
    """
    refuse_dimension(model.dimension or 1)
    state, action = shape_of(model.dimension), shape_of(model.action_dimension)
    x, a = leaves("x", state, varying=True), action_leaves(action)
    p, known = _parameters(model)
    trace = Tracer(known, tables, replacements)
    statistics = {name: trace(f"statistic {name}", f, {"x": x, "p": p}) for name, f in model.statistics.items()}
    pair = {"x": x, "y": leaves("y", state, varying=True), "p": p}
    interactions = {name: trace(f"interaction {name}", f, pair) for name, f in model.interactions.items()}
    acted = {"x": x, "a": a, "p": p}
    joint = {name: trace(f"action statistic {name}", f, acted) for name, f in model.action_statistics.items()}
    mu = views(x, a, statistics, interactions, joint, has(Absorb, model.boundary, state))
    particle = {"t": TIME, "x": x, "mu": mu.acting, "a": a, "p": p}

    def coefficient(name: str, shape: Shape) -> Graph:
        function = getattr(model, name)
        return trace(name, function, particle, shape) if function else zeros(tuple(map(abs, shape)))

    loading = state and (*state, -1)
    drift, volatility, common_volatility = map(coefficient, COEFFICIENTS, (state, loading, loading))
    motion, reward = Motion(x, a, drift, volatility, common_volatility), coefficient("reward", ())
    final = model.terminal_reward
    terminal_reward = trace("terminal_reward", final, {"x": x, "mu": mu.observing, "p": p}, ()) if final else ZERO
    size = policy._inputs if policy else 0
    chooser = {"t": TIME, "x": x, "mu": mu.choosing, "phi": leaves("phi", (size,))}
    acting = (
        policy._trace(trace, chooser, action) if policy else PolicyGraphs(zeros(action), ZERO, zeros((0,)), "normal")
    )
    moment_step = None
    if moments:
        held: Arguments = {"t": TIME, "mu": mu.acting, "h": joint_law(x, a), "p": p, "dt": DT, "dB": leaves("dB")}
        moment_step = trace(f"moment step {scheme}", model.moments[scheme], held, (2,))
    elif scheme == "exact" and model.step:
        s = Namespace("s", {**step_leaves(motion), "dt": DT, "particles": PARTICLES, "average": AVERAGE})
        motion = motion._replace(own_step=trace("step", model.step, {**particle, "s": s}, state))
    observer = {"t": TIME, "x": x, "mu": mu.observing, "p": p}
    system = System(
        motion=motion,
        reward=reward,
        terminal_reward=terminal_reward,
        policy=acting,
        moments=moment_step,
        statistics=statistics,
        interactions=interactions,
        action_statistics=joint,
        walls=trace_walls(model.boundary, state, trace, {"t": TIME, "mu": mu.bounding, "p": p}),
        features={
            name: acting.entropy if f is policy_entropy else trace(f"feature {name}", f, particle)
            for name, f in record.features.items()
        },
        observables={name: trace(f"observable {name}", f, observer) for name, f in record.observables.items()},
        parameters=tuple(known),
        policy_size=size,
    )
    return system, trace


def check_repeatable(first: System, second: System) -> None:
    """A function that draws its own random numbers, or counts its calls, would be frozen at one value."""
    for (name, graph), again in zip(first.graphs().items(), second.graphs().values(), strict=True):
        if list(map(id, entries(graph))) != list(map(id, entries(again))):
            raise ModelError(
                f"cannot compile {name}: two calls with the same arguments disagree. "
                "It must not draw random numbers or keep state; noise enters by the volatilities and the policy"
            )
