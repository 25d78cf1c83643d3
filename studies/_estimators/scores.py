"""A learning run's scores against the truth, where that is known."""

from collections.abc import Mapping
from types import SimpleNamespace

import numpy as np

import mfparticles as mf
from mfparticles.internal.episodes import Json
from mfparticles.models import Problem
from studies._estimators.assessment import FRESH

ROLL_OUTS = 3000  # paths behind each L1 error, as in the paper


def value_errors(problem: Problem, thetas: np.ndarray) -> np.ndarray:
    """Return, for each row of `thetas`, the mean of |J^theta - J*| at t = 0 over the initial laws, by quadrature."""
    assert problem.forms and problem.truth
    normals, weights = np.polynomial.hermite_e.hermegauss(8)
    laws = problem.forms.initial_laws(normals[:, None], (np.arange(64) + 0.5)[None] / 64)
    mu = SimpleNamespace(mean=laws.mean, variance=laws.variance)
    with np.errstate(all="ignore"):
        learnt = problem.forms.value(0.0, mu, thetas.T[:, :, None, None])
        true = problem.forms.value(0.0, mu, problem.truth.theta)
    return np.asarray(np.abs(learnt - true).mean(axis=2) @ weights / weights.sum())


def l1_errors(problem: Problem, phis: np.ndarray, simulator: mf.Simulator, seed: int, paths: int = ROLL_OUTS) -> Json:
    """Return the paper's L1 error of the policy with each row of `phis`, and its standard error, for a history.

    The error is |mean of R_i - J*(0, mu_i)| over fresh paths i, where mu_i is drawn as the initial laws of learning are
    and R_i is the path's return. No policy beats J* from any law, so this estimates the L1 norm of J* - J^pi over the
    initial laws, apart from the action grid's error. A policy that cannot be simulated has an infinite error.
    """
    assert problem.forms and problem.truth and problem.policy
    random, errors = np.random.default_rng(seed), []
    for i, phi in enumerate(phis):
        laws = problem.forms.initial_laws(random.standard_normal(paths), random.random(paths))
        optimal = problem.forms.value(0.0, SimpleNamespace(mean=laws.mean, variance=laws.variance), problem.truth.theta)
        try:
            episodes = simulator.run(
                problem.policy.with_parameters(phi), laws, paths, seed, first_path=FRESH + i * paths
            )
            errors.append(mf.Estimate.of(episodes.returns() - optimal))
        except mf.SimulationError:
            errors.append(mf.Estimate(np.inf, np.nan))
    return {
        "l1_error": np.abs([each.estimate for each in errors]),
        "l1_standard_error": np.array([each.standard_error for each in errors]),
    }


def curves(problem: Problem, history: Mapping[str, np.ndarray], points: int = 200) -> Json:
    """Return the history at up to `points` episodes, with the regret and the value error where the truth is known."""
    last = len(history["phi"]) - 1
    spaced = np.concatenate([np.linspace(0, last, points // 2), np.geomspace(1, last + 1, points // 2) - 1])
    kept = np.unique(spaced.round().astype(int))
    result = {"episode": kept, **{name: values[kept] for name, values in history.items()}}
    if problem.truth:
        result["regret"] = np.array([problem.truth.regret(phi) for phi in result["phi"]])
        if "theta" in history:
            result["value_error"] = value_errors(problem, result["theta"])
    return result


def true_parameters(problem: Problem) -> Json:
    truth = problem.truth
    return {"theta": truth.theta, "psi": truth.psi, "phi": truth.policy_parameters} if truth else {}
