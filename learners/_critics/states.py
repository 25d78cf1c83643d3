"""Episodes as tables for a critic: one row for each visited law, with a few weighted *atoms* that stand for it.

Without particle samples the atoms are the 2d points that have the law's mean and covariance, and an average over
them is exact for an integrand that is quadratic in x. Samples are first shifted and scaled to those same moments.
"""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from mfparticles import Episodes, InputError, Policy
from mfparticles.internal.episodes import common_noise, fields
from mfparticles.internal.simulation import covariance_root
from mfparticles.internal.symbolic import Namespace, Withheld, algebra

from .._data.sources import spec_from

_UNRECORDED = Withheld("a learner's episodes hold no quantiles; write this in moments or in declared statistics")


class States(NamedTuple):
    """Laws at the starts of intervals, by path and then time."""

    times: np.ndarray
    laws: np.ndarray  # (state, column of the layout)
    acting: np.ndarray  # (state, input): the parameters of the policy that acted there, then recorded joint averages
    atoms: np.ndarray  # (state, coordinate and lastly weight, atom)

    def rows(self) -> np.ndarray:
        return np.concatenate([self.times[:, None], self.laws, self.acting], axis=1)

    def take(self, chosen: slice | np.ndarray) -> "States":
        return States(*(values[chosen] for values in self))


class Transitions(NamedTuple):
    """One transition of a law for each of the `states`.

    ends: the law after it, by (transition, branch, column). The second branch, if recorded, is the antithetic one.
    """

    states: States
    ends: np.ndarray
    rewards: np.ndarray  # averaged over the branches
    paths: int
    noise: np.ndarray  # dB, by (transition, component)


