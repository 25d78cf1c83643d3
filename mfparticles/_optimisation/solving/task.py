"""What the solver is asked."""

from dataclasses import dataclass
from typing import Any

from ..._modelling.model import Model
from ..._modelling.spec import Spec
from .forms import PolicyForm
from .samples import Sampler

_BUDGET = 8e11  # operations for each unit of effort: about half a minute on two cores
_MOST_ROUNDS = 120  # for each unit of effort. This bounds the work that is not counted in operations


@dataclass(frozen=True)
class SolverTask:
    """The arguments of `solve`, and what it has found out about the problem.

    is_noisy: the state has a volatility.
    is_certain: nothing is random, so all particles of all paths follow one trajectory.
    steps, particles: the sizes that the user holds fixed, if any.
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
        """Count the independent points at one time. Under common noise all particles of a path count as one."""
        return paths if self.spec.has_common_noise else paths * particles
