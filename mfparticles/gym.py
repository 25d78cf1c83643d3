"""A Gymnasium environment over either simulator. It needs the extra `gym`."""

import math
from typing import Any

import numpy as np

from . import _checks as checks
from ._episodes import discounted_length
from ._errors import InputError
from ._laws import Law
from ._policies import Policy
from ._simulators import Simulator

__all__ = ["PlannerEnv"]

gymnasium: Any = checks.extra("gymnasium", "gym")


class PlannerEnv(gymnasium.Env):
    """The planner sees (t, mean, variance, declared statistics) as one flat array; a vector state has its covariance
    matrix in place of the variance. It acts by choosing the parameters of `policy` for one action interval.

    `low` and `high` bound the action space, and default to 1 either side of the policy's parameters. Rewards are
    discounted to time 0 and include the entropy bonus, so their plain sum is the path's return.

    `reset(seed=s)` starts path 0 of `simulator.run(..., seed=s)`, and each further `reset()` the next path.
    """

    metadata: dict[str, Any] = {"render_modes": []}

    def __init__(
        self, simulator: Simulator, policy: Policy, initial: Any, *, low: Any = None, high: Any = None
    ) -> None:
        if not isinstance(simulator, Simulator) or not isinstance(policy, Policy) or not len(policy.parameters):
            raise InputError("PlannerEnv needs a simulator, and a policy with at least one parameter")
        self.simulator, self.policy, self.initial = simulator, policy, initial
        low, high = (
            policy.parameters + side if bound is None else policy.with_parameters(bound).parameters
            for side, bound in ((-1, low), (1, high))
        )
        if (low > high).any():
            raise InputError("low must not be above high")
        self.action_space = gymnasium.spaces.Box(low, high, dtype=np.float64)
        self._seed: int | None = None
        self._law, self._path, self._step = simulator.reset(initial), 0, simulator.steps
        self.observation_space = gymnasium.spaces.Box(-np.inf, np.inf, self._observe(self._law).shape, np.float64)

    def _observe(self, law: Law) -> np.ndarray:
        time = self.simulator.model.horizon * self._step / self.simulator.steps
        return np.hstack([np.ravel(part) for part in (time, law.mean, law.covariance, *law.statistics.values())])

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[np.ndarray, dict[str, Any]]:
        super().reset(seed=seed)
        if seed is None and self._seed is not None:
            self._path += 1
        else:
            self._seed, self._path = int(self.np_random.integers(2**63)) if seed is None else seed, 0
        self._law, self._step = self.simulator.reset(self.initial, seed=self._seed, path=self._path), 0
        return self._observe(self._law), {}

    def step(self, action: Any) -> tuple[np.ndarray, float, bool, bool, dict[str, Any]]:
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
