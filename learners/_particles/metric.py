"""The Gauss-Newton matrix of the actor's objective, and the penalty that holds still what the particles do not show."""

import abc
from collections.abc import Callable

import numpy as np

from mfparticles.internal import policies

from .gibbs import Objective, ascend
from .response import ActionLaw, Points

_FAINT = 1e-4  # a parameter is held back if a change of its own size moves actions by under 1% of the exploration
_DAMPING = 0.1  # Marquardt's, of a step that is as long as it may be
_COLLINEAR = 1e-7  # of the largest eigenvalue, at a unit diagonal: below it parameters do the same, and are left alone
_ROUGH = 2e-4  # the weight of a spline's roughness beside its points: that of about one point at a time
_SATURATING = 0.02  # a squeezed output costs this share of what its action would, so that it can come back from a bound
_FLAT, _FREED = 0.03, 2.0  # an output with this share of its usual say is trapped; at this value it has twice as much


class Metric(abc.ABC):
    """unidentified: the parameters that move no action.
    rescue: a force that draws outputs back to where they move the action, if that is at a bound and should leave it.
    """

    unidentified: tuple[int, ...] = ()
    rescue: np.ndarray | float = 0.0

    @abc.abstractmethod
    def direction(self, gradient: np.ndarray) -> np.ndarray:
        """The inverse of the matrix, times the gradient."""

    @abc.abstractmethod
    def penalty(self, step: np.ndarray) -> np.ndarray:
        """Its matrix, times the step."""


def _slopes(points: Points, outputs: np.ndarray) -> np.ndarray:
    """Of each mean and lastly of the entropy, by (that, output, point)."""
    size, count = points.response.size, points.count
    units = np.eye(size + 1)[:, :, None] * np.ones(count)
    return np.array([points.pulled(outputs, ActionLaw(u[:-1], np.zeros((size, size, count)), u[-1])) for u in units])


class _OfFamily(Metric):
    def __init__(self, objective: Objective, points: Points, phi: np.ndarray, scales: np.ndarray) -> None:
        slopes, weights = _slopes(points, phi), objective.weights
        pulls = np.einsum("ijn,jpn->ipn", objective.stiffness * weights, slopes[:-1])
        of_mean = np.sum(slopes[:-1] @ pulls.swapaxes(1, 2), axis=0)
        matrix = of_mean + (slopes[-1] * 2 * objective.of_entropy * weights) @ slopes[-1].T
        usual = np.einsum("iin,i,n->", objective.stiffness, scales**2, weights)
        # A parameter of the spread alone is measured by the entropy, which has no units.
        self._ridge = _FAINT * usual / np.maximum(1, np.abs(phi)) ** 2 * (np.diagonal(of_mean) > 0)
        # A long step leaves the states on which two parameters did the same, so it may not set them against each other.
        pace = (
            objective.sample.mean(objective.slope**2 / np.einsum("iin->in", objective.stiffness) ** 2)
            / objective.reach**2
        )
        self._ridge += _DAMPING * min(1.0, pace.max()) * of_mean.diagonal()
        sizes = np.sqrt(matrix.diagonal())
        self.unidentified = tuple(np.flatnonzero(~(sizes > 0)).tolist())
        units = np.divide(1, sizes, out=np.zeros_like(sizes), where=sizes > 0)
        values, axes = np.linalg.eigh(np.nan_to_num(matrix * np.outer(units, units)))
        seen = axes[:, values > _COLLINEAR * values[-1]] * units[:, None]
        self._inverse = seen @ np.linalg.pinv(seen.T @ (matrix + np.diag(self._ridge)) @ seen) @ seen.T

    def direction(self, gradient: np.ndarray) -> np.ndarray:
        return np.asarray(self._inverse @ gradient)

    def penalty(self, step: np.ndarray) -> np.ndarray:
        return np.asarray(self._ridge * step)


