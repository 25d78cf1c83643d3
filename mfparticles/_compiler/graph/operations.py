"""The one table of operations: each with its meaning in NumPy, its derivative, and its machine code.

Truth values are 0.0 and 1.0. In NumPy, an operation over a population is given values by (..., 1, particle).
"""

import enum
import math
from collections.abc import Callable, Sequence
from typing import Literal, NamedTuple, Protocol

import numpy as np

from ..._support.types import Real
from ..machine import instructions, noise, vector_functions, vector_math
from ..machine.emitter import Value, constant

_FEW_ULPS = 16 * 2.0**-52  # the relative difference allowed between two maths libraries: a few units in the last place
RESCALING = 2.0**600  # np.hypot scales tiny operands by this, and its result back
_SINGLE = 2**29  # a float32 has this many times the rounding error of a double


class Reach(enum.Enum):
    """Which particles an operation reads. The comments say what its `lower` is then given, after the emitter."""

    PARTICLE = enum.auto()  # one particle: the operands' values
    SUM = enum.auto()  # all, one at a time: the total so far, and the factors of the next term
    PAIRS = enum.auto()  # all, once for each particle: the same as for SUM
    OTHER = enum.auto()  # the second of a pair: a pointer to the operand's values, and that particle's number
    WHOLE = enum.auto()  # all at once: their number, a pointer to the result, and one to each operand


class Bounded(Protocol):
    """What this table reads of a node."""

    op: str
    bound: float


class Operation(NamedTuple):
    """One row of the table.

    meaning: computes the operation in NumPy.
    partials: `(f, y, *operands)` gives the derivatives of the node y in each operand; `f(name, ...)` builds a node.
    lower: emits its machine code.
    bound: bounds the result's size, from the operands. It is infinite if the result could be an infinity or a NaN.
    """

    meaning: Callable[..., Real]
    partials: Callable[..., Sequence[object]]
    lower: Callable[..., Value]
    bound: Callable[..., float] = lambda *operands: math.inf
    error: float = 0.0  # relative: how far compiled code may be from NumPy. With 0 it gives the same bits
    discontinuous: bool = False  # a tiny change of an operand can change the result by much
    flat: bool = False  # its derivative is zero wherever it exists
    signed: tuple[int, ...] = ()  # the operands in which the sign of a zero can change the result
    reach: Reach = Reach.PARTICLE
    per_particle: bool = False  # it reads other particles, and yet has a value for each
    scratch: int = 0  # the scratch rows that a WHOLE operation needs. A pointer to them follows those to its operands


def _instruction(name: str) -> Callable[..., Value]:
    return lambda e, *args: e.op(name, *args)


def _intrinsic(name: str) -> Callable[..., Value]:
    return lambda e, *args: e.intrinsic(name, *args)


def _sorting(routine: str) -> Callable[..., Value]:
    return lambda e, *args: instructions.on_sorted(e, routine, *args)


def _total(*operands: Bounded) -> float:
    return sum(operand.bound for operand in operands)


def _small(a: Bounded) -> float:
    """Bound a function whose values lie within pi / 2 of zero."""
    return 2.0 if a.bound < math.inf else math.inf


def _by_constant(a: Bounded, b: Bounded) -> bool:
    return b.op == "const" and 0 < b.bound < math.inf > a.bound


def _unit(f: object, y: object, a: object) -> tuple[int]:
    return (1,)


def _flat(meaning: Callable[..., Real], lower: Callable[..., Value]) -> Operation:
    """Make the row of a piecewise constant operation."""
    return Operation(meaning, lambda f, y, *operands: [0] * len(operands), lower, discontinuous=True, flat=True)


def _elementary(name: str, partials: Callable[..., Sequence[object]]) -> Operation:
    """Make the row for NumPy's function of this name, or Python's. Without vector code, the C library computes it."""
    meaning = getattr(np, name, None) or np.vectorize(getattr(math, name), [float])
    lower = getattr(vector_math, name, None) or getattr(vector_functions, name, lambda e, *x: e.call_each(name, *x))
    return Operation(meaning, partials, lower, error=_FEW_ULPS)


def _rounding(name: str, slack: float) -> Operation:
    return _flat(getattr(np, name), _intrinsic(name))._replace(bound=lambda a: a.bound + slack)


def _comparison(name: str, meaning: np.ufunc) -> Operation:
    return _flat(
        lambda a, b: 1.0 * meaning(a, b),
        lambda e, a, b: e.select(e.compare(PREDICATES[name], a, b), 1.0, constant("double", a.lanes, 0.0)),
    )._replace(bound=lambda a, b: 1.0)


def _on_bits(name: str, meaning: np.ufunc) -> Operation:
    return _flat(
        lambda a, b: 1.0 * meaning(np.int64(a), np.int64(b)),
        lambda e, *args: e.cast("sitofp", e.op(name, *(instructions.integer(e, a, "i64") for a in args)), "double"),
    )


