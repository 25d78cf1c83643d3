"""A pair average that keeps its kernel apart, so that a run can find it in less than N^2 steps.

The node `pair_sum` is, for each particle i, the average over all j of weight[j] k(x[i], x[j]). Its derivatives are
nodes of the same kind.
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
    """error: the bound for a smooth kernel. batch: the size of random batches, or 0 for none."""

    error: float
    batch: int


class Pairing(NamedTuple):
    """kernel: in `own`, `other` and the model's parameters.
    smooth: nothing in the interaction's graph jumps. Whether a grid resolves it is for the run to find.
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
        """The kernel's parameters and faults. They are operands of the node, which nothing ever replaces."""
        return [node for node in walk([self.kernel]) if node.op in ("input", "fault") and not node.varying]

    def transposed(self) -> "Pairing":
        swaps = pair_up(self.own, self.other) | pair_up(self.other, self.own)
        return self._replace(kernel=replaced([self.kernel], swaps)[0])

    def over(self, operands: Sequence[Expr]) -> Expr:
        """The node, from the weight, the draw that orders random batches, and the coordinates."""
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
    """Of an interaction's entries, which are graphs in `x` and `y`. Only the coordinates that they read count."""
    read = set(walk(kernels))
    axes = [i for i in range(len(x)) if x[i] in read or y[i] in read] or [0]
    x, y = [x[i] for i in axes], [y[i] for i in axes]
    blank = Pairing(name, ZERO, len(axes), not _may_jump(*kernels), how)
    kernels = replaced(kernels, pair_up(x, blank.own) | pair_up(y, blank.other))
    return [blank._replace(kernel=kernel).over([ONE, ORDER if how.batch else ZERO, *x]) for kernel in kernels]


def shares(draws: np.ndarray, batch: int) -> np.ndarray:
    """What each pair counts for. The particles are put in the order of their draws and cut into batches of `batch` or
    a little more. A particle's pair with itself counts for 1 / N, and the rest of its batch stand for all others."""
    size = len(draws)
    count, label = max(1, size // batch), np.empty(size, int)
    edges = np.arange(count + 1) * size // count
    label[np.argsort(draws, kind="stable")] = np.repeat(np.arange(count), np.diff(edges))
    together = (label[:, None] == label) * (size - 1) / np.maximum(np.diff(edges)[label] - 1, 1)
    return np.where(np.eye(size, dtype=bool), 1.0, together) / size


def _is_rare(condition: Expr) -> bool:
    """It tests for the ends of the range of doubles, or whether two gradual values are equal."""
    if condition.op == "select":
        return all(node.op == "const" or _is_rare(node) for node in condition.args)
    if condition.op in ("eq", "ne"):
        return all(_is_rare(node) or not _may_jump(node) for node in condition.args)
    extreme = (node.bound > _EXTREME or 0 < node.bound < 1 / _EXTREME for node in condition.args if node.op == "const")
    return condition.op in ("lt", "le") and any(extreme)


def _is_guard(select: Expr) -> bool:
    """Whether its branches meet, as a maximum's do, or one of them is hardly ever taken."""
    condition, *branches = select.args
    return is_extremum(select) or not condition.varying or "fault" in (b.op for b in branches) or _is_rare(condition)


@functools.lru_cache(maxsize=256)  # nested guards ask again for what lies under them
def _may_jump(*roots: Expr) -> bool:
    """A helper's jumps cannot be seen, so it counts as one."""
    waiting, seen = list(roots), set()
    while waiting:
        node = waiting.pop()
        if node in seen or not (node.varying and node.args):
            continue
        seen.add(node)
        if node.op == "select" and _is_guard(node):
            waiting += node.args[1:]
        elif node.data.gated if node.op == "call" else OPERATIONS[node.op].jumps:
            return True
        else:
            waiting += node.args
    return False
