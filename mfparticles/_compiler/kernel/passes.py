"""Plan the passes over the particles that a stage needs.

A *pass* is one loop over the particles. It can add up averages, which are known only when it has ended. So x - mean(x)
takes two passes: one for the mean, and one for the difference.

A *collective* is an operation that reads all particles from memory: a pair average, a rank or a quantile. It runs
between two passes, on rows that earlier passes have stored.
"""

from collections.abc import Container
from dataclasses import dataclass, field

from ..graph.calls import call_of
from ..graph.expression import Expr, reach_of, walk
from ..graph.layers import Inline
from ..graph.operations import Reach
from ..step.step import Assignments

_COLLECTIVE = (Reach.PAIRS, Reach.WHOLE)


@dataclass
class Pass:
    averages: list[Expr]  # what the pass adds up
    targets: list[Expr]  # the per-particle state that it assigns
    uniforms: list[Expr]  # what it reads from registers
    loads: list[Expr]  # what it reads from rows
    noises: list[Expr]  # what it draws
    size: int  # its operations for one particle, roughly
    collectives: list[Expr]  # what runs after it
    kept: dict[Expr, None] = field(default_factory=dict)  # what it stores for a later pass or a collective, in order


def operands(collective: Expr) -> list[Expr]:
    """Return what a collective reads. A pair average computes its own term, so it reads the inputs of that term."""
    if collective.op != "pair_average":
        return list(collective.args)
    nodes = walk(collective.args)
    ends = {node for node in nodes if not (node.varying and node.args and reach_of(node) is Reach.PARTICLE)}
    return [node for node in walk(collective.args, ends) if node in ends]


def direct_targets(assignments: Assignments) -> dict[Expr, Expr]:
    """Map collectives to the targets that they can write directly, since the stage does not read the old values."""
    read = set(walk(assignments.values()))
    return {
        value: target
        for target, value in assignments.items()
        if value.varying and reach_of(value) in _COLLECTIVE and target not in read
    }


def plan(assignments: Assignments, draws: Container[Expr]) -> list[Pass]:
    """Return the passes in order. Each average and each collective is computed as early as its operands allow.

    Any other varying node is computed in the first pass that needs it, and is stored if a later one needs it too.
    """
    order = walk(assignments.values())
    depth: dict[Expr, int] = {}  # how many passes must end before a node's value is known
    for node in order:
        depth[node] = max((depth[arg] for arg in node.args), default=0) + (reach_of(node) in (Reach.SUM, *_COLLECTIVE))
    averages = [node for node in order if reach_of(node) is Reach.SUM]
    collectives = dict.fromkeys(node for node in order if reach_of(node) in _COLLECTIVE)
    uniform = {node for node in order if not node.varying}
    # All assignments must read the old state. So only the last pass writes the targets, and no collective follows it.
    direct = set(direct_targets(assignments).values())
    last_targets = [target for target in assignments if target.varying and target not in direct]
    needs = [*(depth[node] for node in averages), *(depth[node] + bool(last_targets) for node in collectives)]
    count = max([*needs, *(depth[assignments[target]] + 1 for target in last_targets)], default=0)

    def has_row(node: Expr) -> bool:
        """Tell whether the node is in memory without a pass storing it, as state and collectives' results are."""
        return node.varying and (node in collectives or not (node.args or node in draws))

    passes = []
    computed_in: dict[Expr, Pass] = {}
    for number in range(1, count + 1):
        targets = last_targets if number == count else []
        summed = [node for node in averages if depth[node] == number]
        following = [node for node in collectives if depth[node] == number]
        # The collectives that follow need their varying operands in rows. For other(x) that is the row of x.
        read = [node for collective in following for node in operands(collective) if node.varying]
        read = [node.args[0] if reach_of(node) is Reach.OTHER else node for node in read]
        roots = [*(assignments[target] for target in targets), *(node.args[0] for node in summed)]
        roots += [node for node in read if not has_row(node) and node not in computed_in]
        nodes = walk(roots, {*uniform, *computed_in, *collectives})
        loads = [node for node in nodes if node.varying and (node in computed_in or has_row(node))]
        fresh = [node for node in nodes if node.varying and node not in computed_in and not has_row(node)]
        # A call may add to the tally, so it must be made only once. All of its outputs then come from this pass.
        called = {call_of(node) for node in fresh if node.op == "call"}
        fresh += [node for node in order if node.op == "call" and call_of(node) in called]
        size = len(nodes) + sum(node.data.cost for node in dict.fromkeys(fresh) if isinstance(node.data, Inline))
        noises = [node for node in fresh if node in draws]
        this = Pass(summed, targets, [node for node in nodes if not node.varying], loads, noises, size, following)
        passes.append(this)
        computed_in.update(dict.fromkeys(fresh, this))
        for node in (*loads, *read):
            if not has_row(node):
                computed_in.get(node, this).kept[node] = None
    return passes
