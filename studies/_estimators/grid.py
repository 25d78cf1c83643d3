"""The grid-error study's estimates, from its stored legs alone.

    M_s = exp(-discount s) J(s, mu_s) + integral of exp(-discount r) (r - q0) dr

is a martingale along the relaxed flow, for the true J and q0. M^D is the same along the sampled flow. Three other
errors could pass for the grid's, and each is kept apart:

Monte Carlo: all legs share B, and the shocks of the mean and variance, which have expectation zero, are taken off.
Time integration: q0 is integrated by Simpson's rule, and Euler's bias is removed by Richardson's extrapolation.
Finite N: its bias, of order 1/N, is measured on legs with fewer particles and removed; its size is the defect's floor.
    The measure gap's floor is the distance between two relaxed populations, one integrated half as finely.
"""

from collections.abc import Callable

import numpy as np

import mfparticles as mf
from learners import ParametricCritic
from learners.internal import values_along
from mfparticles.internal.episodes import Json, Run, slabs
from mfparticles.internal.simulation import matrix_power
from mfparticles.models import Problem
from studies._estimators.controls import holding_controls, reduced, smooth_controls
from studies._estimators.orders import mean_and_covariance, root_mean, series
from studies._estimators.pieces import by_path

NO_DEFECT = (
    "the defect needs the true J and q0, which are known for mean-variance and log-utility where they are solvable"
)
_SLAB = 2**21  # bytes of episodes; what is derived from them is ten times as large
Estimator = Callable[[mf.Episodes], np.ndarray]  # its result is by (quantity, path)


