"""Type aliases for what the tracer handles."""

from collections.abc import Callable
from typing import Any, TypeAlias

# A number or an array in a user's function: traced, NumPy's, Python's, or a list of those. They have arithmetic and
# indexing in common, and no type, so the checker cannot follow them. Random programs test them against NumPy.
Numeric: TypeAlias = Any
# Anything that a user's function reaches: a module, a closure's contents, an instance of the user's own class.
Reachable: TypeAlias = Any
Implementation = Callable[..., Numeric]  # stands in for a function of NumPy, SciPy or Python
Axis = int | tuple[int, ...] | None
