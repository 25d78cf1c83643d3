"""A model, a policy and a choice of records, traced into graphs.

Tracing is cheap and is repeated for every run, and the graphs themselves are the key to compiled code. So a function
that was edited, or whose captured constant has changed, can never run stale code. A System holds no user's function,
which lets it travel to a worker that has never seen the model's file.
"""

import functools
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._errors import ModelError
from .._graph.arrays import Shape, entries, leaves, plain
from .._graph.expression import ZERO, Expr, fingerprint, leaf
from .._kernel.program import PARTICLES, TIME
from .._model import Model
from .._policies import Policy
from .._record import Record
from .._tracing.arguments import Namespace
from .._tracing.tracing import AVERAGE, Tracer, joint_law

DT, RANK = leaf("dt"), leaf("rank", varying=True)
DISCOUNT, TEMPERATURE = leaf("p.discount"), leaf("p.temperature")
COEFFICIENTS = ("drift", "volatility", "common_volatility")
_LONGEST_INPUT = 1024  # entries of a parameter. Each is a node, so a longer one is a table


def shape_of(dimension: int | None) -> Shape:
    return () if dimension is None else (dimension,)


def zeros(shape: Shape) -> Any:
    return np.full(shape, ZERO, object) if shape else ZERO


def law_leaves(state: Shape) -> dict[str, Any]:
    """The inputs for the mean, the variance and the covariance; the last is symmetric by construction."""
    mean, variance = leaves("mean", state), leaves("variance", state)
    if not state:
        return {"mean": mean, "variance": variance, "covariance": variance}
    upper, span = leaves("covariance", state * 2), range(state[0])
    matrix = [[variance[i] if i == j else upper[min(i, j), max(i, j)] for j in span] for i in span]
    return {"mean": mean, "variance": variance, "covariance": plain(matrix)}


def action_leaves(shape: Shape) -> Any:
    return leaves("a", shape, varying=True, finite=False)


def interaction_leaves(name: str, shape: Shape) -> Any:
    return leaves(name, shape, varying=True, finite=False)


def _parameters(model: Model) -> tuple[Namespace, dict[Expr, float]]:
    """The `p` of the model's functions, and the values of the inputs in it."""
    offered, known = {}, {}
    for name, value in model._values().items():
        if type(value) is float:
            offered[name] = leaves(f"p.{name}")
            known[offered[name]] = value
        elif value.size <= _LONGEST_INPUT:
            offered[name] = leaves(f"p.{name}", value.shape)
            known.update(zip(offered[name].flat, value.ravel().tolist(), strict=True))
        else:
            offered[name] = np.broadcast_to(value, value.shape)  # a view that cannot be written
    return Namespace("p", offered), known


@dataclass(frozen=True, eq=False)
class System:
    graphs: dict[str, Any]
    state: Shape
    action: Shape
    noise_kind: str
    parameters: tuple[Expr, ...]
    policy_size: int

    @property
    def x(self) -> Any:
        return leaves("x", self.state, varying=True)

    @property
    def a(self) -> Any:
        return action_leaves(self.action)

    @property
    def phi(self) -> Any:
        return leaves("phi", (self.policy_size,))

    def named(self, prefix: str) -> dict[str, Any]:
        return {name: graph for name, graph in self.graphs.items() if name.startswith(prefix)}

    @functools.cached_property
    def key(self) -> tuple[Any, ...]:
        graphs = ((name, graph.shape, *map(id, entries(graph))) for name, graph in self.graphs.items())
        return (self.state, self.action, self.noise_kind, self.policy_size, *map(id, self.parameters), *graphs)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "key"}  # ids mean nothing elsewhere

    def fingerprint(self) -> str:
        """A digest of the model and the policy, whatever is recorded."""
        kept = (graph for name, graph in self.graphs.items() if not name.startswith(("feature_", "observable_")))
        return fingerprint(node for graph in kept for node in entries(graph))


