"""Copies of a user's function and of all that it reaches, in which libraries and containers accept traced values.

The user's own functions, modules and objects are never changed, so tracing is safe beside other threads. One trace
has one copy of each, so what a helper writes is seen by whoever reads it next.
"""

import functools
import types
from collections.abc import Iterable

import numpy as np

from ..._support.special import for_numpy
from .array import adopt, on_entries
from .attempt import has_except, is_library, under_way
from .dispatch import LibraryFunction
from .helpers import DrawsRandom, called_helper, traced_helper
from .special import TracedDistribution, is_law
from .stand_ins import BUILTINS, STAND_INS, Dictionary, FrozenSet, List, Set, Tuple, when_traced
from .values import Reachable

_ATOMS = frozenset((float, int, bool, str, bytes, type(None), np.float64, np.int64))
_LONGEST_VISITED = 1024  # items. Those of a longer container are not copied, since every run traces again
_Cache = type(functools.cache(int))


def _refuse_random(*args: Reachable, **options: Reachable) -> None:
    raise DrawsRandom("a model's functions cannot draw random numbers; noise enters by the volatilities and policy")


def _import(name: str, scope: dict[str, Reachable], *args: Reachable) -> Reachable:
    """Import for a traced function. Compiled libraries use this too, but pass a list and get the module itself."""
    module = __import__(name, scope, *args)
    return module if isinstance(args[1], list) else scope["__copies__"].of(module)


_BUILTINS = {**BUILTINS, "__import__": _import}


class _Module:
    def __init__(self, module: types.ModuleType, copies: "Copies") -> None:
        self.__module, self.__copies = module, copies

    def __getattr__(self, name: str) -> Reachable:
        if self.__module.__name__ in ("random", "numpy.random"):
            return _refuse_random
        return self.__copies.of(getattr(self.__module, name))


class _Callable:
    """A copy of a callable object with its `__call__` rebound. An instance cannot override that method itself."""

    def __init__(self, instance: Reachable, call: Reachable) -> None:
        vars(self).update(_instance=instance, _call=call)

    def __call__(self, *args: Reachable, **options: Reachable) -> Reachable:
        return self._call(self._instance, *args, **options)

    def __getattr__(self, name: str) -> Reachable:
        return getattr(self._instance, name)

    def __setattr__(self, name: str, value: Reachable) -> None:
        setattr(self._instance, name, value)


@functools.lru_cache(maxsize=1024)
def _prepared(code: types.CodeType, file: str) -> tuple[types.CodeType, tuple[str, ...], bool]:
    """Return the code with stand-ins for its constant sets, every name in it, and whether it has an `except`.
    Equal code from two files compares equal, so `file` is there to keep their entries in the cache apart."""
    names, catches, constants = list(code.co_names), has_except(code), []
    for item in code.co_consts:
        if isinstance(item, types.CodeType):
            item, inner_names, inner_catches = _prepared(item, file)
            names, catches = [*names, *inner_names], catches or inner_catches
        constants.append(FrozenSet(item) if type(item) is frozenset else item)
    return code.replace(co_consts=tuple(constants)), tuple(names), catches


@functools.lru_cache(maxsize=1024)
def _library_function(function: Reachable) -> LibraryFunction:
    return LibraryFunction(for_numpy(function))


