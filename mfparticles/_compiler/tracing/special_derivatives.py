"""Exact derivatives of SciPy's special functions, and of NumPy's ufuncs that are called.

The formulas are from the NIST Digital Library of Mathematical Functions. One that would lose its digits by cancellation
is left out. Differences stand in for a derivative that is not here, or whose formula is not finite at some point.
"""

import functools
import math
import sys
from collections.abc import Callable, Sequence

import numpy as np

from ..graph.expression import Expr, apply, lift, select
from .values import Numeric

Caller = Callable[..., list[Expr]]  # from a ufunc and its operands to its outputs
_ROOT_PI = math.sqrt(math.pi)


class _SpecialNodes:
    """SciPy's ufuncs on nodes: `s.name(...)` gives a node, or a list of them if the ufunc has several outputs."""

    def __init__(self, called: Caller) -> None:
        self._called = called

    def __getattr__(self, name: str) -> Callable[..., Numeric]:
        ufunc = getattr(sys.modules["scipy.special._ufuncs"], name)
        return lambda *args: self._called(ufunc, *args) if ufunc.nout > 1 else self._called(ufunc, *args)[0]


def _logistic(x: Expr) -> Numeric:
    return 1 / (1 + np.exp(-x))


def _gamma_density(s: _SpecialNodes, a: Expr, x: Expr) -> Numeric:
    return np.exp(s.xlogy(a - 1, x) - x - s.gammaln(a))


def _beta_density(s: _SpecialNodes, a: Expr, b: Expr, x: Expr) -> Numeric:
    return np.exp(s.xlogy(a - 1, x) + s.xlog1py(b - 1, -x) - s.betaln(a, b))


def _student_density(s: _SpecialNodes, freedom: Expr, t: Expr) -> Numeric:
    return np.exp(-(freedom + 1) / 2 * np.log1p(t * t / freedom) - s.betaln(freedom / 2, 0.5)) / np.sqrt(freedom)


def _normal_hazard(s: _SpecialNodes, x: Expr) -> Numeric:
    """Return the normal density over the normal distribution function."""
    return math.sqrt(2) / _ROOT_PI / s.erfcx(-x / math.sqrt(2))


def _exprel_prime(s: _SpecialNodes, x: Expr) -> Numeric:
    """Return the derivative of (exp(x) - 1) / x. Near zero the formula cancels, so a Taylor series replaces it."""
    series = functools.reduce(lambda rest, k: rest * x + (k + 1) / math.factorial(k + 2), range(9, -1, -1), 0.0)
    return select(abs(x) < 0.1, series, (np.exp(x) - s.exprel(x)) / x)


def _ratio(x: Expr, y: Expr) -> Expr:
    """Return x / y, but 0 where x is 0."""
    return select(x == 0, 0, apply("div", x, y))


def _bessel(name: str, below: float, above: float) -> Callable[..., Sequence[Numeric]]:
    """Return the rule that the derivative of f(v, x) in x is below * f(v - 1, x) + above * f(v + 1, x)."""
    return lambda s, y, v, x: (None, below * getattr(s, name)(v - 1, x) + above * getattr(s, name)(v + 1, x))


