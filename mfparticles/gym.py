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
_HALVINGS = 60  # of a side of the box, by which it has reached the parameter itself
_CORNERS = 256  # the most that are tried; that is all of them, up to eight parameters


def _valid_box(simulator: Simulator, policy: Policy, initial: Initial) -> np.ndarray:
    """The corners (low, high) of a box in which the policy is sound at the starting particles and the grid's times.
    Each side is halved until it is sound alone, and then all of them until the corners are."""
    phi, is_sound = policy.parameters, sound_parameters(*simulator._setup.test_points(policy, initial))
    size = len(phi)
    if not is_sound(phi[None])[0]:
        raise InputError(
            "the policy's variance is not positive at its own parameters: change them, or give low and high"
        )
    reach = np.array([[-1.0], [1.0]]) * np.ones(size)
    for _ in range(_HALVINGS):
        for side in reach:
            side[~is_sound(phi + np.diag(side))] /= 2
    numbers = np.arange(2**size)[:, None] >> np.arange(size) & 1 if 2**size <= _CORNERS else None
    sides = np.random.default_rng(0).integers(2, size=(_CORNERS, size)) if numbers is None else numbers
    for _ in range(_HALVINGS):
        if is_sound(phi + reach[sides, np.arange(size)]).all():
            break
        reach /= 2
    return np.asarray(phi + reach)


class PlannerEnv(gymnasium.Env):  # type: ignore[name-defined]
    """The planner sees (t, mean, variance, declared statistics) as one flat array; a vector state has its covariance
    matrix in place of the variance, and an absorbing boundary adds the absorbed share at the end. It acts by choosing
    the parameters of `policy` for one action interval.

    Rewards are discounted to time 0 and include the entropy bonus, so their plain sum is the path's return.

    simulator: either one.
    policy: the family whose parameters are the action.
    initial: the initial law.
    low, high: the bounds of the action space. They default to 1 either side of the policy's parameters, or less where
        that would make a variance negative.
    render_mode: it must be None.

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
            raise InputError("a free policy has too many parameters to be an action: give a family of your own")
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
        """A `seed` starts path 0 of `simulator.run` with it, and each further call the next. `options` are unused."""
        super().reset(seed=seed)
        if seed is None and self._seed is not None:
            self._path += 1
        else:
            self._seed, self._path = int(self.np_random.integers(2**63)) if seed is None else seed, 0
        self._law, self._step = self.simulator.reset(self.initial, seed=self._seed, path=self._path), 0
        return self._observe(self._law), {}

    def step(self, action: ArrayLike) -> tuple[np.ndarray, float, bool, bool, Json]:
        """Run one interval with `action` as the policy's parameters."""
        simulator, model = self.simulator, self.simulator.model
        if self._seed is None or self._step == simulator.steps:
            raise InputError("no episode is under way: call reset() first")
        policy, length = self.policy.with_parameters(action), model.horizon / simulator.steps
        self._law, arrays = simulator._advance(self._step, 1, self._law, policy, self._seed, self._path)
        rate = arrays["reward"][0, 0] + (model.temperature and model.temperature * arrays["entropy"][0, 0])
        reward = math.exp(-model.discount * length * self._step) * discounted_length(model.discount, length) * rate
        self._step += 1
        if ended := self._step == simulator.steps:
            reward += math.exp(-model.discount * model.horizon) * arrays["terminal_reward"][0]
        return self._observe(self._law), float(reward), ended, False, {}