class Copies:
    """The copies that one trace makes. `called` are the numba.njit helpers that have proved untraceable."""

    def __init__(self, called: Iterable[Reachable] = ()) -> None:
        self.codes: list[types.CodeType] = []  # the code of each of the user's functions that was reached
        self.catches = False  # whether any of that code has an `except`
        self._called = called
        self._made: dict[int, tuple[Reachable, Reachable]] = {}  # (original, copy), which keeps the original's id taken
        self._names: set[str] = set()  # all names in the code that was reached
        self._objects: list[tuple[Reachable, Reachable, set[str]]] = []  # original, copy, and attributes rebound so far

    def of(self, value: Reachable) -> Reachable:
        """Return `value` as a traced function should see it."""
        copy = self._copy(value)
        while self._objects and any([self._rebind_attributes(*entry) for entry in list(self._objects)]):  # noqa: C419
            pass
        if self.catches and (attempt := under_way()):
            attempt.catches = True
        return copy

    def _remember(self, original: Reachable, copy: Reachable) -> Reachable:
        self._made[id(original)] = original, copy
        return copy

    def _copy(self, value: Reachable) -> Reachable:
        kind = type(value)
        if kind in _ATOMS:
            return value
        if id(value) in self._made:
            return self._made[id(value)][1]
        if id(value) in STAND_INS:
            return STAND_INS[id(value)]
        if kind is np.ufunc:
            return _library_function(value)
        if kind is types.FunctionType and not is_library(value.__module__):
            return self._function(value)
        if isinstance(value, types.ModuleType):
            return self._remember(value, _Module(value, self))
        if isinstance(value, dict | list | tuple | set | frozenset):
            return self._container(value)
        if kind is np.ndarray:
            return self._remember(value, value if value.dtype == object else adopt(value))
        if is_law(value):
            return TracedDistribution(value)
        return self._remember(value, self._callable(value)) if callable(value) else self._object(value)

    def _function(self, function: types.FunctionType) -> types.FunctionType:
        code, names, catches = _prepared(function.__code__, function.__code__.co_filename)
        self.codes.append(function.__code__)
        self.catches |= catches
        self._names.update(names)
        known = function.__globals__
        if id(known) not in self._made:
            own = {name: known[name] for name in ("__name__", "__package__") if name in known}
            self._remember(known, {"__builtins__": _BUILTINS, "__copies__": self, **own})
        scope = self._made[id(known)][1]
        new = [cell for cell in function.__closure__ or () if id(cell) not in self._made]
        for cell in new:
            self._remember(cell, types.CellType())
        cells = tuple(self._made[id(cell)][1] for cell in function.__closure__ or ())
        copy = self._remember(function, types.FunctionType(code, scope, None, None, cells))
        if function.__defaults__:
            copy.__defaults__ = tuple(map(self._copy, function.__defaults__))
        if function.__kwdefaults__:
            copy.__kwdefaults__ = {name: self._copy(value) for name, value in function.__kwdefaults__.items()}
        if vars(function):
            copy.__dict__.update(vars(function))
        for name in names:
            if name in known and name not in scope:
                scope[name] = self._copy(known[name])
        for cell in new:
            try:
                contents = cell.cell_contents
            except ValueError:  # not assigned yet
                continue
            self._made[id(cell)][1].cell_contents = self._copy(contents)
        return copy  # type: ignore[no-any-return]

    def _container(self, value: Reachable) -> Reachable:
        kind = type(value)
        items = self._copy if len(value) <= _LONGEST_VISITED else lambda item: item
        if kind is dict:
            copy = self._remember(value, Dictionary())
            copy.update({self._key(key): items(item) for key, item in list(value.items())})
        elif kind is list:
            copy = self._remember(value, List())
            copy.extend(map(items, value) if len(value) <= _LONGEST_VISITED else value)
        elif kind is set or kind is frozenset:
            copy = (Set if kind is set else FrozenSet)(map(self._key, value))
        elif kind is tuple or hasattr(kind, "_make"):
            copy = (Tuple if kind is tuple else kind._make)(map(items, value))
        else:
            copy = value
        return self._remember(value, copy)

    def _key(self, key: Reachable) -> Reachable:
        """Copy a key that hashes by identity, since the traced function will look it up by its copy."""
        return self._copy(key) if type(key).__hash__ is object.__hash__ else key

    def _callable(self, value: Reachable) -> Reachable:
        if isinstance(value, type):
            return value
        if isinstance(value, types.MethodType):
            owner = self._copy(value.__self__)
            if isinstance(owner, TracedDistribution):
                return getattr(owner, value.__name__)
            return value if is_library(value.__module__) else types.MethodType(self._copy(value.__func__), owner)
        if isinstance(value, functools.partial):
            keywords = {name: self._copy(item) for name, item in value.keywords.items()}
            return functools.partial(self._copy(value.func), *map(self._copy, value.args), **keywords)
        if isinstance(value, _Cache):
            self._remember(value, stand_in := when_traced(LibraryFunction(value), lambda *a, **k: inner(*a, **k)))
            inner = self._copy(value.__wrapped__)
            return stand_in
        if isinstance(value, np.vectorize) and not (value.otypes or value.excluded or value.signature):
            return functools.partial(on_entries, self._copy(value.pyfunc))
        if type(value).__module__.startswith("numba.") and hasattr(value, "py_func"):
            if any(value is each for each in self._called):
                return lambda *args, **options: called_helper(value, *args, **options)
            return traced_helper(value, self._copy(value.py_func))
        if (getattr(value, "__module__", None) or "").partition(".")[0] in ("numpy", "scipy"):
            is_function = isinstance(value, types.FunctionType | types.BuiltinFunctionType)
            return _library_function(value) if is_function or hasattr(value, "_implementation") else value
        call = type(value).__call__
        if isinstance(call, types.FunctionType) and not is_library(call.__module__):
            return _Callable(self._object(value), self._copy(call))
        return value

    def _object(self, value: Reachable) -> Reachable:
        """Copy a plain object of the user's. One with a finaliser is kept, since that would run on the copy too."""
        kind: Reachable = type(value)
        if kind is not types.SimpleNamespace and (
            kind.__new__ is not object.__new__
            or is_library(kind.__module__)
            or kind.__module__.startswith("mfparticles._")
            or hasattr(kind, "__del__")
            or any(vars(base).get("__slots__") for base in kind.__mro__)
            or not hasattr(value, "__dict__")
        ):
            return value
        copy = self._remember(value, kind.__new__(kind))
        copy.__dict__.update(vars(value))
        self._objects.append((value, copy, set()))
        return copy

    def _rebind_attributes(self, original: Reachable, copy: Reachable, done: set[str]) -> bool:
        """Rebind the attributes that reached code names, as all might be too many. Return whether a name was new."""
        names = self._names - done
        done |= names
        inherited = {name: item for kind in reversed(type(copy).__mro__[:-1]) for name, item in vars(kind).items()}
        for name in sorted(names & {*vars(original), *inherited}):
            item = vars(original).get(name, inherited.get(name))
            if name in vars(original) or type(item) in (np.ndarray, list, dict, tuple):
                copy.__dict__[name] = self._copy(item)
            elif isinstance(item, types.FunctionType | staticmethod | _Cache):
                copy.__dict__[name] = self._copy(getattr(original, name))
        return bool(names)
