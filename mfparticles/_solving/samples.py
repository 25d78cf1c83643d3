"""Runs of one model at the sizes that the solver asks for, with a count of the work."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from .._episodes import Episodes, Estimate
from .._free.policy import FreePolicy
from .._gradients.result import batches, check_finite
from .._job import Job, carry_out, compiled_for
from .._kernel.launch import work
from .._laws import Initial
from .._policies import Policy
from .._record import Record
from .._simulator import Purpose, Simulator
from .._simulators import SIMULATORS, ParticleSimulator, options_of
from .._survey import Survey, survey
from .._types import Json
from .._workers import Executor

GROUPS = 8  # of a sample's paths. Their gradients' spread gives the noise, and there are at least as many paths
_SURVEYED = 512  # paths, at most
# Of the adjoint that passes through a free policy's inputs. That term has mean zero at the optimum, so any share finds
# it. At a sharp ridge, where paths part, the variance grows exponentially for every share above a half.
_PASSED_ON = 0.5
_USUAL = Record()
_PATHS_AT_ONCE = 2**22  # over the steps, in a run for the value alone: its records then take about 200 MB


class Sample(NamedTuple):
    steps: int
    particles: int
    paths: int
    first_path: int = 0

    def after(self) -> "Sample":
        """As many paths again, all fresh."""
        return self._replace(first_path=self.first_path + self.paths)


class Slope(NamedTuple):
    """groups: the gradient on each group of paths, by (group, parameter)."""

    returns: np.ndarray
    groups: np.ndarray

    @property
    def value(self) -> Estimate:
        return Estimate.of(self.returns)

    @property
    def gradient(self) -> np.ndarray:
        return np.asarray(self.groups.mean(axis=0))


@dataclass
class Sampler:
    """like: gives the model, the kind of simulator, its options and its substeps.
    spent: operations, as `launch.work` counts them. last: those of the latest gradient.
    """

    like: Simulator
    initial: Initial
    seed: int
    executor: Executor | None
    spent: float = 0.0
    last: float = 0.0

    def simulator(self, sample: Sample) -> Simulator:
        like = self.like
        sizes = sample.particles, sample.steps, like.substeps
        return SIMULATORS[like._kind](like.model, *sizes, **options_of(like))

    def slope(self, policy: Policy, sample: Sample, common_steps: int | None = None) -> Slope:
        """The paths are a multiple of `GROUPS`. `common_steps` counts action intervals, here and below."""
        if isinstance(policy, FreePolicy):
            policy = policy._laid_out(replace(policy._layout, passed_on=_PASSED_ON), policy.parameters)
        job, settings = self._job(policy, sample, "climb", common_steps)
        returns, groups, done = [], np.zeros((GROUPS, len(policy.parameters))), 0
        for batch in batches(job, settings, self.like.threads, self.executor, lambda steps: None):
            for group in range(GROUPS):
                groups[group] += batch.derivatives[(group - done) % GROUPS :: GROUPS].sum(axis=0)
            returns.append(batch.returns)
            done += len(batch.returns)
        check_finite(groups)
        return Slope(np.concatenate(returns), groups * (GROUPS / sample.paths))

    def returns(self, policy: Policy | None, sample: Sample, common_steps: int | None = None) -> np.ndarray:
        """By path."""
        job, settings = self._job(policy, sample, "run", common_steps)
        pieces = job.split(max(1, _PATHS_AT_ONCE // (sample.steps * job.system.x.size**2)))
        runs = (carry_out(piece, self.like.threads, self.executor, lambda steps: None) for piece in pieces)
        return np.concatenate([Episodes(arrays, settings).returns() for arrays in runs])

    def survey(self, policy: Policy, sample: Sample, points: int) -> Survey:
        """Always of particles: it only shapes the steps."""
        simulator = self.simulator(sample)
        if not isinstance(simulator, ParticleSimulator):
            simulator = ParticleSimulator(simulator.model, sample.particles, sample.steps, threads=simulator.threads)
        paths = min(sample.paths, _SURVEYED, max(GROUPS, _SURVEYED * 64 // sample.particles))
        return survey(simulator, policy, self.initial, paths, self.seed, sample.first_path, points)

    def _job(
        self, policy: Policy | None, sample: Sample, purpose: Purpose, common_steps: int | None = None
    ) -> tuple[Job, Json]:
        simulator = self.simulator(sample)
        schedule = simulator._schedule(
            _USUAL, self.seed, sample.first_path, common_steps and common_steps * simulator.substeps
        )
        job, start = simulator._job(policy, self.initial, sample.paths, schedule, _USUAL, purpose=purpose)
        operations = work(compiled_for(job.system, job.recipe).program, schedule, sample.paths, at_worst=True)
        self.spent += operations
        self.last = operations if purpose == "climb" else self.last
        return job, simulator._settings(job, start)
