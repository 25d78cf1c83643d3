"""What the solver is asked."""

from dataclasses import dataclass
from typing import Any

from ..._modelling.model import Model
from ..._modelling.spec import Spec
from .forms import PolicyForm
from .samples import Sampler

_BUDGET = 8e11  # operations: about half a minute on two cores
_MOST_ROUNDS = 120  # for each unit of effort. They bound the work that is not counted


@dataclass(frozen=True)
class SolverTask:
    """link: the bounds and the units of the action, for this model.
    is_noisy: the state has a volatility.
    is_certain: nothing is random, so all particles of all paths follow one trajectory.
    tolerance: a share of the gain. steps, particles: those that the user holds fixed.
    """

    sampler: Sampler
    spec: Spec
    is_noisy: bool
    is_certain: bool
    tolerance: float
    effort: float
    steps: int | None
    particles: int | None

    @property
    def model(self) -> Model:
        return self.sampler.like.model

    @property
    def form(self) -> PolicyForm[Any]:
        return self.sampler.form

    @property
    def budget(self) -> float:
        return self.effort * _BUDGET

    @property
    def most_rounds(self) -> float:
        return _MOST_ROUNDS * max(self.effort, 1)

    @property
    def has_particle_error(self) -> bool:
        """Whether the population's size matters, and stands for an infinite one."""
        return bool(self.spec.reads_law and self.sampler.like.particles and not self.particles and not self.is_certain)

    def independent(self, paths: int, particles: int) -> int:
        """How many points at one time tell something new. Under common noise a whole path is one."""
        return paths if self.spec.has_common_noise else paths * particles
