"""Linear-quadratic mean-field control over an infinite horizon, for any sizes d of state and p of action:

    dX = (B x + B_bar m + C a) dt + (D x + D_bar m + F a) dW + (D_o x + D_o_bar m + F_o a) dB,
    reward  x'M x + m'M_bar m + a'R a.

The linear policy Normal(K (x - m) + K_bar m, Sigma) has the value  tr(Lambda Cov(mu)) + m'Gamma m + chi.
"""

import math
from types import SimpleNamespace
from typing import NamedTuple

import numpy as np

import mfparticles as mf

from .._support.types import Real


class Gains(NamedTuple):
    K: np.ndarray
    K_bar: np.ndarray
    Sigma: np.ndarray

    def entropy(self) -> float:
        return float(np.linalg.slogdet(2 * math.pi * math.e * self.Sigma)[1] / 2)


class Quadratic(NamedTuple):
    """The value tr(Lambda Cov(mu)) + m'Gamma m + chi."""

    Lambda: np.ndarray
    Gamma: np.ndarray
    chi: Real

    def at(self, square: np.ndarray, covariance: np.ndarray) -> float:
        """Return the value's mean over initial laws, for which `square` is E m m' and `covariance` is E Cov(mu)."""
        return float(np.sum(self.Lambda * covariance + self.Gamma * square) + self.chi)


class Curvatures(NamedTuple):
    """The matrices by which q0 depends on a linear policy. Up to terms that are free of the policy,
    q0 = tr((2 S'K + K'U K) Cov(mu)) + m'(2 Z'K_bar + K_bar'V K_bar) m + tr(U Sigma)."""

    U: np.ndarray
    V: np.ndarray
    S: np.ndarray
    Z: np.ndarray

    def maximiser(self, temperature: float) -> Gains:
        inverse = np.linalg.inv(self.U)
        return Gains(-inverse @ self.S, -np.linalg.solve(self.V, self.Z), -temperature / 2 * inverse)


class Matrices:
    """The matrices of a linear-quadratic model, and the algebra on them."""

    def __init__(self, model: mf.Model) -> None:
        self.p = SimpleNamespace(**model.parameters)
        self.discount, self.temperature = model.discount, model.temperature
        self.d, self.actions = self.p.C.shape

    def flow(self, gains: Gains) -> tuple[np.ndarray, np.ndarray, np.ndarray, float]:
        """Return (A, c, r, r0): y = (E Cov(mu), E m m') follows y' = A y + c, and earns r.y + r0 with the entropy."""
        p, (K, K_bar, Sigma), eye = self.p, gains, np.eye(self.d)

        def generator(drift: np.ndarray, *loadings: np.ndarray) -> np.ndarray:
            return np.kron(drift, eye) + np.kron(eye, drift) + sum(np.kron(each, each) for each in loadings)

        spread = generator(p.B + p.C @ K, p.D + p.F @ K, p.D_o + p.F_o @ K)
        centre = generator(p.B + p.B_bar + p.C @ K_bar, p.D_o + p.D_o_bar + p.F_o @ K_bar)
        leak = p.D + p.D_bar + p.F @ K_bar
        A = np.block([[spread, np.kron(leak, leak)], [np.zeros_like(spread), centre]])
        c = np.ravel([p.F @ Sigma @ p.F.T + p.F_o @ Sigma @ p.F_o.T, 0 * eye])
        r = np.ravel([p.M + K.T @ p.R @ K, p.M + p.M_bar + K_bar.T @ p.R @ K_bar])
        bonus = self.temperature * gains.entropy() if self.temperature else 0.0
        return A, c, r, float(np.sum(p.R * Sigma)) + bonus

    def _resolvent(self, A: np.ndarray) -> np.ndarray:
        if self.discount <= max(0.0, np.linalg.eigvals(A).real.max()):
            raise mf.InputError("this policy's value over an infinite horizon is not finite: raise the discount")
        return np.linalg.inv(self.discount * np.eye(len(A)) - A)

    def value(self, gains: Gains) -> Quadratic:
        A, c, r, r0 = self.flow(gains)
        weights = r @ self._resolvent(A)
        Lambda, Gamma = weights.reshape(2, self.d, self.d)
        return Quadratic((Lambda + Lambda.T) / 2, (Gamma + Gamma.T) / 2, (r0 + weights @ c) / self.discount)

    def occupation(self, gains: Gains, square: np.ndarray, covariance: np.ndarray) -> np.ndarray:
        """Return the discounted integrals over time of E Cov(mu) and of E m m', which starts at `square`."""
        A, c, _, _ = self.flow(gains)
        start = np.ravel([covariance, square])
        return np.asarray(self._resolvent(A) @ (start + c / self.discount)).reshape(2, self.d, self.d)

    def curvatures(self, value: Quadratic) -> Curvatures:
        p, Lambda, Gamma = self.p, value.Lambda, value.Gamma
        own = p.F.T @ Lambda @ p.F + (p.R + p.R.T) / 2
        S = p.C.T @ Lambda + p.F.T @ Lambda @ p.D + p.F_o.T @ Lambda @ p.D_o
        Z = p.C.T @ Gamma + p.F.T @ Lambda @ (p.D + p.D_bar) + p.F_o.T @ Gamma @ (p.D_o + p.D_o_bar)
        return Curvatures(own + p.F_o.T @ Lambda @ p.F_o, own + p.F_o.T @ Gamma @ p.F_o, S, Z)

    def solve(self) -> tuple[Quadratic, Gains]:
        """Return the optimal value and gains. The Riccati equations are integrated backwards from zero until they
        settle, which needs no stabilising policy to start from. Policy iteration then brings full precision."""
        from scipy.integrate import solve_ivp

        def best(y: np.ndarray) -> Gains:
            Lambda, Gamma = y.reshape(2, self.d, self.d)
            curvatures = self.curvatures(Quadratic((Lambda + Lambda.T) / 2, (Gamma + Gamma.T) / 2, 0.0))
            if max(np.linalg.eigvalsh(matrix).max() for matrix in curvatures[:2]) >= 0 or not np.abs(y).max() < 1e12:
                raise mf.InputError("the Riccati equations have no solution: R, M and M + M_bar must be negative")
            return curvatures.maximiser(self.temperature)

        def rate(_: float, y: np.ndarray) -> np.ndarray:
            A, _c, r, _r0 = self.flow(best(y))
            return np.asarray(y @ A - self.discount * y + r)

        gains = best(solve_ivp(rate, (0, 50), np.zeros(2 * self.d**2), method="LSODA", rtol=1e-5, atol=1e-8).y[:, -1])
        for _ in range(12):
            gains = self.curvatures(self.value(gains)).maximiser(self.temperature)
        return self.value(gains), gains