class RowLayout:
    """What a run's episodes hold, and where each value goes in a row."""

    def __init__(self, sample: Episodes, policy: Policy, use_samples: bool) -> None:
        spec, arrays = spec_from(sample), sample.arrays
        if spec.state and fields.COVARIANCE.name not in arrays:
            raise InputError("this critic needs the states' covariance: simulate with Record(covariance=True)")
        if sample.policy_parameters.shape[1] != len(policy.parameters):
            if fields.OWN_REWARD.name in arrays:
                raise InputError(
                    "these episodes explored actions for the critic on particles, and hold no test policies: use that "
                    "critic, or store others by `learn` or `simulate --explore` with --critic"
                )
            raise InputError(
                f"these episodes ran a policy with {sample.policy_parameters.shape[1]} parameters, and this one has "
                f"{len(policy.parameters)}: use the parametric policy that made them"
            )
        self.policy, self.times = policy, sample.times
        self.horizon, self.discount, self.temperature = spec.horizon, spec.discount, spec.temperature
        self.state, self.action = spec.state, spec.action
        self.size, self.step = math.prod(self.state), float(self.times[1])
        self.branches = 2 if sample.mirror else 1
        self.sampled = use_samples and fields.SNAPSHOTS.name in arrays
        self.has_payoff = fields.PAYOFF.name in arrays
        self.statistics = list(sample.statistics)
        moments = {fields.MEAN: self.state, fields.COVARIANCE: self.state * 2, fields.PAYOFF: ()}
        self.absorbs = fields.ABSORBED.name in arrays
        moments |= {fields.ABSORBED: ()} if self.absorbs else {}
        self.columns = {fields.Field(kind): shape for kind, shape in moments.items()}
        for kind, group in ((fields.STATISTIC, sample.statistics), (fields.OBSERVABLE, sample.observables)):
            self.columns |= {fields.Field(kind, name): values.shape[2:] for name, values in group.items()}
        self.joint = {name: value.shape[2:] for name, value in sample.features.items()}
        self.sample_laws = self._laws(sample[0:1].arrays)[0]

    def law_inputs(self, prefix: str) -> list[algebra.Expr]:
        return [
            node
            for field, shape in self.columns.items()
            for node in algebra.entries(algebra.leaves(prefix + field.name, shape))
        ]

    def law(self, prefix: str) -> Namespace:
        """Return the `mu` that a critic's functions see. Statistics and observables go by their plain names."""
        values = {f.member or f.name: algebra.leaves(prefix + f.name, shape) for f, shape in self.columns.items()}
        covariance = values["covariance"]
        variance = covariance if isinstance(covariance, algebra.Expr) else np.diagonal(covariance).copy()
        return Namespace("mu", {"variance": variance, "absorbed": algebra.lift(0), "quantile": _UNRECORDED, **values})

    def absorbed(self, prefix: str) -> algebra.Expr:
        """Return the absorbed share, even if the model declares a statistic of that name."""
        return algebra.leaf(prefix + fields.ABSORBED.name) if self.absorbs else algebra.lift(0)

    def joint_inputs(self) -> dict[str, algebra.Graph]:
        return {name: algebra.leaves(f"feature_{name}", shape) for name, shape in self.joint.items()}

    def _laws(self, arrays: Mapping[str, np.ndarray]) -> np.ndarray:
        """Return the laws by (path, time, column). A payoff that was not recorded is zero before the end."""
        paths, times = arrays["mean"].shape[:2]
        found = {"covariance": arrays["variance"], **arrays}
        if not self.has_payoff:
            found["payoff"] = np.zeros((paths, times))
            found["payoff"][:, -1] = arrays["terminal_reward"]
        return np.concatenate([found[field.name].reshape(paths, times, -1) for field in self.columns], axis=2)

    def moments(self, laws: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        d = self.size
        return laws[:, :d], laws[:, d : d + d * d].reshape(-1, d, d)

    def atoms(self, laws: np.ndarray, samples: np.ndarray | None = None) -> np.ndarray:
        mean, covariance = self.moments(laws)
        if samples is None:
            standard = math.sqrt(self.size) * np.hstack([np.eye(self.size), -np.eye(self.size)])
        else:
            centred = samples - samples.mean(axis=2, keepdims=True)
            standard = covariance_root(centred @ centred.swapaxes(1, 2) / samples.shape[2], inverse=True) @ centred
        atoms = np.ones((len(laws), self.size + 1, standard.shape[-1]))
        atoms[:, :-1] = mean[:, :, None] + covariance_root(covariance) @ standard
        return atoms

    def states(self, batch: Episodes, *, with_end: bool = False) -> States:
        """Return the laws that start an interval. `with_end` adds the last, and leaves out the joint averages."""
        paths, count = len(batch), len(self.times) - (not with_end)
        laws = self._laws(batch.arrays)[:, :count].reshape(paths * count, -1)
        features = {} if with_end or not self.joint else batch.features
        joint = [features[name].reshape(len(laws), -1) for name in self.joint if features]
        acting = np.concatenate([np.repeat(batch.policy_parameters, count, axis=0), *joint], axis=1)
        samples = batch.snapshots[:, :count].reshape(len(laws), -1, self.size).swapaxes(1, 2) if self.sampled else None
        return States(np.tile(self.times[:count], paths), laws, acting, self.atoms(laws, samples))

    def transitions(self, batch: Episodes) -> Transitions:
        ends, rewards = [self._laws(batch.arrays)[:, 1:]], batch.reward
        if self.branches > 1:
            mirror = batch.mirror
            ends, rewards = [*ends, self._laws(mirror)], (rewards + mirror["reward"]) / 2
        return Transitions(
            self.states(batch),
            np.stack(ends, axis=2).reshape(rewards.size, self.branches, -1),
            rewards.ravel(),
            len(batch),
            common_noise.increments(batch).reshape(rewards.size, -1),
        )

    def mixture(self, first: States, second: States, rho: float) -> States:
        """The law (1 - rho) first + rho second. Its covariance includes the distance between the two means."""
        laws = (1 - rho) * first.laws + rho * second.laws
        gap, d = self.moments(first.laws)[0] - self.moments(second.laws)[0], self.size
        laws[:, d : d + d * d] += rho * (1 - rho) * (gap[:, :, None] * gap[:, None, :]).reshape(len(laws), -1)
        atoms = np.concatenate([first.atoms, second.atoms], axis=2)
        atoms[:, -1] *= np.repeat([2 * (1 - rho), 2 * rho], first.atoms.shape[2])
        return States(first.times, laws, first.acting, atoms)
