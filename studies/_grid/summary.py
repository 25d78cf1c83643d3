"""The grid-error study's estimates, from its stored legs alone.

All legs share B. The shocks of the mean and the variance have expectation zero, and serve as control variates.
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

import mfparticles as mf
from mfparticles.internal.episodes import Json, Run
from mfparticles.models import Problem
from studies._estimators.control_variates import holding_variates, reduced, sharp_variates, smooth_variates
from studies._estimators.orders import mean_and_covariance, series
from studies._grid import martingale as martingales
from studies._grid.legs import read_legs, shares_corrections
from studies._grid.measure import measure_gap
from studies._grid.moment_value import MomentValue
from studies._grid.tolerance import intervals_for

OPTIMAL, EXACT, FITTED = "optimal", "exact", "fitted"  # what J and q0 are
_NO_DEFECT = "an earlier release wrote this file, without the paths that it needs: run the study again"
Variates = list[np.ndarray]  # groups of control variates, each by (grid, variate, path)
Martingale = martingales.OptimalMartingale | martingales.OwnMartingale


class Mean(NamedTuple):
    """A mean over the paths has an estimate for each grid, and the covariance of those."""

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
        return martingales.OptimalMartingale(problem, sample)
    if shares_corrections(stored):
        return None
    if problem and problem.truth and problem.truth.own_value:
        value = MomentValue.exact(problem.truth.own_value(np.array(run["policy_parameters"]), 2 * run["steps"]))
    else:
        episodes = stored.leg("critic")[:]
        value = MomentValue.fitted(episodes, martingales.own_rewards(episodes))
    return martingales.OwnMartingale(value, sample.settings["dimension"])


def _readings(martingale: Martingale | None, episodes: mf.Episodes, grids: Sequence[int]) -> dict[str, np.ndarray]:
    found = {
        "returns": np.array([episodes.returns(), martingales.with_followed_entropy(episodes).returns()]),
        "smooth variates": smooth_variates(episodes),
        "holding variates": holding_variates(episodes),
        "sharp variates": sharp_variates(episodes),
    }
    by_grid = {}
    if martingale:
        increments = martingale(episodes)
        found |= {"smooth": martingales.smooth_integrals(increments), "noise": increments.noise.sum(axis=1)[None]}
        by_grid["sharp"] = martingales.sharp_integrals(episodes, increments, grids)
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
    """This class turns the readings on all legs into a series for each error."""

    def __init__(self, stored: Run, martingale: Martingale | None) -> None:
        self.read = read = read_legs(stored, functools.partial(_readings, martingale))
        self._mesh = stored.leg("relaxed").settings["horizon"] / np.array(stored.run["grids"])
        self._as_released = shares_corrections(stored)  # an old file must give the numbers that its release gave
        noise, own = [read["noise"]] if martingale else [], [read["smooth variates"], read["holding variates"]]
        self._of_sampled = [each.raw if self._as_released else each.sampled for each in own]
        self._of_gaps = [*(each.gaps for each in [*noise, own[0]]), *self._of_sampled]
        self._of_remainders = [each.remainder for each in [*noise, *own]]

    def _mean(self, samples: np.ndarray, variates: Variates) -> Mean:
        """Average `samples` by (grid, path) over the paths, with control variates."""
        widened = not self._as_released
        rows = [reduced(row, (group[i] for group in variates), widened=widened) for i, row in enumerate(samples)]
        return Mean(*mean_and_covariance(np.array(rows)))

    def series(self, mean: Mean, bias: np.ndarray | None = None) -> Json:
        floor = mf.Estimate(0.0, 0.0) if bias is None else mf.Estimate.of(bias)
        return series(self._mesh, *mean, abs(floor.estimate)) | {"floor_standard_error": floor.standard_error}

    def gap(self, name: str, quantity: int) -> Mean:
        """Estimate sampled less relaxed. What is left of the time-step error is added to every grid's uncertainty."""
        gaps = self._mean(self.read[name].gaps[:, quantity], self._of_gaps)
        left = self._mean(self.read[name].remainder[:, quantity], self._of_remainders).estimate
        return gaps._replace(covariance=gaps.covariance + left**2)

    def optimal_defects(self) -> tuple[list[Json], Json]:
        """Return the defect for each smooth test function, and M - M^D. Only the latter needs the relaxed leg."""
        smooth = self.read["smooth"]
        means = (self._mean(samples, self._of_sampled) for samples in smooth.sampled.swapaxes(0, 1))
        defects = list(map(self.series, means, smooth.bias[-1]))
        return defects, self.series(self._mean(-smooth.gaps[:, 0], self._of_sampled), smooth.bias[-1, 0])

    def own_defects(self) -> tuple[list[Json], Json]:
        """Return the defects and M - M^D for the policy's own J. Subtracting the relaxed leg cancels most of a fitted
        critic's error."""
        plain = self.gap("returns", 1)
        others = [self.gap("smooth", i) for i in range(1, self.read["smooth"].gaps.shape[1])]
        return [*map(self.series, [plain, *others])], self.series(plain._replace(estimate=-plain.estimate))

    def sharp_defect(self, *, of_gaps: bool) -> Json:
        """Return the sharp defect, for the component of B that gives the largest."""
        samples = self.read["sharp"].gaps if of_gaps else self.read["sharp"].sampled
        variates = np.split(self.read["sharp variates"].sampled, samples.shape[1], axis=1)
        found = [self._mean(samples[:, i], [group]) for i, group in enumerate(variates)]
        worst = int(np.argmax([np.nansum(mean.estimate**2 / self._mesh) for mean in found]))
        return self.series(found[worst]) | {"component": worst}


def estimate(stored: Run, problem: Problem | None, tolerance: float | None) -> Json:
    """Return the study's summary. `problem` supplies J, q0 and the exact curves, as far as they are known."""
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
