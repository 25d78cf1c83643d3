"""Predict from a step's graphs how long it takes to compile. A long wait is announced, and too long a one is refused.

Nearly all of the time is LLVM's. For each kernel it grows as the 1.5th power of the number of vector instructions.
The constants were fitted on a Zen 4 core, and hold within a factor of two. They are the same on every machine, so a
model that one machine accepts is accepted by all.
"""

import math
from collections.abc import Sequence

from ..._support.errors import ModelError
from ..._support.progress import announce
from ..derivatives.discontinuities import levels_of
from ..graph.expression import Expr, reach_of, walk
from ..graph.operations import OPERATIONS, Reach
from ..step.step import Stage, Step
from .lowering import LANES

_LONGEST = 80.0  # seconds. A longer compilation is refused
_NOTICEABLE = 3.0  # seconds. A longer compilation is announced
_SECONDS, _INSTRUCTIONS = 7.0, 10_000  # a kernel with so many instructions takes so long
# The instructions for one node. A kernel has its loop twice: for whole vectors, and for the last particles.
_ARITHMETIC, _FUNCTION, _SUM = 2, 50, 12
_SEARCH_SECONDS = 5e-5  # for one node and one possible discontinuity


def _instructions(node: Expr) -> int:
    if reach_of(node) is Reach.SUM:
        return _SUM
    is_function = node.op in OPERATIONS and len(node.args) < 3 and node.op != "near" and OPERATIONS[node.op].error
    return node.varying * (_FUNCTION if is_function else _ARITHMETIC)


def _kernel_seconds(instructions: float) -> float:
    return float(_SECONDS * (instructions / _INSTRUCTIONS) ** 1.5)


def _nodes(stage: Stage) -> list[Expr]:
    return walk(value for target, value in stage.assignments.items() if target is not value)


def _seconds(nodes: Sequence[Expr], lanes: int, more: int = 0) -> float:
    """Predict the time for one stage: its passes as one kernel with `more` instructions, plus its uniform code."""
    vector = (sum(map(_instructions, nodes)) + more) * lanes / LANES
    return _kernel_seconds(vector) + _kernel_seconds(sum(not node.varying for node in nodes))


def seconds_to_compile(step: Step, lanes: int = LANES) -> float:
    """Predict the time to compile a step. Equal stages share their machine code, and so count once."""
    stages = [*step.stages(), *(stage for phase in (step.backward.phases if step.backward else ()) for stage in phase)]
    return sum(_seconds(nodes, lanes) for nodes in {tuple(_nodes(stage)) for stage in stages})


def seconds_for_adjoint(roots: Sequence[Expr]) -> float:
    """Predict the time that a gradient of these functions adds, before its adjoint is built. The backward kernel
    computes them again, with a product and a sum for each node and an average for each uniform value that it reads."""
    nodes = walk(roots)
    read = {arg for node in nodes if node.varying for arg in node.args if not arg.varying and arg.op != "const"}
    return _seconds(nodes, LANES, 2 * _ARITHMETIC * sum(node.varying for node in nodes) + _SUM * len(read))


def seconds_for_discontinuities(roots: Sequence[Expr]) -> float:
    """Predict the time of the search for discontinuities, which evaluates the roots around each candidate."""
    return _SEARCH_SECONDS * len(levels_of(roots, ())) * len(walk(roots))


def _refuse_beyond_limit(seconds: float) -> None:
    if seconds > _LONGEST:
        raise ModelError(
            f"compiling this would take about {math.ceil(seconds):,} s, and the limit is "
            f"{_LONGEST:.0f} s. Arrays are unrolled, so use fewer dimensions, parameters or terms; a FreePolicy can "
            "have any number of parameters"
        )


def refuse_dimension(dimension: int, *, covariance: bool) -> None:
    """Refuse before tracing, if the start alone would take too long: its draws are multiplied by a full matrix, and
    the moments are added up there and after each move."""
    sums = dimension * (dimension + 3) / 2 if covariance else 2 * dimension
    _refuse_beyond_limit(_kernel_seconds(_SUM * sums + _ARITHMETIC * dimension**2) + _kernel_seconds(_SUM * sums))


def expect(seconds: float) -> None:
    """Refuse or announce a compilation that is predicted to take so long."""
    _refuse_beyond_limit(seconds)
    if seconds > _NOTICEABLE:
        announce(f"compiling a large model, which takes about {seconds:.0f} s", seconds)