class _OfFreePolicy(Metric):
    """Each knot in time and each output is treated alone, and so is a network's hidden layer."""

    def __init__(self, objective: Objective, points: Points, phi: np.ndarray, layout: policies.Layout) -> None:
        from scipy.linalg import cho_factor

        self._layout, self._points, self._roughness = layout, points, _ROUGH * layout.basis.roughness()
        outputs = points.outputs(phi)
        slopes, weights, size = _slopes(points, outputs), objective.weights, points.response.size
        stiffness = (
            np.einsum("iin,ikn->kn", objective.stiffness, slopes[:-1] ** 2) + 2 * objective.of_entropy * slopes[-1] ** 2
        )
        stiffness[2 * size :] = np.einsum("iin->n", objective.stiffness) / size  # the factor's lower triangle
        self._drag = np.zeros_like(stiffness)
        if layout.link.is_bounded:
            widths = np.subtract(layout.link.high, layout.link.low)
            rates = np.where(np.isfinite(widths) & (not layout.link.random), widths / 2, 1.0)
            self._drag[:size] = _SATURATING * np.einsum("iin,i->in", objective.stiffness, rates**2) * weights
            u, moves = outputs[:size], np.zeros_like(outputs)
            is_trapped = (np.einsum("iin->in", slopes[:size, :size]) < _FLAT * rates[:, None]) & (
                objective.slope * u < 0
            )
            moves[:size] = np.where(is_trapped, (u / 2 if layout.link.random else np.clip(u, -_FREED, _FREED)) - u, 0)
            self.rescue = points.gathered(self._drag * moves)
        stiffness = (stiffness * weights + self._drag).reshape(len(stiffness), -1, points.each)
        self._mass = points.shares @ stiffness.sum(axis=2).T + 1e-300  # by (knot, output)
        self._hidden = _hidden_factors(layout, points, phi, stiffness)
        self._factors = []
        for own, mass in zip(stiffness, self._mass.T, strict=True):
            grams = np.array([policies.gram(design, each) for design, each in zip(points.designs, own, strict=True)])
            lumped = np.tensordot(points.shares, grams, 1) / mass[:, None, None] + self._roughness
            self._factors.append([cho_factor(each, check_finite=False) for each in lumped])

    def direction(self, gradient: np.ndarray) -> np.ndarray:
        from scipy.linalg import cho_solve

        result, tables = np.zeros_like(gradient), self._layout.by_time(gradient) / self._mass[:, :, None]
        for k, factors in enumerate(self._factors):
            for j, factor in enumerate(factors):
                self._layout.by_time(result)[j, k] = cho_solve(factor, tables[j, k], check_finite=False)
        if self._hidden:
            (inputs, units), shared = self._hidden, self._layout.basis.shared
            result[:shared] = (units @ gradient[:shared].reshape(len(units), -1) @ inputs).ravel()
        return result

    def penalty(self, step: np.ndarray) -> np.ndarray:
        result = self._points.gathered(self._drag * self._points.outputs(step)) if self._drag.any() else 0 * step
        self._layout.by_time(result)[:] += self._layout.by_time(step) @ self._roughness * self._mass[:, :, None]
        return result


def _hidden_factors(
    layout: policies.Layout, points: Points, phi: np.ndarray, stiffness: np.ndarray
) -> list[np.ndarray]:
    """The inverses of the two Kronecker factors of a hidden layer's block, once its units have a say."""
    basis, tables = layout.basis, np.tensordot(points.shares.T, layout.by_time(phi), 1)
    if not isinstance(basis, policies.Network) or not basis.units or not tables.any():
        return []
    of_inputs = of_units = np.zeros(())
    for operands, table, each in zip(
        points.operands, tables[:, :, -basis.units :], stiffness.swapaxes(0, 1), strict=True
    ):
        inputs, _, gains = basis.hidden(phi, operands)
        of_inputs = of_inputs + inputs.T @ inputs / points.count
        of_units = of_units + gains.T @ gains / points.each * ((table.T * each.sum(axis=1)) @ table)
    return [policies.ridged_inverse(of_inputs), policies.ridged_inverse(of_units)]


def metric_of(objective: Objective, points: Points, scales: np.ndarray) -> Metric:
    phi, layout = points.response.policy.parameters, points.response.layout
    return _OfFreePolicy(objective, points, phi, layout) if layout else _OfFamily(objective, points, phi, scales)


def best_parameters(objective: Objective, points: Points, metric: Metric) -> np.ndarray:
    start = points.response.policy.parameters

    def landscape(phi: np.ndarray) -> tuple[float, Callable[[], np.ndarray]]:
        outputs, held = (here := points.at(phi)).outputs(phi), metric.penalty(phi - start)
        height, slopes = objective(points.law(outputs))
        height += float((phi - start) @ (metric.rescue - held / 2))
        return height, lambda: here.gathered(points.pulled(outputs, slopes), phi) + metric.rescue - held

    return ascend(landscape, metric.direction, start)