class Martingale:
    """Integrals against dM, by (test function, path): 1, then dJ/dtheta and dq0/dpsi. The last row is the part of
    M that is pure noise, which has been taken off the others."""

    def __init__(self, problem: Problem, sample: mf.Episodes) -> None:
        forms, truth = problem.forms, problem.truth
        assert forms and truth and problem.policy and truth.theta is not None and truth.psi is not None
        critic = ParametricCritic(value=forms.value, q=forms.q, theta=truth.theta, psi=truth.psi)
        self._values = values_along(critic, problem.policy, sample)
        self.names = [f"dJ/dtheta[{i}]" for i in range(len(forms.theta))] + [
            f"dq/dpsi[{i}]" for i in range(len(forms.psi))
        ]

    def __call__(self, episodes: mf.Episodes) -> np.ndarray:
        J, q, by_theta, by_psi, by_mean, by_variance = self._values(episodes)
        step, discounts = episodes.times[1], np.exp(-episodes.settings["discount"] * episodes.times)
        shocks = (
            by_mean[0, :, :-1] * episodes.arrays["shock_mean"]
            + by_variance[0, :, :-1] * episodes.arrays["shock_variance"]
        )
        noise, q = discounts[:-1] * shocks, discounts * q[0]
        running = ((discounts[:-1] + discounts[1:]) * episodes.reward - q[:, :-1] - q[:, 1:]) * step / 2
        pairs = 2 * (running.shape[1] // 2)  # from the trapezoid rule to Simpson's
        running[:, :pairs:2] += np.diff(q, 2)[:, :pairs:2] * step / 6
        increments = np.diff(discounts * J[0]) + running - noise
        tests = np.concatenate([np.ones_like(J), by_theta, by_psi])[:, :, :-1]
        return np.vstack([(tests * increments).sum(axis=2), noise.sum(axis=1)])


def squared_distance(first: mf.Episodes, second: mf.Episodes) -> np.ndarray:
    """W2 squared between the final laws, by path: the larger of two lower bounds, one from the means and covariances
    and one from each coordinate's quantiles. For particles on the line the second is W2 itself, up to the grouping."""
    paths = len(first)
    shift = (first.mean[:, -1] - second.mean[:, -1]).reshape(paths, -1)
    a, b = (episodes.covariance[:, -1].reshape(paths, shift.shape[1], -1) for episodes in (first, second))
    root_a, root_b = matrix_power(a, 0.5), matrix_power(b, 0.5)
    left, _, right = np.linalg.svd(root_a @ root_b)  # the rotation that brings one root closest to the other
    bound = (shift**2).sum(axis=1) + ((root_a @ left @ right - root_b) ** 2).sum(axis=(1, 2))
    if "quantiles" not in first.arrays:
        return np.asarray(bound)
    gaps = (first.arrays["quantiles"] - second.arrays["quantiles"]) ** 2
    return np.asarray(np.maximum(bound, gaps.mean(axis=1).reshape(paths, -1).sum(axis=1)))


def _on_grids(stored: Run, estimator: Estimator) -> np.ndarray:
    """By (grid, quantity, path)."""
    return np.array([by_path(stored.leg(f"sampled_{n}"), estimator, _SLAB) for n in stored.run["grids"]])


class _Legs:
    """One estimator on every leg. `sampled` and `gaps` (sampled less relaxed) are by (grid, quantity, path)."""

    def __init__(self, stored: Run, estimator: Estimator) -> None:
        def on(name: str) -> np.ndarray:
            return by_path(stored.leg(name), estimator, _SLAB)

        def finite_n(name: str, usual: np.ndarray) -> np.ndarray:
            if name not in stored.legs:
                return 0 * usual
            return (on(name) - usual) / (stored.run["particles"] / stored.leg(name).settings["particles"] - 1)

        self.raw, relaxed = _on_grids(stored, estimator), on("relaxed")
        self.bias = finite_n("sampled_fewer", self.raw[-1])
        self.sampled = self.raw - self.bias
        relaxed = 2 * on("relaxed_finer") - relaxed - finite_n("relaxed_fewer", relaxed)
        self.gaps = self.sampled + 2 * (on("sampled_finer") - self.raw[-1]) - relaxed


def _measure_gap(stored: Run, mesh: np.ndarray) -> Json:
    reference = stored.leg("measure_relaxed")
    legs = [stored.leg(f"measure_{name}") for name in (*stored.run["grids"], "floor")]
    squares = np.hstack(
        [[squared_distance(leg[span], reference[span]) for leg in legs] for span in slabs(reference, _SLAB)]
    )
    estimate, covariance = root_mean(squares)
    return series(mesh, estimate[:-1], covariance[:-1, :-1], estimate[-1]) | {
        "floor_standard_error": covariance[-1, -1] ** 0.5
    }


def _series(mesh: np.ndarray, samples: np.ndarray, controls: list[np.ndarray], bias: np.ndarray | None = None) -> Json:
    """`samples` is by (grid, path), and each group of `controls` by (grid, control, path)."""
    samples = np.array([reduced(row, (group[i] for group in controls)) for i, row in enumerate(samples)])
    floor = mf.Estimate(0.0, 0.0) if bias is None else mf.Estimate.of(bias)
    return series(mesh, *mean_and_covariance(samples), abs(floor.estimate)) | {
        "floor_standard_error": floor.standard_error
    }


def estimate(stored: Run, problem: Problem | None) -> Json:
    """`problem` supplies the true J and q0, and the exact curves, if they are known."""
    run, first = stored.run, next(iter(stored.legs.values()))
    mesh, smooth = first.settings["horizon"] / np.array(run["grids"]), _Legs(stored, smooth_controls)
    own = [smooth.raw, _on_grids(stored, holding_controls)]
    summary: Json = {"intervals": run["grids"], "martingale_defect": None, "no_defect_because": NO_DEFECT}
    of_gaps = [smooth.gaps, *own]
    if problem and problem.forms and problem.truth:
        martingale = Martingale(problem, first[0:1])
        legs = _Legs(stored, martingale)
        defects = [_series(mesh, legs.sampled[:, i], own, legs.bias[i]) for i in range(1 + len(martingale.names))]
        summary |= {
            "martingale_defect": defects[0],
            "no_defect_because": None,
            "test_functions": dict(zip(martingale.names, defects[1:], strict=True)),
            "coupled_difference": _series(mesh, -legs.gaps[:, 0], own, legs.bias[0]),
        }
        of_gaps.insert(0, legs.gaps[:, -1:])
    values = _Legs(stored, lambda episodes: episodes.returns()[None]).gaps[:, 0]
    summary |= {"value_gap": _series(mesh, values, of_gaps), "measure_gap": _measure_gap(stored, mesh)}
    if problem and problem.truth and problem.truth.on_grid and summary["martingale_defect"]:
        phi = np.array(run["policy_parameters"])
        value, defect = np.transpose([problem.truth.on_grid(phi, n) for n in run["grids"]])
        summary["martingale_defect"]["exact"], summary["value_gap"]["exact"] = defect, value - problem.truth.value(phi)
    sizes = {"paths": len(first), "measure_paths": len(stored.leg("measure_relaxed"))}
    return summary | sizes | {"settings": run}
