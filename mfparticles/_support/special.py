"""scipy.special without its two global settings, neither of which compiled code can follow."""

import contextlib
import sys
from collections.abc import Iterator
from typing import Any


def for_numpy(function: Any) -> Any:
    """Return the function inside a wrapper of scipy.special, or any other function as it is.
    Under SCIPY_ARRAY_API=1, SciPy wraps its functions so that they take only the arrays of known libraries."""
    is_wrapper = getattr(function, "__module__", None) == "scipy.special" and hasattr(function, "__wrapped__")
    return function.__wrapped__ if is_wrapper else function


class _Special:
    def __getattr__(self, name: str) -> Any:
        import scipy.special  # it takes a fifth of a second to import

        return for_numpy(getattr(scipy.special, name))


special = _Special()


@contextlib.contextmanager
def errors_ignored() -> Iterator[None]:
    """Make SciPy's functions return a NaN or an infinity, whatever `special.errstate` asks for, within this context.
    They are also evaluated where Python would not go: in the branch that is not taken, and at test points."""
    errstate = getattr(sys.modules.get("scipy.special"), "errstate", None)
    with errstate(all="ignore") if errstate else contextlib.nullcontext():
        yield
