"""What the solver carries from one round to the next."""

from typing import Literal, NamedTuple

from ..._policies.parametric import Policy
from ..._storage.episodes import Estimate
from ..parts.acceptance import Best
from ..parts.direction import Curvature
from .samples import Sample

# A round maximises, maximises over a wider form of policy, or checks the policy against the problem. Under "test" it
# maximises only if its fresh paths promise a gain, and otherwise checks. The last two end the run.
Aim = Literal["maximise", "widen", "test", "check", "done", "spent"]
# What keeps a policy from the tolerance: a fit to too few paths, the check's own standard error, too coarse a grid,
# too small a population, the policy's form, a value far more curved than the Hamiltonian, too few steps uphill,
# or a value that has no maximum.
Cause = Literal["sampling", "error", "grid", "particles", "form", "stiffness", "steps", "unbounded"]


class Round(NamedTuple):
    """How things stood on fresh paths, as one began."""

    value: float
    standard_error: float
    left: float
    steps: int
    particles: int
    paths: int


class Verdict(NamedTuple):
    """Of the last check. scale: the gain of which the tolerance is a share. cause: of the largest part of `left`.
    removable: the parts that further rounds could remove, when they last fell.
    """

    left: Estimate
    scale: float
    cause: Cause
    removable: float


class SolverState(NamedTuple):
    """policy: the candidate, which the next round tests against `best`.
    sample: the sizes in use, and the first path that is still fresh.
    spent, last: as in `Sampler`. limits: the effort and the tolerance under which `aim` was set.
    claimed: the candidate's gain on the paths that it was fitted to.
    overfit: what the last candidate loses for being fitted to a sample: half of what its test took off that claim.
    idle_checks: how many in a row have found as much left as the one before.
    """

    policy: Policy
    best: Best[Policy]
    sample: Sample
    aim: Aim
    curvature: Curvature
    spent: float
    limits: tuple[float, float]
    last: float = 0.0
    claimed: float = 0.0
    overfit: float = 0.0
    verdict: Verdict | None = None
    idle_checks: int = 0
    history: tuple[Round, ...] = ()

    @property
    def has_ended(self) -> bool:
        return self.aim in ("done", "spent")

    def tolerance(self, share: float) -> float:
        """What may be left to gain, in the value's units. Until the first check it follows the gain so far."""
        return share * max(self.verdict.scale if self.verdict else self.best.gain, 0)

    def with_form(self, policy: Policy) -> "SolverState":
        """The same feedback with other knots or units, for which the past steps say nothing."""
        curvature = Curvature.unknown(len(policy.parameters))._replace(length=self.curvature.length)
        return self._replace(policy=policy, curvature=curvature)
