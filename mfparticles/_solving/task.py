"""What the solver is asked."""

from dataclasses import dataclass

from .._free.features import Needs
from .._policies import Policy
from .samples import Sampler

_BUDGET = 8e11  # operations: about half a minute on two cores


@dataclass(frozen=True)
class Task:
    """tolerance: a share of the gain. steps, particles: those that the user holds fixed."""

    sampler: Sampler
    start: Policy
    needs: Needs
    tolerance: float
    effort: float
    steps: int | None
    particles: int | None

    @property
    def budget(self) -> float:
        return self.effort * _BUDGET
