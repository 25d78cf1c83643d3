"""Solve the orthogonality equations  sum xi G = 0  on a batch of any size, a chunk of paths at a time.

Newton's method alone runs away from a poor start. So each round freezes the test functions xi, makes them
orthonormal, and takes a trust-region solve within a box. The first rounds use further test functions, which lead
past spurious roots; the last use xi alone.
"""

import dataclasses
from collections.abc import Callable, Iterator
from typing import TypeVar

import numpy as np

from mfparticles.internal.episodes import Paths

from .graph_critic import Equations, GraphApproximator
from .states import RowLayout, Transitions

_CHUNK = 2**14  # transitions at a time. Their equations take a few megabytes, and stay in the cache
_BOX = 1.0  # how far a round may move a weight of size 2 or less. Weights enter exponents, so further could overflow
_RANK_CUT = 1e-13  # eigenvalues below this share of the largest are rounding, in a Gram matrix with unit diagonal
_WEAK = 0.1  # a standard error above this, along any direction, earns a warning: in an exponent it is 10%
_NO_ROOT = "the equations have no root nearby, so this is the best fit to a wider set of them: use more paths or steps"
Kind = TypeVar("Kind", bound=GraphApproximator)
Chunks = Callable[[], Iterator[Transitions]]
System = Callable[[Transitions, np.ndarray], Equations]


def chunks_of(batch: Paths, layout: RowLayout) -> Chunks:
    """Return a function that goes through the batch once in each call."""
    size = max(1, _CHUNK // (len(layout.times) - 1))
    return lambda: (layout.transitions(batch[start : start + size]) for start in range(0, len(batch), size))


def whitener(gram: np.ndarray) -> np.ndarray:
    """Return W such that W xi is orthonormal. It has no row for a combination of test functions that vanishes."""
    size = np.sqrt(gram.diagonal())
    scale = np.divide(1, size, out=np.zeros_like(size), where=size > 0)
    values, vectors = np.linalg.eigh(gram * scale * scale[:, None])
    kept = values > _RANK_CUT * values[-1]
    return np.asarray((vectors[:, kept] / np.sqrt(values[kept])).T * scale)


def solve(critic: Kind, batch: Paths, target: np.ndarray) -> Kind:
    chunks = chunks_of(batch, critic.layout)

    def narrow(chunk: Transitions, point: np.ndarray) -> Equations:
        return critic.at(point, target).quietened(chunk)

    def wide(chunk: Transitions, point: np.ndarray) -> Equations:
        return narrow(chunk, point).widened()

    with np.errstate(all="ignore"):
        first = [next(chunks())]  # the long way from the start is gone on a small sample
        near, _ = _settle(wide, first.__iter__, critic.weights, rounds=25, evaluations=8, tolerance=1e-2)
        near, _ = _settle(wide, chunks, near, rounds=10, evaluations=4, tolerance=0.1)
        if not np.isfinite(near).all():
            return critic.at(near, target)
        root, settled = _settle(narrow, chunks, near, rounds=15, evaluations=2, tolerance=1e-5)
        point = root if settled else near
        names = [f"{name}[{i}]" for name in ("theta", "psi") for i in range(len(getattr(critic, name)))]
        covariance, warnings = _uncertainty(narrow if settled else wide, chunks, point, names, len(batch))
    warnings += [] if settled else [_NO_ROOT]
    return dataclasses.replace(critic.at(point, target), covariance=covariance, warnings=tuple(warnings))


def _settle(
    equations: System, chunks: Chunks, point: np.ndarray, *, rounds: int, evaluations: int, tolerance: float
) -> tuple[np.ndarray, bool]:
    for _ in range(rounds):
        previous, point = point, _round(equations, chunks, point, evaluations)
        if np.array_equal(point, previous) and evaluations < 8:  # every step tried was too long
            evaluations = 8
        elif not np.abs(point - previous).max() >= tolerance:
            return point, bool(np.isfinite(point).all())
    return point, False


def _round(equations: System, chunks: Chunks, start: np.ndarray, evaluations: int) -> np.ndarray:
    from scipy.optimize import least_squares

    def sums(point: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        totals: list[np.ndarray] = [np.zeros(())] * 3
        for chunk in chunks():
            frozen = equations(chunk, start)
            moved = frozen if point is start else equations(chunk, point)
            parts = (moved.differences, moved.derivatives.T, frozen.tests.T)
            totals = [total + frozen.tests @ part for total, part in zip(totals, parts, strict=True)]
        return totals[0], totals[1], totals[2]

    known = {start.tobytes(): sums(start)}
    if not all(np.isfinite(total).all() for total in known[start.tobytes()]):
        return np.full_like(start, np.nan)
    white = whitener(known[start.tobytes()][2])
    # A slight pull towards the round's start keeps still those directions that the data say nothing about.
    pull = 1e-7 * np.linalg.norm(white @ known[start.tobytes()][1], 2)

    def at(point: np.ndarray) -> tuple[np.ndarray, ...]:
        if point.tobytes() not in known:
            known[point.tobytes()] = sums(point)
        return known[point.tobytes()]

    reach = _BOX * np.maximum(1, np.abs(start) / 2)
    step = least_squares(
        lambda step: np.concatenate([white @ at(start + step)[0], pull * step]),
        np.zeros_like(start),
        lambda step: np.vstack([white @ at(start + step)[1], pull * np.eye(len(start))]),
        bounds=(-reach, reach),
        max_nfev=evaluations,
        ftol=1e-4,
        xtol=1e-4,
        gtol=1e-14,
    ).x
    return np.asarray(start + step)


def _by_path(equations: Equations, paths: int) -> np.ndarray:
    return np.asarray((equations.tests * equations.differences).reshape(len(equations.tests), paths, -1).sum(axis=2))


def _uncertainty(
    system: System, chunks: Chunks, root: np.ndarray, names: list[str], paths: int
) -> tuple[np.ndarray, list[str]]:
    """Return the root's covariance by the sandwich formula, with paths as the independent units, and warnings."""
    gram = jacobian = meat = np.zeros(())
    for chunk in chunks():
        equations = system(chunk, root)
        scores = _by_path(equations, chunk.paths)
        gram = gram + equations.tests @ equations.tests.T
        jacobian = jacobian + equations.tests @ equations.derivatives.T
        meat = meat + scores @ scores.T
    white = whitener(gram)
    left, singular, right = np.linalg.svd(white @ jacobian)
    rank = int((singular > 1e-7 * singular.max(initial=0)).sum())
    bread = right[:rank].T / singular[:rank] @ left[:, :rank].T @ white
    covariance = bread @ meat @ bread.T
    warnings = [f"the data cannot identify {_spell(direction, names)}" for direction in right[rank:]]
    if paths <= len(root):
        return covariance * np.nan, [*warnings, f"{paths} paths are too few for standard errors"]
    variances, directions = np.linalg.eigh(covariance)
    for variance, direction in zip(variances, directions.T, strict=True):
        if variance > _WEAK**2:
            warnings.append(f"the data barely identify {_spell(direction, names)}: standard error {variance**0.5:.2g}")
    return covariance + np.diag(np.where((np.abs(right[rank:]) > 1e-3).any(axis=0), np.inf, 0)), warnings


def _spell(direction: np.ndarray, names: list[str]) -> str:
    direction = direction / direction[np.abs(direction).argmax()]
    terms = (f"{weight:+.2f} {name}" for weight, name in zip(direction, names, strict=True) if abs(weight) >= 0.05)
    return "the direction " + " ".join(terms)
