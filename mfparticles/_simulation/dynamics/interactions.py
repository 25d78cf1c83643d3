"""Each particle's interactions and rank, how they are summed, and what a user is told of their cost."""

import math

from ..._compiler.graph.arrays import entries
from ..._compiler.graph.calculus import pair_up, replaced
from ..._compiler.graph.expression import Expr, apply, lift
from ..._compiler.graph.pairs import Pairing, Summing, pair_sums
from .queries import INTERACTION, RANK
from .system import System

LARGEST_ERROR = 1e-2  # with a larger error a few nodes pass for any kernel, and their coefficients mean nothing
_FEWEST = 400  # particles. With fewer, all pairs cost less than a grid or a tree


def summing_for(particles: int, error: float, batch: int | None) -> Summing | None:
    """Choose how to approximate interactions, or None to sum all pairs. Batches are used only if two of them fit."""
    if batch and particles >= 2 * batch:
        return Summing(0.0, batch)
    return Summing(error, 0) if error and particles >= _FEWEST else None


def neighbourhood(system: System, summing: Summing | None) -> dict[Expr, Expr]:
    """Return assignments of each particle's interactions and rank, as far as any function reads them."""
    x, y = entries(system.x), entries(system.y)
    values = {lift(each.inputs): apply("rank", lift(each.integrand)) for each in system.computed(RANK)}
    for name, _, inputs, kernel, _ in system.computed(INTERACTION):
        if summing:
            averages = pair_sums(name, entries(kernel), x, y, summing)
        else:
            terms = replaced(entries(kernel), pair_up(y, [apply("other", node) for node in x]))
            averages = [apply("pair_average", term) for term in terms]
        values |= pair_up(inputs, averages)
    return {target: value for target, value in values.items() if target in system.read}


def note_of_cost(pairing: Pairing, pairs: int) -> str:
    if pairing.coordinates > 2:
        cause = "it reads more than two coordinates"
    elif pairing.smooth:
        cause = f"no grid meets interaction_error={pairing.summing.error:g}"
    else:
        cause = "it may be discontinuous"
    about = 10 ** round(math.log10(pairs))  # or each run would give a note of its own
    return (
        f"the interaction {pairing.name} is summed directly, since {cause}. That is exact, but costs in the order of "
        f"{about:,} pairs for each particle at each step, and more with more particles. interaction_batch=32 is fast "
        "and biased; interaction_error=0 sums all pairs without this note"
    )
