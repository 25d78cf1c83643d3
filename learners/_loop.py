"""The one learning loop. It runs any algorithm's `step`, has it judged, and keeps the history."""

import dataclasses
from typing import NamedTuple

import numpy as np

from mfparticles import Episodes, FreePolicy, InputError, Policy, SimulationError, Simulator
from mfparticles.internal import checks, limits
from mfparticles.internal.display import progress_bar
from mfparticles.internal.simulation import Initial, Inspector

from ._algorithms import algorithm_for
from ._algorithms.acceptance import Judge
from ._critics.critic import Critic
from ._critics.particles.critic import ParticleCritic
from ._critics.polynomial import PolynomialCritic
from ._data.sources import Exhausted, Live, Recorded, Source, Unchecked
from ._result import Diverged, Result
from ._settings import Settings
from ._task import Algorithm, Runaway, State, Task, check_bounded

History = dict[str, list[np.ndarray]]
_FEWEST_PARTICLES = 8  # in a population. With fewer, the contrasts within one say too little
_FIRST_WATCHED = 16  # of an online algorithm's episodes. After it, each that doubles their number is watched
_UNCHECKED = (
    "the stored checks are not known to be of the policies that this replay tries, as happens when another release "
    "wrote them. So the replay is unchecked from episode {}, and its result may differ from the stored run's"
)


class Plan(NamedTuple):
    """A run that has been checked, and has simulated nothing yet."""

    algorithm: Algorithm
    task: Task


def usual_critic(source: Source, policy: Policy, settings: Settings) -> Critic:
    """The one on particles, wherever it can be used."""
    chooses_tests = settings.box is not None or settings.scaling
    can = source.has_transitions and not chooses_tests and (source.particles or 0) >= _FEWEST_PARTICLES
    return ParticleCritic() if can or isinstance(policy, FreePolicy) else PolynomialCritic()


def plan(
    source: Source,
    policy: Policy,
    initial: Initial | None,
    critic: Critic | None,
    algorithm: str,
    settings: Settings,
    seed: int,
) -> Plan:
    if not isinstance(policy, Policy) or not len(policy.parameters):
        raise InputError("there is nothing to learn: give a policy with at least one parameter")
    critic = critic or usual_critic(source, policy, settings)
    if isinstance(policy, FreePolicy) and not isinstance(critic, ParticleCritic):
        raise InputError("only the critic on particles improves a free policy: use that, or a family of your own")
    chosen = algorithm_for(algorithm, critic, settings)
    budget = chosen.budget(critic, settings, source)
    record = critic._record(source.state, source.action, bool(source.particles))
    return Plan(chosen, Task(source, policy, initial, critic, settings, checks.count("seed", seed, 0), budget, record))


def run(algorithm: Algorithm, task: Task, progress: bool = False) -> tuple[Result, State]:
    with limits.limited(task.source.threads), progress_bar(task.budget.episodes, "learning", progress) as advance:
        state = algorithm.init(task)
        history = {name: [values] for name, values in {**task.starting_weights, "phi": task.listed(state.phi)}.items()}
        judge, improved = Judge(task, state) if task.is_judged else None, None
        try:
            while not state.is_done(task.budget):
                try:
                    proposed = _episode(algorithm, task, state, history["phi"][0])
                except Runaway as runaway:
                    state = _stopped(task, state, history, judge, *runaway.args)
                    break
                try:
                    state = _judged(algorithm, judge, state, proposed) if judge else proposed
                except Unchecked:
                    judge, task = None, task._replace(checks=False)
                    state = state.noting(_UNCHECKED.format(proposed.episode))
                    continue
                for name, values in history.items():
                    values.append(task.listed(state.phi) if name == "phi" else getattr(state.critic, name))
                advance(1)
            if judge:
                policy, improved = judge.verdict(state)
                state = state._replace(phi=policy.parameters, origin=policy)
                history["phi"][-1] = task.listed(state.phi)
        except Unchecked:
            state = state.noting(_UNCHECKED.format(state.episode))
        except Exhausted:
            state = state.noting(f"the stored run is unfinished: it ends after {state.episode} episodes")
        if improved is False:
            state = state.noting("nothing that was tried beat the starting policy, so that is the result")
        result = dataclasses.replace(
            _result(task, state, history), improved=improved, gains=judge.gains if judge else {}
        )
        if left := algorithm.left(task, state):
            result = dataclasses.replace(result, left=left.whole, left_beyond=left.beyond)
    return result, state


def _episode(algorithm: Algorithm, task: Task, state: State, start: np.ndarray) -> State:
    try:
        with np.errstate(all="ignore"):
            after = algorithm.step(task, state)
    except np.linalg.LinAlgError:
        raise Runaway("the critic's fit", "has no solution") from None
    except SimulationError as error:
        if not state.episode:
            raise
        i = int(np.abs(state.phi - start).argmax()) if len(start) else None
        changed = "the last step" if i is None else f"phi[{i}] = {state.phi[i]:.3g}"
        raise Runaway(changed, f"has led to a policy that cannot be simulated ({error})") from None
    if not after.fitted:  # A Gibbs step is bounded in the actions, whatever the units of the parameters.
        check_bounded("phi", task.listed(after.phi), start)
    return after


def _judged(algorithm: Algorithm, judge: Judge, before: State, after: State) -> State:
    if algorithm.checks_each:
        return judge.vetted(before, after)
    if after.episode >= _FIRST_WATCHED and after.episode.bit_count() == 1:
        judge.watch(after)
    return after


def _stopped(task: Task, sound: State, history: History, judge: Judge | None, culprit: str, what: str) -> State:
    """With a judge there is a best policy so far to return. Without one, this raises `Diverged`."""
    rates = task.settings.rates
    fix = "lower the rates, or use the default settings" if rates else "try another start, or more substeps"
    message = f"learning diverged in episode {sound.episode + 1}: {culprit} {what}; {fix}"
    if not judge:
        raise Diverged(message, _result(task, sound, history)) from None
    return sound.noting(f"{message}. The result is the best policy until then")


def _result(task: Task, state: State, history: History) -> Result:
    arrays = {name: np.array(values) for name, values in history.items()}
    policy, notes = state.policy(task), (*task.notes, *state.notes)
    if state.unidentified:
        names = ", ".join(f"phi[{i}]" for i in state.unidentified)
        notes = (*notes, f"{names} moved no action in the last episodes, and stayed put")
    if critic := state.critic:
        return Result(policy, critic.theta, critic.psi, arrays, critic.covariance, (*notes, *critic.warnings))
    if state.fitted:
        return Result(policy, *state.fitted.weights(), arrays, None, notes)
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
    q0 + temperature * entropy. With a simulator its value is checked as it goes, and the result is never a policy that
    was seen to lose to the start.

    source: either simulator, or stored episodes to learn from off-policy.
    policy: a family at the parameters to start from, or a `FreePolicy`.
    initial: the initial law, for a simulator.
    critic: the default is a `ParticleCritic`; but a `PolynomialCritic` on moments, on episodes without transitions,
        and with test policies of your own.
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
    planned = plan(episodes, policy, initial, critic, algorithm, settings or Settings(), seed)
    if isinstance(source, Simulator):
        Inspector(source).foresee_learning(policy)
    return run(*planned, progress)[0]
