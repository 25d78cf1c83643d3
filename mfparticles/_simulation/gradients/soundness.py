"""Refuse a pathwise derivative where its mean is not the derivative of the mean.

The two agree if a path's return is Lipschitz in the parameter: Glasserman, "Monte Carlo Methods in Financial
Engineering", section 7.2. So a kink does no harm, and a discontinuity does if the parameter can move a particle across.

A comparison or a rounding near the start is refused at once. Any other discontinuity is *watched*: the run stops if a
particle passes it.
"""

import functools
from collections import defaultdict
from collections.abc import Callable, Container, Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ..._compiler.derivatives.discontinuities import Discontinuity, Points, discontinuity_at, levels_of, values_at
from ..._compiler.derivatives.limits import without_bands
from ..._compiler.graph.arrays import Graph, entries, plain
from ..._compiler.graph.calculus import replaced
from ..._compiler.graph.expression import Expr, lift, select, walk
from ..._compiler.graph.faults import fault
from ..._compiler.graph.interpreter import evaluate
from ..._compiler.graph.layers import WEIGHTS
from ..._compiler.tracing.attempt import quoted
from ..._compiler.tracing.probes import TestPoints
from ..._compiler.tracing.tracing import Tracer, first_line
from ..._support.errors import BIASED, ModelError
from ..._support.recent import Recent
from ..dynamics.queries import law_leaves
from ..dynamics.sides import ALIVE, PERIODIC, BoundarySide, by_coordinate
from ..dynamics.system import System

_POINTS = 1024
_PERIODIC_TOLERANCE = 1e-7  # Rounding explains this relative gap between a function's values at a torus's two ends
_INSTEAD = "`learn` needs no derivative of the model"


class Soundness(NamedTuple):
    """What a gradient must leave out, and what it must watch for.
    withheld: the model's parameters in which the derivative would be biased, each with the reason.
    watched: what to compile in place of some nodes, so that a run stops if a particle passes a discontinuity.
    """

    withheld: dict[Expr, str]
    watched: dict[Expr, Expr]


class _Hazard(NamedTuple):
    """A discontinuity across which the `movers` carry a particle. `distant` locates it, if it is far from the start."""

    movers: Sequence[Expr]
    reason: str
    distant: Discontinuity | None = None


_Probing = Callable[[Sequence[Expr]], "_Probes"]  # from some nodes to values of their inputs
_found: Recent[list[_Hazard]] = Recent(64)


def soundness_of(
    system: System, tracer: Tracer, test_points: Callable[[], TestPoints], weights: int, sought: Container[Expr]
) -> Soundness:
    """Find which derivatives would be biased, and raise a ModelError if the policy's would.

    weights: the number of a free policy's weights.
    sought: the model's parameters in which a derivative is wanted.
    """
    key, test_points = (system.key, *tracer.known.values()), functools.cache(test_points)

    def probes_for(roots: Sequence[Expr]) -> _Probes:
        return _Probes(system, roots, tracer.known, test_points())

    if (hazards := _found.get(key)) is None:
        hazards = _found.put(key, _traced_hazards(system, tracer, probes_for, weights), system)
    withheld: dict[Expr, str] = {}
    watched: dict[Expr, Expr] = {}
    for movers, reason, distant in hazards:
        moves_policy = any(node is WEIGHTS or node in {*entries(system.phi)} for node in movers)
        if not (moves_policy or any(node in sought for node in movers)):
            continue
        at_start = distant and values_at(distant.level, probes_for([distant.level]).starts)
        if distant and at_start is not None and np.ptp(at_start) == 0:
            inner = watched[distant.node] if distant.node in watched else replaced([distant.node], watched)[0]
            watched[distant.node] = select(abs(distant.level - at_start[0]) > 0, fault(str(_refusal(reason))), inner)
        elif moves_policy:
            raise _refusal(reason)
        else:
            withheld |= dict.fromkeys(movers, reason)
    return Soundness(withheld, watched)


