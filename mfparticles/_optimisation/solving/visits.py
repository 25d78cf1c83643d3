"""Where the particles of a gradient's run were, what they did, and what the backward sweep says of that."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..._compiler.graph.arrays import entries
from ..._compiler.graph.expression import Expr
from ..._compiler.graph.interpreter import Values, evaluate
from ..._compiler.graph.layers import WEIGHTS
from ..._compiler.step.equations import DT
from ..._compiler.step.step import TIME
from ..._free_policy.placement import shares_of
from ..._modelling.model import Model
from ..._simulation.dynamics.probes import surroundings
from ..._simulation.job import Job
from ..._simulation.pilot import TracedSample
from ..._storage.episodes import discounted_length
from ..._support.grid import grid_times

_POINTS_AT_ONCE = 2**13  # in one evaluation of a graph, which holds the values of all its nodes


@dataclass(frozen=True, eq=False)
class Visits(TracedSample):
    """Particles at some times of the action grid, whose `weights` are a quadrature for the discounted horizon.

    inputs: the values of `surroundings` and of the action, by (time, path, particle).
    action_gradients: the value's gradient in the action per unit of time and mass, by (component, time, path,
        particle).
    costates: its gradient in the state per unit of mass, on the same axes. Neither is discounted.
    fixed: the inputs that are the same at all points.
    """

    action_gradients: np.ndarray
    costates: np.ndarray
    fixed: Values

    @classmethod
    def of(cls, job: Job, model: Model, recalled: np.ndarray) -> "Visits":
        system, schedule = job.system, job.schedule
        grid = grid_times(model.horizon, schedule.steps, np.arange(schedule.steps))
        steps = list(schedule.recalled_steps)
        discounts, length = np.exp(-model.discount * grid), discounted_length(model.discount, model.horizon / len(grid))
        nodes, rows = [*surroundings(system), *entries(system.a)], recalled.transpose(1, 2, 0, 3)
        adjoints = rows[len(nodes) :] / discounts[steps, None, None]
        fixed: Values = dict(zip([DT, *system.parameters], job.given.shared, strict=True))
        fixed |= {WEIGHTS: job.given.weights[0], **dict(zip(entries(system.phi), job.given.by_path[0], strict=False))}
        weights, inputs = shares_of(grid[steps], grid) @ discounts * length, dict(zip(nodes, rows, strict=False))
        size = system.a.size
        return cls(grid[steps], weights, inputs, system, adjoints[:size] / length, adjoints[size:], fixed)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.action_gradients.shape[1:])

    def _indexed(self, *index: np.ndarray | slice) -> "Visits":
        inputs = {node: values[index] for node, values in self.inputs.items()}
        gradients = np.array([row[index] for row in self.action_gradients])
        costates = np.array([row[index] for row in self.costates])
        return replace(self, inputs=inputs, action_gradients=gradients, costates=costates)

    def thinned(self, most: int) -> "Visits":
        """Keep at most so many points at each time, from all paths alike, and other points at the next time. Each
        stands as a path of one particle."""
        paths, particles = np.divmod(self.thinning(most)[..., None], self.shape[2])
        return self._indexed(np.arange(len(self.times))[:, None, None], paths, particles)

    def thinning(self, most: int) -> np.ndarray:
        """The points that `thinned` keeps, by time. They are numbered by path, and within it by particle."""
        times, paths, particles = self.shape
        chosen = np.arange(times * min(most, paths * particles)).reshape(times, -1)
        return np.asarray(chosen % paths * particles + chosen // paths % particles)

    def at(self, time: int) -> "Visits":
        own = slice(time, time + 1)
        return replace(self._indexed(own), times=self.times[own], weights=self.weights[own])

    def values(self, nodes: Sequence[Expr], more: Values | None = None) -> np.ndarray:
        """Evaluate the nodes, by (node, time, path, particle). `more` adds inputs, or overrides them."""
        given = {**self.fixed, **self.inputs, TIME: self.times[:, None, None], **(more or {})}
        result, span = np.empty((len(nodes), *self.shape)), max(1, _POINTS_AT_ONCE // self.action_gradients[0, 0].size)
        for part in (slice(first, first + span) for first in range(0, len(self.times), span)):
            found = evaluate(nodes, {node: each[part] if np.ndim(each) == 3 else each for node, each in given.items()})  # type: ignore[index]
            for row, node in zip(result, nodes, strict=True):
                row[part] = found[node]
        return result

    def regressors(self) -> np.ndarray:
        """Return the values of all that an optimal feedback can depend on, the state first, laid out as by `values`."""
        system, offered = self.system, self.system.policy_queries
        if not (system.reads_law and system.has_common_noise):
            return self.values(entries(system.x))
        of_law = (node for graph in offered.values() for node in entries(graph) if node in self.inputs)
        return self.values([*entries(system.x if system.boundary else system.x - offered["mu.mean"]), *of_law])

    def integral(self, values: np.ndarray) -> np.ndarray:
        """Integrate over the time and average over the population, which are the last three axes."""
        return np.asarray(values.mean(axis=(-2, -1)) @ self.weights)
