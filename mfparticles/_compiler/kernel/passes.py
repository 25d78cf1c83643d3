"""Cut a stage into passes over the particles. A value that needs the whole population waits for the pass before it.

A *sweep* is an operation that reads all particles from memory: a pair average, a rank or a quantile.
"""

from collections.abc import Container
from dataclasses import dataclass, field

from ..graph.calls import call_of
from ..graph.expression import Expr, reach_of, walk
from ..graph.layers import Inline
from ..graph.operations import Reach
from ..step.step import Assignments

_SWEEPING = (Reach.PAIRS, Reach.WHOLE)


@dataclass
class Pass:
    averages: list[Expr]
    targets: list[Expr]
    uniforms: list[Expr]
    loads: list[Expr]
    noises: list[Expr]
    size: int
    sweeps: list[Expr]  # they follow the pass
    kept: dict[Expr, None] = field(default_factory=dict)  # values that a later pass or a sweep loads


def operands(sweep: Expr) -> list[Expr]:
    """What a sweep loads: uniform values, varying ones, and those of the other particle."""
    if sweep.op != "pair_average":
        return list(sweep.args)
    nodes = walk(sweep.args)
    ends = {node for node in nodes if not (node.varying and node.args and reach_of(node) is Reach.PARTICLE)}
    return [node for node in walk(sweep.args, ends) if node in ends]


def homes(assignments: Assignments) -> dict[Expr, Expr]:
    """The sweeps that can write straight into their targets, since nothing here reads the old values."""
    read = set(walk(assignments.values()))
    return {
        value: target
        for target, value in assignments.items()
        if value.varying and reach_of(value) in _SWEEPING and target not in read
    }


def plan(assignments: Assignments, draws: Container[Expr]) -> list[Pass]:
    order = walk(assignments.values())
    depth: dict[Expr, int] = {}  # how many passes must run before a node can be computed
    for node in order:
        depth[node] = max((depth[arg] for arg in node.args), default=0) + (reach_of(node) in (Reach.SUM, *_SWEEPING))
    housed = set(homes(assignments).values())
    waiting = [target for target in assignments if target.varying and target not in housed]
    averages = [node for node in order if reach_of(node) is Reach.SUM]
    sweeps = dict.fromkeys(node for node in order if reach_of(node) in _SWEEPING)
    # Targets are written in the last pass only, and no sweep follows that, so that all read the old values.
    ends = [*(depth[node] for node in averages), *(depth[node] + bool(waiting) for node in sweeps)]
    total = max([*ends, *(depth[assignments[target]] + 1 for target in waiting)], default=0)
    uniform = {node for node in order if not node.varying}
    made: dict[Expr, Pass] = {}
    passes = []

    def is_stored(node: Expr) -> bool:
        return node.varying and (node in sweeps or not (node.args or node in draws))

    for level in range(1, total + 1):
        targets = waiting if level == total else []
        summed, swept = ([node for node in group if depth[node] == level] for group in (averages, sweeps))
        sources = [
            node.args[0] if reach_of(node) is Reach.OTHER else node
            for sweep in swept
            for node in operands(sweep)
            if node.varying
        ]
        sources = [node for node in sources if not is_stored(node)]
        roots = [*(assignments[target] for target in targets), *(node.args[0] for node in summed)]
        nodes = walk([*roots, *(node for node in sources if node not in made)], {*uniform, *made, *sweeps})
        loads = [node for node in nodes if node.varying and (node in made or is_stored(node))]
        fresh = [node for node in nodes if node.varying and node not in made and not is_stored(node)]
        called = {call_of(node) for node in fresh if node.op == "call"}  # each is made once: it may add to a tally
        fresh += [node for node in order if node.op == "call" and call_of(node) in called]
        size = len(nodes) + sum(node.data.cost for node in dict.fromkeys(fresh) if isinstance(node.data, Inline))
        noises = [node for node in fresh if node in draws]
        this = Pass(summed, targets, [node for node in nodes if not node.varying], loads, noises, size, swept)
        passes.append(this)
        made.update(dict.fromkeys(fresh, this))
        for node in (*loads, *sources):
            if not is_stored(node):
                made.get(node, this).kept[node] = None
    return passes
