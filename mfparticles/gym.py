"""A Gymnasium environment over either simulator. It needs the extra `gym`."""

import math

import numpy as np
from numpy.typing import ArrayLike

from ._compiler.graph.arrays import shape_of
from ._modelling.boundaries import Absorb, has
from ._modelling.laws import Initial, Law
from ._policies.parametric import Policy
from ._simulation.dynamics.starting_points import sound_parameters
from ._simulation.simulators import Simulator
from ._storage.episodes import discounted_length
from ._support import checks
from ._support.errors import InputError
from ._support.grid import grid_times
from ._support.types import Json

__all__ = ["PlannerEnv"]

gymnasium = checks.extra("gymnasium", "gym")
_MOST_HALVINGS = 60  # the most halvings of a side of the box; 2^-60 is below a parameter's rounding
_MOST_CORNERS = 256  # the most corners that are tested, which is all of them up to eight parameters


def _valid_box(simulator: Simulator, policy: Policy, initial: Initial) -> np.ndarray:
    """Return the corners (low, high) of a box of parameters in which the policy is valid at the test points.
    Each side starts 1 away, and is halved until it is valid alone. Then all are halved until the corners are valid."""
    is_sound = sound_parameters(*simulator._setup.test_points(policy, initial))
    phi, size = policy.parameters, len(policy.parameters)
    if not is_sound(phi[None])[0]:
        raise InputError("the policy's variance is not positive at its parameters: change them, or give low and high")
    reach = np.array([[-1.0], [1.0]]) * np.ones(size)
    for _ in range(_MOST_HALVINGS):
        for side in reach:
            side[~is_sound(phi + np.diag(side))] /= 2
    if 2**size <= _MOST_CORNERS:
        sides = np.arange(2**size)[:, None] >> np.arange(size) & 1
    else:
        sides = np.random.default_rng(0).integers(2, size=(_MOST_CORNERS, size))
    for _ in range(_MOST_HALVINGS):
        if is_sound(phi + reach[sides, np.arange(size)]).all():
            break
        reach /= 2
    return np.asarray(phi + reach)


class PlannerEnv(gymnasium.Env):  # type: ignore[name-defined]
    """A Gymnasium environment in which the planner chooses the parameters of `policy` for each action interval.

    An observation is (t, mean, variance, declared statistics) as one flat array. A vector state has its covariance
    matrix in place of the variance, and an absorbing boundary adds the absorbed share at the end.
    Rewards are discounted to time 0 and include the entropy bonus, so their plain sum is the path's return.

    simulator: a `ParticleSimulator` or a `MomentSimulator`.
    policy: the parametric policy whose parameters are the environment's action.
    initial: the initial law.
    low, high: the bounds of the action space. They default to 1 either side of the policy's parameters, or less where
        that would make a variance negative.
    render_mode: it must be None, since the environment draws nothing.

    >>> problem = models.get("mean-variance")
    >>> env = PlannerEnv(mf.MomentSimulator(problem.model, steps=10), problem.policy, problem.initial)
    >>> observation, _ = env.reset(seed=0)
    >>> observation, reward, ended, _, _ = env.step(problem.policy.parameters)
    >>> float(observation[0]), ended
    (0.1, False)
    """

    metadata: Json = {"render_modes": []}

    def __init__(
        self,
        simulator: Simulator,
        policy: Policy,
        initial: Initial,
        *,
        low: ArrayLike | None = None,
        high: ArrayLike | None = None,
        render_mode: str | None = None,
    ) -> None:
        if isinstance(policy, Policy) and policy._has_weights:
            raise InputError("a free policy has too many parameters to be an action: give a parametric policy")
        if not isinstance(simulator, Simulator) or not isinstance(policy, Policy) or not len(policy.parameters):
            raise InputError("PlannerEnv needs a simulator, and a policy with at least one parameter")
        if render_mode is not None:
            raise InputError(f"PlannerEnv draws nothing, so render_mode must be None, not {render_mode!r}")
        self.simulator, self.policy, self.initial, self.render_mode = simulator, policy, initial, None
        box = _valid_box(simulator, policy, initial) if low is None or high is None else np.empty(0)
        low, high = (
            box[i] if end is None else policy.with_parameters(end).parameters for i, end in enumerate((low, high))
        )
        if (low > high).any():
            raise InputError("low must not be above high")
        self.action_space = gymnasium.spaces.Box(low, high, dtype=np.float64)
        self._absorbs = has(Absorb, simulator.model.boundary, shape_of(simulator.model.dimension))
        self._seed: int | None = None
        self._law, self._path, self._step = simulator.reset(initial), 0, simulator.steps
        self.observation_space = gymnasium.spaces.Box(-np.inf, np.inf, self._observe(self._law).shape, np.float64)

    def _observe(self, law: Law) -> np.ndarray:
        time = grid_times(self.simulator.model.horizon, self.simulator.steps, self._step)
        parts = [time, law.mean, law.covariance, *law.statistics.values(), *[law.absorbed] * self._absorbs]
        return np.hstack([np.ravel(part) for part in parts])

    def reset(self, *, seed: int | None = None, options: Json | None = None) -> tuple[np.ndarray, Json]:
        """Start an episode, and return its first observation and an empty info. `options` are unused.
        Given a `seed`, it is path 0 of `simulator.run` with that seed. Each call without one starts the next path."""
        super().reset(seed=seed)
        if seed is None and self._seed is not None:
            self._path += 1
        else:
            self._seed, self._path = int(self.np_random.integers(2**63)) if seed is None else seed, 0
        self._law, self._step = self.simulator.reset(self.initial, seed=self._seed, path=self._path), 0
        return self._observe(self._law), {}

    def step(self, action: ArrayLike) -> tuple[np.ndarray, float, bool, bool, Json]:
        """Run one interval with `action` as the policy's parameters, and return Gymnasium's usual five values."""
        simulator, model = self.simulator, self.simulator.model
        if self._seed is None or self._step == simulator.steps:
            raise InputError("no episode is under way: call reset() first")
        policy = self.policy.with_parameters(action)
        length = model.horizon / simulator.steps
        self._law, arrays = simulator._advance(self._step, 1, self._law, policy, self._seed, self._path)
        rate = arrays["reward"][0, 0] + (model.temperature and model.temperature * arrays["entropy"][0, 0])
        reward = math.exp(-model.discount * length * self._step) * discounted_length(model.discount, length) * rate
        self._step += 1
        if ended := self._step == simulator.steps:
            reward += math.exp(-model.discount * model.horizon) * arrays["terminal_reward"][0]
        return self._observe(self._law), float(reward), ended, False, {}
