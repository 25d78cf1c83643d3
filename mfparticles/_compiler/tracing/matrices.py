"""Products, norms and factorisations of traced matrices."""

import math

import numpy as np
from numpy.typing import DTypeLike

from ..graph import linear_algebra
from ..graph.arrays import Graph, elementwise, plain
from ..graph.expression import Expr
from .array import converted, unwrap, wrap
from .attempt import NotTraceable, could_be_caught, unless
from .functions import FUNCTIONS, about, as_array, implements
from .meanings import FLOAT, either, eq
from .ufuncs import apply_ufunc, common_kind
from .values import Axis, Numeric


@implements(np.dot)
def _dot(a: Numeric, b: Numeric) -> Numeric:
    a, b = as_array(a), as_array(b)
    if b.ndim > 2 and a.ndim > 1:
        return np.tensordot(a, b, (-1, -2))
    return apply_ufunc(np.matmul if a.ndim and b.ndim else np.multiply, "__call__", (a, b), {})


@implements(np.trace)
def _trace(a: Numeric, offset: int = 0, axis1: int = 0, axis2: int = 1, dtype: DTypeLike | None = None) -> Numeric:
    return np.sum(np.diagonal(as_array(a), offset, axis1, axis2), -1, dtype)


@implements(np.linalg.norm)
def _norm(x: Numeric, ord: Numeric = None, axis: Axis = None, keepdims: bool = False) -> Numeric:
    sizes = abs(converted(x, common_kind(unwrap(x)[1], float)))
    axes = tuple(range(np.ndim(sizes))) if axis is None else (axis,) if isinstance(axis, int) else tuple(axis)
    if len(axes) != 1 and not (ord is None or (isinstance(ord, str) and ord in ("fro", "f"))):
        return _matrix_norm(sizes, ord, axes, keepdims)
    if ord is None or isinstance(ord, str):
        return np.sqrt(about(np.sum(sizes * sizes, axes, keepdims=keepdims)))
    if ord in (math.inf, -math.inf):
        return (np.max if ord > 0 else np.min)(sizes, axes, keepdims=keepdims)
    if ord == 0:
        return np.sum(1.0 * (sizes != 0), axes, keepdims=keepdims)
    return np.sum(sizes**ord, axes, keepdims=keepdims) ** (1 / ord)


def _matrix_norm(sizes: Numeric, ord: Numeric, axes: tuple[int, ...], keepdims: bool) -> Numeric:
    if len(axes) != 2 or isinstance(ord, str) or abs(ord) not in (1, math.inf):
        raise NotTraceable(f"the norm of order {ord} of a matrix that varies cannot be compiled; use 'fro', 1 or inf")
    sums = np.sum(sizes, axes[0] if abs(ord) == 1 else axes[1], keepdims=True)
    return (np.max if ord > 0 else np.min)(sums, axes, keepdims=keepdims)


def _square(matrix: Numeric) -> np.ndarray:
    nodes = plain(unwrap(matrix)[0])
    if nodes.ndim != 2 or nodes.shape[0] != nodes.shape[1]:
        raise NotTraceable(f"this takes one square matrix, not shape {nodes.shape}")
    return nodes


def _result(nodes: Graph, fails: Expr, reason: str) -> Numeric:
    error = np.linalg.LinAlgError(reason)
    return about(wrap(elementwise(lambda node: unless(fails, error, node), nodes), FLOAT))


@implements(np.linalg.cholesky)
def _cholesky(a: Numeric, *, upper: bool = False) -> Numeric:
    """Return the Cholesky factor. NumPy factors a singular matrix or not by the luck of rounding. Here that succeeds,
    unless an `except` may be waiting for NumPy's error."""
    nodes = _square(a)
    factor, fails = linear_algebra.cholesky(nodes.T if upper else nodes)
    for pivot in factor.diagonal() if could_be_caught() else ():
        fails = either(fails, eq(pivot, 0))
    return _result(factor.T if upper else factor, fails, "the matrix is not positive definite")


@implements(np.linalg.solve)
def _solve(a: Numeric, b: Numeric) -> Numeric:
    solution, _, singular = linear_algebra.solve(_square(a), plain(unwrap(b)[0]))
    return _result(solution, singular, "the matrix is singular")


@implements(np.linalg.det)
def _determinant(a: Numeric) -> Numeric:
    return about(wrap(linear_algebra.solve(_square(a), np.empty((len(a), 0)))[1], FLOAT))


FUNCTIONS[np.linalg.inv] = lambda a: _solve(a, np.eye(len(a)))
FUNCTIONS[np.vdot] = lambda a, b: _dot(np.ravel(as_array(a)), np.ravel(as_array(b)))
