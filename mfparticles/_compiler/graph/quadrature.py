"""Averages over a policy's standard noise, unrolled into the graph."""

import functools
import itertools
import math
from typing import cast

import numpy as np

from ..._support.errors import ModelError
from .arrays import AnyGraph, Graph, entries
from .calculus import degree, pair_up, substitute

MOST_NODES = 256  # each is a copy of the integrand in the machine code
_SMOOTH_ORDERS = (16, 8, 5, 4)  # nodes per axis for an integrand that is not a polynomial, in 1 to 4 dimensions


def legendre(order: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the Gauss-Legendre nodes and weights on the unit interval."""
    points, weights = np.polynomial.legendre.leggauss(order)
    return (points + 1) / 2, weights / 2


@functools.cache
def rule(kind: str, dimension: int, exact_to: float) -> tuple[np.ndarray, np.ndarray]:
    """Return nodes by (node, axis), and weights, for the noise `kind`. They are exact up to the degree `exact_to`."""
    if kind == "normal" and exact_to <= 3 and dimension > 1:
        axes = math.sqrt(dimension) * np.eye(dimension)
        return np.vstack([axes, -axes]), np.full(2 * dimension, 0.5 / dimension)
    order = int(exact_to) // 2 + 1 if exact_to < 32 else (*_SMOOTH_ORDERS, 3)[min(dimension, 5) - 1]
    if order**dimension > MOST_NODES:
        raise ModelError(
            f"averaging over this policy would take {order**dimension} quadrature nodes, and the limit is "
            f"{MOST_NODES}: use the sampled dynamics, or fewer action dimensions"
        )
    if kind == "normal":
        points, weights = np.polynomial.hermite_e.hermegauss(order)
    elif kind == "exponential":
        points, weights = np.polynomial.laguerre.laggauss(order)
    else:
        points, weights = legendre(order)
    grid = np.array(list(itertools.product(range(order), repeat=dimension)))
    return points[grid], (weights / weights.sum())[grid].prod(axis=1)


def expectation(integrand: AnyGraph, noise: Graph, kind: str) -> AnyGraph:
    """Return the mean of `integrand` over the inputs `noise`, with as few nodes as its degree in them allows."""
    exact_to = degree(entries(integrand), entries(noise))
    if not exact_to:  # the noise may still occur, multiplied by zero
        return substitute(integrand, pair_up(noise, np.zeros(noise.shape)))
    points, weights = rule(kind, noise.size, exact_to)
    terms = (w * substitute(integrand, pair_up(noise, z)) for z, w in zip(points, weights, strict=True))
    return cast(AnyGraph, sum(terms))
