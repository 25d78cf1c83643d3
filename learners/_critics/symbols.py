"""The inputs of a critic's graphs, and averages over a law and a policy written in them."""

from collections.abc import Callable, Sequence

import numpy as np

from mfparticles import ModelError
from mfparticles.internal.simulation import noise
from mfparticles.internal.symbolic import Namespace, algebra, joint_law, trace_policy

from .states import RowLayout

T, WEIGHT = algebra.leaf("t"), algebra.leaf("weight", varying=True)
OnStates = Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray]  # from shared values, rows and atoms
PointValues = tuple[dict[algebra.Expr, np.ndarray | float], dict[algebra.Expr, np.ndarray]]


class Symbols:
    """The inputs of graphs for one parametric policy at three sets of parameters.

    acting, target, trial: the parameters that made the episode, that the critic evaluates, and that the actor varies.
    draws: the number of sampled actions for each atom. With 0, actions are averaged by quadrature.
    """

    def __init__(self, layout: RowLayout, draws: int = 0) -> None:
        self.layout, self._draws = layout, draws
        size = layout.policy.parameters.shape
        self.mu, self.x = layout.law("mu."), algebra.leaves("x", layout.state, varying=True)
        self.acting, self.target, self.trial = (algebra.leaves(name, size) for name in ("acting", "target", "trial"))
        arguments: dict[str, algebra.Graph | Namespace] = {"t": T, "x": self.x, "mu": self.mu, "phi": self.trial}
        self.policy = trace_policy(layout.policy, arguments, layout.action, self.test_points)
        joint = (node for value in layout.joint_inputs().values() for node in algebra.entries(value))
        self.state_inputs = [T, *layout.law_inputs("mu."), *algebra.entries(self.acting), *joint]

    def under(self, phi: algebra.Graph, graph: algebra.AnyGraph) -> algebra.AnyGraph:
        return algebra.substitute(graph, self.trial, phi)

    def mean(self, integrand: algebra.AnyGraph) -> algebra.AnyGraph:
        """The average over the law, and over the policy's noise."""
        if not self._draws:
            integrand = self.policy.expectation(integrand)
        if not self.layout.sampled and algebra.degree(algebra.entries(integrand), algebra.entries(self.x)) > 2:
            raise ModelError(
                "the critic or the policy averages more than a quadratic in x, which the mean and variance do not "
                "settle: give the critic samples=, and use episodes with snapshots from the particle simulator"
            )
        return (
            algebra.average(WEIGHT * integrand)
            if any(node.varying for node in algebra.entries(integrand))
            else integrand
        )

    def joint_law(self, phi: algebra.Graph) -> Namespace:
        """The `h` that a q-function sees."""
        a, action = algebra.action_leaves(self.layout.action), self.under(phi, self.policy.action)

        def mean_of(graph: algebra.Graph) -> algebra.Graph:
            return self.mean(algebra.substitute(graph, a, action))

        return joint_law(self.x, a, mean_of, entropy=self.mean_entropy(phi))

    def test_points(self, count: int) -> PointValues:
        """Return `count` points at which to check a traced function: a path's laws, and states in them."""
        layout = self.layout
        laws = layout.sample_laws[np.linspace(0, len(layout.sample_laws) - 1, count).round().astype(int)]
        atoms = layout.atoms(laws)
        points = atoms[np.arange(count), :-1, np.arange(count) % atoms.shape[2]]
        inputs = [*layout.law_inputs("mu."), *algebra.entries(self.x), *algebra.entries(self.trial)]
        values = dict(zip(inputs, [*laws.T, *points.T, *layout.policy.parameters], strict=True))
        return values, {T: layout.times}

    def mean_entropy(self, phi: algebra.Graph) -> algebra.Expr:
        """Return the population's mean entropy, to which absorbed particles add nothing."""
        return algebra.lift(self.mean(self.under(phi, self.policy.entropy)) * (1 - self.layout.absorbed("mu.")))

    def bonus(self, phi: algebra.Graph) -> algebra.Expr:
        """The temperature times the entropy."""
        return self.layout.temperature * self.mean_entropy(phi)

    def compile(
        self, outputs: Sequence[algebra.Expr], shared: Sequence[algebra.Expr], by_row: Sequence[algebra.Expr]
    ) -> OnStates:
        """Compile the `outputs` into a function whose result is by (output, row)."""
        drawn = algebra.entries(self.policy.noise) if self._draws else []
        function = algebra.CompiledFunction(
            outputs, shared=shared, by_row=by_row, by_atom=[*algebra.entries(self.x), WEIGHT, *drawn]
        )
        return (lambda values, rows, atoms: function(values, rows, self._with_draws(atoms))) if drawn else function

    def _with_draws(self, atoms: np.ndarray) -> np.ndarray:
        """Add draws to the atoms. They are the same in every call, so the actor sees one smooth function."""
        atoms, kind = np.repeat(atoms, self._draws, axis=2), self.policy.noise_kind
        size = atoms.shape[2]
        draws = [noise.draw(kind, 0, noise.Purpose.LEARNER, size, component=i) for i in range(self.policy.noise.size)]
        return np.concatenate([atoms, np.broadcast_to(draws, (len(atoms), len(draws), size))], axis=1)
