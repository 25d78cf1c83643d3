"""Evaluate a policy at recorded particles: the mean, covariance and entropy of its action, and their derivatives.

Parametric and free policies have one interface here, and `response_type` alone tells them apart. Each has *outputs*,
and a graph from those to the action's law. The outputs of a parametric policy are its parameters, and those of a free
policy are the values of its spline or network.
"""

import copy
import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._compiler.algebra import substitute
from .._compiler.derivatives.pullback import pullback
from .._compiler.graph.arrays import entries, leaves, shape_of
from .._compiler.graph.expression import Expr, lift
from .._compiler.graph.interpreter import Values, evaluate
from .._compiler.step.step import TIME
from .._compiler.tracing.arguments import Namespace, Withheld
from .._compiler.tracing.probes import REAL as POINT_COUNT
from .._compiler.tracing.probes import TestPoints
from .._compiler.tracing.tracing import Tracer
from .._compiler.tracing.verification import verify
from .._free_policy.exploring import action_moments, can_widen
from .._free_policy.metric import FreeMetric, Sites
from .._free_policy.policy import FreePolicy
from .._policies.parametric import Policy, PolicyGraphs
from .._simulation.pilot import PilotSample
from .._storage.episodes import Episodes, discounted_length
from .._support import fields
from .parts.metric import DenseMetric, Metric

_UNRECORDED = Withheld("a learner's episodes hold no ranks or quantiles; write this in moments or declared statistics")
_ROUGHNESS = 2e-4  # the weight of a spline's roughness beside its points: that of about one point at each time
Index = slice | np.ndarray
InputTable = dict[Expr, np.ndarray]  # the value of each of a policy's inputs, by (time, path, particle)


class ActionLaw(NamedTuple):
    """The law of the action at each of some points. The entropy of an action without noise counts as 0."""

    mean: np.ndarray  # by (component, point)
    covariance: np.ndarray  # by (component, component, point)
    entropy: np.ndarray  # by point


class Truncation(NamedTuple):
    """The normal law and the bounds that give a truncated action, by (component, point).

    An action that is not a truncated normal has its own mean and variance here.
    """

    location: np.ndarray
    variance: np.ndarray
    low: np.ndarray
    high: np.ndarray


class Stiffness(NamedTuple):
    """Minus the second derivatives of an objective that is a sum over points, with these `weights`."""

    of_mean: np.ndarray  # in the mean action, by (component, component, point)
    diagonal: np.ndarray  # the diagonal of those matrices, by (component, point)
    of_entropy: np.ndarray  # half of that in the entropy, by point
    weights: np.ndarray


class StepGeometry(NamedTuple):
    """The Gauss-Newton metric of a step in a policy's parameters.

    penalty: multiplies a step by the matrix of a quadratic penalty, which holds still what the particles do not show.
    unidentified: the indices of the parameters that move no action.
    """

    metric: Metric
    penalty: Callable[[np.ndarray], np.ndarray]
    unidentified: tuple[int, ...] = ()


class PolicyInputs:
    """All that a policy may read of these episodes, as the inputs of graphs named "x" and "mu.NAME"."""

    def __init__(self, episodes: Episodes) -> None:
        self.episodes, arrays, settings = episodes, episodes.arrays, episodes.settings
        self.action = shape_of(settings["action_dimension"])
        named = {kind.name: fields.Field(kind) for kind in (fields.MEAN, fields.VARIANCE, fields.ABSORBED)}
        named["covariance"] = fields.Field(fields.COVARIANCE if settings["dimension"] else fields.VARIANCE)
        found = map(fields.field_named, arrays)
        named |= {f.member: f for f in found if f.kind in (fields.STATISTIC, fields.OWN_INTERACTION) and not f.mirror}
        self._fields = {f"mu.{name}": field for name, field in named.items() if field.name in arrays}
        self._fields["x"] = fields.Field(fields.SNAPSHOTS)
        self.graphs = {
            source: leaves(source, arrays[field.name].shape[len(field.leading) :], varying="particle" in field.leading)
            for source, field in self._fields.items()
        }
        offered = {source.removeprefix("mu."): graph for source, graph in self.graphs.items() if source != "x"}
        self.mu = Namespace("mu", {"absorbed": lift(0), "quantile": _UNRECORDED, "rank": _UNRECORDED, **offered})

    def read(self, source: str, index: int) -> Expr:
        return entries(self.graphs["x"] if source == "x" else self.mu[source.removeprefix("mu.")])[index]

    def table(self, times: Index, paths: Index, particles: Index) -> InputTable:
        found: InputTable = {}
        for source in sorted(self._fields, key=lambda source: source != "x"):
            field = self._fields[source]
            values = self.episodes.arrays[field.name][:, times][paths]
            values = values[:, :, particles] if "particle" in field.leading else values[:, :, None]
            by_entry = values.reshape(*values.shape[:3], -1).transpose(3, 1, 0, 2)
            found |= dict(zip(entries(self.graphs[source]), by_entry, strict=True))
        shape = next(iter(found.values())).shape
        return {node: np.broadcast_to(values, shape) for node, values in found.items()}

    def sample(self, paths: Index, particles: Index) -> PilotSample:
        """Return the inputs of these particles at the start of every interval, with the intervals' discounts."""
        times, discount = self.episodes.times, self.episodes.settings["discount"]
        weights = np.exp(-discount * times[:-1]) * discounted_length(discount, times[1])
        return PilotSample(times[:-1], weights, self.table(slice(-1), paths, particles))

    def response(self, policy: Policy) -> "Response":
        return response_type(policy)(policy, self)


