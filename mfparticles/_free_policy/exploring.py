"""A policy that acts more widely than another, and the moments of any policy's action."""

import math
from collections.abc import Sequence

import numpy as np

from .._compiler.graph.arrays import Shape, entries, plain, shaped
from .._compiler.graph.calculus import degree, pair_up, replaced
from .._compiler.graph.expression import ZERO, Expr, apply, lift, select
from .._compiler.graph.truncated import Truncated
from .._compiler.step.equations import action_leaves
from .._compiler.tracing.arguments import Arguments
from .._compiler.tracing.tracing import Tracer
from .._policies.parametric import GaussianPolicy, Policy, PolicyGraphs, action_noise, truncated_policy
from .policy import FreePolicy

DIALS = ("width", "shift", "frequency", "phase")
_WIDEST = 0.25  # width <= _WIDEST * (high - low), since a wider law would be almost uniform


class Exploring(Policy):
    """A normal policy, or a free one, with more spread and a shift that all particles share. Bounds still hold. Any
    other policy stays as it is, since nothing says which actions its model can take.

    The parameters are the `DIALS` for each component of the action, and then those of `policy`. The deviation grows by
    the width, and the mean by the width times shift * cos(frequency * t + phase).
    """

    def __init__(self, policy: Policy, components: int) -> None:
        self._policy, self._own_size, self._has_weights = policy, len(DIALS) * components, policy._has_weights
        self._setup({}, np.concatenate([np.zeros(self._own_size), policy.parameters]), "normal")

    @property
    def _inputs(self) -> int:
        return self._own_size + self._policy._inputs

    def _trace(self, trace: Tracer, arguments: Arguments, shape: Shape) -> PolicyGraphs:
        phi, t = plain(arguments["phi"]), lift(arguments["t"])  # type: ignore[arg-type]
        own = self._policy._trace(trace, {**arguments, "phi": phi[self._own_size :]}, shape)
        if not can_widen(self._policy):
            return own
        settings = phi[: self._own_size].reshape(-1, len(DIALS))
        moves = [(width, shift * apply("cos", frequency * t + phase)) for width, shift, frequency, phase in settings]
        if laws := own.components if own.noise.size else _point_masses(self._policy, own):
            wider = [_widened(law, *move) for law, move in zip(laws, moves, strict=True)]
            return truncated_policy(wider, action_noise(shape))
        draws, factor = entries(own.noise), _affine(own)[1]
        parts = zip(entries(own.action), draws, moves, strict=True)
        action = [a + width * (shift + z) for a, z, (width, shift) in parts]
        volume = math.prod(factor[i, i] + width for i, (width, _) in enumerate(moves))
        entropy = apply("log", volume) + len(draws) * math.log(2 * math.pi * math.e) / 2
        return PolicyGraphs(shaped(action, shape), lift(entropy), own.noise, "normal")


def can_widen(policy: Policy) -> bool:
    return isinstance(policy, GaussianPolicy | FreePolicy)


def _point_masses(policy: Policy, graphs: PolicyGraphs) -> list[Truncated]:
    """Return the actions of a free policy that draws nothing, as laws of deviation 0 within its bounds."""
    ends = ([lift(end) if math.isfinite(end) else None for end in np.array(side).tolist()] for side in policy._range)
    return [Truncated(a, ZERO, *pair) for a, *pair in zip(entries(graphs.action), *ends, strict=True)]


def _widened(law: Truncated, width: Expr, shift: Expr) -> Truncated:
    """Widen and shift a law. A mean beyond a bound is first brought back to it, or the draws would pile up there."""
    mean, low, high = law.mean, law.low, law.high
    if low is not None and high is not None:
        width = select(width > _WIDEST * (high - low), _WIDEST * (high - low), width)
    mean = mean if low is None else select(mean < low, low, mean)
    mean = mean if high is None else select(mean > high, high, mean)
    return Truncated(lift(mean + width * shift), apply("sqrt", law.deviation**2 + width**2), low, high)


def _affine(graphs: PolicyGraphs) -> tuple[list[Expr], np.ndarray]:
    """Return m and F of an action a = m + F z that is affine in its noise z."""

    def at(z: np.ndarray) -> np.ndarray:
        return plain(replaced(entries(graphs.action), pair_up(graphs.noise, z.reshape(graphs.noise.shape))))

    mean = at(np.zeros(graphs.noise.size))
    columns = [at(z) - mean for z in np.eye(graphs.noise.size)]
    return entries(mean), np.array(columns, object).reshape(-1, len(mean)).T


def action_moments(graphs: PolicyGraphs) -> tuple[Sequence[Expr], Sequence[Expr]]:
    """Return the entries of the action's mean, and of its covariance."""
    size = graphs.action.size
    if graphs.components:
        laws = [law.matched() for law in graphs.components]
        mean, covariance = [law.mean for law in laws], np.diag([law.deviation**2 for law in laws])
    elif graphs.noise_kind == "normal" and degree(entries(graphs.action), entries(graphs.noise)) <= 1:
        mean, factor = _affine(graphs)
        covariance = factor @ factor.T if factor.size else np.zeros((size, size))
    else:
        a = action_leaves(graphs.action.shape)
        mean = entries(graphs.averaged(a, a))
        offsets = plain(entries(a)) - plain(mean)
        covariance = plain(graphs.averaged(a, np.outer(offsets, offsets)))
    return mean, [lift(entry) for entry in covariance.ravel()]
