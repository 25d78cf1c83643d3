"""The increments of M along episodes, and their integrals against test functions eta.

    M_s = exp(-discount s) J(s, mu_s) + integral of exp(-discount r) (r - q0) dr

is a martingale along the relaxed flow, for the true J and q0. M^D is the same along the sampled flow.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

import mfparticles as mf
from learners import ParametricCritic
from learners.internal import values_along
from mfparticles.internal.episodes import common_noise, discounted_length
from mfparticles.models import Problem
from studies._estimators.control_variates import since_last_draw
from studies._grid.design import ENTROPY
from studies._grid.moment_value import MomentValue, shocks_of


class Increments(NamedTuple):
    """The increments of M are split into a drift and a noise, each by (path, step).

    of_m: the increments, less `noise`.
    noise: the part that the shocks of the mean and the variance cause. Its expectation is zero.
    tests: the smooth test functions at each step's start, by (function, path, step).
    """

    of_m: np.ndarray
    noise: np.ndarray
    tests: np.ndarray


def _discounts(episodes: mf.Episodes) -> np.ndarray:
    return np.asarray(np.exp(-episodes.settings["discount"] * episodes.times))


def _increments(
    episodes: mf.Episodes, J: np.ndarray, gradient: np.ndarray, running: np.ndarray, tests: np.ndarray
) -> Increments:
    discounts = _discounts(episodes)
    noise = discounts[:-1] * (gradient[:, :, :-1] * shocks_of(episodes)).sum(axis=0)
    return Increments(np.diff(discounts * J) + running - noise, noise, tests[:, :, :-1])


class OptimalMartingale:
    """This M has the optimal J and q0 in closed form, and the episodes' policy as the test policy. Its test functions,
    which `names` lists, are the paper's."""

    def __init__(self, problem: Problem, sample: mf.Episodes) -> None:
        forms, truth = problem.forms, problem.truth
        assert forms and truth and problem.policy and truth.theta is not None and truth.psi is not None
        critic = ParametricCritic(value=forms.value, q=forms.q, theta=truth.theta, psi=truth.psi)
        self._values = values_along(critic, problem.policy, sample)
        self.names = [f"dJ/dtheta[{i}]" for i in range(len(forms.theta))]
        self.names += [f"dq/dpsi[{i}]" for i in range(len(forms.psi))]

    def __call__(self, episodes: mf.Episodes) -> Increments:
        J, q, by_theta, by_psi, by_mean, by_variance = self._values(episodes)
        step, discounts = episodes.times[1], _discounts(episodes)
        q = discounts * q[0]
        running = ((discounts[:-1] + discounts[1:]) * episodes.reward - q[:, :-1] - q[:, 1:]) * step / 2
        pairs = 2 * (running.shape[1] // 2)  # from the trapezoid rule to Simpson's
        running[:, :pairs:2] += np.diff(q, 2)[:, :pairs:2] * step / 6
        return _increments(episodes, J[0], np.vstack([by_mean, by_variance]), running, np.vstack([by_theta, by_psi]))


def with_followed_entropy(episodes: mf.Episodes) -> mf.Episodes:
    """Return episodes whose entropy is taken at each step's own time and law, so that their `returns` are M_T. That
    needs no J: a policy's own q0 is -temperature * entropy, and J at the horizon is the terminal reward."""
    entropy = episodes.features.get(ENTROPY, episodes.entropy)
    return mf.Episodes({**episodes.arrays, "entropy": entropy}, episodes.settings)


def own_rewards(episodes: mf.Episodes) -> np.ndarray:
    """Return the integral of r - q0 over each step, discounted to the step's start, for the policy's own q0."""
    rates, settings = episodes.reward, episodes.settings
    if settings["temperature"]:
        rates = rates + settings["temperature"] * with_followed_entropy(episodes).entropy
    return np.asarray(rates * discounted_length(settings["discount"], episodes.times[1]))


class OwnMartingale:
    """This M has the policy's own J and q0. Its test functions, which `names` lists, are the law's means and variances:
    the derivatives of J in their weights."""

    def __init__(self, value: MomentValue, dimension: int | None) -> None:
        self._value = value
        entries = [f"[{i}]" for i in range(dimension)] if dimension else [""]
        self.names = [name + entry for name in ("mean", "variance") for entry in entries]

    def __call__(self, episodes: mf.Episodes) -> Increments:
        J, gradient = self._value.along(episodes)
        tests = np.dstack([episodes.mean, episodes.variance]).transpose(2, 0, 1)
        return _increments(episodes, J, gradient, _discounts(episodes)[:-1] * own_rewards(episodes), tests)


def smooth_integrals(increments: Increments) -> np.ndarray:
    """Return the integrals of 1 and then of each test function against dM, by (function, path)."""
    return np.vstack([increments.of_m.sum(axis=1), (increments.tests * increments.of_m).sum(axis=2)])


def sharp_integrals(episodes: mf.Episodes, increments: Increments, grids: Sequence[int]) -> np.ndarray:
    """Integrate eta = (B - B at the last grid time) / sqrt(mesh / 2) against dM, by (grid, component of B, path).

    The integrand's expectation grows in proportion to the time since the draw, so a left-point sum over n substeps is
    short by the factor (n - 1) / n. With one substep eta is always 0, and the result is NaN.
    """
    (paths, steps), components = increments.of_m.shape, common_noise.increments(episodes).shape[2]
    integrals = np.full((len(grids), components, paths), np.nan)
    for i, intervals in enumerate(grids):
        if (n := steps // intervals) > 1 and n * intervals == steps:
            sums = (since_last_draw(episodes, n) * increments.of_m[:, :, None]).sum(axis=1).T
            integrals[i] = sums / np.sqrt(episodes.times[-1] / intervals / 2) * n / (n - 1)
    return integrals
