"""Regress the multipliers of the Hamiltonian's terms on the state and the law, by least squares at each time.

The basis is not the policy's. It has Gaussian radial basis functions, the inputs, the action and its marginal cost. At
an optimum the marginal cost balances the multiplier, so the radial functions only have to fit what is still wrong.
"""

import math
from typing import NamedTuple

import numpy as np

from ..._compiler.graph.interpreter import Values
from ..._free_policy.exploring import action_moments
from .hamiltonian import Hamiltonian, standardised
from .samples import GROUPS
from .visits import Visits

_WIDTH = 1.5  # A radial function's width is this times the largest distance from a point to its nearest centre
_TINY_RIDGE = 1e-9  # for the other columns, over a point's weight. It only separates equal columns


class Multipliers(NamedTuple):
    """Several fits of the multipliers, by (fit, term, time, point, 1).

    halves: from the first half of the paths, and from the second.
    groups: from each group of paths, to first order about the fit to all. Their mean is that fit.
    """

    halves: np.ndarray
    groups: np.ndarray


class _LeastSquares:
    """A ridge regression. Its `design` is by (column, point), with the points in the order of their groups."""

    def __init__(self, design: np.ndarray, ridge: np.ndarray) -> None:
        self._design, self._ridge = design, ridge
        self._by_group = design.reshape(len(design), GROUPS, -1).swapaxes(0, 1)
        self._grams = self._by_group @ self._by_group.swapaxes(1, 2)

    def fitted(self, targets: np.ndarray) -> np.ndarray:
        """Return the fit to all paths, by (target, point) like `targets`."""
        matrix = self._grams.sum(axis=0) + np.diag(self._ridge)
        return np.asarray(np.linalg.solve(matrix, self._design @ targets.T).T @ self._design)

    def at(self, points: np.ndarray, targets: np.ndarray) -> np.ndarray:
        """Return the two halves' fits and then the groups' at these `points`, by (fit, target, point)."""
        moments = self._by_group @ targets.reshape(len(targets), GROUPS, -1).transpose(1, 2, 0)
        grams, sums = (each.reshape(2, GROUPS // 2, *each.shape[1:]).sum(axis=1) for each in (self._grams, moments))
        inverse = np.linalg.inv(grams.sum(axis=0) + np.diag(self._ridge))
        whole, halves = inverse @ sums.sum(axis=0), np.linalg.solve(grams + np.diag(self._ridge), sums)
        residuals = moments - self._grams @ whole
        weights = np.concatenate([halves, whole + GROUPS * inverse @ (residuals - residuals.mean(axis=0))])
        return np.asarray(weights.swapaxes(1, 2) @ self._design[:, points])


def multipliers(hamiltonian: Hamiltonian, visits: Visits, hessians: Values, independent: int, most: int) -> Multipliers:
    """Return the fits at the points of `visits.thinned(most)`. So many points at each time are `independent`."""
    times, paths, particles = visits.shape
    inputs = np.array([standardised(each.reshape(len(each), -1))[0] for each in visits.regressors().swapaxes(0, 1)])
    stride = max(1, times * paths * particles // most // GROUPS)
    pooled = _flat(inputs[:, :, ::stride].swapaxes(0, 1))
    centres, width = _centres(pooled, round(min(len(pooled), 2) * independent ** (1 / 3)))
    moments, found = action_moments(visits.system.policy), []
    for time, (z, chosen) in enumerate(zip(inputs, visits.thinning(most), strict=True)):
        here, hessian = visits.at(time), {node: values[time : time + 1] for node, values in hessians.items()}  # type: ignore[index]
        taken = here.values(hamiltonian.actions)
        mean = here.values(moments[0]) if visits.system.policy.noise.size else taken
        cost = hamiltonian.known_gradient(here, hessian | dict(zip(hamiltonian.actions, mean, strict=True)))
        design = _design(z, standardised(np.reshape([mean, cost], (-1, z.shape[1])))[0], centres, width)
        ridge = np.full(len(design), _TINY_RIDGE * z.shape[1])
        ridge[: len(centres)] = z.shape[1] / independent
        fit = _LeastSquares(design, ridge)
        rest = here.action_gradients - hamiltonian.known_gradient(here, hessian, here.costates)
        if hamiltonian.steers_noise:  # This part has mean zero, and a variance that grows as the grid gets finer
            rest -= hamiltonian.noise_gradient(here, fit.fitted(_flat(here.costates)).reshape(here.costates.shape))
        parts = [fit.at(chosen, np.vstack([_flat(here.costates)[hamiltonian.curved], _flat(rest)]))]
        if hamiltonian.weighs_covariance:
            residuals = _flat(rest) - fit.fitted(_flat(rest))
            parts.append(_curvatures(residuals, _flat(taken - mean), _flat(here.values(moments[1])), chosen))
        found.append(np.concatenate(parts, axis=1))
    halves, groups = np.split(np.stack(found, axis=2)[..., None], [2])
    return Multipliers(halves, groups)


def _flat(values: np.ndarray) -> np.ndarray:
    return values.reshape(len(values), -1)


def _centres(points: np.ndarray, count: int) -> tuple[np.ndarray, float]:
    """Return centres and their width. Each centre is the point farthest from those before, which covers the tails."""
    centres, squares = [np.zeros(len(points))], np.sum(points**2, axis=0)
    while len(centres) < count and squares.max() > 0:
        centres.append(points[:, squares.argmax()])
        squares = np.minimum(squares, np.sum((points - centres[-1][:, None]) ** 2, axis=0))
    return np.array(centres), _WIDTH * max(float(np.sqrt(squares.max())), 1 / count)


def _design(z: np.ndarray, others: np.ndarray, centres: np.ndarray, width: float) -> np.ndarray:
    """Return the design by (column, point): the radial functions, 1, the inputs z and the `others`."""
    design = np.empty((len(centres) + 1 + len(z) + len(others), z.shape[1]))
    radial = np.matmul(centres / width**2, z, out=design[: len(centres)])
    radial -= np.sum(z * z, axis=0) / (2 * width**2)
    radial -= np.sum(centres * centres, axis=1, keepdims=True) / (2 * width**2)
    np.exp(np.maximum(radial, np.log(np.finfo(float).eps), out=radial), out=radial)  # Subnormal numbers would be slow
    design[len(centres) :] = np.vstack([np.ones(z.shape[1]), z, others])
    return design


def _curvatures(residuals: np.ndarray, offsets: np.ndarray, covariances: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Estimate the Hessian in the action by Stein's lemma. The first three arguments are by (entry, point).

    The estimate is too noisy for a rich basis: where a fit came out convex, the best variance would be infinite. So the
    basis is the action's precision, to which the curvature is proportional at an optimum.
    """
    size = len(offsets)
    matrices = covariances.T.reshape(-1, size, size) + np.finfo(float).tiny * np.eye(size)
    scores = offsets / matrices[:, 0, 0] if size == 1 else np.linalg.solve(matrices, offsets.T[..., None])[..., 0].T
    precisions = standardised(1 / np.maximum(covariances[:: size + 1], math.sqrt(np.finfo(float).tiny)))[0]
    fit = _LeastSquares(np.vstack([np.ones(len(matrices)), precisions]), np.full(size + 1, _TINY_RIDGE * len(matrices)))
    return fit.at(points, (residuals[:, None] * scores).reshape(size * size, -1))
