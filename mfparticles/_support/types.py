"""Type aliases that all layers share."""

from collections.abc import Callable
from types import SimpleNamespace
from typing import Any, TypeAlias

import numpy as np

Real = float | np.ndarray  # a number, or an array of them
Coerced: TypeAlias = Any  # a field that takes anything like an array, and holds a float or an array of doubles
Named = SimpleNamespace  # the `p`, `mu`, `h` or `s` of a function: values that are read as attributes
UserFunction = Callable[..., object]  # a model's, policy's or critic's. It is traced, and never called in a run
Json = dict[str, Any]  # settings and summaries, whose keys the manual lists
Arrays = dict[str, np.ndarray]  # by the names of their fields