def _search(side: Literal["left", "right"], predicate: str) -> Operation:
    return _flat(
        lambda table, last, x: np.where(np.isnan(x), 0.0, np.searchsorted(table, x, side)),
        lambda e, *args: instructions.count(e, predicate, *args),
    )


def _normal_quantile(level: Real) -> Real:
    from scipy import special  # it takes a fifth of a second to import

    return special.ndtri(level)  # type: ignore[no-any-return]


def _select(condition: Real, a: Real, b: Real) -> Real:
    return np.where(condition != 0, a, b)


def _look_up(table: np.ndarray, last: Real, index: Real) -> Real:
    return table[np.clip(np.nan_to_num(index), 0, len(table) - 1).astype(np.intp)]


def _spare(draw: Real, multiplier: Real) -> Real:
    product = np.asarray(draw, np.float32).view(np.uint32) * np.asarray(multiplier).astype(np.int64)
    return -2 * np.log(np.float32(product % 2**32 >> 1 | 1) / np.float64(2**31))


def _quantile(x: np.ndarray, level: np.ndarray) -> np.ndarray:
    """Return the least x whose rank is at least `level`."""
    size = x.shape[-1]
    index = (np.arange(1, size) / size < level).sum(axis=-1, keepdims=True)
    return np.take_along_axis(np.sort(x), np.broadcast_to(index, (*x.shape[:-1], 1)), axis=-1)


