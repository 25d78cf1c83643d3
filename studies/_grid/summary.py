"""The grid-error study's estimates, from its stored legs alone.

All legs share B, and the shocks of the mean and the variance, which have expectation zero, serve as controls.
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

import mfparticles as mf
from mfparticles.internal.episodes import Json, Run
from mfparticles.models import Problem
from studies._estimators.control_variates import holding_controls, reduced, sharp_controls, smooth_controls
from studies._estimators.orders import mean_and_covariance, series
from studies._grid.legs import read_legs, shares_corrections
from studies._grid.martingale import (
    Martingale,
    OptimalMartingale,
    OwnMartingale,
    own_rewards,
    sharp_integrals,
    smooth_integrals,
    with_followed_entropy,
)
from studies._grid.measure import measure_gap
from studies._grid.moment_value import MomentValue
from studies._grid.tolerance import intervals_for

OPTIMAL, EXACT, FITTED = "optimal", "exact", "fitted"  # what J and q0 are
_NO_DEFECT = "an earlier release wrote this file, without the paths that it needs: run the study again"
Controls = list[np.ndarray]  # groups, each by (grid, control, path)


class Mean(NamedTuple):
    """Over the paths, by grid."""

    estimate: np.ndarray
    covariance: np.ndarray


def critic_for(problem: Problem | None) -> str:
    truth = problem.truth if problem else None
    if problem and truth and problem.forms:
        return OPTIMAL
    return EXACT if truth and truth.own_value else FITTED


def _martingale(stored: Run, problem: Problem | None) -> Martingale | None:
    run, sample = stored.run, stored.leg("relaxed")[0:1]
    if problem and critic_for(problem) == OPTIMAL:
        return OptimalMartingale(problem, sample)
    if shares_corrections(stored):
        return None
    if problem and problem.truth and problem.truth.own_value:
        value = MomentValue.exact(problem.truth.own_value(np.array(run["policy_parameters"]), 2 * run["steps"]))
    else:
        episodes = stored.leg("critic")[:]
        value = MomentValue.fitted(episodes, own_rewards(episodes))
    return OwnMartingale(value, sample.settings["dimension"])


def _readings(martingale: Martingale | None, episodes: mf.Episodes, grids: Sequence[int]) -> dict[str, np.ndarray]:
    found = {
        "returns": np.array([episodes.returns(), with_followed_entropy(episodes).returns()]),
        "smooth controls": smooth_controls(episodes),
        "holding controls": holding_controls(episodes),
        "sharp controls": sharp_controls(episodes),
    }
    by_grid = {}
    if martingale:
        increments = martingale(episodes)
        found |= {"smooth": smooth_integrals(increments), "noise": increments.noise.sum(axis=1)[None]}
        by_grid["sharp"] = sharp_integrals(episodes, increments, grids)
    return {name: values[None] for name, values in found.items()} | by_grid


def _with_exact_curves(summary: Json, problem: Problem | None, run: Json) -> Json:
    truth, phi = problem.truth if problem else None, np.array(run["policy_parameters"])
    if truth and truth.on_grid:
        value, defect = np.transpose([truth.on_grid(phi, n) for n in run["grids"]])
        summary["martingale_defect"]["exact"], summary["value_gap"]["exact"] = defect, value - truth.value(phi)
    if truth and truth.sharp_defect:
        summary["sharp_defect"]["exact"] = np.array([truth.sharp_defect(phi, n) for n in run["grids"]])
    return summary


class _Estimates:
    """From the readings on all legs to series."""

    def __init__(self, stored: Run, martingale: Martingale | None) -> None:
        self.read = read = read_legs(stored, functools.partial(_readings, martingale))
        self._mesh = stored.leg("relaxed").settings["horizon"] / np.array(stored.run["grids"])
        self._as_released = shares_corrections(stored)  # such a file gives the numbers that it gave then
        noise, own = [read["noise"]] if martingale else [], [read["smooth controls"], read["holding controls"]]
        self._of_sampled = [each.raw if self._as_released else each.sampled for each in own]
        self._of_gaps = [*(each.gaps for each in [*noise, own[0]]), *self._of_sampled]
        self._of_remainders = [each.remainder for each in [*noise, *own]]

    def _mean(self, samples: np.ndarray, controls: Controls) -> Mean:
        """`samples` is by (grid, path)."""
        rows = [
            reduced(row, (group[i] for group in controls), widened=not self._as_released)
            for i, row in enumerate(samples)
        ]
        return Mean(*mean_and_covariance(np.array(rows)))

    def series(self, mean: Mean, bias: np.ndarray | None = None) -> Json:
        floor = mf.Estimate(0.0, 0.0) if bias is None else mf.Estimate.of(bias)
        return series(self._mesh, *mean, abs(floor.estimate)) | {"floor_standard_error": floor.standard_error}

    def gap(self, name: str, quantity: int) -> Mean:
        """Sampled less relaxed. What is left of the time step's error counts as a further error, on all grids."""
        gaps = self._mean(self.read[name].gaps[:, quantity], self._of_gaps)
        left = self._mean(self.read[name].remainder[:, quantity], self._of_remainders).estimate
        return gaps._replace(covariance=gaps.covariance + left**2)

    def optimal_defects(self) -> tuple[list[Json], Json]:
        """Against each smooth test function, and M - M^D. The former need no relaxed leg, since M is a martingale."""
        smooth = self.read["smooth"]
        defects = [
            self.series(self._mean(smooth.sampled[:, i], self._of_sampled), bias)
            for i, bias in enumerate(smooth.bias[-1])
        ]
        return defects, self.series(self._mean(-smooth.gaps[:, 0], self._of_sampled), smooth.bias[-1, 0])

    def own_defects(self) -> tuple[list[Json], Json]:
        """The same under the policy's own J. The relaxed leg is taken off, and with it most of a critic's error."""
        plain = self.gap("returns", 1)
        others = [self.gap("smooth", i) for i in range(1, self.read["smooth"].gaps.shape[1])]
        return [*map(self.series, [plain, *others])], self.series(plain._replace(estimate=-plain.estimate))

    def sharp_defect(self, *, of_gaps: bool) -> Json:
        """For the component of B that gives the largest."""
        samples = self.read["sharp"].gaps if of_gaps else self.read["sharp"].sampled
        controls = np.split(self.read["sharp controls"].sampled, samples.shape[1], axis=1)
        found = [self._mean(samples[:, i], [group]) for i, group in enumerate(controls)]
        worst = int(np.argmax([np.nansum(mean.estimate**2 / self._mesh) for mean in found]))
        return self.series(found[worst]) | {"component": worst}


