"""Simulate the paths of one leg."""

from typing import NamedTuple

import numpy as np

import mfparticles as mf
from mfparticles.internal import workers
from mfparticles.internal.simulation import Initial, Inspector, noise, start_of
from studies._grid.design import CRITIC_PARTICLES, FINAL_LAW, LegDesign


class Runner(NamedTuple):
    """A runner simulates legs. Its simulators take their model, kind and options from `like`."""

    like: mf.Simulator
    policy: mf.Policy
    initial: Initial
    seed: int

    def simulator_for(self, leg: LegDesign) -> mf.Simulator:
        like, grid = self.like, (leg.intervals, leg.steps // leg.intervals)
        kind = mf.ParticleSimulator if leg.particles else mf.MomentSimulator
        options = Inspector(like).options() if isinstance(like, kind) else {"threads": like.threads}
        return kind(like.model, leg.particles or 0, *grid, **options)

    def run(self, leg: LegDesign, executor: workers.Executor | None = None, paths: range | None = None) -> mf.Episodes:
        paths = paths or range(leg.paths)
        return self.simulator_for(leg).run(
            self.policy,
            self._scattered(paths) if leg.for_critic and not leg.particles else self.initial,
            len(paths),
            self.seed + leg.for_critic,  # a critic fitted on the study's noise would bias the control variates
            relaxed=leg.relaxed,
            record=leg.record,
            first_path=paths.start,
            common_steps=leg.common_steps,
            population=leg.population,
            executor=executor,
        )

    def _scattered(self, paths: range) -> mf.Normal:
        """Return initial moments that vary by path as a sample's would. A critic learns how J depends on the law from
        such variation, and the moment simulator has none of its own."""
        start = start_of(self.initial, None)
        mean, variance = start.mean[0], start.covariance[0]
        shift, stretch = (
            noise.draw("normal", self.seed, noise.Purpose.EXPLORATION, len(paths), component=i, first=paths.start)
            / np.sqrt(CRITIC_PARTICLES)
            for i in range(2)
        )
        return mf.Normal(mean + np.sqrt(variance) * shift, variance * np.exp(np.sqrt(2) * stretch))

    def has_moments(self, steps: int) -> bool:
        """Return whether the moment simulator can run this model and policy, both sampled and relaxed."""
        sampled = LegDesign(steps, steps, None, 1, steps, FINAL_LAW)
        try:
            for leg in (sampled, sampled._replace(intervals=1, relaxed=True)):
                self.run(leg)
        except (mf.ModelError, mf.SimulationError):
            return False
        return True
