"""The model's own step: x' = step(t, x, mu, a, p, s).

Its order is the model's affair. Each level of population averages in it costs one more pass over the particles.
"""

from typing import Any

from ..._graph.arrays import entries
from ..._graph.calculus import degree, pair_up, substitute
from ..._graph.expression import walk
from ..system import COEFFICIENTS, System, step_leaves
from .move import Move


def advance(system: System, move: Move) -> Any:
    values = {**move._asdict(), "dW": move.root_dt * move.z}
    replacements = pair_up(system.a, move.a)
    for name, inputs in step_leaves(system.graphs).items():
        replacements.update(pair_up(inputs, values[name]))
    return substitute(system.graphs["step"], replacements)


def serves_relaxed(system: System, move: Move) -> bool:
    """A step that works from the action alone knows nothing of the relaxed coefficients. It serves only if it reads
    from `s` each coefficient that relaxing changes."""
    inputs, step = step_leaves(system.graphs), set(walk(entries(system.graphs["step"])))
    controlled = {name for name in COEFFICIENTS if degree(entries(system.graphs[name]), entries(system.a))}
    if "common_volatility" in controlled:
        controlled.add("volatility")
    same_noise = move.z.shape == inputs["dW"].shape
    return same_noise and all(not step.isdisjoint(entries(inputs[name])) for name in controlled)
