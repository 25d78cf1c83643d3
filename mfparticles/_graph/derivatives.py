"""Reverse-mode derivatives of a graph, as graphs."""

from collections import defaultdict
from collections.abc import Iterable, Sequence

from .arrays import Graph, entries
from .calculus import pair_up, replaced
from .calls import call, call_of, output_of
from .expression import ONE, ZERO, Expr, apply, leaf, lift, reach_of, select, walk, with_operands
from .layers import TALLY, Layer, pullback_of
from .operations import OPERATIONS, Reach
from .ties import untied

_STEP = 6e-6  # the cube root of the machine's epsilon, which is best for a central difference
_TINY = 1e-3  # below this size an argument's step no longer shrinks with it, or it would vanish at zero
STEEP = 2.0**400  # stands for an infinite slope, and yet gives 0 times a slope of 0, as in the root of a square


def gradient(output: Expr, inputs: Graph | Sequence[Expr]) -> list[Expr]:
    """The derivatives of a uniform `output` in uniform `inputs`."""
    return pullback([(output, ONE, False)], entries(inputs))


def pullback(seeds: Iterable[tuple[Expr, Expr, bool]], inputs: Sequence[Expr], *, steep: bool = False) -> list[Expr]:
    """The adjoints of `inputs`. Each seed is a node, its adjoint, and whether that is one for each particle.

    The sweep passes through population averages: the adjoint of a varying node is the functional derivative at that
    particle, which is N times the partial one, and flows back to a uniform operand as an average. Likewise a node of a
    pair flows back to a node of one particle as a pair average.

    A root has the slope 0 at zero, or with `steep` the slope STEEP. Pieces that meet are all taken from one side.
    """
    seeds = list(seeds)
    roots = [node for node, _, _ in seeds]
    new = untied(roots, _moved(walk(roots), inputs))
    seeds = [(new[node], adjoint, from_each) for node, adjoint, from_each in seeds]
    return _swept(seeds, [new.get(node, node) for node in inputs], steep)


def _moved(order: Sequence[Expr], inputs: Sequence[Expr]) -> set[Expr]:
    active = set(inputs)
    for node in order:
        if not active.isdisjoint(node.args):
            active.add(node)
    return active


def _swept(seeds: Sequence[tuple[Expr, Expr, bool]], inputs: Sequence[Expr], steep: bool) -> list[Expr]:
    roots = [node for node, _, _ in seeds]
    order = walk(roots)
    active, paired = _moved(order, inputs), _of_pairs(order)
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
    branched = set(order) - set(walk(roots, {node for node in order if node.op == "select"}))
    for node in reversed(order):
        adjoint = direct[node] = direct[node] + apply("average", by_particle[node])
        if not node.args or node not in active:
            continue
        if isinstance(node.data, Layer):
            siblings = outputs[call_of(node)]
            if node is not siblings[0]:  # that one comes last, when the adjoints of all are complete
                continue
            flows = _through_layer(node, {output_of(each): direct[each] for each in siblings})
        elif adjoint is ZERO:
            continue
        elif node.op == "pair_sum":
            flows = _through_pairs(node, adjoint, active, steep)
        else:
            adjoint = _swapped(adjoint) if reach_of(node) is Reach.OTHER else adjoint
            flows = _flows(node, adjoint, node in branched, steep)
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
    """A particle acts twice: on its own sum, and on those of all others, which is a sum with the kernel transposed."""
    pairing, (weight, draw, *operands) = node.data, node.args
    x, moved = operands[: pairing.coordinates], [each for each in pairing.reads if each in active]
    local = {each: leaf(f"{each.label} at a pair", varying=True) for each in moved}  # or its slope would be averaged
    inputs = [*pairing.own, *pairing.other, *local.values()]
    slopes = pullback([(replaced([pairing.kernel], local)[0], ONE, True)], inputs, steep=steep)
    slope = pair_up([*pairing.own, *pairing.other, *moved], replaced(slopes, {new: old for old, new in local.items()}))

    def felt(kernel: Expr) -> Expr:
        return lift(adjoint * pairing._replace(kernel=kernel).over(node.args))

    def caused(kernel: Expr) -> Expr:
        return lift(pairing._replace(kernel=kernel).transposed().over([adjoint, draw, *x]))

    by_state = [
        felt(slope[own]) + weight * caused(slope[other]) for own, other in zip(pairing.own, pairing.other, strict=True)
    ]
    return [caused(pairing.kernel), ZERO, *by_state, *(felt(slope.get(each, ZERO)) for each in pairing.reads)]


def _flows(node: Expr, adjoint: Expr, branched: bool, steep: bool) -> list[Expr]:
    """What each operand gets. A NaN in a branch that is not taken must not reach the result."""
    if node.op == "select":
        return [ZERO, select(node.args[0], adjoint, 0), select(node.args[0], 0, adjoint)]
    slopes = [select(node == 0, STEEP, 0.5 / node)] if steep and node.op == "sqrt" else partials(node)
    flows = [adjoint * slope for slope in slopes]
    return [select(adjoint == 0, 0, flow) for flow in flows] if branched else flows


def partials(node: Expr) -> list[Expr]:
    if node.op == "call":
        return [_central_difference(node, i) for i in range(len(node.args))]
    return [lift(partial) for partial in OPERATIONS[node.op].partials(apply, node, *node.args)]


def _central_difference(node: Expr, i: int) -> Expr:
    """A routine from outside gives values only. The slope is good to about ten digits where it is smooth."""
    if node.data.inputs[i] != "d" or (node.data.gated and i == 0):
        return ZERO
    x = node.args[i]
    step = _STEP * (abs(x) + _TINY)  # relative, so that a positive argument stays positive unless it is tiny
    high, low = (with_operands(node, [*node.args[:i], moved, *node.args[i + 1 :]]) for moved in (x + step, x - step))
    return (high - low) / (2 * step)


def _of_pairs(order: Sequence[Expr]) -> set[Expr]:
    """The nodes that have a value for each pair of particles."""
    paired: set[Expr] = set()
    for node in order:
        if (reach := reach_of(node)) is Reach.OTHER or (reach is Reach.PARTICLE and not paired.isdisjoint(node.args)):
            paired.add(node)
    return paired


def _swapped(root: Expr) -> Expr:
    """With the two particles of a pair exchanged."""
    order = walk([root])
    paired = _of_pairs(order)
    swaps = {node: apply("other", node) if node.varying else node for node in order if node not in paired}
    return replaced([root], swaps | {node: node.args[0] for node in paired if reach_of(node) is Reach.OTHER})[0]
