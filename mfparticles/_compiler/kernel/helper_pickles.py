"""Send a numba.njit helper to a worker that has none of the user's files.

Numba sends a helper's own code, but only names the modules, classes and plain functions that the code reads.
"""

import io
import pickle
import sys
import threading
import types
from pathlib import Path
from typing import Any

from numba import cfunc, cloudpickle
from numba.core.ccallback import CFunc
from numba.core.serialize import _CustomPickled
from numba.experimental.jitclass.base import JitClassType
from numba.extending import overload

from .helper_contents import HelperContents, overloads_of

_registry = threading.Lock()  # cloudpickle has one list of the modules that it copies, for the whole process


def _is_local(module: types.ModuleType) -> bool:
    """Tell whether the module is Python source that no installer has put in place."""
    file = Path(getattr(module, "__file__", None) or "unsaved.py")
    return file.suffix == ".py" and {"site-packages", "dist-packages"}.isdisjoint(file.parts)


def _cfunc(signature: object, function: types.FunctionType, options: dict[str, Any]) -> object:
    return cfunc(signature, **options)(function)


class _Pickler(cloudpickle.Pickler):
    """A pickler that copies the user's modules, each with only the attributes that `attributes` lists for it."""

    attributes: dict[types.ModuleType, dict[str, object]]

    def reducer_override(self, value: Any) -> Any:
        if isinstance(value, types.ModuleType) and value in self.attributes:
            return types.ModuleType, (value.__name__,), self.attributes[value]
        if type(value) is _CustomPickled:  # Numba would hand its contents to a pickler of its own
            return _CustomPickled, (value.ctor, value.states)
        if isinstance(value, CFunc):
            return _cfunc, (value._sig, value._pyfunc, value._compiler.targetoptions)  # type: ignore[attr-defined]
        if isinstance(value, JitClassType):  # such a class can be imported, but not copied
            return NotImplemented
        reduced = super().reducer_override(value)
        if isinstance(value, types.FunctionType) and reduced is not NotImplemented:
            # Numba cannot link a recursive function that names a module which the worker does not have.
            _, slots = reduced[2]
            slots["__module__"] = None
        return reduced


def packed(helper: object) -> bytes:
    contents = HelperContents(helper)
    homes = {sys.modules.get(each.__module__) for each in (*contents.functions, *contents.classes)}
    local = {module.__name__: module for module in homes if module and _is_local(module)}
    overloads = [
        (function, template._overload_func, template._jit_options, template._strict)
        for function in contents.functions
        if function.__module__ in local
        for template in overloads_of(function)
    ]
    pickler = _Pickler(buffer := io.BytesIO())
    pickler.attributes = {module: named for module, named in contents.attributes.items() if _is_local(module)}
    with _registry:
        added = [local[name] for name in local.keys() - cloudpickle.list_registry_pickle_by_value()]
        for module in added:
            cloudpickle.register_pickle_by_value(module)
        try:
            pickler.dump((helper, overloads))
        finally:
            for module in added:
                cloudpickle.unregister_pickle_by_value(module)
    return buffer.getvalue()


def unpacked(data: bytes) -> object:
    helper, overloads = pickle.loads(data)
    for function, implementation, options, strict in overloads:
        overload(function, jit_options=options, strict=strict)(implementation)
    return helper
