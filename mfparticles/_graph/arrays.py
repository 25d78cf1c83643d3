"""NumPy on traced values: small arrays of expressions, and the NumPy functions that work on them."""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from .expression import FOLD, ZERO, Expr, NotTraceable, apply, leaf, lift, select


class Tensor(np.ndarray):
    """An object array of expressions and numbers. All its arithmetic is unrolled into scalar nodes."""

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **options: Any) -> Any:
        return apply_ufunc(ufunc, method, inputs, options)

    def __array_function__(self, function: Any, types: Any, args: Any, options: Any) -> Any:
        return apply_function(function, args, options)

    def __getitem__(self, index: Any) -> Any:
        if not isinstance(index, Expr):
            return super().__getitem__(index)
        result: Any = math.nan  # an index out of range stops the run
        for i in range(len(self)):
            result = elementwise(select, (index == i) | (index == i - len(self)), self[i], result)
        return result

    def astype(self, dtype: Any, *args: Any, **options: Any) -> Any:
        return elementwise(truncate if np.issubdtype(dtype, np.integer) else lift, self)

    def mean(self, axis: Any = None) -> Any:  # type: ignore[override]
        return self.sum(axis) / (self.size if axis is None else self.shape[axis])


def plain(value: Any) -> np.ndarray:
    return np.asarray(value, dtype=object)


def tensor(value: Any) -> Any:
    """`value` as a Tensor, or as a scalar if it has no axes."""
    result = plain(value)
    return result.view(Tensor) if result.ndim else result.item()


def entries(value: Any) -> list[Expr]:
    return [value] if type(value) is Expr else [lift(entry) for entry in plain(value).flat]


def shaped(values: Any, shape: tuple[int, ...]) -> Any:
    return tensor(plain(list(values)).reshape(shape).copy()) if shape else values[0]


@functools.cache
def _leaves(name: str, shape: tuple[int, ...], varying: bool) -> Any:
    return shaped([leaf(f"{name}{list(index) or ''}", varying=varying) for index in np.ndindex(shape)], shape)


def leaves(name: str, shape: tuple[int, ...] = (), *, varying: bool = False) -> Any:
    """An input of the given shape."""
    return _leaves(name, shape, varying).copy() if shape else _leaves(name, shape, varying)


def elementwise(function: Callable[..., Any], *operands: Any) -> Any:
    if all(isinstance(operand, Expr | float | int) for operand in operands):
        return function(*operands)
    with np.errstate(all="ignore"):
        return tensor(np.frompyfunc(function, len(operands), 1)(*map(plain, operands)))


def average(value: Any) -> Any:
    """The average of a value over the population."""
    return elementwise(functools.partial(apply, "average"), value)


def maximum(a: Any, b: Any) -> Expr:
    return select(lift(a) < b, b, select(lift(b) <= a, a, a + b))  # the sum passes on a NaN


def minimum(a: Any, b: Any) -> Expr:
    return select(lift(b) < a, b, select(lift(a) <= b, a, a + b))


def truncate(x: Any) -> Expr:
    return select(lift(x) < 0, -apply("floor", -x), apply("floor", x))


def _round(x: Expr) -> Expr:
    up = apply("floor", x + 0.5)
    return select(up - x == 0.5, 2 * apply("floor", up * 0.5), up)  # ties go to the even neighbour


def _op(name: str) -> Callable[..., Expr]:
    return functools.partial(apply, name)


SCALAR: dict[str, Callable[..., Any]] = {
    **{name: _op(name) for name in FOLD},
    **{f"arc{name[1:]}": _op(name) for name in ("asin", "acos", "atan", "atan2", "asinh", "acosh", "atanh")},
    "subtract": _op("sub"), "multiply": _op("mul"), "divide": _op("div"), "negative": _op("neg"),
    "power": _op("pow"), "float_power": _op("pow"), "absolute": _op("abs"), "fabs": _op("abs"),
    "less": _op("lt"), "less_equal": _op("le"), "equal": _op("eq"),
    "greater": lambda a, b: b < a, "greater_equal": lambda a, b: b <= a, "not_equal": lambda a, b: a != b,
    "maximum": maximum, "minimum": minimum, "trunc": truncate, "rint": _round,
    "fmax": lambda a, b: select(a == a, select(a < b, b, a), b),
    "fmin": lambda a, b: select(a == a, select(b < a, b, a), b),
    "clip": lambda x, low, high: minimum(maximum(x, low), high),
    "positive": lambda x: x, "conjugate": lambda x: x, "square": lambda x: x * x, "reciprocal": lambda x: 1 / x,
    "ceil": lambda x: -apply("floor", -x), "sign": lambda x: (x > 0) - (x < 0),
    "copysign": lambda a, b: select(b < 0, -abs(a), abs(a)),
    "cbrt": lambda x: ((x > 0) - (x < 0)) * abs(x) ** (1 / 3),
    "floor_divide": lambda a, b: a // b, "remainder": lambda a, b: a % b,
    "fmod": lambda a, b: a - b * truncate(a / b), "hypot": lambda a, b: apply("sqrt", a * a + b * b),
    "exp2": lambda x: apply("exp", x * math.log(2)), "log2": lambda x: apply("log", x) / math.log(2),
    "log10": lambda x: apply("log", x) / math.log(10),
    "logaddexp": lambda a, b: maximum(a, b) + apply("log1p", apply("exp", -abs(a - b))),
    "heaviside": lambda x, middle: select(x == 0, middle, x > 0),
    "isnan": lambda x: x != x, "isinf": lambda x: abs(x) == math.inf, "isfinite": lambda x: abs(x) < math.inf,
    "expit": lambda x: 1 / (1 + apply("exp", -x)), "ndtr": lambda x: 0.5 * apply("erfc", -x / math.sqrt(2)),
    **dict.fromkeys(("logical_and", "bitwise_and"), lambda a, b: select(a, b != 0, 0)),
    **dict.fromkeys(("logical_or", "bitwise_or"), lambda a, b: select(a, 1, b != 0)),
    **dict.fromkeys(("logical_not", "invert"), lambda x: x == 0),
}  # fmt: skip


