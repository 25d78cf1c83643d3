"""One study for each question. Each is a function, such as `studies.grid_error.study`, a script, and a command.

Public here are each module's `study` and `plot`, `Report`, the keys of the summaries, the commands and `cli.main`.
"""

import importlib
import pkgutil
from types import ModuleType

from studies._report import Report

__all__ = ["Report"]


def __dir__() -> list[str]:
    return [*__all__, *(module.name for module in pkgutil.iter_modules(__path__) if module.name[0] != "_")]


def __getattr__(name: str) -> ModuleType:
    """Import a study when it is first named, so that one command does not wait for all the others."""
    try:
        return importlib.import_module(f"{__name__}.{name}")
    except ModuleNotFoundError as error:
        if error.name != f"{__name__}.{name}":
            raise
        raise AttributeError(f"there is no study {name!r}") from None
