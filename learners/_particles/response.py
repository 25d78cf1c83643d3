"""A policy at given particles: the mean, the covariance and the entropy of its action, and their derivatives.

A user's family and a free policy meet here. Each has *outputs*, and a graph from those to the action's law. A family's
outputs are its parameters, and a free policy's are the values of its spline or network.
"""

import copy
import functools
from typing import NamedTuple

import numpy as np

from mfparticles import Episodes, FreePolicy, Policy
from mfparticles.internal import policies, symbolic
from mfparticles.internal.episodes import discounted_length, fields
from mfparticles.internal.symbolic import TIME, Expr, Namespace, Values, Withheld, entries, leaves, shape_of

from .populations import by_entry

_UNRECORDED = Withheld("a learner's episodes hold no ranks or quantiles; write this in moments or declared statistics")
Index = slice | np.ndarray


class ActionLaw(NamedTuple):
    """By (component, point), by (component, component, point), and by point. Without spread the entropy counts as 0."""

    mean: np.ndarray
    covariance: np.ndarray
    entropy: np.ndarray


class Inputs:
    """What a policy may read of these episodes, as the inputs of graphs."""

    def __init__(self, episodes: Episodes) -> None:
        self.episodes, arrays, settings = episodes, episodes.arrays, episodes.settings
        self.action = shape_of(settings["action_dimension"])
        named = {kind.name: fields.Field(kind) for kind in (fields.MEAN, fields.VARIANCE, fields.ABSORBED)}
        named["covariance"] = fields.Field(fields.COVARIANCE if settings["dimension"] else fields.VARIANCE)
        found = map(fields.field_named, arrays)
        named |= {f.member: f for f in found if f.kind in (fields.STATISTIC, fields.OWN_INTERACTION) and not f.mirror}
        self._sources = {f"mu.{name}": field for name, field in named.items() if field.name in arrays}
        self._sources["x"] = fields.Field(fields.SNAPSHOTS)
        self.graphs = {
            source: leaves(source, arrays[field.name].shape[len(field.leading) :], varying="particle" in field.leading)
            for source, field in self._sources.items()
        }
        offered = {source[3:]: graph for source, graph in self.graphs.items() if source != "x"}
        self.mu = Namespace(
            "mu", {"absorbed": symbolic.lift(0), "quantile": _UNRECORDED, "rank": _UNRECORDED, **offered}
        )

    def read(self, source: str, index: int) -> Expr:
        return entries(self.graphs["x"] if source == "x" else self.mu[source[3:]])[index]

    def table(self, times: Index, paths: Index, particles: Index) -> dict[Expr, np.ndarray]:
        """Each by (time, path, particle)."""
        found: dict[Expr, np.ndarray] = {}
        for source in sorted(self._sources, key=lambda source: source != "x"):
            field = self._sources[source]
            values = self.episodes.arrays[field.name][:, times][paths]
            values = values[:, :, particles] if "particle" in field.leading else values[:, :, None]
            found |= dict(zip(entries(self.graphs[source]), by_entry(values.swapaxes(0, 1), 3), strict=True))
        shape = next(iter(found.values())).shape
        return {node: np.broadcast_to(values, shape) for node, values in found.items()}

    def cloud(self, paths: Index, particles: Index) -> policies.Cloud:
        times, discount = self.episodes.times, self.episodes.settings["discount"]
        weights = np.exp(-discount * times[:-1]) * discounted_length(discount, times[1])
        return policies.Cloud(times[:-1], weights, self.table(slice(-1), paths, particles))