def response_type(policy: Policy) -> type["Response"]:
    return _FreeResponse if isinstance(policy, FreePolicy) else Response


class Response:
    """The graphs from a policy's outputs to the law of its action. This class is that of a parametric policy.

    size: the number of components of the action.
    nodes: the entries of the mean, then those of the covariance, and lastly the entropy.
    truncation: the fields of a `Truncation` for each component in turn, if the action is a truncated normal.
    is_normal: whether the action is normal, or a truncated normal.
    """

    def __init__(self, policy: Policy, inputs: PolicyInputs) -> None:
        self.policy, self.inputs = policy, inputs
        self.is_normal = can_widen(policy)
        self.outputs = entries(leaves("output", (self._output_count(),), varying=True))
        phi = leaves("phi", self.named(policy.parameters).shape)
        tracer = Tracer()
        graphs = policy._trace(tracer, {"t": TIME, "x": inputs.graphs["x"], "mu": inputs.mu, "phi": phi}, inputs.action)
        verify(tracer, lambda: self._test_points(entries(phi)))
        graphs = self._of_outputs(graphs)
        mean, covariance = action_moments(graphs)
        truncation: list[Expr] = []
        for law in graphs.components:
            low = -np.inf if law.low is None else law.low
            high = np.inf if law.high is None else law.high
            truncation += map(lift, (law.mean, law.deviation**2, low, high))
        self.size = len(mean)
        self.nodes = [substitute(node, phi, self.outputs[: phi.size]) for node in (*mean, *covariance, graphs.entropy)]
        self.truncation = [substitute(node, phi, self.outputs[: phi.size]) for node in truncation]

    @staticmethod
    def named(parameters: np.ndarray) -> np.ndarray:
        """Return the parameters that keep their meaning throughout a run, and so can be listed and varied by path."""
        return parameters

    @staticmethod
    def known_units(policy: Policy, components: int) -> np.ndarray:
        """Return the size of each component of the action as far as it is known without episodes, or else 0."""
        return np.zeros(components)

    def _output_count(self) -> int:
        return len(self.policy.parameters)

    def _of_outputs(self, traced: PolicyGraphs) -> PolicyGraphs:
        return traced

    def _test_points(self, phi: list[Expr]) -> TestPoints:
        sample = self.inputs.sample(slice(POINT_COUNT), slice(1))
        points = sample.points(slice(None), POINT_COUNT)
        values = {node: np.resize(each, POINT_COUNT).astype(float) for node, each in points.items() if node is not TIME}
        return TestPoints(values | dict(zip(phi, self.policy.parameters, strict=False)), {TIME: sample.times})

    @functools.cached_property
    def pullback(self) -> tuple[list[Expr], list[Expr]]:
        """Return the inputs for the adjoints of `nodes`, and the adjoints of the outputs in terms of those."""
        seeds = entries(leaves("adjoint", (len(self.nodes),), varying=True))
        return seeds, pullback([(*pair, True) for pair in zip(self.nodes, seeds, strict=True)], self.outputs)

    def at(self, times: np.ndarray, table: InputTable) -> "Points":
        return Points(self, times, table)

    def units(self, paths: slice) -> np.ndarray:
        """Return a positive size for each component of the action, measured on these paths.

        The size is the larger of two root mean squares: of the actions, and of the change in the mean action that a
        unit of the median parameter makes.
        """
        sample = self.inputs.sample(paths, slice(2))
        points = self.at(sample.times, sample.inputs)
        effects = np.sqrt(np.mean(points.jacobian()[:-1] ** 2, axis=2))
        by_parameters = [np.median(each[each > 0]) if each.any() else 0.0 for each in effects]
        law = points.own_law()
        sizes = np.maximum(by_parameters, np.sqrt(np.mean(law.mean**2 + np.einsum("iin->in", law.covariance), axis=1)))
        return np.where(sizes > 0, sizes, 1.0)

    def adapted(self, sample: PilotSample, earlier: Policy) -> tuple[Policy, np.ndarray]:
        """Return the same feedback in a form that suits the `sample`, and the parameters of `earlier` in that form."""
        return self.policy, earlier.parameters


