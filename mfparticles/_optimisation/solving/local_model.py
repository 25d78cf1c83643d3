"""What a round knows of its policy, from the first gradient on its paths."""

import functools
from typing import NamedTuple

import numpy as np

from ..._policies.parametric import Policy
from ..parts.direction import Curvature
from ..parts.stopping import Prospect
from . import sizes
from .metric import Geometry, geometry_of
from .samples import GradientSample, Sample
from .task import SolverTask
from .visits import Visits

_POINTS = 1024  # at a time, behind the metric


class LocalModel(NamedTuple):
    """prior: the weight of the policy's roughness in the objective. It fades as the sample grows."""

    sample: Sample
    gradient: GradientSample
    visits: Visits
    geometry: Geometry
    prior: float

    @classmethod
    def of(cls, task: SolverTask, policy: Policy, sample: Sample) -> "LocalModel":
        sampler = task.sampler
        visited = sample if sampler.like.particles else sizes.on_particles(task, sample)
        gradient, visits = sampler.visits(policy, visited, _POINTS, sample.common_steps)
        if not sampler.like.particles:
            gradient = sampler.gradient(policy, sample, sample.common_steps)
        prior = 1 / task.independent(sample.paths, sample.particles)
        geometry = geometry_of(policy, visits.thinned(_POINTS), task.hamiltonian_for(visits), task.link, prior)
        return cls(sample, gradient, visits, geometry, prior)

    def prospect(self, curvature: Curvature, gradients: np.ndarray) -> Prospect:
        return Prospect.of(gradients, functools.partial(curvature.step, self.geometry.metric))