class Response:
    def __init__(self, policy: Policy, inputs: Inputs) -> None:
        self.policy, self.inputs = policy, inputs
        self.layout = policies.layout_of(policy) if isinstance(policy, FreePolicy) else None
        count = self.layout.link.outputs if self.layout else len(policy.parameters)
        self.outputs = entries(leaves("output", (count,), varying=True))
        phi = leaves("phi", (0 if self.layout else count,))
        arguments = {"t": TIME, "x": inputs.graphs["x"], "mu": inputs.mu, "phi": phi}
        graphs = symbolic.trace_policy(policy, arguments, inputs.action, lambda: self._scene(entries(phi)))
        if self.layout:
            graphs, self.operands = (
                self.layout.link.graphs(self.outputs, inputs.action),
                self.layout.operands(inputs.read),
            )
        mean, covariance = policies.action_moments(graphs)
        self.size, self.nodes = len(mean), [*mean, *covariance, graphs.entropy]
        if not self.layout:
            self.nodes = [symbolic.substitute(node, phi, self.outputs) for node in self.nodes]

    def _scene(self, phi: list[Expr]) -> symbolic.Scene:
        cloud = self.inputs.cloud(slice(symbolic.SCENE_POINTS), slice(1))
        points = cloud.points(slice(None), symbolic.SCENE_POINTS)
        values = {
            node: np.resize(each, symbolic.SCENE_POINTS).astype(float)
            for node, each in points.items()
            if node is not TIME
        }
        return symbolic.Scene(values | dict(zip(phi, self.policy.parameters, strict=False)), {TIME: cloud.times})

    @functools.cached_property
    def pullback(self) -> tuple[list[Expr], list[Expr]]:
        """The inputs for the adjoints of `nodes`, and the adjoints of the outputs in terms of them."""
        seeds = entries(leaves("adjoint", (len(self.nodes),), varying=True))
        return seeds, symbolic.pullback([(*pair, True) for pair in zip(self.nodes, seeds, strict=True)], self.outputs)

    def at(self, times: np.ndarray, table: dict[Expr, np.ndarray]) -> "Points":
        return Points(self, times, table)


class Points:
    """The particles of a `table` by (time, path, particle), flattened in that order."""

    def __init__(self, response: Response, times: np.ndarray, table: dict[Expr, np.ndarray]) -> None:
        self.response, shape = response, next(iter(table.values())).shape
        self.each, self.count = shape[1] * shape[2], int(np.prod(shape))
        self._values: Values = {node: values.astype(float).ravel() for node, values in table.items()}
        self._values[TIME] = np.repeat(times, self.each) if len(times) > 1 else times[0]
        if layout := response.layout:
            self.operands = self._on(response.operands, {}).reshape(-1, len(times), self.each).swapaxes(0, 1)
            self.designs = [layout.basis.design(response.policy.parameters, each) for each in self.operands]
            self.shares = policies.shares_of(layout.times, times)

    def at(self, parameters: np.ndarray) -> "Points":
        """With the hidden layer in these `parameters`, if the policy is a network."""
        layout, other = self.response.layout, copy.copy(self)
        if layout and layout.basis.shared:
            other.designs = [layout.basis.design(parameters, each) for each in self.operands]
        return other

    def _on(self, nodes: list[Expr], more: Values) -> np.ndarray:
        found = symbolic.evaluate(nodes, self._values | more)
        return np.array([np.broadcast_to(found[node], self.count) for node in nodes])

    def outputs(self, parameters: np.ndarray) -> np.ndarray:
        """By (output, point); a family's are the same at all points, and have no such axis."""
        if not (layout := self.response.layout):
            return parameters
        tables = np.tensordot(self.shares.T, layout.by_time(parameters), 1)
        return np.hstack([(design @ table.T).T for design, table in zip(self.designs, tables, strict=True)])

    def law(self, outputs: np.ndarray) -> ActionLaw:
        size = self.response.size
        rows = self._on(self.response.nodes, dict(zip(self.response.outputs, outputs, strict=True)))
        return ActionLaw(rows[:size], rows[size:-1].reshape(size, size, -1), np.where(rows[-1] == -np.inf, 0, rows[-1]))

    def pulled(self, outputs: np.ndarray, adjoints: ActionLaw) -> np.ndarray:
        """The adjoints of the outputs, by (output, point). Where a spread has vanished there is no slope."""
        seeds, nodes = self.response.pullback
        flows = [*adjoints.mean, *adjoints.covariance.reshape(-1, self.count), adjoints.entropy]
        given = dict(zip([*self.response.outputs, *seeds], [*outputs, *flows], strict=True))
        return np.nan_to_num(self._on(nodes, given), nan=0, posinf=0, neginf=0)

    def gathered(self, adjoints: np.ndarray, parameters: np.ndarray | None = None) -> np.ndarray:
        """The parameters' adjoints, from the outputs'. A hidden layer has any only at given `parameters`."""
        if not (layout := self.response.layout):
            return np.asarray(adjoints.sum(axis=1))
        flows, result = adjoints.reshape(len(adjoints), -1, self.each).swapaxes(0, 1), np.zeros(layout.length)
        tables = [(design.T @ flow.T).T for design, flow in zip(self.designs, flows, strict=True)]
        layout.by_time(result)[:] = np.tensordot(self.shares, tables, 1)
        if parameters is not None and layout.basis.shared:
            outer = np.tensordot(self.shares.T, layout.by_time(parameters), 1)
            for operands, flow, table in zip(self.operands, flows, outer, strict=True):
                layout.basis.pull_design(parameters, result, operands, flow.T @ table)
        return result
