"""A policy as graphs: its action as a function of standard noise, and its entropy."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

from ..._compiler.derivatives.pullback import pullback
from ..._compiler.graph.arrays import AnyGraph, Graph, Shape, entries, leaves, shaped
from ..._compiler.graph.calculus import degree, pair_up, replaced, substitute
from ..._compiler.graph.expression import ONE, ZERO, Expr, apply, lift
from ..._compiler.graph.kinks import kinks
from ..._compiler.graph.quadrature import expectation
from ..._compiler.graph.truncated import Truncated

_NOISE_MEANS = {"normal": 0.0, "uniform": 0.5, "exponential": 1.0}


def _survival(w: Expr) -> Expr:
    return lift(0.5 * apply("erfc", w / math.sqrt(2)))


# Each kind of noise as a function of a standard normal one, and the inverse. One quadrature rule then serves all.
_BY_NORMAL: dict[str, tuple[Callable[[Expr], Expr], Callable[[Expr], Expr]]] = {
    "normal": (lift, lift),
    "uniform": (lambda w: _survival(-w), lambda z: apply("ndtri", z)),
    "exponential": (lambda w: -apply("log", _survival(w)), lambda z: -apply("ndtri", apply("exp", -z))),
}


class PolicyGraphs(NamedTuple):
    """A policy's action and entropy, as graphs in the inputs `noise`: standard draws of the kind `noise_kind`."""

    action: Graph
    entropy: Expr
    noise: Graph
    noise_kind: str
    components: tuple[Truncated, ...] = ()  # the action's laws, if independent and normal, truncated or not

    def expectation(self, integrand: AnyGraph) -> AnyGraph:
        """Return the expectation of `integrand` over the noise, by quadrature."""
        return expectation(integrand, self.noise, self.noise_kind)

    def averaged(self, a: Graph, integrand: AnyGraph) -> AnyGraph:
        """Return the expectation of `integrand` over its input `a`, the action, by the most exact rule that applies."""
        action, laws = self.action, self.components
        is_bounded = any(law.is_bounded for law in laws)
        if is_bounded and degree(entries(integrand), entries(a)) <= 2:  # two moments settle it, so match those
            action = drawn([law.matched() for law in laws], self.noise)
        elif len(laws) == 1 and ((breaks := kinks(entries(integrand), entries(a)[0])) or is_bounded):
            return laws[0].expectation(lambda value: substitute(integrand, pair_up(a, [value])), breaks)
        return self.expectation(substitute(integrand, pair_up(a, action)))

    def mean(self) -> list[Expr]:
        """Return the mean of each component of the action."""
        if self.components:
            return [law.matched().mean for law in self.components]
        action, noise = entries(self.action), entries(self.noise)
        if (order := degree(action, noise)) <= 1:
            return replaced(action, dict.fromkeys(noise, lift(_NOISE_MEANS[self.noise_kind])))
        if len(noise) > 1 or order < math.inf:
            return entries(self.expectation(self.action))
        from_normal, to_normal = _BY_NORMAL[self.noise_kind]
        breaks = [to_normal(kink) for kink in kinks(action, noise[0])]
        standard = Truncated(ZERO, ONE)
        return entries(standard.expectation(lambda w: substitute(self.action, {noise[0]: from_normal(w)}), breaks))

    def deviation(self) -> list[Expr]:
        """Return each component's standard deviation. The action must be normal, truncated or not, or not random."""
        if self.components:
            return [law.matched().deviation for law in self.components]
        action, noise = entries(self.action), entries(self.noise)
        loadings = [pullback([(node, ONE, True)], noise) for node in action]
        return [apply("sqrt", sum((each * each for each in row), ZERO)) for row in loadings]


def drawn(laws: Sequence[Truncated], z: Graph) -> Graph:
    return shaped([law.sample(draw) for law, draw in zip(laws, entries(z), strict=True)], z.shape)


def action_noise(shape: Shape) -> Graph:
    return leaves("action noise", shape, varying=True)
