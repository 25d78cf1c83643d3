"""What the solver carries from one round to the next."""

from typing import Literal, NamedTuple

from .._policies import Policy
from .ascent import Curvature, Prospect
from .samples import Sample

# A round climbs in any case, or if that is worth it, or looks for larger sizes, or averages. The last two end the run.
Aim = Literal["climb", "check", "enlarge", "average", "done", "spent"]
NEGLIGIBLE = 0.25  # of the allowance. A quarter of a grid's regret lies between it and one twice as fine
_AT_MOST_OF_VALUE = 10  # a start that explodes would make any share of the gain a lax tolerance


class Round(NamedTuple):
    """How things stood on fresh paths, as one began."""

    value: float
    standard_error: float
    left: float
    steps: int
    particles: int
    paths: int


class State(NamedTuple):
    """safe: the last policy that a fresh sample did not blow up. retreats: how often it was gone back to.
    sample: the sizes in use, and the first path that is still fresh.
    averaged: the samples that have gone into the policy since it was last fitted to one.
    unmet: a larger size would gain, or might, but the budget has no room for it.
    baseline: the lesser value of the start and of no control, on this grid. The gain is counted from it.
    spent, last: as in `Sampler`. limits: the effort and the tolerance under which `aim` was set.
    """

    policy: Policy
    safe: Policy
    sample: Sample
    aim: Aim
    curvature: Curvature
    baseline: float
    spent: float
    limits: tuple[float, float]
    last: float = 0.0
    prospect: Prospect = Prospect(0.0, 0.0, 0.0)
    averaged: int = 0
    unmet: bool = False
    retreats: int = 0
    history: tuple[Round, ...] = ()

    def allowance(self, tolerance: float) -> float:
        """What may be left to gain, in the value's units. Nothing may, until there has been a gain."""
        if len(self.history) < 2:
            return 0.0
        value = self.history[-1].value
        return tolerance * min(abs(value - self.baseline), _AT_MOST_OF_VALUE * abs(value))

    def with_policy(self, policy: Policy) -> "State":
        """One with other knots or units, for which the past steps say nothing."""
        lengths = self.curvature.lengths
        return self._replace(
            policy=policy, curvature=Curvature.unknown(0, len(policy.parameters))._replace(lengths=lengths)
        )
