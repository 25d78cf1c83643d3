"""SciPy's functions that are not ufuncs, and its laws. SciPy is loaded by the user's code, if at all."""

import functools
import math
from collections.abc import Callable, Sequence

import numpy as np

from ..._support.special import special as s
from .array import Wrapper, adopt, holds, real
from .attempt import NotTraceable
from .functions import FUNCTIONS, about, as_array
from .helpers import DrawsRandom
from .number import Number
from .ufuncs import where
from .values import Axis, Implementation, Numeric, Reachable

_DRAWING = ("rvs", "sample", "resample")  # the methods by which SciPy's laws draw


def _shifted(x: Numeric, axis: Axis) -> tuple[Numeric, Numeric]:
    top = np.max(x, axis, keepdims=True)
    top = where(np.isfinite(top), top, 0.0)
    return x - top, top


def _log_sum_exp(a: Numeric, axis: Axis = None, b: Numeric = 1.0, keepdims: bool = False) -> Numeric:
    rest, top = _shifted(as_array(a), axis)
    total = np.log(np.sum(b * np.exp(rest), axis, keepdims=True)) + top
    return total if keepdims else np.sum(total, axis)


def _softmax(x: Numeric, axis: Axis = None) -> Numeric:
    weights = np.exp(as_array(x) - np.max(as_array(x), axis, keepdims=True))
    return weights / np.sum(weights, axis, keepdims=True)


def _log_softmax(x: Numeric, axis: Axis = None) -> Numeric:
    rest = _shifted(as_array(x), axis)[0]
    return rest - np.log(np.sum(np.exp(rest), axis, keepdims=True))


def _lambert_w(z: Numeric, k: int = 0) -> Numeric:
    raise NotTraceable("lambertw returns a complex number; for z > 0 its value is scipy.special.wrightomega(np.log(z))")


@functools.cache
def _formulas() -> dict[str, Implementation]:
    """Return formulas for the functions of scipy.special that are not ufuncs, by name."""

    def polygamma(n: Numeric, x: Numeric) -> Numeric:
        return where(n == 0, s.psi(x), (-1.0) ** (n + 1) * s.gamma(n + 1.0) * s.zeta(n + 1.0, x))

    def spherical(bessel: np.ufunc, first: float, others: float, parity: int | None) -> Implementation:
        """Build on `bessel` of order n + 1/2. The value at z = 0 is `first` for n = 0, and `others` otherwise."""

        def function(n: Numeric, z: Numeric) -> Numeric:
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


def formula_for(function: Reachable) -> Implementation | None:
    module, name = getattr(function, "__module__", None) or "", getattr(function, "__name__", "")
    if module.startswith("scipy.linalg") and name in ("solve", "inv", "det", "norm"):
        return FUNCTIONS[getattr(np.linalg, name)]
    formula = _formulas().get(name) if module.startswith("scipy.special") else None
    return formula and (lambda *args, **options: about(formula(*args, **options)))


@functools.cache
def _normal_methods() -> dict[str, Callable[[Numeric, Numeric, Numeric], Numeric]]:
    root = math.sqrt(2 * math.pi)

    def standardised(function: Callable[[Numeric], Numeric]) -> Callable[[Numeric, Numeric, Numeric], Numeric]:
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


def _normal(method: str, x: Numeric, loc: Numeric = 0.0, scale: Numeric = 1.0) -> Numeric:
    x, loc, scale = (as_array(value) * 1.0 for value in (x, loc, scale))
    return where(scale > 0, about(_normal_methods()[method](x, loc, scale)), math.nan)


def is_law(value: object) -> bool:
    """Return whether `value` is a law of scipy.stats, frozen or not, or the class of one."""
    kind = value if isinstance(value, type) else type(value)
    return kind.__module__.startswith("scipy.stats") and any(hasattr(kind, name) for name in _DRAWING)


def on_constants(function: Implementation, args: Sequence[Numeric], options: dict[str, Numeric]) -> Numeric:
    """Call a library's own function on arguments that hold no traced number, and wrap its result for the trace."""
    result = function(*real(args), **{key: real(item) for key, item in options.items()})
    return TracedDistribution(result) if is_law(result) else adopt(result)


class TracedDistribution(Wrapper):
    """A law of scipy.stats in a traced function. On constants it is SciPy's own.
    `args` and `options` are the traced parameters that the law was frozen with, if any."""

    def __init__(self, law: Numeric, args: tuple[Numeric, ...] = (), options: dict[str, Numeric] | None = None) -> None:
        self.wrapped, self._args, self._options = law, args, options or {}

    def __call__(self, *args: Numeric, **options: Numeric) -> Numeric:
        if holds([args, list(options.values())], Number):
            return TracedDistribution(self.wrapped, args, options)
        return on_constants(self.wrapped, args, options)

    def __getattr__(self, name: str) -> Numeric:
        if name in _DRAWING:
            raise DrawsRandom("a model's functions cannot draw random numbers; noise enters by the volatilities")
        attribute = getattr(self.wrapped, name)
        if is_law(attribute):
            return TracedDistribution(attribute)
        return functools.partial(self._method, name) if callable(attribute) else adopt(attribute)

    def _method(self, name: str, /, *args: Numeric, **options: Numeric) -> Numeric:
        law, args, options = self.wrapped, (*args, *self._args), {**options, **self._options}
        if not holds([args, list(options.values())], Number):
            return on_constants(getattr(law, name), args, options)
        if hasattr(law, "dist"):
            law, args, options = law.dist, (*args, *law.args), {**options, **law.kwds}
        if getattr(law, "name", None) != "norm" or name not in _normal_methods():
            raise NotTraceable(
                "of scipy.stats, only these methods of norm can be compiled for values that vary: "
                f"{', '.join(_normal_methods())}; write this one with scipy.special"
            )
        return _normal(name, *args, **{"x" if key == "q" else key: item for key, item in options.items()})


# SciPy's newer laws are shifted, scaled and folded by arithmetic.
for _name in ("add", "radd", "sub", "rsub", "mul", "rmul", "truediv", "rtruediv", "pow", "rpow", "neg", "abs"):
    setattr(TracedDistribution, f"__{_name}__", functools.partialmethod(TracedDistribution._method, f"__{_name}__"))