def apply_ufunc(ufunc: Any, method: str, inputs: Any, options: dict[str, Any]) -> Any:
    name, out = ufunc.__name__, options.get("out")
    if name == "matmul":
        left, right = map(plain, inputs)
        if not left.ndim or not right.ndim or left.shape[-1] != right.shape[max(right.ndim - 2, 0)]:
            raise NotTraceable(f"cannot multiply shapes {left.shape} and {right.shape}")
        result = tensor(np.matmul(left, right))
    elif name not in SCALAR or method not in ("__call__", "reduce", "outer", "accumulate"):
        raise NotTraceable(f"{name} is not among the functions that can be compiled")
    else:

        def scalar(*args: Any) -> Any:
            return SCALAR[name](*map(lift, args))

        if method == "__call__":
            result = elementwise(scalar, *inputs)
        else:
            kept = {key: options[key] for key in ("axis", "keepdims") if key in options}
            result = tensor(getattr(np.frompyfunc(scalar, 2, 1, identity=None), method)(*map(plain, inputs), **kept))
    if out is not None and out[0].dtype == object:
        out[0][...] = result
        return out[0]
    return result


def cholesky(matrix: Any) -> Any:
    """The lower factor of a positive semi-definite matrix; NaN if it is clearly not one."""
    size = len(matrix)
    factor = np.full((size, size), ZERO, dtype=object)
    for j in range(size):
        pivot = lift(matrix[j, j] - sum(factor[j, :j] ** 2))
        singular = abs(pivot) <= 1e-13 * matrix[j, j] if j else ZERO
        factor[j, j] = select(singular, 0, apply("sqrt", pivot))
        inverse = select(factor[j, j] == 0, 0, 1 / factor[j, j])
        for i in range(j + 1, size):
            factor[i, j] = (matrix[i, j] - sum(factor[i, :j] * factor[j, :j])) * inverse
    return tensor(factor)


def _solve(matrix: Any, right: Any) -> Any:
    """Gauss-Jordan elimination with row pivoting."""
    rows = [tensor(row) for row in np.column_stack([plain(matrix), plain(right)])]
    for j in range(len(rows)):
        for i in range(j + 1, len(rows)):
            swap = abs(lift(rows[i][j])) > abs(rows[j][j])
            rows[i], rows[j] = elementwise(select, swap, rows[j], rows[i]), elementwise(select, swap, rows[i], rows[j])
        rows[j] = rows[j] / rows[j][j]
        rows = [row if i == j else row - row[j] * rows[j] for i, row in enumerate(rows)]
    return tensor(plain(rows)[:, len(rows) :].reshape(plain(right).shape))


def _interpolate(x: Any, knots: Any, values: Any) -> Any:
    result = values[0]
    for i in range(1, len(knots)):
        share = SCALAR["clip"]((x - knots[i - 1]) / (knots[i] - knots[i - 1]), 0, 1)
        result = result + share * (values[i] - values[i - 1])
    return result


def _clip(x: Any, a_min: Any = None, a_max: Any = None) -> Any:
    x = x if a_min is None else elementwise(maximum, x, a_min)
    return x if a_max is None else elementwise(minimum, x, a_max)


_FUNCTIONS: dict[Any, Any] = {
    np.where: lambda *args: elementwise(select, *args),
    np.clip: _clip,
    np.interp: lambda x, knots, values: elementwise(lambda entry: _interpolate(entry, knots, values), x),
    np.round: lambda x, decimals=0: np.rint(x * 10**decimals) / 10**decimals,
    np.mean: lambda x, axis=None: x if isinstance(x, Expr) else x.mean(axis),
    np.linalg.norm: lambda x: apply("sqrt", sum(entry * entry for entry in entries(x))),
    np.linalg.cholesky: cholesky,
    np.linalg.solve: _solve,
    np.linalg.inv: lambda matrix: _solve(matrix, np.eye(len(matrix))),
}
_POPULATION = (np.mean, np.var, np.std, np.median, np.quantile, np.percentile, np.average)


def apply_function(function: Any, args: Any, options: dict[str, Any]) -> Any:
    if function in _POPULATION and isinstance(args[0], Expr):
        raise NotTraceable(
            f"{function.__name__} of one particle's value is not a statistic of the population; "
            "use mu.mean, mu.variance or a declared statistic"
        )
    if function in _FUNCTIONS:
        return _FUNCTIONS[function](*args, **options)
    result = function._implementation(*(plain(arg) if isinstance(arg, Expr) else arg for arg in args), **options)
    return tensor(result) if isinstance(result, np.ndarray) and result.dtype == object else result
