"""Random batches: Jin, Li and Liu, "Random Batch Methods (RBM) for interacting particle systems".

`graph.pairs.shares` defines the weight of each pair.
"""

import numpy as np

from ...machine.sorting import NUMBER, put_in_order
from .products import SAMPLE
from .task import TILE, add, arrange, take, task_at


def shuffle(words: int) -> None:
    task = task_at(words)
    put_in_order(task.arrays[task.draw, : task.particles], task.order, task.spare)
    for i in range(task.particles):
        task.order[i] &= NUMBER
    arrange(task)


def add_up(words: int) -> None:
    """Compute the sums of one block's particles, each over its own batch."""
    task = task_at(words)
    size, first, end = task.particles, task.first, task.first + task.size
    tile, alone = np.empty((len(task.work), TILE)), np.empty((len(task.work), SAMPLE))
    count = size // task.batch
    share, extra = divmod(size, count)
    batch = max(int(first / size * count) - 1, 0)  # not beyond the one that holds `first`
    while first < end:
        low, high = batch * share + batch * extra // count, (batch + 1) * share + (batch + 1) * extra // count
        if high <= first:
            batch += 1
            continue
        taken, each = min(TILE, high - first, end - first), (size - 1) / (high - low - 1)
        take(task, tile, first, taken)
        add(task, task.add_few_pairs, tile, 0, taken, task.points, low, high)
        for i in range(first, first + taken):
            take(task, alone, i, 1)
            add(task, task.add_few_pairs, alone, 0, 1, task.points, i, i + 1)
            for k in range(task.sums):
                total, own = tile[task.given + k, i - first], alone[task.given + k, 0]
                task.arrays[task.outputs[k], task.order[i]] = (own + each * (total - own)) / size
        first += taken
