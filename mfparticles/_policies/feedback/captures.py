"""Notice when something that a policy's functions capture has changed, in far less time than tracing them takes."""

import dis
import functools
import types
from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np

from ..._compiler.tracing.attempt import is_library
from ..._compiler.tracing.values import Reachable

_ATOMS = frozenset((float, int, bool, str, bytes, type(None), np.float64, np.float32, np.int64, np.bool_))


class Snapshot(NamedTuple):
    """A record of all that some functions reach. An object of a library is recorded by its identity alone."""

    values: list[object]  # equal in two snapshots if nothing has changed
    objects: dict[int, object]  # by id. They are kept alive so that no id is used again


@functools.lru_cache(maxsize=1024)
def _names(code: types.CodeType) -> tuple[frozenset[str], frozenset[str]]:
    """Return the globals that the code reads, and all its names, which include those of attributes."""
    inner = [_names(each) for each in code.co_consts if isinstance(each, types.CodeType)]
    loaded = frozenset(each.argval for each in dis.get_instructions(code) if each.opname == "LOAD_GLOBAL")
    return loaded.union(*(each[0] for each in inner)), frozenset(code.co_names).union(*(each[1] for each in inner))


def _captured(function: types.FunctionType) -> list[object]:
    found = list(map(function.__globals__.get, _names(function.__code__)[0]))
    for cell in function.__closure__ or ():
        try:
            found.append(cell.cell_contents)
        except ValueError:  # it is not assigned yet
            continue
    return [*found, *(function.__defaults__ or ()), *(function.__kwdefaults__ or {}).values()]


def _parts(value: Reachable) -> Iterable[object]:
    """Return the objects that `value` refers to, other than through named attributes."""
    if isinstance(value, list | tuple | set | frozenset):
        return value
    if isinstance(value, dict):
        return [*value, *value.values()]
    if isinstance(value, types.MethodType):
        return value.__self__, value.__func__
    if isinstance(value, functools.partial):
        return value.func, value.args, value.keywords
    if isinstance(value, type):
        return value.__bases__
    if hasattr(type(value), "_dependencies"):  # another policy
        return value._dependencies()  # type: ignore[no-any-return]
    wrapped = [vars(value).get(name) for name in ("__wrapped__", "pyfunc")] if hasattr(value, "__dict__") else []
    return wrapped if is_library(type(value).__module__) else [*wrapped, type(value)]


def _is_users(value: Reachable) -> bool:
    """Return whether `value` is a user's own module, class or object, with attributes that can be set."""
    owner = value if isinstance(value, type) else type(value)
    return type(value) is types.SimpleNamespace or (hasattr(value, "__dict__") and not is_library(owner.__module__))


def snapshot(roots: Iterable[object]) -> Snapshot:
    """Record all that `roots` reach. An object's attribute is followed only if some reached code has its name."""
    values: list[object] = []
    objects: dict[int, object] = {}
    names = {"__call__", "__getitem__"}
    holders: list[tuple[Mapping[str, object], set[str]]] = []  # attributes, and the names that were looked up in them
    waiting: list[Reachable] = list(roots)
    while waiting:
        for value in waiting:  # the list grows during this loop
            kind = type(value)
            if kind in _ATOMS:
                values.append(value)
            elif isinstance(value, np.ndarray):
                values += value.shape, value.tobytes()
            elif id(value) not in objects:
                objects[id(value)] = value
                values.append(id(value))
                if kind is types.FunctionType and not is_library(value.__module__):
                    names |= _names(value.__code__)[1]
                    waiting += _captured(value)
                elif kind is types.ModuleType:
                    holders += [] if is_library(value.__name__) else [(vars(value), set())]
                else:
                    holders += [(vars(value), set())] if _is_users(value) else []
                    waiting += _parts(value)
        waiting = [attributes[name] for attributes, done in holders for name in names - done if name in attributes]
        for _, done in holders:
            done |= names
    return Snapshot(values, objects)