class _FreeResponse(Response):
    policy: FreePolicy

    @staticmethod
    def named(parameters: np.ndarray) -> np.ndarray:
        return parameters[:0]  # The weights belong to knots, which move.

    @staticmethod
    def known_units(policy: Policy, components: int) -> np.ndarray:
        return np.array(policy._layout.link.unit)  # type: ignore[attr-defined]

    def _output_count(self) -> int:
        return self.policy._layout.link.outputs

    def _of_outputs(self, traced: PolicyGraphs) -> PolicyGraphs:
        graphs = self.policy._layout.link.graphs(self.outputs, self.inputs.action)
        self.operands = self.policy._layout.operands(self.inputs.read)
        return graphs

    def at(self, times: np.ndarray, table: InputTable) -> "Points":
        return _FreePoints(self, times, table)

    def units(self, paths: slice) -> np.ndarray:
        return self.known_units(self.policy, self.size)

    def adapted(self, sample: PilotSample, earlier: Policy) -> tuple[Policy, np.ndarray]:
        """Move the knots onto the sample's grid of times, and to where its particles are."""
        settings, read = self.inputs.episodes.settings, self.inputs.read
        placed = self.policy._placed(sample, read, settings["horizon"], settings["discount"])
        return placed, earlier._like(placed, sample, read)  # type: ignore[attr-defined]


class Points:
    """A policy at the particles of a `table`. They are its *points*, in the order (time, path, particle)."""

    def __init__(self, response: Response, times: np.ndarray, table: InputTable) -> None:
        self.response = response
        shape = next(iter(table.values())).shape
        self._per_time = shape[1] * shape[2]
        self.count = shape[0] * self._per_time
        self._values: Values = {node: values.astype(float).ravel() for node, values in table.items()}
        self._values[TIME] = np.repeat(times, self._per_time) if len(times) > 1 else times[0]

    def _evaluated(self, nodes: list[Expr], more: Values) -> np.ndarray:
        found = evaluate(nodes, self._values | more)
        return np.array([np.broadcast_to(found[node], self.count) for node in nodes])

    def at(self, parameters: np.ndarray) -> "Points":
        """Return the same points for other `parameters`. Only a network's hidden layer makes them differ."""
        return self

    def outputs(self, parameters: np.ndarray) -> np.ndarray:
        """Return the outputs by (output, point). The second axis is left out if they are the same at all points."""
        return parameters

    def law(self, outputs: np.ndarray) -> ActionLaw:
        size = self.response.size
        rows = self._evaluated(self.response.nodes, dict(zip(self.response.outputs, outputs, strict=True)))
        return ActionLaw(rows[:size], rows[size:-1].reshape(size, size, -1), np.where(rows[-1] == -np.inf, 0, rows[-1]))

    def own_outputs(self) -> np.ndarray:
        return self.outputs(self.response.policy.parameters)

    def own_law(self) -> ActionLaw:
        return self.law(self.own_outputs())

    def truncation(self, law: ActionLaw) -> Truncation:
        """Return the truncation at the policy's own parameters, where its action has this `law`."""
        response = self.response
        if response.truncation:
            rows = self._evaluated(response.truncation, dict(zip(response.outputs, self.own_outputs(), strict=True)))
            return Truncation(*rows.reshape(response.size, 4, -1).swapaxes(0, 1))
        return Truncation(law.mean, np.einsum("iin->in", law.covariance), *self._bounds())

    def _bounds(self) -> np.ndarray:
        return np.array([[[-np.inf]], [[np.inf]]])

    def excess(self, outputs: np.ndarray, law: ActionLaw) -> np.ndarray:
        """Return how far beyond its bounds the policy would act if it were not clipped, by (component, point)."""
        return np.zeros_like(law.mean)

    def _pulled(self, outputs: np.ndarray, adjoints: ActionLaw) -> np.ndarray:
        """Return the adjoints of the outputs, by (output, point). Where a variance has vanished they count as 0."""
        seeds, nodes = self.response.pullback
        flows = [*adjoints.mean, *adjoints.covariance.reshape(-1, self.count), adjoints.entropy]
        given = dict(zip([*self.response.outputs, *seeds], [*outputs, *flows], strict=True))
        return np.nan_to_num(self._evaluated(nodes, given), nan=0, posinf=0, neginf=0)

    def gradient(self, outputs: np.ndarray, adjoints: ActionLaw, of_excess: np.ndarray | None = None) -> np.ndarray:
        """Return an objective's gradient in the parameters, from its derivatives in the law and in the `excess`."""
        return np.asarray(self._pulled(outputs, adjoints).sum(axis=1))

    def jacobian(self) -> np.ndarray:
        """Return the derivatives of each mean and lastly of the entropy in the own outputs, by (row, output, point)."""
        size, outputs = self.response.size, self.own_outputs()
        seeds = np.eye(size + 1)[:, :, None] * np.ones(self.count)
        none = np.zeros((size, size, self.count))
        return np.array([self._pulled(outputs, ActionLaw(each[:-1], none, each[-1])) for each in seeds])

    def geometry(self, stiffness: Stiffness, damping: float) -> StepGeometry:
        """Return the metric of an objective. `damping` is Marquardt's; a free policy has its roughness instead."""
        jacobian = self.jacobian()
        pulls = np.einsum("ijn,jpn->ipn", stiffness.of_mean * stiffness.weights, jacobian[:-1])
        of_mean = np.sum(jacobian[:-1] @ pulls.swapaxes(1, 2), axis=0)
        of_entropy = (jacobian[-1] * 2 * stiffness.of_entropy * stiffness.weights) @ jacobian[-1].T
        ridge = damping * of_mean.diagonal()
        metric = DenseMetric(of_mean + of_entropy, ridge)
        return StepGeometry(metric, lambda step: ridge * step, metric.unidentified)


