"""What the solver carries from one round to the next."""

from typing import Literal, NamedTuple

from ..._policies.parametric import Policy
from ..._storage.episodes import Estimate
from ..parts.acceptance import Best
from ..parts.direction import Curvature
from .samples import Sample

# What the next round does. "widen" maximises over a larger free policy. "test" maximises if fresh paths promise a gain,
# and otherwise checks. The run ends as "done" if it has converged, and as "spent" if it has given up.
Aim = Literal["maximise", "widen", "test", "check", "done", "spent"]
# The causes of an optimality gap, in this order: a fit to too few paths, the check's own standard error, too coarse a
# grid, too small a population, the policy's form, a value far more curved than the Hamiltonian, too few steps of the
# optimiser, and a value that has no maximum.
Cause = Literal["sampling", "error", "grid", "particles", "form", "stiffness", "steps", "unbounded"]


class Round(NamedTuple):
    """One row of the history, measured on fresh paths as a round began."""

    value: float
    standard_error: float
    left: float
    steps: int
    particles: int
    paths: int


class Verdict(NamedTuple):
    """The result of a check: the optimality gap `left`, and the `cause` of its largest part.
    scale: the gain of which the tolerance is a share.
    removable: the part of the gap that further rounds could remove, at the last check that lowered it.
    """

    left: Estimate
    scale: float
    cause: Cause
    removable: float


class SolverState(NamedTuple):
    """All that a checkpoint holds.

    policy: the candidate, which the next round tests against `best`.
    sample: the sizes in use, and the first path that is still fresh.
    spent, last: the counts of operations, as in `Sampler`.
    limits: the effort and the tolerance under which `aim` was set.
    claimed: the candidate's gain on the paths that it was fitted to.
    overfit: what the last candidate loses for being fitted to a sample: half of what its test took off that claim.
    idle_checks: how many checks in a row have not lowered the gap.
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
        """Return the tolerance in the value's units. Until the first check it is a `share` of the gain so far."""
        return share * max(self.verdict.scale if self.verdict else self.best.gain, 0)

    def with_form(self, policy: Policy) -> "SolverState":
        """Return the state with a policy whose parameters mean something else, so that past steps are forgotten."""
        curvature = Curvature.unknown(len(policy.parameters))._replace(length=self.curvature.length)
        return self._replace(policy=policy, curvature=curvature)
