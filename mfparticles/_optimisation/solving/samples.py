"""Runs of one model at the sizes that the solver asks for, with a count of the work."""

import itertools
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from ..._compiler.kernel.launch import whole_work
from ..._compiler.machine.noise import check_range
from ..._free_policy import placement
from ..._modelling.laws import Initial
from ..._modelling.record import Record
from ..._policies.parametric import Policy
from ..._simulation.gradients.result import batches, check_finite
from ..._simulation.job import Job, carry_out, compiled_for
from ..._simulation.setup import Purpose
from ..._simulation.simulator import Simulator
from ..._simulation.simulators import ParticleSimulator
from ..._storage.episodes import Episodes, Estimate
from ..._support.types import Json
from ..._support.workers import Executor
from .forms import PolicyForm
from .visits import Visits

GROUPS = 8  # A sample's paths are dealt into so many groups, whose spread gives the gradient's noise
FINER = 4  # A policy is checked with so many times the steps, or the particles
# bounds paths * steps * dimension^2 in a run for the value, whose records then take about 200 MB
_RECORDS_AT_ONCE = 2**22
_MOST_NUMBERS = 2**24  # The visits of a run keep at most so many numbers: 128 MB


class Sample(NamedTuple):
    steps: int
    particles: int
    paths: int
    first_path: int = 0

    @property
    def common_steps(self) -> int:
        """The steps on which the common noise is drawn, so that a check on a finer grid can share it."""
        return FINER * self.steps

    def after(self) -> "Sample":
        """Return a sample of the same sizes on the next, fresh paths."""
        return self._replace(first_path=self.first_path + self.paths)


class GradientSample(NamedTuple):
    """The `returns` by path, and the gradient on each of the `groups` of paths, by (group, parameter)."""

    returns: np.ndarray
    groups: np.ndarray

    @property
    def value(self) -> Estimate:
        return Estimate.of(self.returns)

    @property
    def mean(self) -> np.ndarray:
        return np.asarray(self.groups.mean(axis=0))


def particle_simulator(like: Simulator) -> Simulator:
    """Return `like`, or particles in place of the moment simulator, which has no states to look at."""
    return like if like.particles else ParticleSimulator(like.model, 1, 1, like.substeps, threads=like.threads)


@dataclass
class Sampler:
    """Runs a model at any sizes. A method's `common` is the number of action intervals of the common noise.

    like: the user's simulator, which gives the model, the options and the substeps.
    passed_on: the share of the adjoint that passes through a free policy's inputs.
    spent, last: the operations so far and those of the latest gradient, as `launch.whole_work` counts them.
    """

    like: Simulator
    initial: Initial
    form: PolicyForm[Any]
    seed: int
    executor: Executor | None
    passed_on: float = 1.0
    spent: float = 0.0
    last: float = 0.0

    def gradient(self, policy: Policy, sample: Sample, common: int = 0) -> GradientSample:
        """Return the gradient on a sample whose paths are a multiple of `GROUPS`."""
        return self._differentiated(*self._job(self.like, policy, sample, "ascent", common), 0)[0]

    def visits(self, policy: Policy, sample: Sample, points: int, common: int = 0) -> tuple[GradientSample, Visits]:
        """Return the gradient by particles, and about so many of their `points` at each examined time."""
        job, settings = self._job(particle_simulator(self.like), policy, sample, "ascent", common)
        steps = self._examined_steps(policy, sample.steps)
        rows = len(compiled_for(job.system, job.recipe).program.code.recalled)
        points = max(GROUPS, min(points, _MOST_NUMBERS // (rows * len(steps))))
        paths = min(sample.paths, points // GROUPS * GROUPS)
        particles = min(points // paths, sample.particles)
        job = replace(job, schedule=job.schedule._replace(recalled_particles=particles, recalled_steps=steps))
        gradient, recalled = self._differentiated(job, settings, paths)
        return gradient, Visits.of(job, self.like.model, np.concatenate(recalled)[:paths])

    def returns(self, policy: Policy, sample: Sample, common: int = 0, *, on_particles: bool = False) -> np.ndarray:
        """Return each path's return. `on_particles` takes particles even in place of the moment simulator."""
        like = particle_simulator(self.like) if on_particles else self.like
        job, settings = self._job(like, policy, sample, "run", common)
        pieces = job.split(max(1, _RECORDS_AT_ONCE // (sample.steps * job.system.x.size**2)))
        runs = (carry_out(piece, self.like.threads, self.executor) for piece in pieces)
        return np.concatenate([Episodes(arrays, settings).returns() for arrays in runs])

    def own_gradient(self, policy: Policy, sample: Sample, common: int, known: GradientSample) -> GradientSample:
        """Return the gradient by the user's simulator. Under particles it is already `known` from `visits`."""
        return known if self.like.particles else self.gradient(policy, sample, common)

    def _examined_steps(self, policy: Policy, steps: int) -> tuple[int, ...]:
        """Return the steps at the policy's knots in time, those midway between them, and the last that matters."""
        model = self.like.model
        knots = self.form.knots(policy, steps)
        places = [min(round(time / model.horizon * steps), steps - 1) for time in knots]  # Knots may be off this grid
        last = round(placement.last_felt(model.horizon, model.discount, steps) / model.horizon * steps)
        return tuple(sorted({*places, *((a + b) // 2 for a, b in itertools.pairwise(places)), last}))

    def _differentiated(self, job: Job, settings: Json, paths: int) -> tuple[GradientSample, list[np.ndarray]]:
        """Run a gradient's job. Also return what the backward sweep kept of the first `paths` paths, or of more."""
        returns, recalled, groups, done = [], [], np.zeros((GROUPS, job.policy_parameters.shape[1])), 0
        for batch in batches(job, settings, self.like.threads, self.executor):
            for group in range(GROUPS):
                groups[group] += batch.derivatives[(group - done) % GROUPS :: GROUPS].sum(axis=0)
            returns.append(batch.returns)
            recalled += [batch.recalled] * (done < paths)
            done += len(batch.returns)
        check_finite(groups)
        return GradientSample(np.concatenate(returns), groups * (GROUPS / job.paths)), recalled

    def _job(self, like: Simulator, policy: Policy, sample: Sample, purpose: Purpose, common: int) -> tuple[Job, Json]:
        policy = self.form.damped(policy, self.passed_on) if purpose == "ascent" else policy
        setup = replace(like._setup, particles=like.particles and sample.particles, steps=sample.steps)
        check_range("particles", sample.particles)
        schedule = setup.schedule(Record(), self.seed, sample.first_path, common * like.substeps or None)
        job, start = setup.job(policy, self.initial, sample.paths, schedule, purpose=purpose)
        operations = whole_work(compiled_for(job.system, job.recipe).program, schedule, sample.paths)
        self.spent += operations
        self.last = operations if purpose == "ascent" else self.last
        return job, setup.settings(job, start)
