"""The actor's inner problem on the linear-quadratic model over an infinite horizon, in closed form.

Up to a constant it maximises, over the gains K and K_bar and the covariance Sigma,

    Tr((2 S'K + K'U K) C) + Tr((2 Z'K_bar + K_bar'V K_bar) C_bar) + (gamma/2 log det Sigma + Tr(U Sigma)) / beta,

where C and C_bar are the discounted integrals of E Cov(mu) and of E m m' along the current policy.
"""

from typing import NamedTuple

import numpy as np

from mfparticles.internal.riccati import Curvatures, Gains, Matrices


class Constants(NamedTuple):
    """Constants of the ascent: Sigma stays in [low I, high I], where the objective is this smooth and this concave."""

    low: float
    high: float
    smoothness: float
    concavity: float

    @property
    def rate(self) -> float:
        """A step of 1 / smoothness shrinks the gap to the maximum at least by this factor."""
        return 1 - self.concavity / self.smoothness


class Inner(NamedTuple):
    curvatures: Curvatures
    spread: np.ndarray  # C
    centre: np.ndarray  # C_bar
    beta: float
    gamma: float

    @classmethod
    def at(cls, system: Matrices, gains: Gains, square: np.ndarray, covariance: np.ndarray) -> "Inner":
        spread, centre = system.occupation(gains, square, covariance)
        return cls(system.curvatures(system.value(gains)), spread, centre, system.discount, system.temperature)

    def objective(self, gains: Gains) -> float:
        (U, V, S, Z), (K, K_bar, Sigma) = self.curvatures, gains
        feedback = np.trace((2 * S + U @ K).T @ K @ self.spread) + np.trace((2 * Z + V @ K_bar).T @ K_bar @ self.centre)
        return float(feedback + (self.gamma / 2 * np.linalg.slogdet(Sigma)[1] + np.sum(U * Sigma)) / self.beta)

    def gradient(self, gains: Gains) -> Gains:
        (U, V, S, Z), (K, K_bar, Sigma) = self.curvatures, gains
        by_sigma = (self.gamma / 2 * np.linalg.inv(Sigma) + U) / self.beta
        return Gains(2 * (S + U @ K) @ self.spread, 2 * (Z + V @ K_bar) @ self.centre, by_sigma)

    def maximiser(self) -> Gains:
        return self.curvatures.maximiser(self.gamma)

    def constants(self, start: Gains) -> Constants:
        matrices = (-self.curvatures.U, -self.curvatures.V, self.spread, self.centre, start.Sigma)
        u, v, c, c_bar, sigma = map(np.linalg.eigvalsh, matrices)
        low, high = min(self.gamma / (2 * u[-1]), sigma[0]), max(self.gamma / (2 * u[0]), sigma[-1])
        smoothness = max(2 * u[-1] * c[-1], 2 * v[-1] * c_bar[-1], self.gamma / (2 * low**2 * self.beta))
        concavity = min(2 * u[0] * c[0], 2 * v[0] * c_bar[0], self.gamma / (2 * high**2 * self.beta))
        return Constants(low, high, smoothness, concavity)

    def ascend(self, start: Gains, iterations: int, step: float | None = None) -> list[Gains]:
        """Return the start and each iterate of gradient ascent. The step defaults to 1 / smoothness."""
        step, path = step or 1 / self.constants(start).smoothness, [start]
        for _ in range(iterations):
            pairs = zip(path[-1], self.gradient(path[-1]), strict=True)
            path.append(Gains(*(matrix + step * gradient for matrix, gradient in pairs)))
        return path

    def perturbed(self, size: float, random: np.random.Generator) -> "Inner":
        """Return this problem with a random relative error of at most `size` in each entry of U, V, S and Z."""
        U, V, S, Z = (matrix * (1 + size * random.uniform(-1, 1, matrix.shape)) for matrix in self.curvatures)
        return self._replace(curvatures=Curvatures((U + U.T) / 2, (V + V.T) / 2, S, Z))
