"""Copies of users' functions in which `math`, NumPy's constructors and a few builtins accept traced values.

The user's own function and module are never changed, so tracing is safe beside other threads.
"""

import builtins
import functools
import math
import sys
import types
from collections.abc import Callable
from typing import Any

import numpy as np

from .arrays import SCALAR, elementwise, entries, maximum, minimum, plain, tensor, truncate
from .expression import Expr, NotTraceable, apply, lift

_LIBRARIES = {*sys.stdlib_module_names, "numpy", "scipy", "numba", "jax", "torch", "pandas"}


def _when_traced(original: Callable[..., Any], traced: Callable[..., Any]) -> Callable[..., Any]:
    def either(*args: Any, **options: Any) -> Any:
        return (traced if any(type(arg) is Expr for arg in args) else original)(*args, **options)

    return either


def _cast(kind: type, traced: Callable[..., Any]) -> type:
    """A stand-in for `float` or `int` that still serves in isinstance() and as a dtype."""
    convert = _when_traced(kind, traced)
    meta = type("Cast", (type,), {
        "__call__": lambda cls, *args: convert(*args),
        "__instancecheck__": lambda cls, value: isinstance(value, kind) or (kind is float and type(value) is Expr),
    })  # fmt: skip
    return meta(kind.__name__, (), {"dtype": np.dtype(kind)})  # type: ignore[no-any-return]


def _extreme(original: Callable[..., Any], pick: Callable[..., Expr]) -> Callable[..., Any]:
    either = _when_traced(original, lambda *values: functools.reduce(pick, values))

    def extreme(*args: Any, **options: Any) -> Any:
        if options:
            return original(*args, **options)
        values = tuple(args[0]) if len(args) == 1 else args
        return values[0] if len(values) == 1 else either(*values)

    return extreme


def _constructor(original: Callable[..., Any]) -> Callable[..., Any]:
    """Arrays of floats become Tensors, so that traced values can be put into them."""

    def construct(*args: Any, **options: Any) -> Any:
        try:
            result = original(*args, **options)
        except (NotTraceable, ValueError):
            kept = args[:2] if original is np.full else args[:1]
            result = original(*(plain(arg) if isinstance(arg, Expr) else arg for arg in kept), dtype=object)
            return elementwise(lift, result)
        return tensor(result) if result.dtype.kind in "fO" else result

    return construct


def _refuse_random(*args: Any, **options: Any) -> None:
    raise NotTraceable("a model's functions cannot draw random numbers; noise enters by the volatilities and policy")


_STAND_INS: dict[int, Any] = {
    **{id(getattr(math, name)): _when_traced(getattr(math, name), lambda *args, f=function: f(*map(lift, args)))
       for name, function in SCALAR.items() if hasattr(math, name) and name != "remainder"},
    id(math.log): _when_traced(math.log, lambda x, base=math.e: apply("log", x) / apply("log", base)),
    id(math.fsum): lambda values: sum(entries(list(values))),
    **{id(function): _constructor(function)
       for function in (np.array, np.asarray, np.zeros, np.ones, np.full, np.eye, np.identity, np.diag,
                        np.zeros_like, np.ones_like)},
    id(np.empty): _constructor(np.zeros),
    id(np.empty_like): _constructor(np.zeros_like),
    id(np.float64): _cast(np.float64, lift),
}  # fmt: skip


class _Module:
    def __init__(self, module: Any) -> None:
        self.__module = module

    def __getattr__(self, name: str) -> Any:
        if self.__module.__name__ in ("random", "numpy.random"):
            return _refuse_random
        return rebind(getattr(self.__module, name))


class _Callable:
    def __init__(self, instance: Any, call: Callable[..., Any]) -> None:
        self.__instance, self.__call = instance, call

    def __call__(self, *args: Any, **options: Any) -> Any:
        return self.__call(self.__instance, *args, **options)

    def __getattr__(self, name: str) -> Any:
        return getattr(self.__instance, name)


_BUILTINS = {
    **vars(builtins),
    "float": _cast(float, lift),
    "int": _cast(int, truncate),
    "round": _when_traced(round, np.round),
    "max": _extreme(max, maximum),
    "min": _extreme(min, minimum),
    "__import__": lambda *args, **options: _Module(__import__(*args, **options)),
}


@functools.lru_cache(maxsize=1024)
def _global_names(code: types.CodeType) -> tuple[str, ...]:
    inner = (name for item in code.co_consts if isinstance(item, types.CodeType) for name in _global_names(item))
    return ("__name__", "__package__", *code.co_names, *inner)


def is_library(module: str | None) -> bool:
    module = module or ""
    return module.partition(".")[0] in _LIBRARIES or module.startswith(__package__)


def rebind(value: Any, copies: dict[int, Any] | None = None) -> Any:
    """`value` as a traced function should see it; helpers that it calls are rebound in turn."""
    copies = {} if copies is None else copies
    if id(value) in copies:
        return copies[id(value)]
    if id(value) in _STAND_INS:
        return _STAND_INS[id(value)]
    if isinstance(value, types.FunctionType):
        return value if is_library(value.__module__) else _copy(value, copies)
    if isinstance(value, types.ModuleType):
        return _Module(value)
    if type(value) is np.ndarray and value.dtype.kind == "f" and 0 < value.ndim <= 2 and value.size <= 4096:
        return tensor(value)
    if isinstance(value, types.MethodType):
        return types.MethodType(rebind(value.__func__, copies), value.__self__)
    if isinstance(value, functools.partial):
        return functools.partial(rebind(value.func, copies), *value.args, **value.keywords)
    if callable(value) and isinstance(getattr(value, "py_func", None), types.FunctionType):  # compiled by Numba
        return rebind(value.py_func, copies)
    if callable(value) and isinstance(type(value).__call__, types.FunctionType) and not isinstance(value, type):
        return _Callable(value, rebind(type(value).__call__, copies))
    return value


def _copy(function: types.FunctionType, copies: dict[int, Any]) -> types.FunctionType:
    names: dict[str, Any] = {"__builtins__": _BUILTINS}
    cells = tuple(types.CellType() for _ in function.__closure__ or ())
    copy = copies[id(function)] = types.FunctionType(function.__code__, names, None, function.__defaults__, cells)
    copy.__kwdefaults__ = function.__kwdefaults__
    for name in _global_names(function.__code__):
        if name in function.__globals__:
            names[name] = rebind(function.__globals__[name], copies)
    for cell, original in zip(cells, function.__closure__ or (), strict=True):
        try:
            contents = original.cell_contents
        except ValueError:  # not assigned yet
            continue
        cell.cell_contents = rebind(contents, copies)
    return copy