def trace_system(
    model: Model, policy: Policy | None, record: Record, scheme: str, moments: bool
) -> tuple[System, Tracer]:
    """The tracer holds the parameters' values, and the functions that are still to be checked."""
    state, action = shape_of(model.dimension), shape_of(model.action_dimension)
    x, a = leaves("x", state, varying=True), action_leaves(action)
    (p, known), law = _parameters(model), {**law_leaves(state), **({} if state else {"rank": RANK})}
    trace = Tracer(known)
    graphs: dict[str, Any] = {}
    for name, function in model.statistics.items():
        graph = graphs[f"statistic_{name}"] = trace(f"statistic {name}", function, {"x": x, "p": p})
        law[name] = leaves(f"statistic_{name}", graph.shape)
    for name, function in model.interactions.items():
        pair = {"x": x, "y": leaves("y", state, varying=True), "p": p}
        graph = graphs[f"interaction_{name}"] = trace(f"interaction {name}", function, pair)
        law[name] = interaction_leaves(f"interaction_{name}", graph.shape)
    mu = Namespace("mu", law)
    particle = {"t": TIME, "x": x, "mu": mu, "a": a, "p": p}
    loading = state and (*state, -1)
    for name, shape in zip((*COEFFICIENTS, "reward"), (state, loading, loading, ()), strict=True):
        given = getattr(model, name)
        graphs[name] = trace(name, given, particle, shape) if given else zeros(tuple(map(abs, shape)))
    final = model.terminal_reward
    graphs["terminal_reward"] = trace("terminal_reward", final, {"x": x, "mu": mu, "p": p}, ()) if final else ZERO
    size = len(policy.parameters) if policy else 0
    if policy:
        chooser = {"t": TIME, "x": x, "mu": mu, "phi": leaves("phi", (size,))}
        graphs["action"], graphs["entropy"], graphs["action_noise"] = policy._trace(trace, chooser, action)
    else:
        graphs.update(action=zeros(action), entropy=ZERO, action_noise=zeros((0,)))
    if moments:
        held = {"t": TIME, "mu": mu, "h": joint_law(x, a), "p": p, "dt": DT, "dB": leaves("dB")}
        graphs["moments"] = trace(f"moment step {scheme}", model.moments[scheme], held, (2,))
    elif scheme == "exact" and model.step:
        graphs["step"] = trace("step", model.step, {**particle, "s": _step_inputs(graphs)}, state)
    for name, function in record.features.items():
        graphs[f"feature_{name}"] = trace(f"feature {name}", function, particle)
    for name, function in record.observables.items():
        graphs[f"observable_{name}"] = trace(f"observable {name}", function, {"t": TIME, "x": x, "mu": mu, "p": p})
    return System(graphs, state, action, policy._noise if policy else "normal", tuple(known), size), trace


def step_leaves(graphs: dict[str, Any]) -> dict[str, Any]:
    """The inputs that stand for the coefficients and the noise in a model's own step."""
    inputs = {name: leaves(f"s.{name}", graphs[name].shape, varying=True, finite=False) for name in COEFFICIENTS}
    inputs["dW"] = leaves("s.dW", graphs["volatility"].shape[1:], varying=True)
    return {**inputs, "dB": leaves("dB", graphs["common_volatility"].shape[1:])}


def _step_inputs(graphs: dict[str, Any]) -> Namespace:
    return Namespace("s", {**step_leaves(graphs), "dt": DT, "particles": PARTICLES, "average": AVERAGE})


def check_repeatable(first: System, second: System) -> None:
    """A function that draws its own random numbers, or counts its calls, would be frozen at one value."""
    for name, graph in first.graphs.items():
        if list(map(id, entries(graph))) != list(map(id, entries(second.graphs[name]))):
            raise ModelError(
                f"cannot compile {name.replace('action', 'the policy')}: two calls with the same arguments disagree. "
                "It must not draw random numbers or keep state; noise enters by the volatilities and the policy"
            )