PREDICATES = {"lt": "olt", "le": "ole", "eq": "oeq", "ne": "une"}  # the comparisons, with LLVM's names for them
INEQUALITIES = ("lt", "le")
OPERATIONS: dict[str, Operation] = {
    "add": Operation(np.add, lambda f, y, a, b: (1, 1), _instruction("fadd"), _total),
    "sub": Operation(np.subtract, lambda f, y, a, b: (1, -1), _instruction("fsub"), _total),
    "mul": Operation(np.multiply, lambda f, y, a, b: (b, a), _instruction("fmul"), lambda a, b: a.bound * b.bound),
    "div": Operation(
        np.divide,
        lambda f, y, a, b: (1 / b, -y / b),
        _instruction("fdiv"),
        lambda a, b: a.bound / b.bound if _by_constant(a, b) else math.inf,
        signed=(1,),
    ),
    "fma": Operation(
        lambda a, b, c: a * b + c,
        lambda f, y, a, b, c: (b, a, 1),
        _intrinsic("fmuladd"),
        lambda a, b, c: a.bound * b.bound + c.bound,
        error=_FEW_ULPS,  # it is rounded once, where the processor can
    ),
    "neg": Operation(np.negative, lambda f, y, a: (-1,), lambda e, a: e.negative(a), _total),
    "abs": Operation(np.abs, lambda f, y, a: ((a > 0) - (a < 0),), _intrinsic("fabs"), _total),
    "sqrt": Operation(np.sqrt, lambda f, y, a: (f("select", y == 0, 0, 0.5 / y),), _intrinsic("sqrt")),
    "pow": Operation(
        np.power,
        lambda f, y, a, b: (f("select", b == 0, 0, b * a ** (b - 1)), f("select", y == 0, 0, y * f("log", abs(a)))),
        vector_math.power,
        error=_FEW_ULPS,
        signed=(0,),
    ),
    "exp": _elementary("exp", lambda f, y, a: (y,)),
    "expm1": _elementary("expm1", lambda f, y, a: (y + 1,)),
    "log": _elementary("log", lambda f, y, a: (1 / a,)),
    "log2": _elementary("log2", lambda f, y, a: (1 / (a * math.log(2)),)),
    "log10": _elementary("log10", lambda f, y, a: (1 / (a * math.log(10)),)),
    "log1p": _elementary("log1p", lambda f, y, a: (1 / (1 + a),)),
    "sin": _elementary("sin", lambda f, y, a: (f("cos", a),))._replace(bound=_small),
    "cos": _elementary("cos", lambda f, y, a: (-f("sin", a),))._replace(bound=_small),
    "tan": _elementary("tan", lambda f, y, a: (1 + y * y,)),
    "sinh": _elementary("sinh", lambda f, y, a: (f("cosh", a),)),
    "cosh": _elementary("cosh", lambda f, y, a: (f("sinh", a),)),
    "tanh": _elementary("tanh", lambda f, y, a: (1 - y * y,))._replace(bound=_small),
    "asin": _elementary("asin", lambda f, y, a: (((1 - a) * (1 + a)) ** -0.5,)),
    "acos": _elementary("acos", lambda f, y, a: (-(((1 - a) * (1 + a)) ** -0.5),)),
    "atan": _elementary("atan", lambda f, y, a: (1 / (1 + a * a),))._replace(bound=_small),
    "atan2": _elementary("atan2", lambda f, y, a, b: (b / (a * a + b * b), -a / (a * a + b * b)))._replace(
        signed=(0, 1)
    ),
    "asinh": _elementary("asinh", lambda f, y, a: ((a * a + 1) ** -0.5,)),
    "acosh": _elementary("acosh", lambda f, y, a: (((a - 1) * (a + 1)) ** -0.5,)),
    "atanh": _elementary("atanh", lambda f, y, a: (1 / ((1 - a) * (1 + a)),)),
    "erf": _elementary("erf", lambda f, y, a: (2 / math.sqrt(math.pi) * f("exp", -a * a),))._replace(bound=_small),
    "erfc": _elementary("erfc", lambda f, y, a: (-2 / math.sqrt(math.pi) * f("exp", -a * a),)),
    "ndtri": Operation(
        _normal_quantile,
        lambda f, y, a: (math.sqrt(2 * math.pi) * f("exp", y * y / 2),),
        vector_functions.ndtri,
        error=_FEW_ULPS,
    ),
    "floor": _rounding("floor", slack=1),
    "ceil": _rounding("ceil", slack=1),
    "rint": _rounding("rint", slack=1),
    "trunc": _rounding("trunc", slack=0),
    "fmod": Operation(
        np.fmod,
        lambda f, y, a, b: (1, (y - a) / b),
        vector_math.fmod,
        lambda a, b: b.bound if _by_constant(a, b) else math.inf,
        discontinuous=True,
    ),
    "copysign": Operation(
        np.copysign,
        lambda f, y, a, b: (f("copysign", 1, a) * f("copysign", 1, b), 0),
        _intrinsic("copysign"),
        discontinuous=True,
        signed=(1,),
    ),
    "lt": _comparison("lt", np.less),
    "le": _comparison("le", np.less_equal),
    "eq": _comparison("eq", np.equal),
    "ne": _comparison("ne", np.not_equal),
    "and": _on_bits("and", np.bitwise_and),
    "or": _on_bits("or", np.bitwise_or),
    "xor": _on_bits("xor", np.bitwise_xor),
    "select": Operation(
        _select,
        lambda f, y, condition, a, b: (0, condition != 0, condition == 0),
        lambda e, bits, a, b: e.select(bits, a, b),
        lambda condition, a, b: max(a.bound, b.bound),
        discontinuous=True,
    ),
    # The nearest float32.
    "single": Operation(
        lambda a: np.asarray(a, np.float32).astype(np.float64)[()],
        _unit,
        lambda e, a: e.cast("fpext", e.cast("fptrunc", a, "float"), "double"),
        error=_FEW_ULPS * _SINGLE,
    ),
    # The identity. It flags a value that NumPy computes in another order, and so may round differently.
    "near": Operation(lambda a: a, _unit, lambda e, a: a, _total, error=_FEW_ULPS),
    # The identity, for a factor that is held constant when a graph is differentiated.
    "held": Operation(lambda a: a, lambda f, y, a: (0,), lambda e, a: a, _total, flat=True),
    # An extra draw at a third of the cost: a chi-square with two degrees of freedom, hashed from a given draw.
    "spare": _flat(_spare, noise.spare)._replace(error=_FEW_ULPS * _SINGLE),
    # These three take a table, its last index, and a number. An index beyond the table reads the nearest end.
    "lookup": _flat(_look_up, instructions.look_up)._replace(
        bound=lambda table, last, index: table.bound if index.bound < math.inf else math.inf
    ),
    "count_below": _search("left", "olt"),
    "count_at_most": _search("right", "ole"),
    "average": Operation(
        lambda a: a.mean(axis=-1, keepdims=True), _unit, instructions.add_term, _total, reach=Reach.SUM
    ),
    # pair_average(k(x, other(x))) is, for each particle, the average of k over all others, itself included.
    # In NumPy the other particle has the last axis but one.
    "other": Operation(
        lambda a: a.swapaxes(-1, -2),
        _unit,
        lambda e, values, index: e.load("double", 0, values, index),
        _total,
        reach=Reach.OTHER,
        per_particle=True,
    ),
    "pair_average": Operation(
        lambda k: k.mean(axis=-2, keepdims=True),
        _unit,
        instructions.add_term,
        _total,
        reach=Reach.PAIRS,
        per_particle=True,
    ),
    # The share of the particles at or below each one.
    "rank": _flat(lambda x: (x.swapaxes(-1, -2) <= x).mean(axis=-2, keepdims=True), _sorting("rank"))._replace(
        reach=Reach.WHOLE, per_particle=True, scratch=1
    ),
    # A quantile moves with the particle that it lies on. Particles that are tied there share the derivative.
    "quantile": Operation(
        _quantile,
        lambda f, y, x, level: ((x == y) / f("average", x == y), 0),
        _sorting("quantile"),
        discontinuous=True,
        reach=Reach.WHOLE,
    ),
}