def _traced_hazards(system: System, tracer: Tracer, probes_for: _Probing, weights: int) -> list[_Hazard]:
    """Return the hazards, each with the model's and the policy's parameters that move a particle across it."""
    causes = _causes(system)
    needed = _closure([*map(lift, (system.reward, system.terminal_reward)), system.policy.entropy], causes)
    _refuse_order_and_absorption(system, needed)
    if WEIGHTS in needed:
        _refuse_another_torus(system, probes_for, weights)
    parameters = {WEIGHTS, *entries(system.phi), *system.parameters}
    found = _hazards(system, tracer, probes_for, needed)
    return [hazard._replace(movers=[*_closure(hazard.movers, causes) & parameters]) for hazard in found]


def _refusal(reason: str) -> ModelError:
    return ModelError(f"{BIASED}: {reason}. {_INSTEAD}")


def _refuse_order_and_absorption(system: System, needed: set[Expr]) -> None:
    if system.alive is ALIVE:
        raise _refusal("a particle's reward is discontinuous where it is absorbed")
    for each in system.queries:
        if each.kind.bias and not needed.isdisjoint(entries(each.inputs)):
            raise _refusal(each.kind.bias)
    if any(node.op == "quantile" for node in needed):
        raise _refusal("mu.quantile follows one particle, whose derivative is not the law's")


def _refuse_another_torus(system: System, probes_for: _Probing, weights: int) -> None:
    """Refuse a free policy that is not periodic on this model's torus, because it was made for another."""
    roots = entries(system.policy.action)
    for torus in _tori(system):
        points = {**probes_for(roots).points, WEIGHTS: np.random.default_rng(0).normal(size=weights)}
        if _is_aperiodic(system, roots, torus, points):
            raise _refusal("the free policy is discontinuous where the torus wraps round; make one for this model")


def _tori(system: System) -> list[Sequence[BoundarySide]]:
    return [sides for sides in by_coordinate(system.boundary).values() if sides[0].kind == PERIODIC]


def _causes(system: System) -> Mapping[Expr, list[Expr]]:
    """Map each input that a run computes to the nodes from which it is computed."""
    equation = system.equation
    causes: dict[Expr, list[Expr]] = defaultdict(list)

    def define(inputs: Graph, values: Graph) -> None:
        for node, value in zip(entries(inputs), entries(values), strict=True):
            causes[node].append(value)

    define(system.a, system.policy.action)
    define(system.y, system.x)
    for coefficient, driver in equation.terms:
        define(equation.step_inputs()[driver.coefficient], coefficient)
    for each in system.queries:
        define(each.inputs, each.integrand)
    own_step = equation.own_step
    moving = [term.matrix for term in equation.terms] if own_step is None else [plain(entries(own_step))]
    for i, x in enumerate(entries(system.x)):
        causes[x] += [node for rows in moving for node in entries(rows[i])]
        causes[x] += [side.bound for side in system.boundary if side.coordinate == i]
        if system.moments is not None:
            causes[x] = entries(system.moments)
    return causes


def _closure(roots: Iterable[Expr], causes: Mapping[Expr, list[Expr]]) -> set[Expr]:
    """All the nodes on which `roots` depend, now or by way of earlier times."""
    found: set[Expr] = set()
    while fresh := [node for node in walk(roots, found) if node not in found]:
        found.update(fresh)
        roots = [cause for node in fresh for cause in causes.get(node, ())]
    return found