def estimate(stored: Run, problem: Problem | None, tolerance: float | None) -> Json:
    """`problem` supplies J and q0, and the exact curves, as far as they are known."""
    run, relaxed = stored.run, stored.leg("relaxed")
    martingale, critic = _martingale(stored, problem), critic_for(problem)
    estimates = _Estimates(stored, martingale)
    summary: Json = {"intervals": run["grids"], "martingale_defect": None, "no_defect_because": _NO_DEFECT}
    if martingale:
        (plain, *others), coupled = estimates.optimal_defects() if critic == OPTIMAL else estimates.own_defects()
        label = {"critic": critic}
        summary |= label | {
            "martingale_defect": plain,
            "no_defect_because": None,
            "sharp_defect": estimates.sharp_defect(of_gaps=critic != OPTIMAL) | label,
            "test_functions": {name: each | label for name, each in zip(martingale.names, others, strict=True)},
            "coupled_difference": coupled,
        }
    value_gap = estimates.gap("returns", 0)
    summary |= {"value_gap": estimates.series(value_gap), "measure_gap": measure_gap(stored)}
    if tolerance:
        summary["tolerance"] = intervals_for(tolerance, run["grids"], relaxed.settings["horizon"], *value_gap)
    sizes = {"paths": len(relaxed), "measure_paths": len(stored.leg(f"measure_{run['grids'][0]}"))}
    return _with_exact_curves(summary, problem, run) | sizes | {"settings": run}
