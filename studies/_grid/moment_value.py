"""A policy's own value J(t, mu) as a polynomial in the law's summaries, with other weights at each time.

It is exact for the linear-quadratic models. For any other it is fitted to stored episodes, so a replay needs no code.
"""

import itertools
import math
from typing import NamedTuple, Self

import numpy as np

import mfparticles as mf
from mfparticles.internal.episodes import common_noise
from mfparticles.internal.riccati import Quadratic

_RANK = 1e-6  # a direction whose singular value is below this share of the largest gets no weight
_ROUNDING = 1e-9  # relative. A summary that varies less than this over the paths is constant
Term = tuple[int, ...]  # a product of summaries, by their positions


def _summaries(episodes: mf.Episodes) -> np.ndarray:
    """Return the numbers that J depends on, by (summary, path, time): the means, the variances, the covariances above
    the diagonal, the model's statistics, and any absorbed share."""
    shape = episodes.mean.shape[:2]
    d = episodes.mean[0, 0].size
    rows, columns = np.triu_indices(d, 1)
    crossed = episodes.covariance.reshape(*shape, d, d)[:, :, rows, columns]
    parts = [episodes.mean, episodes.variance, crossed, *(values for _, values in sorted(episodes.statistics.items()))]
    parts += [episodes.absorbed] * ("absorbed" in episodes.arrays)
    return np.concatenate([part.reshape(*shape, part[0, 0].size) for part in parts], axis=2).transpose(2, 0, 1)


def shocks_of(episodes: mf.Episodes) -> np.ndarray:
    """Return the noise in each step of the means and then of the variances, by (summary, path, step)."""
    both = [episodes.arrays[name].reshape(*episodes.reward.shape, -1) for name in ("shock_mean", "shock_variance")]
    return np.concatenate(both, axis=2).transpose(2, 0, 1)


def _terms(d: int, summaries: int) -> list[Term]:
    """Return J's terms: 1, each summary, products of two means, each mean times its variance, and mean^3 if d = 1."""
    squares = itertools.combinations_with_replacement(range(d), 2)
    return [(), *((i,) for i in range(summaries)), *squares, *((i, d + i) for i in range(d)), *[(0, 0, 0)] * (d == 1)]


def _product(term: Term, z: np.ndarray) -> np.ndarray:
    return math.prod((z[i] for i in term), start=np.ones_like(z[0]))


class MomentValue(NamedTuple):
    """J is the sum over the terms of a weight times a product of (summary - centre) / scale.

    weights: by (term, time), on a uniform grid.
    centres, scales: by (summary, time).
    """

    terms: list[Term]
    weights: np.ndarray
    centres: np.ndarray
    scales: np.ndarray

    @classmethod
    def exact(cls, value: Quadratic) -> Self:
        times, d, _ = value.Lambda.shape
        pairs = list(zip(*np.triu_indices(d, 1), strict=True))
        weights: dict[Term, np.ndarray] = {(): np.asarray(value.chi)}
        weights |= {(d + i,): value.Lambda[:, i, i] for i in range(d)}
        weights |= {(2 * d + k,): value.Lambda[:, i, j] + value.Lambda[:, j, i] for k, (i, j) in enumerate(pairs)}
        weights |= {(i, j): value.Gamma[:, i, j] for i in range(d) for j in range(d)}
        return cls(list(weights), np.array(list(weights.values())), np.zeros((1, times)), np.ones((1, times)))

    @classmethod
    def fitted(cls, episodes: mf.Episodes, rewards: np.ndarray) -> Self:
        """Fit J backwards in time, by regressing the discounted next J plus the step's reward on the terms. `rewards`
        are by (path, step), each discounted to the start of its step."""
        summaries, shocks, step = _summaries(episodes), shocks_of(episodes), episodes.times[1]
        centres, scales = summaries.mean(axis=1), summaries.std(axis=1)
        scales[scales <= _ROUNDING * np.abs(centres)] = np.inf
        terms, last = _terms(len(shocks) // 2, len(summaries)), rewards.shape[1]
        value = cls(terms, np.zeros((len(terms), last + 1)), centres, scales)
        dB = common_noise.increments(episodes).transpose(2, 0, 1) / math.sqrt(step)
        squares = dB**2 - common_noise.is_observed(dB)
        target, noise = episodes.terminal_reward, np.empty((0, len(episodes)))
        for k in range(last, -1, -1):
            if k < last:
                later, gradient = value._at(summaries[:, :, k : k + 2], slice(k + 1, k + 2), len(shocks))
                quiet = later[:, 1] - (gradient[:, :, 0] * shocks[:, :, k]).sum(axis=0)
                target = math.exp(-episodes.settings["discount"] * step) * quiet + rewards[:, k]
                noise = np.concatenate([dB[:, :, k], squares[:, :, k]])  # regressors for the noise that the shocks miss
            z = (summaries[:, :, k] - centres[:, k, None]) / scales[:, k, None]
            design = np.vstack([*(_product(term, z) for term in terms), noise])
            value.weights[:, k] = np.linalg.lstsq(design.T, target, _RANK)[0][: len(terms)]
        return value

    def along(self, episodes: mf.Episodes) -> tuple[np.ndarray, np.ndarray]:
        """Return J by (path, time), and its derivatives in the means and then variances by (summary, path, time)."""
        times = slice(None, None, (self.weights.shape[1] - 1) // (len(episodes.times) - 1))
        return self._at(_summaries(episodes), times, 2 * episodes.mean[0, 0].size)

    def _at(self, summaries: np.ndarray, times: slice, moments: int) -> tuple[np.ndarray, np.ndarray]:
        scales = self.scales[:, None, times]
        z = (summaries - self.centres[:, None, times]) / scales
        value, gradient = np.zeros_like(z[0]), np.zeros_like(z)
        for term, weight in zip(self.terms, self.weights[:, times], strict=True):
            value += weight * _product(term, z)
            for place, i in enumerate(term):
                gradient[i] += weight * _product(term[:place] + term[place + 1 :], z)
        return value, (gradient / scales)[:moments]
