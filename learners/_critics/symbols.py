"""The inputs of a critic's graphs, and averages over a law and a policy written in them."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np

from mfparticles import ModelError
from mfparticles.internal import symbolic
from mfparticles.internal.simulation import noise
from mfparticles.internal.symbolic import (
    AnyGraph,
    Expr,
    Graph,
    Namespace,
    TestPoints,
    degree,
    entries,
    leaf,
    leaves,
    substitute,
)

from .states import RowLayout

T, WEIGHT = leaf("t"), leaf("weight", varying=True)
OnStates = Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray]  # from shared values, rows and atoms


class Symbols:
    """Three policies of one family meet here: `acting` made the episode, `target` is the one that the critic
    evaluates, and `trial` is the one that the actor varies.

    With `draws` at zero, actions are averaged by quadrature. Otherwise each atom gets that many sampled actions.
    """

    def __init__(self, layout: RowLayout, draws: int = 0) -> None:
        self.layout, self._draws, size = layout, draws, (len(layout.policy.parameters),)
        self.mu, self.x = layout.law("mu."), leaves("x", layout.state, varying=True)
        self.acting, self.target, self.trial = (leaves(name, size) for name in ("acting", "target", "trial"))
        arguments: dict[str, Graph | Namespace] = {"t": T, "x": self.x, "mu": self.mu, "phi": self.trial}
        self.policy = symbolic.trace_policy(layout.policy, arguments, layout.action, lambda: self.test_points({}))
        joint = (node for value in layout.joint_inputs().values() for node in entries(value))
        self.state_inputs = [T, *layout.law_inputs("mu."), *entries(self.acting), *joint]

    def under(self, phi: Graph, graph: AnyGraph) -> AnyGraph:
        return substitute(graph, self.trial, phi)

    def mean(self, integrand: AnyGraph) -> AnyGraph:
        """The average over the law, and over the policy's noise."""
        if not self._draws:
            integrand = self.policy.expectation(integrand)
        if not self.layout.sampled and degree(entries(integrand), entries(self.x)) > 2:
            raise ModelError(
                "the critic or the policy averages more than a quadratic in x, which the mean and variance do not "
                "settle: give the critic samples=, and use episodes with snapshots from the particle simulator"
            )
        return symbolic.average(WEIGHT * integrand) if any(node.varying for node in entries(integrand)) else integrand

    def joint_law(self, phi: Graph) -> Namespace:
        """The `h` that a q-function sees."""
        a, action = symbolic.action_leaves(self.layout.action), self.under(phi, self.policy.action)

        def mean_of(graph: Graph) -> Graph:
            return self.mean(substitute(graph, a, action))

        return symbolic.joint_law(self.x, a, mean_of, entropy=self.mean_entropy(phi))

    def test_points(self, parameters: Mapping[Expr, float]) -> TestPoints:
        """For checking functions of these inputs: the laws along the layout's sample path, and points in them."""
        layout, count = self.layout, symbolic.POINT_COUNT
        laws = layout.sample_laws[np.linspace(0, len(layout.sample_laws) - 1, count).round().astype(int)]
        atoms = layout.atoms(laws)
        points = atoms[np.arange(count), :-1, np.arange(count) % atoms.shape[2]]
        inputs = [*layout.law_inputs("mu."), *entries(self.x), *entries(self.trial)]
        values = dict(zip(inputs, [*laws.T, *points.T, *layout.policy.parameters], strict=True))
        return TestPoints({**values, **parameters}, {T: layout.times})

    def mean_entropy(self, phi: Graph) -> Expr:
        """Absorbed particles earn none."""
        return symbolic.lift(self.mean(self.under(phi, self.policy.entropy)) * (1 - self.layout.absorbed("mu.")))

    def bonus(self, phi: Graph) -> Expr:
        """The temperature times the entropy."""
        return self.layout.temperature * self.mean_entropy(phi)

    def compile(self, outputs: Sequence[Expr], shared: Sequence[Expr], by_row: Sequence[Expr]) -> OnStates:
        """The function's result is by (output, row)."""
        drawn = entries(self.policy.noise) if self._draws else []
        function = symbolic.CompiledFunction(
            outputs, shared=shared, by_row=by_row, by_atom=[*entries(self.x), WEIGHT, *drawn]
        )
        return (lambda values, rows, atoms: function(values, rows, self._with_draws(atoms))) if drawn else function

    def _with_draws(self, atoms: np.ndarray) -> np.ndarray:
        """Each atom's draws are the same in every call, so the actor climbs one smooth function."""
        atoms, kind = np.repeat(atoms, self._draws, axis=2), self.policy.noise_kind
        size = atoms.shape[2]
        draws = [noise.draw(kind, 0, noise.Purpose.LEARNER, size, component=i) for i in range(self.policy.noise.size)]
        return np.concatenate([atoms, np.broadcast_to(draws, (len(atoms), len(draws), size))], axis=1)
