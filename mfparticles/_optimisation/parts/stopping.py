"""When to stop: what Newton's step would gain, told apart from the noise of the gradient."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..._storage.episodes import Estimate


class Prospect(NamedTuple):
    """left: what Newton's step would gain on all paths, without the bias that the gradient's noise gives it.
    noise: what a perfect fit to this sample would lose on others.
    """

    left: Estimate
    noise: float

    @classmethod
    def of(cls, gradients: np.ndarray, newton: Callable[[np.ndarray], np.ndarray]) -> "Prospect":
        """From the gradient on each of three or more independent groups of paths, and the map from one to its step."""
        return cls.from_products(gradients @ np.array([newton(each) for each in gradients]).T / 2)

    @classmethod
    def from_products(cls, products: np.ndarray) -> "Prospect":
        """From half of each group's gradient times each group's step. The standard error is the jackknife's."""
        groups = len(products)
        across = products.sum(axis=1) - products.diagonal()  # each group with all the others
        left = across.sum() / (groups * (groups - 1))
        without = (across.sum() - 2 * across) / ((groups - 1) * (groups - 2))
        error = np.sqrt((groups - 1) * without.var())
        return cls(Estimate(float(left), float(error)), float(max(products.mean() - left, 0)))
