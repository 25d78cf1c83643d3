"""SciPy's functions that are not ufuncs, and its normal law. SciPy is loaded by the user's code, if at all."""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from .array import adopt, holds, real
from .attempt import NotTraceable
from .functions import FUNCTIONS, about, as_array
from .number import Number
from .ufuncs import where


def _shifted(x: Any, axis: Any) -> tuple[Any, Any]:
    top = np.max(x, axis, keepdims=True)
    top = where(np.isfinite(top), top, 0.0)
    return x - top, top


def _log_sum_exp(a: Any, axis: Any = None, b: Any = 1.0, keepdims: bool = False) -> Any:
    rest, top = _shifted(as_array(a), axis)
    total = np.log(np.sum(b * np.exp(rest), axis, keepdims=True)) + top
    return total if keepdims else np.sum(total, axis)


def _softmax(x: Any, axis: Any = None) -> Any:
    weights = np.exp(as_array(x) - np.max(as_array(x), axis, keepdims=True))
    return weights / np.sum(weights, axis, keepdims=True)


def _log_softmax(x: Any, axis: Any = None) -> Any:
    rest = _shifted(as_array(x), axis)[0]
    return rest - np.log(np.sum(np.exp(rest), axis, keepdims=True))


def _lambert_w(z: Any, k: int = 0) -> Any:
    raise NotTraceable("lambertw returns a complex number; for z > 0 its value is scipy.special.wrightomega(np.log(z))")


@functools.cache
def _formulas() -> dict[str, Callable[..., Any]]:
    from scipy import special as s

    def polygamma(n: Any, x: Any) -> Any:
        return where(n == 0, s.psi(x), (-1.0) ** (n + 1) * s.gamma(n + 1.0) * s.zeta(n + 1.0, x))

    def spherical(bessel: np.ufunc, first: float, others: float, parity: int | None) -> Callable[..., Any]:
        """From the Bessel function of half-integer order. The next two are its values at 0, by its order."""

        def function(n: Any, z: Any) -> Any:
            value = np.sqrt(math.pi / 2 / abs(z)) * bessel(n + 0.5, abs(z))
            value = where(z < 0, math.nan if parity is None else (-1.0) ** (n + parity) * value, value)
            return where(z == 0, where(n == 0, first, others), value)

        return function

    return {
        "logsumexp": _log_sum_exp,
        "softmax": _softmax,
        "log_softmax": _log_softmax,
        "softplus": lambda x: np.logaddexp(0, x),
        "lambertw": _lambert_w,
        "polygamma": polygamma,
        "factorial": lambda n: where(n < 0, 0.0, s.gamma(n + 1.0)),
        "comb": lambda n, k: where((k <= n) & (n >= 0) & (k >= 0), s.binom(n, k), 0.0),
        "perm": lambda n, k: where((k <= n) & (n >= 0) & (k >= 0), s.poch(n - k + 1, k), 0.0),
        "multigammaln": lambda a, d: d * (d - 1) / 4 * math.log(math.pi) + sum(s.gammaln(a - j / 2) for j in range(d)),
        "spherical_jn": spherical(s.jv, 1.0, 0.0, 0),
        "spherical_yn": spherical(s.yv, -math.inf, -math.inf, 1),
        "spherical_in": spherical(s.iv, 1.0, 0.0, 0),
        "spherical_kn": spherical(s.kv, math.inf, math.inf, None),
    }


def formula_for(function: Any) -> Callable[..., Any] | None:
    module, name = getattr(function, "__module__", None) or "", getattr(function, "__name__", "")
    if module.startswith("scipy.linalg") and name in ("solve", "inv", "det", "norm"):
        return FUNCTIONS[getattr(np.linalg, name)]
    formula = _formulas().get(name) if module.startswith("scipy.special") else None
    return formula and (lambda *args, **options: about(formula(*args, **options)))


@functools.cache
def _normal_methods() -> dict[str, Callable[[Any, Any, Any], Any]]:
    from scipy import special as s

    root = math.sqrt(2 * math.pi)

    def standardised(function: Callable[[Any], Any]) -> Callable[[Any, Any, Any], Any]:
        return lambda x, loc, scale: function((x - loc) / scale)

    return {
        "pdf": lambda x, loc, scale: np.exp(-(((x - loc) / scale) ** 2) / 2) / root / scale,
        "logpdf": lambda x, loc, scale: -(((x - loc) / scale) ** 2) / 2 - math.log(root) - np.log(scale),
        "cdf": standardised(s.ndtr),
        "sf": standardised(lambda z: s.ndtr(-z)),
        "logcdf": standardised(s.log_ndtr),
        "logsf": standardised(lambda z: s.log_ndtr(-z)),
        "ppf": lambda q, loc, scale: s.ndtri(q) * scale + loc,
        "isf": lambda q, loc, scale: -s.ndtri(q) * scale + loc,
    }


def _normal(method: str, x: Any, loc: Any = 0.0, scale: Any = 1.0) -> Any:
    x, loc, scale = (as_array(value) * 1.0 for value in (x, loc, scale))
    return where(scale > 0, about(_normal_methods()[method](x, loc, scale)), math.nan)


def is_law(value: Any) -> bool:
    return type(value).__module__.startswith("scipy.stats") and hasattr(value, "rvs")


class Law:
    """A law of scipy.stats, frozen or not. With plain numbers it is SciPy's own."""

    def __init__(self, law: Any, args: tuple[Any, ...] = (), options: dict[str, Any] | None = None) -> None:
        frozen = hasattr(law, "dist")
        self._law = law.dist if frozen else law
        self._args: tuple[Any, ...] = law.args if frozen else args
        self._options: dict[str, Any] = law.kwds if frozen else options or {}

    def __call__(self, *args: Any, **options: Any) -> "Law":
        return Law(self._law, args, options)

    def __getattr__(self, name: str) -> Any:
        attribute = getattr(self._law, name)

        def method(*args: Any, **options: Any) -> Any:
            args, options = (*args, *self._args), {**options, **self._options}
            if not holds([args, list(options.values())], Number):
                return adopt(attribute(*real(args), **{key: real(item) for key, item in options.items()}))
            if getattr(self._law, "name", None) != "norm" or name not in _normal_methods():
                raise NotTraceable(
                    f"of scipy.stats, only these methods of norm can be compiled: {', '.join(_normal_methods())}; "
                    "write this one with scipy.special"
                )
            return _normal(name, *args, **{"x" if key == "q" else key: item for key, item in options.items()})

        return method if callable(attribute) else attribute
