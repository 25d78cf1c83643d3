"""Reverse-mode derivatives of a graph, as graphs."""

from collections import defaultdict
from collections.abc import Iterable, Sequence

from ..graph.arrays import Graph, entries
from ..graph.calculus import pair_up, replaced
from ..graph.calls import call, call_of, output_of
from ..graph.expression import ONE, ZERO, Expr, apply, leaf, lift, reach_of, select, walk
from ..graph.layers import TALLY, Layer, pullback_of
from ..graph.operations import Reach
from .equalities import of_pairs, varying_with
from .infinities import STEEP, beside_zero, poles_in_use, unused_at_times
from .limits import with_limits
from .partials import partials
from .ties import untied


def gradient(output: Expr, inputs: Graph | Sequence[Expr]) -> list[Expr]:
    """Return the derivatives of a uniform `output` in uniform `inputs`."""
    return pullback([(output, ONE, False)], entries(inputs))


def pullback(seeds: Iterable[tuple[Expr, Expr, bool]], inputs: Sequence[Expr], *, steep: bool = False) -> list[Expr]:
    """Return the adjoints of `inputs`. A seed is a node, its adjoint, and whether each particle has its own adjoint.

    The sweep passes through population averages: the adjoint of a varying node is the functional derivative at that
    particle, which is N times the partial one, and flows back to a uniform operand as an average. Likewise a node of a
    pair flows back to a node of one particle as a pair average.

    Where pieces meet, all are taken from one side. With `steep`, a derivative that is infinite or unknown is STEEP.
    Without it sqrt has the derivative 0 at zero, as it always has in a pair: the pair (i, i) stays at distance zero.
    """
    seeds = list(seeds)
    roots = with_limits([node for node, _, _ in seeds], inputs, STEEP if steep else 0.0)
    new = untied(roots, inputs)
    seeds = [(new[root], adjoint, from_each) for root, (_, adjoint, from_each) in zip(roots, seeds, strict=True)]
    return _swept(seeds, [new.get(node, node) for node in inputs], steep)


def _swept(seeds: Sequence[tuple[Expr, Expr, bool]], inputs: Sequence[Expr], steep: bool) -> list[Expr]:
    roots = [node for node, _, _ in seeds]
    order = walk(roots)
    active, paired = varying_with(inputs, roots), of_pairs(order)
    outputs: dict[tuple[int, ...], list[Expr]] = defaultdict(list)  # of each layer's call
    for node in order:
        if isinstance(node.data, Layer):
            outputs[call_of(node)].append(node)
    direct: dict[Expr, Expr] = defaultdict(lambda: ZERO)
    by_particle: dict[Expr, Expr] = defaultdict(lambda: ZERO)

    def add(node: Expr, flow: Expr, from_each: bool) -> None:
        total = by_particle if from_each and not node.varying else direct
        total[node] = total[node] + flow

    for seed in seeds:
        add(*seed)
    guarded = unused_at_times(roots, order, active)
    beside = beside_zero(order, active - paired) if steep else {}
    poles = poles_in_use(roots, order, active - paired, guarded) if steep else {}
    for node in reversed(order):
        adjoint = direct[node] = direct[node] + apply("average", by_particle[node])
        if not node.args or node not in active:
            continue
        if isinstance(node.data, Layer):
            siblings = outputs[call_of(node)]
            if node is not siblings[0]:  # the sweep reaches that output last, when the adjoints of all are complete
                continue
            flows = _through_layer(node, {output_of(each): direct[each] for each in siblings})
        elif adjoint is ZERO:
            continue
        elif node.op == "pair_sum":
            flows = _through_pairs(node, adjoint, active, steep)
        else:
            adjoint = _swapped(adjoint) if reach_of(node) is Reach.OTHER else adjoint
            flows = _flows(beside.get(node, node), adjoint, node in guarded, steep and node not in paired)
            flows = [select(poles[node], STEEP, flow) for flow in flows] if node in poles else flows
        for arg, flow in zip(node.args, flows, strict=True):
            if arg in active:
                add(arg, apply("pair_average", flow) if node in paired and arg not in paired else flow, node.varying)
    return [direct[node] for node in inputs]


def _through_layer(node: Expr, adjoints: dict[int, Expr]) -> list[Expr]:
    layer, (weights, *operands) = node.data, node.args
    seeds = [adjoints.get(i, ZERO) for i in range(layer.outputs)]
    tallied, *features = call(pullback_of(layer, len(operands)), [weights, TALLY, *operands, *seeds])
    return [tallied, *[ZERO] * layer.settings, *(lift(layer.passed_on * each) for each in features)]


def _through_pairs(node: Expr, adjoint: Expr, active: set[Expr], steep: bool) -> list[Expr]:
    """Return the adjoints of a pair sum's operands. A particle's state enters its own sum (`felt`), and also the sums
    of all other particles (`caused`), whose adjoint is a pair sum with the kernel transposed."""
    pairing, (weight, draw, *operands) = node.data, node.args
    x, moved = operands[: pairing.coordinates], [each for each in pairing.reads if each in active]
    local = {each: leaf(f"{each.label} at a pair", varying=True) for each in moved}  # or its adjoint would be averaged
    seeds = [(replaced([pairing.kernel], local)[0], ONE, True)]
    # The pair (i, i) stays at distance zero, so an infinite derivative between equal states must count as zero.
    found = pullback(seeds, [*pairing.own, *pairing.other])
    found += pullback(seeds, [*local.values()], steep=steep) if local else []
    partial = pair_up([*pairing.own, *pairing.other, *moved], replaced(found, {new: old for old, new in local.items()}))

    def felt(kernel: Expr) -> Expr:
        return lift(adjoint * pairing._replace(kernel=kernel).over(node.args))

    def caused(kernel: Expr) -> Expr:
        return lift(pairing._replace(kernel=kernel).transposed().over([adjoint, draw, *x]))

    by_state = [felt(partial[i]) + weight * caused(partial[j]) for i, j in zip(pairing.own, pairing.other, strict=True)]
    return [caused(pairing.kernel), ZERO, *by_state, *(felt(partial.get(each, ZERO)) for each in pairing.reads)]


def _flows(node: Expr, adjoint: Expr, guarded: bool, steep: bool) -> list[Expr]:
    """Return what `adjoint` adds to each operand's. If `guarded`, a zero adjoint gives zero even beside a NaN."""
    if node.op == "select":
        return [ZERO, select(node.args[0], adjoint, 0), select(node.args[0], 0, adjoint)]
    if steep and node.op == "sqrt":
        flows = [adjoint * select(node == 0, STEEP, 0.5 / node)]
    elif node.op == "div":  # the derivative in a huge denominator would underflow if it were formed first
        share = adjoint * (1 / node.args[1])
        flows = [share, -(share * node)]
    else:
        flows = [adjoint * partial for partial in partials(node, STEEP if steep else None)]
    return [select(adjoint == 0, 0, flow) for flow in flows] if guarded else flows


def _swapped(root: Expr) -> Expr:
    """Return `root` with the two particles of a pair exchanged."""
    order = walk([root])
    paired = of_pairs(order)
    swaps = {node: apply("other", node) if node.varying else node for node in order if node not in paired}
    return replaced([root], swaps | {node: node.args[0] for node in paired if reach_of(node) is Reach.OTHER})[0]
