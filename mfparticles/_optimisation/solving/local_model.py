"""What a round knows of its policy, from the first gradient on its paths."""

import functools
from typing import NamedTuple

import numpy as np

from ..._policies.parametric import Policy
from ..parts.direction import Curvature
from ..parts.stopping import Prospect
from . import sizes
from .hamiltonian import Hamiltonian
from .metric import Geometry
from .samples import GradientSample, Sample
from .task import SolverTask
from .visits import Visits

_POINTS = 1024  # The metric is computed from so many points at each time


class LocalModel(NamedTuple):
    """The gradient and the metric at a policy. `prior` weighs its roughness, and fades as the sample grows."""

    sample: Sample
    gradient: GradientSample
    visits: Visits
    geometry: Geometry
    prior: float

    @classmethod
    def of(cls, task: SolverTask, policy: Policy, sample: Sample) -> "LocalModel":
        gradient, visits = task.sampler.visits(policy, sizes.for_metric(task, sample), _POINTS, sample.common_steps)
        gradient = task.sampler.own_gradient(policy, sample, sample.common_steps, gradient)
        prior = 1 / task.independent(sample.paths, sample.particles)
        hamiltonian = Hamiltonian(visits.system, task.spec.temperature)
        geometry = task.form.geometry(policy, visits.thinned(_POINTS), hamiltonian, prior)
        return cls(sample, gradient, visits, geometry, prior)

    def prospect(self, curvature: Curvature, gradients: np.ndarray) -> Prospect:
        return Prospect.of(gradients, functools.partial(curvature.step, self.geometry.metric))
