"""What a free policy reads, and how it chooses that from a model's graphs."""

import math
from collections.abc import Callable, Container
from typing import Literal, NamedTuple

import numpy as np

from .._dynamics.population import RANK, action_statistic_leaves, interaction_leaves, law_leaves, statistic_leaves
from .._dynamics.system import System, step_leaves
from .._dynamics.walls import ABSORBED, PERIODIC, by_coordinate
from .._errors import ModelError
from .._graph.arrays import Graph, Shape, entries
from .._graph.expression import ZERO, Expr, apply, lift, reach_of, walk
from .._graph.interpreter import evaluate
from .._graph.operations import Reach

Read = Callable[[str, int], Expr]  # from "x" or "mu.name", and a flat index, to that entry
Role = Literal["state", "offset", "angle", "mean", "summary"]
_BEND = 2.0  # scales. Beyond them a spline's cells widen, and a summary levels off


class Feature(NamedTuple):
    """The flat `entry` of `source`, which has this `shape`, less `centre`, over `scale`. Nearly all particles
    have it between -2 and 2.

    role: "offset" takes the mean from the state. An "angle" runs once round a circle, from 0 to 1. A "summary" of the
        law has no axis of a spline to itself.
    """

    role: Role
    source: str
    shape: Shape
    entry: int
    centre: float = 0.0
    scale: float = 1.0

    def raw(self, read: Read) -> Expr:
        value = read(self.source, self.entry)
        return lift(value - read("mu.mean", self.entry) if self.role == "offset" else value)

    def linear(self, read: Read, *, on_axis: bool) -> list[Expr]:
        """How it enters the linear part, and a network."""
        z = self._standard(read)
        if self.role == "angle":
            return [] if on_axis else [lift(2 * apply(op, 2 * math.pi * z)) for op in ("cos", "sin")]
        return [lift(_BEND * _bent(z))] if self.role == "summary" else [z]

    def position(self, read: Read) -> Expr:
        """On the axis of a spline, between 0 and 1. The whole line is bent into that."""
        z = self._standard(read)
        return lift(z - apply("floor", z) if self.role == "angle" else 0.5 + 0.5 * _bent(z))

    def _standard(self, read: Read) -> Expr:
        return lift((self.raw(read) - self.centre) * (1 / self.scale))


def _bent(z: Expr) -> Expr:
    return lift(z / apply("sqrt", _BEND**2 + z * z))


class Needs(NamedTuple):
    """How a model's optimal feedback can depend on the law."""

    reads_law: bool
    common_noise: bool

    @classmethod
    def of(cls, system: System) -> "Needs":
        nodes, motion = system.nodes(), system.motion
        acted = (action_statistic_leaves(name, graph.shape) for name, graph in system.law_of_control.items())
        graphs = (RANK, law_leaves(system.state)["covariance"], *_summaries(system).values(), *acted)
        of_law = {node for graph in graphs for node in entries(graph)}
        reads_law = any(node in of_law or reach_of(node) is not Reach.PARTICLE for node in nodes)
        loaded = any(node is not ZERO for node in entries(motion.common_volatility))
        return cls(reads_law, loaded or not set(entries(step_leaves(motion)["dB"])).isdisjoint(nodes))


def _summaries(system: System) -> dict[str, Graph]:
    """Those that a policy can read."""
    law = law_leaves(system.state)
    graphs = {"mean": law["mean"], "variance": law["variance"], "absorbed": ABSORBED}
    graphs |= {name: statistic_leaves(name, graph.shape) for name, graph in system.statistics.items()}
    graphs |= {name: interaction_leaves(name, graph.shape) for name, graph in system.interactions.items()}
    return {f"mu.{name}": graph for name, graph in graphs.items()}


def reader(system: System) -> Read:
    graphs = {"x": system.x, **_summaries(system)}
    return lambda source, index: entries(graphs[source])[index]


def telling_inputs(system: System, known: Container[Expr]) -> list[Expr]:
    """What an optimal feedback can depend on, as far as it is `known`. The state comes first."""
    if not all(Needs.of(system)):
        return entries(system.x)
    summaries = _summaries(system)
    own = system.x if system.walls else system.x - summaries["mu.mean"]
    return [*entries(own), *(node for graph in summaries.values() for node in entries(graph) if node in known)]


def choose_features(system: System, known: dict[Expr, float]) -> list[Feature]:
    """Without common noise the law is a function of time, and a model that never reads the law gains nothing by it."""
    follows, walls, state = all(Needs.of(system)), by_coordinate(system.walls), system.state
    own, means = [], []
    for i in range(system.x.size):
        kind = walls[i][0].kind if i in walls else None
        if kind == PERIODIC:
            low, high = (_fixed(wall.bound, known) for wall in walls[i])
            own.append(Feature("angle", "x", state, i, low, high - low))
        else:
            own.append(Feature("offset" if follows and kind is None else "state", "x", state, i))
            means.append(Feature("mean", "mu.mean", state, i))
    if not follows:
        return own
    read = set(system.nodes())
    summaries = [
        Feature("summary", source, graph.shape, i)
        for source, graph in _summaries(system).items()
        for i, node in enumerate(entries(graph))
        if node in read and source != "mu.mean"
    ]
    return [*own, *means, *summaries]


def _fixed(bound: Expr, known: dict[Expr, float]) -> float:
    if any(node.op == "input" and node not in known for node in walk([bound])):
        raise ModelError("a free policy needs a circle whose ends stay put: fix them, or give a family of your own")
    return float(np.asarray(evaluate([bound], dict(known))[bound]))
