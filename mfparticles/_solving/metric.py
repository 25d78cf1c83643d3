"""How far a change of the parameters moves the action: the mean of its square, along the paths and discounted.

Where the action adds to the drift at a cost c a^2 / 2, the regret is c / 2 times this. So the gradient in this metric
is Newton's step up to one number for each output, however the policy is parametrised: Amari, "Natural Gradient Works
Efficiently in Learning".
"""

import abc
import math

import numpy as np

from .._free import placement
from .._free.features import reader
from .._free.layout import Layout
from .._free.network import Network
from .._free.policy import FreePolicy
from .._graph.arrays import entries, leaves
from .._graph.calculus import pair_up, replaced
from .._graph.derivatives import pullback
from .._graph.expression import ONE, Expr
from .._graph.layers import WEIGHTS
from .._machine import noise
from .._policies import Policy
from .._step.step import TIME
from .._survey import Survey
from .samples import Sample
from .task import Task

_DAMPING = 1e-3  # the weight of two points of a survey
_DAMPING_BY_PATH = 0.3  # under common noise, where a whole path is one point for the law
_FAMILY_POINTS = 4096
_FAMILY_RIDGE = 1e-6  # of each parameter's own entry, against parameters that do the same
_LEAST_SPREAD = 0.01  # of the actions' size. Noise would otherwise throw the log of a vanishing variance far off
_UNSEEN = 1e-12  # of the largest entry, for a parameter that moves no action
_HIDDEN_RIDGE = 0.1  # of the mean entry. A unit that has no say yet would otherwise be moved without limit


class Metric(abc.ABC):
    """blocks: for each parameter, the number of the block whose step length it shares."""

    blocks: np.ndarray
    duration: float  # discounted: the squared length of a change of 1 in an action at all times

    @abc.abstractmethod
    def direction(self, gradient: np.ndarray) -> np.ndarray:
        """The inverse of the metric, times the gradient."""

    def roughened(self, gradient: np.ndarray) -> np.ndarray:
        """With its sign changed from each time to the next, if the parameters belong to times."""
        return gradient

    def seen(self, step: np.ndarray, gradient: np.ndarray) -> np.ndarray:
        """The terms of the squared change of the actions along the paths, for the `direction` of this gradient."""
        return np.asarray(step * gradient)

    def damping(self, step: np.ndarray) -> np.ndarray:
        """The part of the metric that no data are behind, times the step."""
        return np.zeros_like(step)


class FamilyMetric(Metric):
    """Of a user's family, in one block. A change of the entropy counts too, since it need not move a narrow action."""

    def __init__(self, found: Survey, parameters: np.ndarray, temperature: float) -> None:
        system, points = found.system, found.points(slice(None), _FAMILY_POINTS)
        policy, count = system.policy, len(points[TIME])  # type: ignore[arg-type]
        own = entries(leaves("own phi", parameters.shape, varying=True))
        outputs = replaced([*entries(policy.action), policy.entropy], pair_up(system.phi, own))
        points |= dict(zip(own, parameters, strict=True))
        for i, node in enumerate(entries(policy.noise)):
            points[node] = noise.draw(policy.noise_kind, 0, noise.Purpose.ACTION, count, component=i)
        slopes = np.array([placement.on_points(pullback([(node, ONE, True)], own), points) for node in outputs])
        weights = np.interp(points[TIME], found.times, found.weights) * (len(found.times) / count)
        slopes = np.nan_to_num(slopes, posinf=0, neginf=0) * np.sqrt(weights)
        *actions, entropy = placement.on_points(outputs, points)
        # Near the optimum, a change of the entropy costs what one of as many deviations does.
        spread = np.exp(entropy / len(actions)) / math.sqrt(2 * math.pi * math.e) * (temperature > 0)
        slopes[-1] *= np.hypot(spread, _LEAST_SPREAD * np.sqrt(np.mean(np.square(actions))))
        gram = np.einsum("kip,kjp->ij", slopes, slopes, optimize=True)
        ridge = _FAMILY_RIDGE * gram.diagonal() + _UNSEEN * (gram.max() or 1.0)
        self._inverse = np.linalg.inv(gram + np.diag(ridge))
        self.blocks, self.duration = np.zeros(len(parameters), int), float(found.weights.sum())

    def direction(self, gradient: np.ndarray) -> np.ndarray:
        return np.asarray(self._inverse @ gradient)


