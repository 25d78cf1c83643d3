"""A learning run's scores against the truth, where that is known."""

from collections.abc import Mapping
from types import SimpleNamespace

import numpy as np

from mfparticles.internal.episodes import Json
from mfparticles.models import Problem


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
