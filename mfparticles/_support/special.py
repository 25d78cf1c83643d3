"""scipy.special without its two global settings, neither of which compiled code can follow."""

import contextlib
import sys
from collections.abc import Iterator
from typing import Any


def for_numpy(function: Any) -> Any:
    """Under SCIPY_ARRAY_API=1, a function of scipy.special is a wrapper that takes only the arrays of known libraries.
    This gives the function within, and leaves any other as it is."""
    is_wrapper = getattr(function, "__module__", None) == "scipy.special" and hasattr(function, "__wrapped__")
    return function.__wrapped__ if is_wrapper else function


class _Special:
    def __getattr__(self, name: str) -> Any:
        import scipy.special  # it takes a fifth of a second to import

        return for_numpy(getattr(scipy.special, name))


special = _Special()


@contextlib.contextmanager
def errors_ignored() -> Iterator[None]:
    """Within this, SciPy's functions give a NaN or an infinity, whatever `special.errstate` asks for.

    We also evaluate them where Python would not: in the branch that is not taken, and at test points.
    """
    errstate = getattr(sys.modules.get("scipy.special"), "errstate", None)
    with errstate(all="ignore") if errstate else contextlib.nullcontext():
        yield
