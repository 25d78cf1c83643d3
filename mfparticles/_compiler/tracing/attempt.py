"""An attempt is one call of a traced function: the branches that it takes, and the refusals that it meets."""

import contextlib
import dis
import functools
import linecache
import os
import sys
import threading
import traceback
import types
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from ..graph.expression import Expr, select
from ..graph.faults import fault

_MOST_DECISIONS = 64  # branches on one way through; a loop on a varying condition would go on for ever
_LIBRARIES = {*sys.stdlib_module_names, "numpy", "scipy", "numba", "jax", "torch", "pandas", "_pytest"}
_OWN = ("mfparticles._compiler.graph", "mfparticles._compiler.tracing", "mfparticles._policies.feedback")


class NotTraceable(TypeError):
    """Some code cannot be traced. This refusal records itself in the attempt, so no `except` can swallow it."""

    def __init__(self, reason: str) -> None:
        super().__init__(reason)
        self.line = users_line()
        if _thread.attempt:
            _thread.attempt.refusals.append(self)


class Attempt:
    """The state of one call of a traced function, which follows one way through its branches.

    name: the function's name, for messages.
    given: the outcomes of the conditions that are settled beforehand. Any other is taken as true.
    known: the values of the inputs that stand for parameters.
    """

    def __init__(self, name: str, given: Mapping[Expr, bool], known: Mapping[Expr, float]) -> None:
        self.name, self.known = name, known
        self.taken = dict(given)
        self.refusals: list[Exception] = []
        self.spoilt: list[tuple[np.ndarray, np.ndarray]] = []  # overwritten arrays, with their old contents
        self.catches = False  # whether any of the user's code has an `except`
        self.last = False  # whether the limit on ways is reached, so that this one may not branch again


class _Thread(threading.local):
    attempt: Attempt | None = None


_thread = _Thread()


def under_way() -> Attempt | None:
    return _thread.attempt


def current() -> Attempt:
    if _thread.attempt is None:
        raise TypeError("a traced value was kept beyond the call of its function, and has no number")
    return _thread.attempt


def switch_to(attempt: Attempt | None) -> Attempt | None:
    """Make `attempt` this thread's current one, and return the previous one."""
    before, _thread.attempt = _thread.attempt, attempt
    return before


@contextlib.contextmanager
def suspended() -> Iterator[None]:
    """Run a block outside any attempt, as if nothing were being traced."""
    outer = switch_to(None)
    try:
        yield
    finally:
        switch_to(outer)


def decide(condition: Expr) -> bool:
    """Return the side of a branch that this attempt takes. A new condition is recorded, and taken as true."""
    if condition.op == "const":
        return bool(condition.value)
    attempt = current()
    if len(attempt.taken) > _MOST_DECISIONS or attempt.last:
        raise NotTraceable(
            "too many branches depend on varying values; use np.where, a fixed loop count, or a numba.njit helper"
        )
    return attempt.taken.setdefault(condition, True)


@functools.cache
def is_library(module: str | None) -> bool:
    module = module or ""
    return module.partition(".")[0] in _LIBRARIES or module.startswith(_OWN)


def is_users(frame: types.FrameType) -> bool:
    return not is_library(frame.f_globals.get("__name__"))


def _users_frames() -> Iterator[types.FrameType]:
    """Yield the frames of the user's code, from the innermost out to the function that is being traced."""
    frame: types.FrameType | None = sys._getframe(1)
    while frame and frame.f_globals.get("__name__") != f"{__package__}.tracing":
        if is_users(frame):
            yield frame
        frame = frame.f_back


Line = tuple[str, int]


def users_line(error: BaseException | None = None) -> Line | None:
    """Return the last line of the user's code that `error` passed through, or else the one that is running."""
    if error is None:
        return next(((frame.f_code.co_filename, frame.f_lineno) for frame in _users_frames()), None)
    lines = [(f.f_code.co_filename, line) for f, line in traceback.walk_tb(error.__traceback__) if is_users(f)]
    return lines[-1] if lines else None


def quoted(line: Line | None) -> str:
    if line is None:
        return ""
    source = linecache.getline(*line).strip()
    return f" ({os.path.basename(line[0])}, line {line[1]}{f': {source:.100}' if source else ''})"


@functools.lru_cache(maxsize=1024)
def has_except(code: types.CodeType) -> bool:
    """Return whether the code has an `except`. The handler of a `with` starts with another instruction."""
    names = [instruction.opname for instruction in dis.get_instructions(code)] if code.co_exceptiontable else []
    return any(a == "PUSH_EXC_INFO" and b != "WITH_EXCEPT_START" for a, b in zip(names, names[1:], strict=False))


def could_be_caught() -> bool:
    return current().catches and any(has_except(frame.f_code) for frame in _users_frames())


def as_python_would(error: Exception) -> Exception:
    """Flag `error` as one that the function would raise on plain numbers too, and return it."""
    vars(error)["_as_python_would"] = True
    return error


def is_meant(error: BaseException) -> bool:
    """Return whether plain numbers would raise `error` too: it is flagged so, or is the user's `raise` or `assert`."""
    last: Any = error.__traceback__
    while last.tb_next:
        last = last.tb_next
    raised = dis.opname[last.tb_frame.f_code.co_code[last.tb_lasti]] == "RAISE_VARARGS"
    return "_as_python_would" in vars(error) or (raised and is_users(last.tb_frame))


def fault_for(error: BaseException, line: Line | None) -> Expr:
    reason = "" if isinstance(error, AssertionError) else "".join(str(error).splitlines()[:1])
    return fault(f"{current().name}{quoted(line)} raised {type(error).__name__}{f': {reason}' if reason else ''}")


def raise_if(condition: Expr, error: Exception) -> None:
    """Raise `error` under `condition` if an `except` could catch it. Otherwise NumPy's NaN or infinity stands in."""
    if could_be_caught() and decide(condition):
        raise as_python_would(error)


def unless(condition: Expr, error: Exception, value: Expr) -> Expr:
    """Return `value`, except that under `condition` the run stops with `error`, or the user's `except` takes over."""
    if condition.op != "const" and not could_be_caught():
        return select(condition, fault_for(error, users_line()), value)
    if decide(condition):
        raise as_python_would(error)
    return value


@contextlib.contextmanager
def reworded(reason: str) -> Iterator[None]:
    """Turn a library's exception about traced values into a refusal, with a `reason` that a user can act on."""
    try:
        yield
    except Exception as error:
        if isinstance(error, NotTraceable) or is_meant(error):
            raise
        raise NotTraceable(f"{reason} ({type(error).__name__}: {''.join(str(error).splitlines()[:1]):.80})") from None
