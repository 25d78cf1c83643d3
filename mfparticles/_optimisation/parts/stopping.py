"""When to stop: what Newton's step would gain, told apart from the noise of the gradient."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..._storage.episodes import Estimate


class Prospect(NamedTuple):
    """The gain that Newton's step predicts, split into signal and noise.
    left: what the step would gain on infinitely many paths, without the bias from the gradient's noise.
    noise: what a perfect fit to this sample would lose on other paths.
    """

    left: Estimate
    noise: float

    @classmethod
    def of(cls, gradients: np.ndarray, newton: Callable[[np.ndarray], np.ndarray]) -> "Prospect":
        """Estimate from the gradients of three or more independent groups of paths. `newton` gives each's step."""
        return cls.from_products(gradients @ np.array([newton(each) for each in gradients]).T / 2)

    @classmethod
    def from_products(cls, products: np.ndarray) -> "Prospect":
        """Estimate from the matrix g_i . step(g_j) / 2 over the groups. The standard error is the jackknife's."""
        groups = len(products)
        across = products.sum(axis=1) - products.diagonal()  # each group with all the others
        left = across.sum() / (groups * (groups - 1))
        without = (across.sum() - 2 * across) / ((groups - 1) * (groups - 2))
        error = np.sqrt((groups - 1) * without.var())
        return cls(Estimate(float(left), float(error)), float(max(products.mean() - left, 0)))
