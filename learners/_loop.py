"""The one learning loop. It runs any algorithm's `step`, keeps the history, and stops a run that diverges."""

from typing import NamedTuple

import numpy as np

from mfparticles import Episodes, FreePolicy, InputError, Policy, SimulationError, Simulator
from mfparticles.internal import checks
from mfparticles.internal.display import progress_bar
from mfparticles.internal.machine import limited
from mfparticles.internal.simulation import Initial

from ._algorithms import algorithm_for
from ._critic import Critic
from ._polynomial import PolynomialCritic
from ._result import Diverged, Result
from ._settings import Settings
from ._sources import Exhausted, Live, Recorded, Source
from ._task import Algorithm, Runaway, State, Task, check_bounded

History = dict[str, list[np.ndarray]]


class Plan(NamedTuple):
    """A run that has been checked, and has simulated nothing yet."""

    algorithm: Algorithm
    task: Task


def plan(
    source: Source,
    policy: Policy,
    initial: Initial | None,
    critic: Critic,
    algorithm: str,
    settings: Settings,
    seed: int,
) -> Plan:
    if not isinstance(policy, Policy) or not len(policy.parameters):
        raise InputError("there is nothing to learn: give a policy with at least one parameter")
    if isinstance(policy, FreePolicy):
        raise InputError("the learners need a family of your own: a free policy is for `solve`")
    chosen = algorithm_for(algorithm, critic, settings)
    budget = chosen.budget(critic, settings, source)
    record = critic._record(source.state, source.action, source.has_particles)
    return Plan(chosen, Task(source, policy, initial, critic, settings, checks.count("seed", seed, 0), budget, record))


def run(algorithm: Algorithm, task: Task, progress: bool = False) -> tuple[Result, State]:
    with limited(task.source.threads), progress_bar(task.budget.episodes, "learning", progress) as advance:
        state = algorithm.init(task)
        history = {name: [values] for name, values in {**task.starting_weights, "phi": state.phi}.items()}
        while state.episode < task.budget.episodes:
            try:
                with np.errstate(all="ignore"):
                    after = algorithm.step(task, state)
                check_bounded("phi", after.phi, history["phi"][0])
            except Exhausted:
                note = f"the stored run is unfinished: it ends after {state.episode} episodes"
                state = state._replace(notes=(*state.notes, note))
                break
            except Runaway as runaway:
                raise _diverged(task, state, history, *runaway.args) from None
            except SimulationError as error:
                if not state.episode:
                    raise
                i = int(np.abs(state.phi - history["phi"][0]).argmax())
                what = f"has led to a policy that cannot be simulated ({error})"
                raise _diverged(task, state, history, f"phi[{i}] = {state.phi[i]:.3g}", what) from None
            state = after
            for name, values in history.items():
                values.append(state.phi if name == "phi" else getattr(state.critic, name))
            advance(1)
    return _result(task, state, history), state


def _diverged(task: Task, sound: State, history: History, parameter: str, what: str) -> Diverged:
    fix = (
        "lower the rates, or use the default settings" if task.settings.rates else "try another start, or more substeps"
    )
    message = f"learning diverged in episode {sound.episode + 1}: {parameter} {what}; {fix}"
    return Diverged(message, _result(task, sound, history))


def _result(task: Task, state: State, history: History) -> Result:
    arrays = {name: np.array(values) for name, values in history.items()}
    policy, notes = task.policy.with_parameters(state.phi), (*task.notes, *state.notes)
    if critic := state.critic:
        return Result(policy, critic.theta, critic.psi, arrays, critic.covariance, (*notes, *critic.warnings))
    theta, psi = (task.starting_weights.get(name, np.empty(0)) for name in ("theta", "psi"))
    return Result(policy, theta, psi, arrays, None, notes)


def learn(
    source: Simulator | Episodes,
    policy: Policy,
    initial: Initial | None = None,
    *,
    critic: Critic | None = None,
    algorithm: str = "actor-critic",
    settings: Settings | None = None,
    seed: int = 0,
    progress: bool = False,
) -> Result:
    """Learn a policy's best parameters by continuous-time q-learning. The critic's J and q0 are moved until

        G = J(t', mu') - J(t, mu) + (r - discount J(t, mu) - q0(t, mu, h)) dt

    is orthogonal to all that is known at time t, under every test policy h. The policy climbs
    q0 + temperature * entropy.

    source: either simulator, or stored episodes of this policy family to learn from off-policy.
    policy: the family, at the parameters to start from.
    initial: the initial law, for a simulator.
    critic: a `ParametricCritic`, a `NeuralCritic`, or by default a `PolynomialCritic`.
    algorithm: "optimal-q", "actor-critic" or "least-squares".
    settings: how to explore and step. The defaults need no tuning.
    seed: of the simulations and the test policies.
    progress: show a bar, on a terminal or in a notebook.

    With dX = a dt, the reward -a^2 / 2 and the terminal reward X, the best mean action is 1:

    >>> model = mf.Model(
    ...     drift=lambda t, x, mu, a, p: a, reward=lambda t, x, mu, a, p: -a * a / 2, terminal_reward=lambda x, mu, p: x
    ... )
    >>> policy = mf.GaussianPolicy(mean=lambda t, x, mu, phi: phi[0], variance=lambda t, x, mu, phi: 1, parameters=[0])
    >>> settings = learners.Settings(episodes=4, test_policies=64)
    >>> result = learners.learn(mf.ParticleSimulator(model, 500, 5), policy, mf.Normal(0, 1), settings=settings)
    >>> result.policy.parameters.round(1).tolist()
    [1.0]
    """
    if not isinstance(source, Simulator | Episodes):
        raise InputError(f"source must be a simulator or Episodes, not {source!r:.40}")
    episodes = Live(source) if isinstance(source, Simulator) else Recorded(source)
    planned = plan(episodes, policy, initial, critic or PolynomialCritic(), algorithm, settings or Settings(), seed)
    return run(*planned, progress)[0]
