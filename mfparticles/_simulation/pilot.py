"""Pilot runs, which sample a policy's inputs at each time of the action grid."""

from dataclasses import dataclass

import numpy as np

from .._compiler.graph.expression import Expr
from .._compiler.graph.interpreter import Values
from .._compiler.step.step import TIME
from .._modelling.laws import Initial
from .._modelling.record import Record
from .._policies.parametric import Policy
from .._storage.episodes import discounted_length
from .._support.grid import grid_times
from .dynamics.probes import OWN, SHARED, policy_inputs
from .dynamics.system import System
from .job import compiled_for, execute
from .simulators import ParticleSimulator

_MOST_NUMBERS = 2**23  # A pilot run keeps at most so many numbers: 64 MB
_PRIME = 2_654_435_761  # steps of this length visit all points before any one twice, and spread over all axes


@dataclass(frozen=True, eq=False)
class PilotSample:
    """A sample of a policy's `inputs` by (time, path, particle), at the `times` at which actions are taken. The
    `weights` are the discounted lengths of the intervals that start at those times."""

    times: np.ndarray
    weights: np.ndarray
    inputs: dict[Expr, np.ndarray]

    def points(self, steps: slice | np.ndarray, most: int) -> Values:
        """Return at most so many of the points at these steps, as flat arrays."""
        times = np.arange(len(self.times))[steps]
        shape = len(times), *next(iter(self.inputs.values())).shape[1:]
        count = int(np.prod(shape))
        time, path, particle = np.unravel_index(np.arange(min(most, count)) * _PRIME % count, shape)
        found: Values = {node: values[times[time], path, particle] for node, values in self.inputs.items()}
        return {**found, TIME: self.times[times[time]]}


@dataclass(frozen=True, eq=False)
class TracedSample(PilotSample):
    system: System


def pilot_run(simulator: ParticleSimulator, policy: Policy, initial: Initial, paths: int, points: int) -> TracedSample:
    """Run the policy, and keep its inputs at about so many `points` at each time, from all paths alike."""
    model, steps = simulator.model, simulator.steps
    points = min(points, _MOST_NUMBERS // (steps * (model.dimension or 1)))
    record = Record(snapshots=max(1, points // paths))
    schedule = simulator._setup.schedule(record)
    job = simulator._setup.job(policy, initial, paths, schedule, purpose="pilot")[0]
    arrays, step = execute(job, simulator.threads), compiled_for(job.system, job.recipe).program.step
    own, shared = (policy_inputs(job.system, step, varying=varying) for varying in (True, False))
    columns = list(arrays[OWN.name].transpose(3, 1, 0, 2)[:, :-1])
    if shared:
        rows = arrays[SHARED.name].transpose(2, 1, 0)[:, :-1, :, None]
        columns += [np.broadcast_to(values, columns[0].shape) for values in rows]
    times = grid_times(model.horizon, steps, np.arange(steps))
    weights = np.exp(-model.discount * times) * discounted_length(model.discount, model.horizon / steps)
    return TracedSample(times, weights, dict(zip([*own, *shared], columns, strict=True)), job.system)
