"""The linear-quadratic model of `riccati`, for any sizes; the default matrices have d = 2 and p = 1.

A simulation must end, so the terminal reward is the optimal value of the infinite horizon. The stationary optimal
policy is then optimal over any horizon, and its value is the infinite horizon's.

The policy's parameters are K and K_bar by rows, then the lower triangle of Sigma's Cholesky factor by rows, with
logarithms on its diagonal.
"""

import math
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

import mfparticles as mf

from .._support.checks import array, choice
from .._support.types import Json, Named
from .problem import Problem, Truth
from .riccati import Gains, Matrices, Quadratic

REFERENCE = {
    "B": [[-0.5, 0.2], [0, -0.3]], "B_bar": [[0.1, 0], [0.1, -0.1]], "C": [[1], [0.5]],
    "D": [[0.2, 0], [0.1, 0.1]], "D_bar": [[0, 0.1], [0, 0]], "F": [[0.3], [0.1]],
    "D_o": [[0.1, 0], [0, 0.2]], "D_o_bar": [[0.1, 0], [0, 0]], "F_o": [[0.2], [0.4]],
    "M": [[-1, -0.2], [-0.2, -0.5]], "M_bar": [[-0.5, 0], [0, -0.25]], "R": [[-0.5]],
}  # fmt: skip
_SETTINGS = {"horizon": 1.0, "discount": 0.8, "temperature": 0.3}


def _matrices(given: dict[str, ArrayLike]) -> dict[str, np.ndarray]:
    """Return the model's matrices, whose sizes follow C. One that is left out is zero, except at the default sizes."""
    control = array("C", given.get("C", REFERENCE["C"]))
    if control.ndim != 2:
        raise mf.InputError(f"C must be a matrix of shape (d, p), not of shape {control.shape}")
    d, p = control.shape
    matrices = {}
    for name, default in REFERENCE.items():
        shape = (p, p) if name == "R" else (d, p) if name in ("C", "F", "F_o") else (d, d)
        matrices[name] = array(name, given.get(name, default if (d, p) == (2, 1) else np.zeros(shape)))
        if matrices[name].shape != shape:
            raise mf.InputError(f"{name} has shape {matrices[name].shape}, but C asks for shape {shape}")
    return matrices


def _unpack(phi: np.ndarray, d: int, p: int) -> Gains:
    factor = np.zeros((p, p))
    for value, i, j in zip(phi[2 * p * d :], *np.tril_indices(p), strict=True):
        factor[i, j] = np.exp(value) if i == j else value
    return Gains(phi[: p * d].reshape(p, d), phi[p * d : 2 * p * d].reshape(p, d), factor @ factor.T)


def pack(gains: Gains) -> np.ndarray:
    """Return the policy's parameters for these gains. A covariance of zero becomes a tiny one."""
    factor = np.linalg.cholesky(gains.Sigma + 1e-50 * np.eye(len(gains.Sigma)))
    np.fill_diagonal(factor, np.log(factor.diagonal()))
    return np.concatenate([gains.K.ravel(), gains.K_bar.ravel(), factor[np.tril_indices(len(factor))]])


def _drift(t: float, x: np.ndarray, mu: Named, a: np.ndarray, p: Named) -> np.ndarray:
    return p.B @ x + p.B_bar @ mu.mean + p.C @ a


def _volatility(t: float, x: np.ndarray, mu: Named, a: np.ndarray, p: Named) -> np.ndarray:
    return (p.D @ x + p.D_bar @ mu.mean + p.F @ a)[:, None]


def _common_volatility(t: float, x: np.ndarray, mu: Named, a: np.ndarray, p: Named) -> np.ndarray:
    return (p.D_o @ x + p.D_o_bar @ mu.mean + p.F_o @ a)[:, None]


def _reward(t: float, x: np.ndarray, mu: Named, a: np.ndarray, p: Named) -> np.ndarray:
    return x @ p.M @ x + mu.mean @ p.M_bar @ mu.mean + a @ p.R @ a


def _terminal_reward(best: Quadratic, x: np.ndarray, mu: Named, p: Named) -> np.ndarray:
    return np.sum(best.Lambda * mu.covariance) + mu.mean @ best.Gamma @ mu.mean + best.chi


def _mean_action(d: int, p: int, t: float, x: np.ndarray, mu: Named, phi: np.ndarray) -> np.ndarray:
    gains = _unpack(phi, d, p)
    return gains.K @ (x - mu.mean) + gains.K_bar @ mu.mean


def _action_variance(d: int, p: int, t: float, x: np.ndarray, mu: Named, phi: np.ndarray) -> np.ndarray:
    return _unpack(phi, d, p).Sigma


def _own_value(model: mf.Model, best: Quadratic, phi: np.ndarray, steps: int) -> Quadratic:
    from scipy.linalg import expm

    d, p = np.shape(model.parameters["C"])
    A, c, r, r0 = Matrices(model).flow(_unpack(phi, d, p))
    size = len(A)  # the discounted (y, 1) and the reward so far follow one linear equation
    whole = np.block([[A, c[:, None], np.zeros((size, 1))], [np.zeros(size + 2)], [r, r0, 0]])
    whole -= model.discount * np.diag([1.0] * (size + 1) + [0.0])
    step = expm(whole * model.horizon / steps)
    weights = np.empty((steps + 1, size + 2))
    weights[-1] = [*best.Lambda.ravel(), *best.Gamma.ravel(), best.chi, 1]
    for k in reversed(range(steps)):
        weights[k] = weights[k + 1] @ step
    Lambda, Gamma = weights[:, :size].reshape(-1, 2, d, d).swapaxes(0, 1)
    return Quadratic(Lambda, Gamma, weights[:, size])


def _policy_value(model: mf.Model, best: Quadratic, initial: mf.Normal, phi: np.ndarray) -> float:
    at_start = Quadratic(*(np.asarray(part)[0] for part in _own_value(model, best, phi, 1)))
    total = at_start.at(np.outer(initial.mean, initial.mean), initial.variance)
    return total if math.isfinite(total) else -math.inf


def problem(**parameters: ArrayLike) -> Problem:
    given = {choice("parameter", name, [*REFERENCE, *_SETTINGS]): value for name, value in parameters.items()}
    matrices = _matrices(given)
    settings: Json = {name: given.get(name, value) for name, value in _SETTINGS.items()}
    d, p = matrices["C"].shape
    system = Matrices(mf.Model(parameters=matrices, **settings))
    if not system.discount:
        raise mf.InputError("linear-quadratic stands for an infinite horizon, so its discount must be above 0")
    best, gains = system.solve()
    model = mf.Model(
        name="linear-quadratic",
        dimension=d,
        action_dimension=p,
        drift=_drift,
        volatility=_volatility,
        common_volatility=_common_volatility,
        reward=_reward,
        terminal_reward=partial(_terminal_reward, best),
        parameters=matrices,
        **settings,
    )
    policy = mf.GaussianPolicy(
        mean=partial(_mean_action, d, p),
        variance=partial(_action_variance, d, p),
        parameters=np.zeros(2 * p * d + p * (p + 1) // 2),
    )
    initial = mf.Normal(np.ones(d), 0.5 * np.eye(d))
    truth = Truth(pack(gains), partial(_policy_value, model, best, initial), own_value=partial(_own_value, model, best))
    return Problem(model, policy, initial, truth=truth)
