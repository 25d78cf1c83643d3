"""What a run keeps beyond its usual summaries."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NoReturn

from .._support import checks
from .._support.errors import InputError
from .._support.types import UserFunction

_MOST_FOR_COVARIANCE = 10  # dimensions. With 40, the matrix would be nine tenths of a run's output


def policy_entropy(t: object, x: object, mu: object, a: object, p: object) -> NoReturn:
    """Stand, among a record's features, for the policy's entropy at the present time and law.
    The entropy that is always recorded differs from it: that one stays frozen while actions are held."""
    raise TypeError("policy_entropy is only a placeholder: the simulator replaces it by the policy's entropy")


@dataclass(frozen=True, kw_only=True, eq=False)
class Record:
    """What a run keeps beyond the means, variances, declared statistics, rewards, entropy and common noise.

    substeps: whether to record at every substep, and not only at the times when actions are drawn.
    snapshots: how many particles' states to keep at every recorded time; True for all of them.
    actions: whether to keep those particles' actions too.
    transitions: whether to keep what a `ParticleCritic` learns from: those particles' actions, rewards and terminal
        rewards, and their terms of the declared statistics and interactions. With `mirrored=True` (antithetic paths),
        their states at the end of each interval under the negated noise are kept too.
    features: `{name: f(t, x, mu, a, p)}`, averaged over states and actions at the start of each interval.
    observables: `{name: f(t, x, mu, p)}`, averaged over states at each time.
    payoff: whether to keep the terminal reward's average at each time, as if the path ended there.
    shocks: whether to keep the pure noise in each change of the mean and the variance, for control variates.
    quantiles: a number n. Each coordinate of the final population is sorted, and kept as the means of n equal groups.
    covariance: whether to compute the covariance matrix during the run. By default it is computed in up to ten
        dimensions. In more, the run is repeated for it if the episodes are asked for it, or are saved.

    >>> record = mf.Record(snapshots=5, observables={"cube": lambda t, x, mu, p: x**3})
    >>> episodes = mf.ParticleSimulator(mf.Model(), particles=10, steps=2).run(None, 2.0, record=record)
    >>> episodes.snapshots.shape, episodes.observables["cube"].tolist()
    ((1, 3, 5), [[8.0, 8.0, 8.0]])
    """

    substeps: bool = False
    snapshots: int = 0
    actions: bool = False
    features: Mapping[str, UserFunction] = field(default_factory=dict)
    observables: Mapping[str, UserFunction] = field(default_factory=dict)
    payoff: bool = False
    shocks: bool = False
    quantiles: int = 0
    transitions: bool = False
    covariance: bool | None = None

    def __post_init__(self) -> None:
        vars(self)["features"] = checks.functions("feature", self.features)
        vars(self)["observables"] = checks.functions("observable", self.observables)
        if not isinstance(self.snapshots, bool):
            vars(self)["snapshots"] = checks.count("snapshots", self.snapshots, 0)
        vars(self)["quantiles"] = checks.count("quantiles", self.quantiles, 0)
        if (self.actions or self.transitions) and not self.snapshots:
            kept = "transitions" if self.transitions else "actions"
            raise InputError(f"{kept} are recorded for the particles in the snapshots: give snapshots= too")
        if self.snapshots and self.quantiles:
            raise InputError("record snapshots or quantiles, not both: quantiles can be taken from snapshots")

    def _keeps_covariance(self, state: tuple[int, ...]) -> bool:
        return sum(state) <= _MOST_FOR_COVARIANCE if self.covariance is None else bool(self.covariance)
