"""An algorithm of a user's own, and the learner that runs it."""

import copy
import inspect

import numpy as np

from mfparticles import Episodes, InputError, Policy, Record

from .._critics.functions import CriticFunctions, LawFunctions
from .._task import Budget, Learner, State, Task
from . import sampling

_EPISODES, _TESTS = 12, 256


class Algorithm:
    """The base of an algorithm of your own. Define `update`, and pass an instance to `learn` as its `algorithm`.

    Each episode runs test policies around the current one, and calls `update`. With a simulator the step then faces
    the acceptance test, which may shorten, lengthen or refuse it. `Settings` chooses the number of episodes (12 by
    default), the test policies of each (256) and where they are drawn. The policy must be parametric.

    `update` may keep anything on `self`, since a run works on a copy. To be replayed, it must depend on nothing but
    its arguments and `self`; so keep any random generator there.

    record: what the episodes should hold beyond the usual summaries. Leave it out if you give a critic.

    >>> class BestTested(learners.Algorithm):
    ...     def update(self, policy, episodes, critic):
    ...         return policy.with_parameters(episodes.policy_parameters[episodes.returns().argmax()])
    >>> model = mf.Model(reward=lambda t, x, mu, a, p: -((a - 1) ** 2))
    >>> policy = mf.GaussianPolicy(mean=lambda t, x, mu, phi: phi[0], variance=lambda *_: 0, parameters=[0.5])
    >>> result = learners.learn(mf.ParticleSimulator(model, 2, 2), policy, 0.0, algorithm=BestTested())
    >>> result.policy.parameters.round(2).tolist(), result.improved
    ([1.0], True)
    """

    record: Record | None = None

    def update(self, policy: Policy, episodes: Episodes, critic: CriticFunctions | None) -> Policy:
        """Return the next policy, as `policy.with_parameters(phi)`.

        policy: the current one.
        episodes: one path for each test policy, whose parameters are in `episodes.policy_parameters`. They are
            read-only, and do not name the model. Stored episodes are given whole in every call.
        critic: None, unless `learn` was given one. It has then been fitted for `policy` on these episodes, and has
            `value`, `q`, `theta` and `psi` as a `Result` has.
        """
        raise NotImplementedError


def learner_of(algorithm: Algorithm) -> Learner:
    name = type(algorithm).__name__
    if type(algorithm).update is Algorithm.update:
        raise InputError(f"the algorithm {name} must define the method update(self, policy, episodes, critic)")
    try:
        inspect.signature(algorithm.update).bind("policy", "episodes", "critic")
    except TypeError:
        raise InputError(f"{name}.update must take the arguments (self, policy, episodes, critic)") from None

    def init(task: Task) -> State:
        return sampling.starting_at(task, task.policy.parameters)._replace(memory=algorithm)

    return Learner(_budget, init, _step, checks_each=True)


def _budget(task: Task) -> Budget:
    return sampling.batch_budget(task, has_actor=False, episodes=_EPISODES, tests=_TESTS)


def _step(task: Task, state: State) -> State:
    batch, state = sampling.next_episode(task, state)
    critic = task.sound(task.approximator(state, batch).fit(batch, state.phi)) if task.critic else None
    tests = batch[: task.budget.tests]
    for name, values in tests.arrays.items():  # A change would reach the stored run, and its replay would differ.
        tests.arrays[name] = np.broadcast_to(values, values.shape)
    algorithm = copy.deepcopy(state.memory)  # The loop may take a step again from the same state.
    policy = state.policy(task)
    proposed = algorithm.update(policy, tests, critic and LawFunctions(critic))
    if type(proposed) is not type(policy) or proposed.parameters.shape != policy.parameters.shape:
        raise InputError(
            f"{type(algorithm).__name__}.update must return policy.with_parameters(phi), not {proposed!r:.40}"
        )
    return state._replace(phi=proposed.parameters, origin=policy, critic=critic, memory=algorithm)