class _FreePoints(Points):
    def __init__(self, response: _FreeResponse, times: np.ndarray, table: InputTable) -> None:
        super().__init__(response, times, table)
        self._link = response.policy._layout.link
        self._units = np.array(self._link.unit)[:, None]
        operands = self._by_time(self._evaluated(response.operands, {})).swapaxes(0, 1)
        self._sites = Sites(response.policy._layout, response.policy.parameters, times, operands)

    def _by_time(self, rows: np.ndarray) -> np.ndarray:
        return rows.reshape(len(rows), -1, self._per_time)

    def at(self, parameters: np.ndarray) -> Points:
        other = copy.copy(self)
        other._sites = self._sites.at(parameters)
        return other

    def outputs(self, parameters: np.ndarray) -> np.ndarray:
        return self._sites.outputs(parameters).reshape(-1, self.count)

    def _bounds(self) -> np.ndarray:
        return np.array([self._link.low, self._link.high])[:, :, None]

    def excess(self, outputs: np.ndarray, law: ActionLaw) -> np.ndarray:
        if self._link.random:
            return np.zeros_like(law.mean)
        low, high = self._bounds()
        beyond = self._units * (outputs - np.clip(outputs, *self._link.edges[:, :, None]))
        return np.where((law.mean <= low) | (law.mean >= high), beyond, 0)

    def gradient(self, outputs: np.ndarray, adjoints: ActionLaw, of_excess: np.ndarray | None = None) -> np.ndarray:
        of_outputs = self._pulled(outputs, adjoints)
        if of_excess is not None:
            of_outputs[: len(of_excess)] += self._units * of_excess
        return self._sites.gathered(self._by_time(of_outputs))

    def geometry(self, stiffness: Stiffness, damping: float) -> StepGeometry:
        jacobian, size = self.jacobian(), self._link.components
        if not self._link.random:  # A clipped output counts as it would inside the bounds, so that it can come back.
            own = np.einsum("iin->in", jacobian[:size])
            own[:] = np.where(own == 0, self._units, own)
        of_outputs = np.einsum("in,ikn->kn", stiffness.diagonal, jacobian[:-1] ** 2)
        of_outputs += 2 * stiffness.of_entropy * jacobian[-1] ** 2
        if self._link.outputs > 2 * size:  # The last outputs are the lower triangle of the covariance's factor.
            of_outputs[2 * size :] = (stiffness.diagonal * self._units**2)[np.tril_indices(size, -1)[0]]
        metric = FreeMetric(self._sites, self._by_time(of_outputs * stiffness.weights), _ROUGHNESS)
        return StepGeometry(metric, lambda step: _ROUGHNESS * metric.roughness(step))
