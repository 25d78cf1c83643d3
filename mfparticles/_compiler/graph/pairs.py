"""A pair average that keeps its kernel apart, so that a run can compute it in fewer than N^2 steps.

The node `pair_sum` is, for each particle i, the average over all j of weight[j] k(x[i], x[j]). Its derivatives are
nodes of the same kind.

The operation `pair_average` is the plain sum over all pairs. It cannot be replaced by a `pair_sum` in the same order
without changing the last digits of results: it fuses a kernel's last product into the sum, and its pullback multiplies
by the adjoint inside the sum. It also takes points that all particles share, and needs no routine of Numba's.
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .calculus import pair_up, replaced
from .expression import ONE, ZERO, Expr, apply, intern, is_extremum, is_zero, leaf, lift, walk
from .operations import OPERATIONS

ORDER = leaf("place among the batches", varying=True)
_EXTREME = 1e100  # a comparison with a number beyond this, or below its reciprocal, guards against overflow


class Summing(NamedTuple):
    """How pair sums are approximated: within a relative `error`, or, unless `batch` is 0, in batches of that size."""

    error: float
    batch: int


class Pairing(NamedTuple):
    """The data of a `pair_sum` node.

    kernel: a graph in the coordinates `own` and `other`, and in the model's parameters.
    smooth: the interaction's graph shows no discontinuity. Whether a grid resolves it is for the run to find.
    """

    name: str
    kernel: Expr
    coordinates: int
    smooth: bool
    summing: Summing

    @property
    def own(self) -> list[Expr]:
        return [leaf(f"own coordinate {i}", varying=True) for i in range(self.coordinates)]

    @property
    def other(self) -> list[Expr]:
        return [leaf(f"other coordinate {i}", varying=True) for i in range(self.coordinates)]

    @property
    def reads(self) -> list[Expr]:
        """The kernel's parameters and faults. The node lists them as operands, but they are never replaced."""
        return [node for node in walk([self.kernel]) if node.op in ("input", "fault") and not node.varying]

    def transposed(self) -> "Pairing":
        swaps = pair_up(self.own, self.other) | pair_up(self.other, self.own)
        return self._replace(kernel=replaced([self.kernel], swaps)[0])

    def over(self, operands: Sequence[Expr]) -> Expr:
        """Return the node for these operands: the weight, the draw that orders random batches, and the coordinates."""
        weight, draw, *x = operands[: 2 + self.coordinates]
        if is_zero(self.kernel):
            return ZERO
        if not weight.varying and weight is not ONE:
            return lift(weight * self.over([ONE, draw, *x]))
        if not all(node.varying for node in x):
            weighed, *y = (apply("other", node) if node.varying else node for node in (weight, *x))
            (term,) = replaced([self.kernel], pair_up(self.own, x) | pair_up(self.other, y))
            return apply("pair_average", term * weighed)
        return intern("pair_sum", (weight, draw, *x, *self.reads), "", True, self)


def pair_sums(name: str, kernels: Sequence[Expr], x: Sequence[Expr], y: Sequence[Expr], how: Summing) -> list[Expr]:
    """Return a pair sum for each of `kernels`, which are graphs in `x` and `y`. Unread coordinates are left out."""
    read = set(walk(kernels))
    axes = [i for i in range(len(x)) if x[i] in read or y[i] in read] or [0]
    x, y = [x[i] for i in axes], [y[i] for i in axes]
    blank = Pairing(name, ZERO, len(axes), not _may_be_discontinuous(*kernels), how)
    kernels = replaced(kernels, pair_up(x, blank.own) | pair_up(y, blank.other))
    return [blank._replace(kernel=kernel).over([ONE, ORDER if how.batch else ZERO, *x]) for kernel in kernels]


def shares(draws: np.ndarray, batch: int) -> np.ndarray:
    """Return the weight of each pair under random batches. The particles are sorted by their draws and cut into batches
    of `batch` or a little more. The pair (i, i) weighs 1 / N, and the rest of i's batch stand for all others."""
    size = len(draws)
    count, label = max(1, size // batch), np.empty(size, int)
    edges = np.arange(count + 1) * size // count
    label[np.argsort(draws, kind="stable")] = np.repeat(np.arange(count), np.diff(edges))
    together = (label[:, None] == label) * (size - 1) / np.maximum(np.diff(edges)[label] - 1, 1)
    return np.where(np.eye(size, dtype=bool), 1.0, together) / size


def _is_rare(condition: Expr) -> bool:
    """Tell whether the condition only tests for overflow or underflow, or for the equality of continuous values."""
    if condition.op == "select":
        return all(node.op == "const" or _is_rare(node) for node in condition.args)
    if condition.op in ("eq", "ne"):
        return all(_is_rare(node) or not _may_be_discontinuous(node) for node in condition.args)
    extreme = (node.bound > _EXTREME or 0 < node.bound < 1 / _EXTREME for node in condition.args if node.op == "const")
    return condition.op in ("lt", "le") and any(extreme)


def _is_guard(select: Expr) -> bool:
    """Tell whether a select is harmless: its branches meet, as a maximum's do, or one is hardly ever taken."""
    condition, *branches = select.args
    return is_extremum(select) or not condition.varying or "fault" in (b.op for b in branches) or _is_rare(condition)


@functools.lru_cache(maxsize=256)  # nested guards ask again for what lies under them
def _may_be_discontinuous(*roots: Expr) -> bool:
    """Tell whether a root may be discontinuous in the particles. A Numba helper cannot be inspected, so it may be."""
    waiting, seen = list(roots), set()
    while waiting:
        node = waiting.pop()
        if node in seen or not (node.varying and node.args):
            continue
        seen.add(node)
        if node.op == "select" and _is_guard(node):
            waiting += node.args[1:]
        elif node.data.gated if node.op == "call" else OPERATIONS[node.op].discontinuous:
            return True
        else:
            waiting += node.args
    return False
