"""A critic whose J and q0 are given in closed form, up to parameters."""

from collections.abc import Callable
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from mfparticles import Episodes, InputError, Policy, Record
from mfparticles.internal import checks
from mfparticles.internal.episodes import Paths
from mfparticles.internal.simulation import Spec
from mfparticles.internal.symbolic import algebra, joint_law, trace

from .critic import Critic, CriticOfLaws
from .graph_critic import CriticGraphs, CriticValues, GraphApproximator
from .least_squares import solve
from .states import RowLayout
from .symbols import PointValues, Symbols, T

# J may miss the terminal reward by this share of its size, since `samples` only approximates an average.
_TERMINAL_TOLERANCE = 0.25
_ROUNDING = 1e-9  # a share of J's usual size, below which a value at the horizon counts as 0
_TO_DEFINE = {
    "value": "the method value(self, t, mu, theta)",
    "q": "the method q(self, t, mu, h, psi)",
    "theta": "the attribute theta with the starting weights of value",
    "psi": "the attribute psi with the starting weights of q",
}


class ParametricCritic(CriticOfLaws):
    """The value J and the q-function q0 in closed form. They are plain functions, whose gradients are derived for you.

    value: J, as `f(t, mu, theta)`. It must equal the terminal reward at the horizon.
    q: q0, as `f(t, mu, h, psi)`. `h.average(lambda x, a: ...)` averages over states and the policy's actions;
        `h.mean` is the mean action and `h.entropy` the mean entropy.
    theta, psi: the starting values.
    policy_parameters: the function from psi to the optimal policy's parameters, which Algorithm 1 needs.
    samples: how many particles stand for a law. With 0, averages are in closed form from the mean and covariance,
        and must be quadratic in x.
    draws: how many actions are sampled for each particle. With 0, actions are averaged by quadrature.

    With dX = a dt, the reward -a^2 / 2 and the terminal reward X, the best action is 1 and J(0) = mean + 1/2:

    >>> model = mf.Model(
    ...     drift=lambda t, x, mu, a, p: a, reward=lambda t, x, mu, a, p: -a * a / 2, terminal_reward=lambda x, mu, p: x
    ... )
    >>> policy = mf.GaussianPolicy(mean=lambda t, x, mu, phi: phi[0], variance=lambda t, x, mu, phi: 0, parameters=[0])
    >>> critic = learners.ParametricCritic(
    ...     value=lambda t, mu, theta: mu.mean + theta[0] * (1 - t),
    ...     q=lambda t, mu, h, psi: -((h.mean - psi[0]) ** 2) / 2,
    ...     theta=[0],
    ...     psi=[0],
    ...     policy_parameters=lambda psi: psi,
    ... )
    >>> how = {"critic": critic, "algorithm": "least-squares", "settings": learners.Settings(box=([-2], [2]))}
    >>> result = learners.learn(mf.ParticleSimulator(model, 2, 4), policy, 0.0, **how)
    >>> result.theta.round(4).tolist(), result.policy
    ([0.5], GaussianPolicy(parameters=[1]))
    """

    def __init__(
        self,
        *,
        value: Callable[..., object],
        q: Callable[..., object],
        theta: ArrayLike,
        psi: ArrayLike,
        policy_parameters: Callable[[np.ndarray], ArrayLike] | None = None,
        samples: int = 0,
        draws: int = 0,
    ) -> None:
        self._functions = checks.functions("critic function", {"value": value, "q": q})
        self.theta, self.psi = checks.array("theta", theta).ravel(), checks.array("psi", psi).ravel()
        if not (policy_parameters is None or callable(policy_parameters)):
            raise InputError(f"policy_parameters must be a function of psi, not {policy_parameters!r:.40}")
        self.policy_parameters = policy_parameters
        self._samples, self._draws = checks.count("samples", samples, 0), checks.count("draws", draws, 0)

    def _record(self, spec: Spec, has_particles: bool) -> Record:
        return Record(snapshots=self._samples)

    def _start(self, sample: Episodes, policy: Policy, seed: int = 0) -> "Parametric":
        s = Symbols(RowLayout(sample, policy, self._samples > 0), self._draws)
        theta, psi = algebra.leaves("theta", self.theta.shape), algebra.leaves("psi", self.psi.shape)

        def test_points(count: int) -> PointValues:
            values, grids = s.test_points(count)
            weights = zip(algebra.entries(theta) + algebra.entries(psi), [*self.theta, *self.psi], strict=True)
            return values | dict(weights), grids

        value = trace("the critic's value", self._functions["value"], {"t": T, "mu": s.mu, "theta": theta}, test_points)
        # Plain numbers have no policy to average over, so q is checked on a population of one state and one action.
        single = joint_law(s.x, algebra.action_leaves(s.layout.action), entropy=algebra.leaf("entropy"))
        arguments = {"t": T, "mu": s.mu, "h": s.joint_law(s.trial), "psi": psi}
        q = trace("the critic's q", self._functions["q"], arguments, None)  # type: ignore[arg-type]
        trace("the critic's q", self._functions["q"], arguments | {"h": single}, test_points)  # type: ignore[arg-type]
        graphs = CriticGraphs(s, (len(self.theta), len(self.psi)), value, q)
        return Parametric(layout=s.layout, theta=self.theta, psi=self.psi, target=policy.parameters, graphs=graphs)


class Parametric(GraphApproximator):
    def fit(self, batch: Paths, target: np.ndarray) -> Self:
        return solve(self, batch, target)

    def terminal_warnings(self, episodes: Episodes) -> tuple[str, ...]:
        """Return a warning if J at the horizon is clearly not the terminal reward that these episodes earned."""
        values = self.value(self.layout.states(episodes, with_end=True)).reshape(len(episodes), -1)
        final, earned = values[:, -1], episodes.terminal_reward
        size = max(np.abs(final).mean(), np.abs(earned).mean(), _ROUNDING * np.abs(values).mean())
        if not (miss := np.abs(final - earned).mean()) > _TERMINAL_TOLERANCE * size:
            return ()
        return (
            f"the critic's value at the horizon misses the terminal reward by {miss:.3g} on average, so J and the "
            "policy may be wrong: write `value` so that it equals the mean terminal reward at the horizon",
        )


def stated_by(critic: Critic) -> ParametricCritic:
    """Return the closed form that a user's subclass of `Critic` states, or raise an error that names what it lacks."""
    missing = [form for name, form in _TO_DEFINE.items() if getattr(critic, name, None) is None]
    if missing:
        raise InputError(f"the critic {type(critic).__name__} must define {', and '.join(missing)}")
    names = (*_TO_DEFINE, "policy_parameters", "samples", "draws")
    return ParametricCritic(**{name: getattr(critic, name) for name in names if hasattr(critic, name)})


def values_along(critic: ParametricCritic, policy: Policy, sample: Episodes) -> Callable[[Episodes], CriticValues]:
    """Return a function from episodes like `sample`, on any grid, to the critic's values by (entry, path, time)."""
    approximator = critic._start(sample, policy)

    def along(episodes: Episodes) -> CriticValues:
        layout = RowLayout(episodes, policy, use_samples=False)
        found = approximator.values(layout.states(episodes, with_end=True))
        return CriticValues(*(values.reshape(-1, len(episodes), len(layout.times)) for values in found))

    return along