def _hazards(system: System, tracer: Tracer, probes_for: _Probing, needed: set[Expr]) -> Iterator[_Hazard]:
    """Yield a hazard for each discontinuity that reaches the value."""
    tori, law = _tori(system), law_leaves(system.state)
    for low, _ in tori:
        i = low.coordinate
        covariances = plain(law["covariance"]).reshape(system.x.size, -1)[i]
        if not needed.isdisjoint([entries(law["mean"])[i], *entries(covariances)]):
            reason = "the mean and the variance are discontinuous where the torus wraps round"
            yield _Hazard([entries(system.x)[i]], f"{reason}; read statistics of the sine and cosine in their place")
    for call in tracer.calls:
        roots = [node for node in entries(call.outcome.graph) if node in needed]
        name = f"{call.name}{quoted(first_line(call.function))}"
        for node in walk(roots):
            if node.op == "call" and node.data.gated:
                reason = f"{name} calls a compiled helper, in which a discontinuity cannot be seen; write it in Python"
                yield _Hazard(node.args, reason)
        smoothed = without_bands(roots)
        levels = levels_of(smoothed, tracer.known)
        if not (tori or levels):
            continue
        probes = probes_for(roots)
        for node, level in levels:
            if found := discontinuity_at(node, level, smoothed, probes.starts, probes.scatter, tracer.known):
                reason = f"{name} is discontinuous; smooth its edge, as with np.tanh"
                yield _Hazard(level.args, reason, None if found.is_near or node not in needed else found)
        for torus in tori:
            i = torus[0].coordinate
            turning = entries(call.outcome.graph)[i] if call.name == "step" else None
            if _is_aperiodic(system, roots, torus, probes.points, turning):
                reason = f"{name} is discontinuous where the torus wraps round; make it periodic"
                yield _Hazard([entries(system.x)[i]], reason)


def _is_aperiodic(
    system: System, roots: Sequence[Expr], torus: Sequence[BoundarySide], points: Points, turning: Expr | None = None
) -> bool:
    """Return whether a root differs at the torus's two ends. `turning`, a new state, may differ by a whole turn."""
    coordinate, ends = torus[0].coordinate, [side.bound for side in torus]
    low, high = map(evaluate(ends, points).__getitem__, ends)
    for particle in (system.x, system.y):
        first, second = (evaluate(roots, {**points, entries(particle)[coordinate]: end}) for end in (low, high))
        usual = evaluate(roots, points)
        for root in roots:
            with np.errstate(all="ignore"):
                gap = np.abs(second[root] - first[root])
                gap = np.minimum(gap, np.abs(gap - (high - low))) if root is turning else gap
                size = np.abs(first[root]) + np.abs(usual[root])
                if np.any(gap > _PERIODIC_TOLERANCE * (size + np.median(np.nan_to_num(size)))):
                    return True
    return False


class _Probes:
    """Values of the inputs at which to look for a discontinuity. `starts` are where a run starts. `points` are
    scattered around those, and none lies exactly on a constant of the graph or on another point."""

    def __init__(
        self, system: System, roots: Sequence[Expr], known: Mapping[Expr, float], test_points: TestPoints
    ) -> None:
        self._random, self._known, self._grids = np.random.default_rng(0), known, test_points.grids
        self._positive = set(entries(law_leaves(system.state)["variance"]))
        starts = {
            node: known[node] if node in known else test_points.values.get(node, 0.5)
            for node in walk([*roots, *(side.bound for side in system.boundary)])
            if node.op == "input" and node is not WEIGHTS
        }
        self.starts = {node: np.resize(start, _POINTS) * 1.0 for node, start in starts.items()}
        self.points = self.scatter(self.starts, 1.0)

    def scatter(self, points: Points, scale: float) -> Points:
        random, moved = self._random, dict(points)
        # Half of the points move little in all inputs, as a local search needs. The rest have a scale for each input.
        small = np.where(random.random(_POINTS) < 0.5, 10 ** random.uniform(-6, 0, _POINTS), 1)
        for node, values in points.items():
            step = small * 10 ** random.uniform(-2, 1.5, _POINTS) * random.normal(size=_POINTS)
            if node in self._grids:
                moved[node] = random.choice(self._grids[node], _POINTS)
            elif node in self._positive:
                moved[node] = np.clip(values, 1e-9, None) * np.exp(np.clip(step, -9, 9)) * max(scale, 1.0) ** 2
            elif node not in self._known:
                moved[node] = values + scale * step * (1 + np.abs(values))
        return moved
