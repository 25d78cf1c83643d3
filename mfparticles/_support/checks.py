"""Turn inputs as people type them into clean values, or say what is wrong with them."""

import difflib
import importlib
import math
import numbers
import os
import unicodedata
from collections.abc import Iterable, Mapping
from decimal import Decimal, InvalidOperation
from pathlib import Path
from types import ModuleType

import numpy as np

from .errors import InputError, MissingExtra
from .types import UserFunction


def count(name: str, value: object, least: int = 1) -> int:
    """Return `value` as a whole number of at least `least`. It may be given as 100000, 1e5 or "100_000"."""
    if type(value) is int and value >= least:
        return value
    try:
        exact = Decimal(str(value).strip())
        if exact.is_finite() and exact.adjusted() < 4000 and exact == int(exact) >= least:
            return int(exact)
    except InvalidOperation:
        pass
    raise InputError(f"{name} must be a whole number of at least {least}, not {value!r}")


def number(name: str, value: object, least: float = -math.inf, *, strict: bool = False) -> float:
    result = array(name, value)
    if result.ndim:
        raise InputError(f"{name} must be one number, not an array of shape {result.shape}")
    if result < least or (strict and result == least):
        raise InputError(f"{name} must be {'above' if strict else 'at least'} {least:g}, not {float(result):g}")
    return float(result)


def array(name: str, value: object) -> np.ndarray:
    """Return `value` as a new contiguous float64 array, or refuse it if it is not real and finite."""
    if type(value) is float and math.isfinite(value):
        return np.array(value)
    try:
        if value is None or (not isinstance(value, numbers.Real) and np.iscomplexobj(np.asarray(value))):
            raise TypeError
        result = np.array(value, dtype=np.float64, order="C")
    except (TypeError, ValueError, OverflowError):
        raise InputError(f"{name} must be a real number or an array of them, not {value!r:.60}") from None
    if not np.isfinite(result).all():
        raise InputError(f"{name} must be finite, but holds a NaN or an infinity")
    return result


def as_python_reads(name: str) -> str:
    """Normalise `name` as Python does an identifier: the micro sign becomes the Greek mu, for example."""
    return unicodedata.normalize("NFKC", name)


def _plain(name: str) -> str:
    return as_python_reads(name).strip().lower().replace("_", "-")


def suggestion(name: str, known: Iterable[str]) -> str:
    """Return the end of a message about an unknown name: the nearest known one, and then all of them."""
    spellings = {_plain(option): option for option in known}
    nearest = difflib.get_close_matches(_plain(name), spellings, n=1)
    hint = f"did you mean {spellings[nearest[0]]!r}? " if nearest else ""
    return f"{hint}(known: {', '.join(spellings.values()) or 'none'})"


def choice(kind: str, name: object, known: Iterable[str]) -> str:
    """Return the known name that `name` spells, in any letter case and with `_` or `-`."""
    options = list(known)
    if name in options:
        return str(name)
    matches = [option for option in options if as_python_reads(option) == as_python_reads(str(name))]
    matches = matches or [option for option in options if _plain(option) == _plain(str(name))]
    if len(matches) == 1:
        return matches[0]
    raise InputError(f"unknown {kind} {name!r}: {suggestion(str(name), options)}")


def functions(kind: str, named: Mapping[str, UserFunction], taken: tuple[str, ...] = ()) -> dict[str, UserFunction]:
    names(kind, named, taken)
    for name, function in named.items():
        if not callable(function):
            raise InputError(f"{kind} {name!r} must be a function, not {function!r:.40}; a constant c is lambda ...: c")
    return dict(named)


def names(kind: str, named: object, taken: tuple[str, ...]) -> None:
    if not isinstance(named, Mapping):
        raise InputError(f"give each {kind} in a dictionary, by name, not in a {type(named).__name__}")
    seen = set(map(as_python_reads, taken))
    for name in named:
        if not isinstance(name, str) or not name.isidentifier() or name.startswith("_"):
            raise InputError(f"{kind} name {name!r} must be a Python name that does not start with _")
        if name in taken:
            raise InputError(f"{kind} name {name!r} is taken; choose another")
        if (read := as_python_reads(name)) in seen:
            raise InputError(f"Python reads the {kind} name {name!r} and another as the same name; choose another")
        seen.add(read)


def file_path(path: str | os.PathLike[str]) -> Path:
    return Path(os.path.expanduser(os.fspath(path)))


def extra(module: str, name: str) -> ModuleType:
    """Import `module`, or raise an error with the command that installs the extra `name`."""
    try:
        return importlib.import_module(module)
    except ImportError:
        raise MissingExtra(
            f"this needs {module}, from the extra '{name}': in the mfparticles folder run  pip install '.[{name}]'"
        ) from None
