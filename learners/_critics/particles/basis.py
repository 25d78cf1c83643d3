"""Features of standardised variables: the variables, some of their products, and Gaussian radial basis functions.

Arrays are by (variable or feature, ...), so each feature is one contiguous row.
"""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

_REACH = 3.0  # the centres lie within so many standard deviations. Beyond them a function goes on as its quadratic part
_OVERLAP = 1.1  # width over spacing. Narrower functions leave ripples, and wider ones are collinear
_VANISHED = -30.0  # exponents are clipped here, since products of smaller values are slow subnormal numbers


class RadialBasis(NamedTuple):
    """Gaussian functions of the variables `axes`, with one `width` and with `centres` by (function, axis)."""

    axes: tuple[int, ...]
    centres: np.ndarray
    width: float

    @classmethod
    def over(cls, axes: Sequence[int], count: int, reach: float = _REACH) -> "RadialBasis":
        """Place about `count` functions: on a lattice in one or two variables, and at normal draws in more."""
        if len(axes) == 1:
            return cls(tuple(axes), np.linspace(-reach, reach, count)[:, None], _OVERLAP * 2 * reach / (count - 1))
        if len(axes) == 2:
            line = np.linspace(-reach, reach, round(np.sqrt(count * 4 / np.pi)))
            lattice = np.array(list(itertools.product(line, line)))
            return cls(tuple(axes), lattice[np.hypot(*lattice.T) <= 1.08 * reach], _OVERLAP * (line[1] - line[0]))
        centres = np.random.default_rng(0).normal(size=(count, len(axes))) * reach / 2.4
        gaps = np.sort(np.linalg.norm(centres[:, None] - centres, axis=2), axis=1)
        return cls(tuple(axes), centres, float(_OVERLAP * np.median(gaps[:, 1])))

    @classmethod
    def periodic(cls, count: int) -> "RadialBasis":
        """Place `count` functions evenly in an angle, whose cosine and sine are the first two variables."""
        angles = np.linspace(0, 2 * np.pi, count, endpoint=False)
        return cls((0, 1), np.column_stack([np.cos(angles), np.sin(angles)]), _OVERLAP * angles[1])

    def fill(self, v: np.ndarray, out: np.ndarray) -> None:
        """Write the functions' values at `v` into `out`. One matrix product gives all the exponents."""
        own, centres = v[list(self.axes)] / self.width, self.centres / self.width
        rows = np.column_stack([centres, -np.sum(centres**2, axis=1) / 2, np.ones(len(centres))])
        given = np.vstack([own, np.ones_like(own[:1]), -np.sum(own**2, axis=0, keepdims=True) / 2])
        np.matmul(rows.astype(out.dtype), given.astype(out.dtype), out=out)
        np.exp(np.maximum(out, _VANISHED, out=out), out=out)


class RegressionBasis(NamedTuple):
    """The features are the `linear` variables, then the products of `pairs`, and then each `radial` basis."""

    linear: Sequence[int]
    pairs: Sequence[tuple[int, int]] = ()
    radial: Sequence[RadialBasis] = ()

    @property
    def size(self) -> int:
        return len(self.linear) + len(self.pairs) + sum(len(each.centres) for each in self.radial)

    def by_kind(self, linear: float, pair: float, radial: float) -> np.ndarray:
        """Return an array that gives each feature the number for its kind."""
        counts = len(self.linear), len(self.pairs), self.size - len(self.linear) - len(self.pairs)
        return np.repeat([linear, pair, radial], counts)

    def _spans(self) -> list[tuple[RadialBasis, slice]]:
        ends = np.cumsum([len(self.linear) + len(self.pairs), *(len(each.centres) for each in self.radial)])
        return [(each, slice(*ends[i : i + 2])) for i, each in enumerate(self.radial)]

    def values(self, v: np.ndarray) -> np.ndarray:
        """Return the features at the variables `v`, in the precision of `v`."""
        flat = v.reshape(len(v), -1)
        out = np.empty((self.size, flat.shape[1]), v.dtype)
        out[: len(self.linear)] = flat[list(self.linear)]
        for row, (i, j) in zip(out[len(self.linear) :], self.pairs, strict=False):
            np.multiply(flat[i], flat[j], out=row)
        for each, span in self._spans():
            each.fill(flat, out[span])
        return out.reshape(self.size, *v.shape[1:])

    def gradient(self, v: np.ndarray, values: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Return the gradient of weights . features in `v`, given the features' `values` there."""
        flat, values, weights = v.reshape(len(v), -1), values.reshape(self.size, -1), weights.astype(v.dtype)
        out = np.zeros_like(flat)
        out[list(self.linear)] += weights[: len(self.linear), None]
        for weight, (i, j) in zip(weights[len(self.linear) :], self.pairs, strict=False):
            out[i] += weight * flat[j]
            out[j] += weight * flat[i]
        for each, span in self._spans():
            rows = np.vstack([each.centres.T, np.ones(len(each.centres))]).astype(v.dtype) * weights[span]
            sums = rows @ values[span]
            out[list(each.axes)] += (sums[:-1] - flat[list(each.axes)] * sums[-1]) / each.width**2
        return out.reshape(v.shape)


def pairs_of(variables: Sequence[int]) -> list[tuple[int, int]]:
    return list(itertools.combinations_with_replacement(variables, 2))


def bent(v: np.ndarray) -> np.ndarray:
    """Return a soft clipping of `v`, which is linear near 0 and tends to ±2."""
    return np.asarray(v / np.sqrt(1 + v * v / 4))
