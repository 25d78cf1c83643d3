"""Fit a link to a model: find each component's unit, the bounds at which the model is singular, and its kinks at 0."""

import dataclasses
import functools
import math
from collections.abc import Callable

import numpy as np

from .._compiler.derivatives.infinities import STEEP
from .._compiler.graph.arrays import entries, shape_of
from .._compiler.graph.expression import walk
from .._compiler.graph.interpreter import Values, evaluate
from .._compiler.step.equations import coefficient_nodes
from .._modelling.laws import Initial, start_from
from .._modelling.model import Model
from .._policies.parametric import Policy
from .._simulation.simulators import ParticleSimulator
from .._storage.episodes import discounted_length
from .._support.errors import SimulationError
from .._support.special import errors_ignored
from .link import Link

PILOT_STEPS = (16, 256)  # A pilot run takes the first, and the second if the model is stiff
_PARTICLES, _PATHS = 2, 64  # Populations this small differ, and so want different actions, as particles would
_DECADES = 12  # A unit is sought between 10^-_DECADES and 10^_DECADES
_ROUNDING = 1e-14


def constant_policy(model: Model, action: np.ndarray) -> Policy:
    """Return a policy that always takes this action, and is credited with no entropy."""
    is_scalar = model.action_dimension is None
    return Policy(
        sample=lambda t, x, mu, phi, z: phi[0] if is_scalar else phi,
        entropy=lambda t, x, mu, phi: 0.0,
        parameters=action,
    )


def link_for(model: Model, initial: Initial, low: tuple[float, ...], high: tuple[float, ...]) -> Link:
    link = Link.plain(low, high, model.temperature > 0)
    law = start_from(initial, shape_of(model.dimension), 1, None)
    link = dataclasses.replace(link, barriers=_barriers(model, law, link))
    for i in sorted(range(link.components), key=lambda i: not any(link.barriers[i])):
        pilots = (ParticleSimulator(model, _PARTICLES, steps, threads=1) for steps in PILOT_STEPS)
        unit = next(filter(None, (_unit(pilot, law, link, i) for pilot in pilots)), 1.0)
        units = (*link.unit[:i], min(unit, (high[i] - low[i]) / 2), *link.unit[i + 1 :])
        link = dataclasses.replace(link, unit=units)
    return link


def idle_action(link: Link) -> np.ndarray:
    """Return *no control*: the action nearest to 0, or the link's starting action where that lies on a barrier."""
    is_barred = (np.transpose([link.low, link.high]) == link.rest[:, None]) & np.array(link.barriers)
    return np.where(is_barred.any(axis=1), dataclasses.replace(link, random=False).start, link.rest)


def _probe(model: Model, initial: Initial, link: Link) -> Callable[[int, float], list[np.ndarray]]:
    """Return a map from a component of the action and its value to the coefficients and their action derivatives."""
    policy = constant_policy(model, dataclasses.replace(link, random=False).start)
    system, test_points = ParticleSimulator(model, _PARTICLES, 1)._setup.test_points(policy, initial)
    actions = entries(system.a)
    nodes = [*entries(system.reward), *coefficient_nodes(system.equation.terms)]
    nodes += system.action_derivatives(nodes, steep=True)
    values: Values = {**{node: 1.0 for node in walk(nodes) if node.op == "input"}, **test_points.values}

    def at(i: int, action: float) -> list[np.ndarray]:
        found = evaluate(nodes, {**values, actions[i]: np.float64(action)})
        return [np.asarray(found[node]) for node in nodes]

    return at


def _barriers(model: Model, initial: Initial, link: Link) -> tuple[tuple[bool, bool], ...]:
    """Find the bounds at which a coefficient or its derivative is not finite, though it is so inside."""
    if not link.is_bounded:
        return link.barriers
    inside, at = dataclasses.replace(link, random=False).start, _probe(model, initial, link)

    def singular(i: int, action: float) -> int:
        return sum(not np.all(np.abs(each) < math.sqrt(STEEP)) for each in at(i, action))

    def is_barrier(i: int, end: float) -> bool:
        return math.isfinite(end) and singular(i, end) > singular(i, inside[i])

    return tuple((is_barrier(i, link.low[i]), is_barrier(i, link.high[i])) for i in range(link.components))


def with_dead_zones(model: Model, initial: Initial, link: Link) -> Link:
    """Give a dead zone to each component in which the model has a kink at 0. A kink shows as a derivative that changes
    as much across a narrow interval as across a wider one."""
    if link.random:
        return link
    at = _probe(model, initial, link)

    def has_kink(i: int) -> bool:
        narrow, wider = (
            np.array([np.abs(a - b).max() for a, b in zip(at(i, h), at(i, -h), strict=True)])
            for h in link.unit[i] * math.sqrt(_ROUNDING) * np.array([1, 10])
        )
        return bool(np.any((narrow > wider / 2) & (wider > 0)))

    kinked = (i for i in range(link.components) if link.low[i] < 0 < link.high[i] and has_kink(i))
    return dataclasses.replace(link, dead_zones=tuple(kinked))


@errors_ignored()
def _unit(pilot: ParticleSimulator, initial: Initial, link: Link, i: int) -> float | None:
    """Return the distance from no control at which a constant component i earns most, if each path may choose its side.
    The distance is a power of the root of ten. It is None if the earnings have no maximum.

    The log of the distance earns a bonus, as an entropy does. Its rate is the temperature's, plus the deviation of the
    returns. So where no constant action gains, the unit is the action that costs as much as chance does.
    """
    from scipy.special import xlogy

    model, idle = pilot.model, idle_action(link)

    @functools.cache
    def returns(action: float) -> np.ndarray:
        try:
            return pilot.run(constant_policy(model, np.r_[idle[:i], action, idle[i + 1 :]]), initial, _PATHS).returns()
        except SimulationError:
            return np.full(_PATHS, -math.inf)

    at_rest = returns(link.rest[i])
    at_rest = at_rest if np.isfinite(at_rest).all() else np.zeros(1)
    rate = model.temperature * discounted_length(model.discount, model.horizon) + np.std(at_rest - at_rest[0])

    def score(rung: int) -> float:
        actions = np.clip(link.rest[i] + 10 ** (rung / 2) * np.array([-1, 1]), link.low[i], link.high[i])
        bonuses = xlogy(rate, np.abs(actions - link.rest[i]))
        return float(np.max([returns(a) + bonus for a, bonus in zip(actions, bonuses, strict=True)], axis=0).mean())

    # The score is flat beyond the bounds. So the search goes down through ties, and through what is only rounding.
    rung, last, tie = 0, 2 * _DECADES, _ROUNDING * np.abs(at_rest).max()
    while rung < last and score(rung + 1) > score(rung) + tie:
        rung += 1
    while -last < rung <= 0 and score(rung - 1) >= score(rung) - tie:
        rung -= 1
    return 10 ** (rung / 2) if abs(rung) < last else None