class FreeMetric(Metric):
    """One block for each output, and a last one for a hidden layer.

    Each time is treated alone, with the mean of b b' around it, as finite elements lump their mass. That shortens
    only the steps that change sign from one time to the next, which are mostly noise.
    """

    def __init__(self, found: Survey, layout: Layout, weights: np.ndarray, damping: float) -> None:
        from scipy.linalg import cho_factor

        self._layout, basis, read = layout, layout.basis, reader(found.system)
        shares = placement.shares_of(layout.times, found.times)
        self._overlaps = (shares * found.weights) @ shares.T
        self._mass = self._overlaps.sum(axis=1)
        self._roughness = damping * basis.roughness()
        self._grams: list[list[np.ndarray]] = []  # by time, and by output where they differ
        operands, slopes, hidden = layout.operands(read), _link_slopes(layout, layout.outputs(TIME, read)), []
        for own, table in zip(shares * found.weights, layout.by_time(weights), strict=True):
            points = found.points(np.flatnonzero(own > 1e-9 * own.max()), placement.POINTS)
            given, each = placement.on_points(operands, points), np.interp(points[TIME], found.times, own)
            design, each = basis.design(weights, given), each / each.sum()
            factors = placement.on_points(slopes, {**points, WEIGHTS: weights})
            self._grams.append([placement.gram(design, each * factor) for factor in factors])
            if isinstance(basis, Network) and basis.units:
                inputs, _, gains = basis.hidden(weights, given)
                outer = table[: layout.link.components, -basis.units :]
                hidden.append((placement.gram(inputs, each), placement.gram(gains, each) * (outer.T @ outer)))
        self._factors = [
            [cho_factor(gram + self._roughness, check_finite=False) for gram in row] for row in self._grams
        ]
        self._hidden = [ridged_inverse(np.average(part, 0, self._mass)) for part in zip(*hidden, strict=True)]
        self.blocks, self.duration = np.full(layout.length, basis.outputs), float(found.weights.sum())
        layout.by_time(self.blocks)[:] = np.arange(basis.outputs)[:, None]

    def direction(self, gradient: np.ndarray) -> np.ndarray:
        from scipy.linalg import cho_solve

        result, shared = np.empty_like(gradient), self._layout.basis.shared
        tables = self._layout.by_time(gradient) / self._mass[:, None, None]
        for j, factors in enumerate(self._factors):
            for k, factor in enumerate(factors):
                rows = slice(k, None, len(factors))
                self._layout.by_time(result)[j, rows] = cho_solve(factor, tables[j, rows].T, check_finite=False).T
        if self._hidden:  # a Kronecker product: Martens and Grosse, "Optimizing Neural Networks with K-FAC"
            inputs, units = self._hidden
            result[:shared] = (units @ gradient[:shared].reshape(len(units), -1) @ inputs).ravel() / self.duration
        return result

    def roughened(self, gradient: np.ndarray) -> np.ndarray:
        result = gradient.copy()
        tables = self._layout.by_time(result)
        tables[1::2] *= -1
        tables *= np.random.default_rng(0).choice([-1, 1], tables.shape[1])[:, None]  # which parts the outputs
        return result

    def damping(self, step: np.ndarray) -> np.ndarray:
        result = np.zeros_like(step)
        self._layout.by_time(result)[:] = self._layout.by_time(step) @ self._roughness * self._mass[:, None, None]
        return result

    def seen(self, step: np.ndarray, gradient: np.ndarray) -> np.ndarray:
        result = step * gradient
        tables, mixed = self._layout.by_time(step), np.tensordot(self._overlaps, self._layout.by_time(step), 1)
        for j, grams in enumerate(self._grams):
            for k, gram in enumerate(grams):
                rows = slice(k, None, len(grams))
                self._layout.by_time(result)[j, rows] = tables[j, rows] @ gram * mixed[j, rows]
        return result


def metric_at(task: Task, policy: Policy, sample: Sample, found: Survey | None = None) -> Metric:
    found = found or task.sampler.survey(policy, sample, placement.POINTS)
    if not isinstance(policy, FreePolicy):
        return FamilyMetric(found, policy.parameters, task.sampler.like.model.temperature)
    damping = _DAMPING + _DAMPING_BY_PATH / sample.paths * task.needs.common_noise
    return FreeMetric(found, policy._layout, policy.parameters, damping)


def _link_slopes(layout: Layout, outputs: list[Expr]) -> list[Expr]:
    """Of each action in its output, over that at the start. It weighs the metric once and not twice, as in mirror
    descent: near a bound the steps would otherwise be unbounded."""
    link = layout.link
    if link.random or not link.is_bounded:
        return [ONE]
    own = entries(leaves("output", (link.outputs,), varying=True))
    slopes = [pullback([(action, ONE, True)], [u])[0] for action, u in zip(link.means(own), own, strict=True)]
    at_start = replaced(slopes, pair_up(own, np.zeros(len(own))))
    return [slope / first for slope, first in zip(replaced(slopes, pair_up(own, outputs)), at_start, strict=True)]


def ridged_inverse(gram: np.ndarray) -> np.ndarray:
    return np.linalg.inv(gram + _HIDDEN_RIDGE * (gram.diagonal().mean() or 1.0) * np.eye(len(gram)))