# Each maps SciPy's functions s, the value y and the operands to the partial derivatives, with None for a missing one.
_DERIVATIVES: dict[str, Callable[..., Sequence[Numeric]]] = {
    "logaddexp2": lambda s, y, a, b: (_logistic((a - b) * math.log(2)), _logistic((b - a) * math.log(2))),
    "log1p": lambda s, y, x: (1 / (1 + x),),
    "expm1": lambda s, y, x: (np.exp(x),),
    "cosm1": lambda s, y, x: (-np.sin(x),),
    "exp2": lambda s, y, x: (math.log(2) * y,),
    "exp10": lambda s, y, x: (math.log(10) * y,),
    "cbrt": lambda s, y, x: (1 / (3 * y * y),),
    "exprel": lambda s, y, x: (_exprel_prime(s, x),),
    "powm1": lambda s, y, x, p: (p * x ** (p - 1), s.xlogy(x**p, x)),
    "logit": lambda s, y, x: (1 / (x * (1 - x)),),
    "log_expit": lambda s, y, x: (_logistic(-x),),
    "boxcox": lambda s, y, x, p: (x ** (p - 1), np.log(x) ** 2 * _exprel_prime(s, p * np.log(x))),
    "boxcox1p": lambda s, y, x, p: ((1 + x) ** (p - 1), np.log1p(x) ** 2 * _exprel_prime(s, p * np.log1p(x))),
    "inv_boxcox": lambda s, y, x, p: (y ** (1 - p), None),
    "inv_boxcox1p": lambda s, y, x, p: ((1 + y) ** (1 - p), None),
    "xlogy": lambda s, y, a, b: (np.log(b), _ratio(a, b)),
    "xlog1py": lambda s, y, a, b: (np.log1p(b), _ratio(a, 1 + b)),
    "entr": lambda s, y, x: (-1 - np.log(x),),
    "rel_entr": lambda s, y, a, b: (1 + np.log(apply("div", a, b)), -_ratio(a, b)),
    "kl_div": lambda s, y, a, b: (np.log(apply("div", a, b)), 1 - _ratio(a, b)),
    "huber": lambda s, y, d, r: (select(abs(r) > d, abs(r) - d, 0), select(abs(r) > d, np.copysign(d, r), r)),
    "pseudo_huber": lambda s, y, d, r: (None, r / np.sqrt(1 + (r / d) ** 2)),
    "erfinv": lambda s, y, x: (_ROOT_PI / 2 * np.exp(y * y),),
    "erfcinv": lambda s, y, x: (-_ROOT_PI / 2 * np.exp(y * y),),
    "erfi": lambda s, y, x: (2 / _ROOT_PI * np.exp(x * x),),
    "log_ndtr": lambda s, y, x: (_normal_hazard(s, x),),
    "ndtri_exp": lambda s, y, x: (1 / _normal_hazard(s, y),),
    "gamma": lambda s, y, x: (y * s.psi(x),),
    "rgamma": lambda s, y, x: (-y * s.psi(x),),
    "gammaln": lambda s, y, x: (s.psi(x),),
    "loggamma": lambda s, y, x: (s.psi(x),),
    "psi": lambda s, y, x: (s._zeta(2, x),),
    "_zeta": lambda s, y, p, x: (None, -p * s._zeta(p + 1, x)),
    "beta": lambda s, y, a, b: (y * (s.psi(a) - s.psi(a + b)), y * (s.psi(b) - s.psi(a + b))),
    "betaln": lambda s, y, a, b: (s.psi(a) - s.psi(a + b), s.psi(b) - s.psi(a + b)),
    "gammainc": lambda s, y, a, x: (None, _gamma_density(s, a, x)),
    "gammaincc": lambda s, y, a, x: (None, -_gamma_density(s, a, x)),
    "gammaincinv": lambda s, y, a, x: (None, 1 / _gamma_density(s, a, y)),
    "gammainccinv": lambda s, y, a, x: (None, -1 / _gamma_density(s, a, y)),
    "betainc": lambda s, y, a, b, x: (None, None, _beta_density(s, a, b, x)),
    "betaincc": lambda s, y, a, b, x: (None, None, -_beta_density(s, a, b, x)),
    "pdtr": lambda s, y, k, mean: (None, -_gamma_density(s, np.floor(k) + 1, mean)),
    "pdtrc": lambda s, y, k, mean: (None, _gamma_density(s, np.floor(k) + 1, mean)),
    "chdtr": lambda s, y, v, x: (None, _gamma_density(s, v / 2, x / 2) / 2),
    "chdtrc": lambda s, y, v, x: (None, -_gamma_density(s, v / 2, x / 2) / 2),
    "stdtr": lambda s, y, v, t: (None, _student_density(s, v, t)),
    "stdtrit": lambda s, y, v, x: (None, 1 / _student_density(s, v, y)),
    "expi": lambda s, y, x: (np.exp(x) / x,),
    "exp1": lambda s, y, x: (-np.exp(-x) / x,),
    "wrightomega": lambda s, y, x: (y / (1 + y),),
    "j0": lambda s, y, x: (-s.j1(x),),
    "y0": lambda s, y, x: (-s.y1(x),),
    "i0": lambda s, y, x: (s.i1(x),),
    "k0": lambda s, y, x: (-s.k1(x),),
    "j1": lambda s, y, x: ((s.j0(x) - s.jv(2, x)) / 2,),
    "y1": lambda s, y, x: (s.y0(x) - y / x,),
    "i1": lambda s, y, x: ((s.i0(x) + s.iv(2, x)) / 2,),
    "k1": lambda s, y, x: (-s.k0(x) - y / x,),
    "jv": _bessel("jv", 0.5, -0.5),
    "yv": _bessel("yv", 0.5, -0.5),
    "iv": _bessel("iv", 0.5, 0.5),
    "kv": _bessel("kv", -0.5, -0.5),
    "hyp0f1": lambda s, y, b, x: (None, s.hyp0f1(b + 1, x) / b),
    "hyp1f1": lambda s, y, a, b, x: (None, None, a / b * s.hyp1f1(a + 1, b + 1, x)),
    "hyp2f1": lambda s, y, a, b, c, x: (None, None, None, a * b / c * s.hyp2f1(a + 1, b + 1, c + 1, x)),
}
# Functions of one operand with several outputs. Each gives the derivative of every output.
_OF_SEVERAL: dict[str, Callable[..., Sequence[Numeric]]] = {
    "airy": lambda s, x: (s.airy(x)[1], x * s.airy(x)[0], s.airy(x)[3], x * s.airy(x)[2]),
    "sici": lambda s, x: (np.sin(x) / x, np.cos(x) / x),
    "shichi": lambda s, x: (np.sinh(x) / x, np.cosh(x) / x),
    "fresnel": lambda s, x: (np.sin(math.pi / 2 * x * x), np.cos(math.pi / 2 * x * x)),
}


def derivatives_of(ufunc: np.ufunc, output: int, node: Expr, called: Caller) -> list[Expr | None] | None:
    """Return the derivatives of a call's `node` in its operands, or None for a ufunc that is not in the tables."""
    name = ufunc.__name__
    if not any(getattr(module, name, None) is ufunc for module in (np, sys.modules.get("scipy.special._ufuncs"))):
        return None  # a user's own ufunc may have any name
    if name in _OF_SEVERAL:
        return [lift(_OF_SEVERAL[name](_SpecialNodes(called), *node.args)[output])]
    partials = _DERIVATIVES[name](_SpecialNodes(called), node, *node.args) if name in _DERIVATIVES else ()
    return [each if each is None else lift(each) for each in partials] or None
