"""All that a numba.njit helper can read. Numba compiles those values in, so they are part of what it computes."""

import contextlib
import dis
import enum
import hashlib
import inspect
import sys
import types
from collections.abc import Iterator
from typing import Any

import numba
import numpy as np
from numba.core.registry import cpu_target

from .ufuncs import ufunc_digest

_LIBRARIES = {*sys.stdlib_module_names, "numpy", "scipy", "numba", "llvmlite"}
_SPELLED = (type(None), int, float, complex, str, bytes, slice, range, np.dtype, numba.types.Type)
# Where the objects that Numba's decorators make keep their Python functions, their options and their signatures.
_OF_NUMBA = (
    *("py_func", "_compiler", "_dispatcher", "gufunc_builder", "_defn", "targetoptions", "locals", "_sig"),
    *("class_type", "struct", "jit_methods", "jit_props", "jit_static_methods"),
)


def is_library(module: str | None) -> bool:
    return (module or "").partition(".")[0] in _LIBRARIES


def overloads_of(function: types.FunctionType) -> list[Any]:
    """Return Numba's templates for a plain function, which `overload` and `register_jitable` have made."""
    cpu_target.typing_context.refresh()
    try:
        templates = cpu_target.typing_context.resolve_value_type(function).templates
    except (ValueError, AttributeError):
        return []
    return [template for template in templates if hasattr(template, "_overload_func")]


def _given_signatures(function: Any) -> list[str]:
    """Return the signatures given to the function's decorator, and not those that it has gained from calls."""
    if getattr(function, "_frozen", False):  # made by `vectorize`
        return list(function.types)
    return [] if getattr(function, "_can_compile", True) else list(map(str, function.nopython_signatures))


def _instructions(code: types.CodeType) -> Iterator[dis.Instruction]:
    """Yield the bytecode instructions of `code`, and of the functions that are defined within it."""
    for instruction in dis.get_instructions(code):
        yield instruction
        if isinstance(instruction.argval, types.CodeType):
            yield from _instructions(instruction.argval)


class HelperContents:
    """What is found by following every name in a helper's code, and in the code that those lead to.

    digest: a hash of all of it. It is the same in every process, and ignores comments, line numbers and file names.
    attributes: for each module of the user's, those of its attributes that any of the code names.
    functions: the user's Python functions. classes: the user's classes.
    """

    def __init__(self, helper: object) -> None:
        self.attributes: dict[types.ModuleType, dict[str, object]] = {}
        self.functions: list[types.FunctionType] = []
        self.classes: list[type] = []
        self._hash = hashlib.sha256()
        self._seen: dict[int, tuple[int, object]] = {}  # each object is kept, so that its id is not used again
        self._names: set[str] = set()
        self._owners: list[tuple[object, set[str]]] = []  # what has attributes, with the names that were tried
        self._visit(helper)
        # A module can be passed to another function, so a name in any code may be an attribute of any owner.
        while waiting := [(owner, tried) for owner, tried in self._owners if self._names - tried]:
            for owner, tried in waiting:
                self._visit_attributes(owner, tried)
        self.digest = self._hash.hexdigest()[:16]

    def _note(self, *facts: object) -> None:
        self._hash.update(repr(facts).encode())

    def _visit(self, value: Any) -> None:
        if isinstance(value, enum.Enum):
            self._visit((type(value), value.name))
        elif isinstance(value, np.ndarray | np.generic):
            self._note(value.dtype, value.shape)
            self._hash.update(b"" if value.dtype.hasobject else value.tobytes())
        elif isinstance(value, _SPELLED) and not hasattr(value, "jit_methods"):  # a jitclass's repr has its address
            self._note(value)
        elif isinstance(value, tuple):
            self._note(len(value))
            for item in (type(value), *value):
                self._visit(item)
        elif isinstance(value, set | frozenset):
            self._visit(tuple(sorted(value, key=repr)))
        elif id(value) in self._seen:
            self._note("again", self._seen[id(value)][0])
        else:
            self._seen[id(value)] = len(self._seen), value
            self._visit(self._parts(value))

    def _parts(self, value: Any) -> tuple[object, ...]:
        """Return what to visit in an object that may lead back to itself."""
        if isinstance(value, list | dict):
            return tuple(value.items() if isinstance(value, dict) else value)
        if isinstance(value, types.ModuleType):
            if is_library(value.__name__):
                return (value.__name__,)
            self.attributes[value] = {}
        elif type(value).__module__.startswith("numba."):
            return (_given_signatures(value), *(getattr(value, name, None) for name in _OF_NUMBA))
        elif isinstance(value, np.ufunc):
            return (value.__name__, ufunc_digest(value))
        elif callable(value) and is_library(getattr(value, "__module__", None)) and hasattr(value, "__name__"):
            return (value.__name__,)
        elif isinstance(value, types.FunctionType):
            return self._function_parts(value)
        elif isinstance(value, type):
            self.classes.append(value)
            if issubclass(value, enum.Enum):
                return tuple((name, member.value) for name, member in value.__members__.items())
            if issubclass(value, tuple):
                return getattr(value, "_fields", ())
        self._owners.append((value, set()))
        return (type(value).__name__, getattr(value, "__name__", None) if callable(value) else None)

    def _function_parts(self, function: types.FunctionType) -> tuple[object, ...]:
        self.functions.append(function)
        code, read = function.__code__, {}
        self._note(code.co_varnames[: code.co_argcount + code.co_kwonlyargcount], code.co_exceptiontable)
        for each in _instructions(code):
            is_spelled = each.opcode in (*dis.hasconst, *dis.hasname) and not isinstance(each.argval, types.CodeType)
            # The number of a constant moves when a docstring is added.
            self._visit((each.opname, each.argval if is_spelled else None if each.opcode in dis.hasconst else each.arg))
            if each.opname == "LOAD_GLOBAL":
                read[each.argval] = function.__globals__.get(each.argval)
            elif is_spelled and isinstance(each.argval, str):  # an attribute, or a string for getattr
                self._names.add(each.argval)
        for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
            with contextlib.suppress(ValueError):  # not assigned yet
                read[name] = cell.cell_contents
        overloads = [(template._overload_func, template._jit_options) for template in overloads_of(function)]
        return (read, function.__defaults__, function.__kwdefaults__, overloads)

    def _visit_attributes(self, owner: Any, tried: set[str]) -> None:
        """Visit the attributes that the code names. Only a module's lookup may run code, since it may load lazily."""
        names, is_module = sorted(self._names - tried), isinstance(owner, types.ModuleType)
        tried.update(names)
        for name in names:
            try:
                value = getattr(owner, name) if is_module else inspect.getattr_static(owner, name)
            except Exception:
                continue
            if is_module:
                self.attributes[owner][name] = value
            self._visit((self._seen[id(owner)][0], name, value))
