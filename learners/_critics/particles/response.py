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
from mfparticles.internal.optimisation import Sites
from mfparticles.internal.symbolic import TIME, Expr, Namespace, Values, Withheld, entries, leaves, shape_of

from .populations import by_entry

_UNRECORDED = Withheld("a learner's episodes hold no ranks or quantiles; write this in moments or declared statistics")
Index = slice | np.ndarray


class ActionLaw(NamedTuple):
    """By (component, point), by (component, component, point), and by point. Without spread the entropy counts as 0."""

    mean: np.ndarray
    covariance: np.ndarray
    entropy: np.ndarray


class Truncation(NamedTuple):
    """The normal law of which an action's is a truncation, and the bounds, by (component, point).
    Any other action has its own mean and variance here."""

    location: np.ndarray
    variance: np.ndarray
    low: np.ndarray
    high: np.ndarray


class PolicyInputs:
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

    def cloud(self, paths: Index, particles: Index) -> policies.PilotSample:
        times, discount = self.episodes.times, self.episodes.settings["discount"]
        weights = np.exp(-discount * times[:-1]) * discounted_length(discount, times[1])
        return policies.PilotSample(times[:-1], weights, self.table(slice(-1), paths, particles))


class Response:
    def __init__(self, policy: Policy, inputs: PolicyInputs) -> None:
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
        self.truncation: list[Expr] = []  # the fields of a `Truncation`, for one component after another
        for law in graphs.components:
            low = -np.inf if law.low is None else law.low
            high = np.inf if law.high is None else law.high
            self.truncation += map(symbolic.lift, (law.mean, law.deviation**2, low, high))
        if not self.layout:
            self.nodes = [symbolic.substitute(node, phi, self.outputs) for node in self.nodes]
            self.truncation = [symbolic.substitute(node, phi, self.outputs) for node in self.truncation]

    def _scene(self, phi: list[Expr]) -> symbolic.TestPoints:
        cloud = self.inputs.cloud(slice(symbolic.POINT_COUNT), slice(1))
        points = cloud.points(slice(None), symbolic.POINT_COUNT)
        values = {
            node: np.resize(each, symbolic.POINT_COUNT).astype(float)
            for node, each in points.items()
            if node is not TIME
        }
        return symbolic.TestPoints(values | dict(zip(phi, self.policy.parameters, strict=False)), {TIME: cloud.times})

    @functools.cached_property
    def pullback(self) -> tuple[list[Expr], list[Expr]]:
        """The inputs for the adjoints of `nodes`, and the adjoints of the outputs in terms of them."""
        seeds = entries(leaves("adjoint", (len(self.nodes),), varying=True))
        return seeds, symbolic.pullback([(*pair, True) for pair in zip(self.nodes, seeds, strict=True)], self.outputs)

    def at(self, times: np.ndarray, table: dict[Expr, np.ndarray]) -> "Points":
        return Points(self, times, table)


class Points:
    """The particles of a `table` by (time, path, particle), flattened in that order.

    sites: the same points, as a free policy's basis sees them.
    """

    def __init__(self, response: Response, times: np.ndarray, table: dict[Expr, np.ndarray]) -> None:
        self.response, shape = response, next(iter(table.values())).shape
        self.each, self.count = shape[1] * shape[2], int(np.prod(shape))
        self._values: Values = {node: values.astype(float).ravel() for node, values in table.items()}
        self._values[TIME] = np.repeat(times, self.each) if len(times) > 1 else times[0]
        self.sites: Sites | None = None
        if response.layout:
            operands = self.by_time(self._on(response.operands, {})).swapaxes(0, 1)
            self.sites = Sites(response.layout, response.policy.parameters, times, operands)

    def by_time(self, rows: np.ndarray) -> np.ndarray:
        """From (row, point) to (row, time, point at that time)."""
        return rows.reshape(len(rows), -1, self.each)

    def at(self, parameters: np.ndarray) -> "Points":
        """With the hidden layer in these `parameters`, if the policy is a network."""
        other = copy.copy(self)
        other.sites = self.sites and self.sites.at(parameters)
        return other

    def _on(self, nodes: list[Expr], more: Values) -> np.ndarray:
        found = symbolic.evaluate(nodes, self._values | more)
        return np.array([np.broadcast_to(found[node], self.count) for node in nodes])

    def outputs(self, parameters: np.ndarray) -> np.ndarray:
        """By (output, point); a family's are the same at all points, and have no such axis."""
        return self.sites.outputs(parameters).reshape(-1, self.count) if self.sites else parameters

    def law(self, outputs: np.ndarray) -> ActionLaw:
        size = self.response.size
        rows = self._on(self.response.nodes, dict(zip(self.response.outputs, outputs, strict=True)))
        return ActionLaw(rows[:size], rows[size:-1].reshape(size, size, -1), np.where(rows[-1] == -np.inf, 0, rows[-1]))

    def truncation(self, law: ActionLaw) -> Truncation:
        """At the policy's own parameters, where its action has this `law`."""
        response = self.response
        if response.truncation:
            given = dict(zip(response.outputs, self.outputs(response.policy.parameters), strict=True))
            return Truncation(*self._on(response.truncation, given).reshape(response.size, 4, -1).swapaxes(0, 1))
        low, high = (response.layout.link.low, response.layout.link.high) if response.layout else ([-np.inf], [np.inf])
        return Truncation(law.mean, np.einsum("iin->in", law.covariance), np.c_[list(low)], np.c_[list(high)])

    def excess(self, outputs: np.ndarray, law: ActionLaw) -> np.ndarray:
        """How far beyond its bounds a free policy would act if it were not cut off there, by (component, point)."""
        if not self.sites or (link := self.sites.layout.link).random:
            return np.zeros_like(law.mean)
        low, high, unit = np.array([link.low, link.high, link.unit])[:, :, None]
        beyond = unit * (outputs - np.clip(outputs, *link.edges[:, :, None]))
        return np.where((law.mean <= low) | (law.mean >= high), beyond, 0)

    def pulled(self, outputs: np.ndarray, adjoints: ActionLaw) -> np.ndarray:
        """The adjoints of the outputs, by (output, point). Where a spread has vanished there is no slope."""
        seeds, nodes = self.response.pullback
        flows = [*adjoints.mean, *adjoints.covariance.reshape(-1, self.count), adjoints.entropy]
        given = dict(zip([*self.response.outputs, *seeds], [*outputs, *flows], strict=True))
        return np.nan_to_num(self._on(nodes, given), nan=0, posinf=0, neginf=0)

    def jacobian(self) -> np.ndarray:
        """Of each mean and lastly of the entropy, at the policy's own parameters, by (that, output, point)."""
        size, outputs = self.response.size, self.outputs(self.response.policy.parameters)
        seeds = np.eye(size + 1)[:, :, None] * np.ones(self.count)
        none = np.zeros((size, size, self.count))
        return np.array([self.pulled(outputs, ActionLaw(each[:-1], none, each[-1])) for each in seeds])

    def gathered(self, adjoints: np.ndarray) -> np.ndarray:
        """The parameters' adjoints, from the outputs'."""
        return self.sites.gathered(self.by_time(adjoints)) if self.sites else np.asarray(adjoints.sum(axis=1))
