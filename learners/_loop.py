"""The one learning loop. It runs any learner's `step`, applies the acceptance test, and keeps the history."""

import dataclasses
from typing import NamedTuple

import numpy as np

from mfparticles import SimulationError
from mfparticles.internal import limits
from mfparticles.internal.display import progress_bar

from ._algorithms.acceptance import AcceptanceTest
from ._algorithms.sampling import request
from ._critics.functions import LawFunctions
from ._critics.parametric import Parametric
from ._critics.particles.fit import Fitted
from ._critics.particles.functions import ParticleFunctions
from ._data.returns import Unchecked
from ._data.sources import Exhausted, Source, observe
from ._result import Diverged, Result
from ._task import Learner, Runaway, State, Task, check_bounded

History = dict[str, list[np.ndarray]]
_FIRST_RECORDED = 16  # An online learner's gain is recorded after this episode, and after each that doubles the count
_UNCHECKED = (
    "the stored checks are not known to be of the policies that this replay tries, as happens when another release "
    "wrote them. So the replay is unchecked from episode {}, and its result may differ from the stored run's"
)


class Finished(NamedTuple):
    """A run that has ended, and what a study may still ask of its critic."""

    result: Result
    task: Task
    state: State

    def initial_value(self) -> float | None:
        """Return the critic's J at the initial law, if the run has paths of its own that start there."""
        critic, visited, budget = self.state.critic, self.state.exploration.visited, self.task.budget
        if isinstance(critic, Fitted):
            return None if budget.rereads else critic.initial_value()
        if not (critic and visited and budget.own):
            return None
        states = critic.layout.states(visited)
        return float(critic.value(states.take(states.times == 0)).mean())

    def residuals(self, source: Source, paths: range) -> np.ndarray | None:
        """Return the sum of exp(-discount t) G along further paths, explored like the last. It takes a critic."""
        if not self.state.critic:
            return None
        episodes = observe(source, paths, lambda: request(self.task, self.state, paths, len(paths)))[:]
        return self.state.critic.residuals(episodes)


def run(learner: Learner, task: Task, progress: bool) -> Finished:
    with limits.limited(task.source.threads), progress_bar(task.budget.episodes, "learning", progress) as advance:
        state = learner.init(task)
        history = {name: [values] for name, values in {**task.starting_weights, "phi": task.listed(state.phi)}.items()}
        test = AcceptanceTest(task, state) if task.is_checked else None
        improved = gain = None
        try:
            while not state.is_done(task.budget):
                try:
                    proposed = _episode(learner, task, state, history["phi"][0])
                    state = _tested(learner, test, state, proposed) if test else proposed
                except Runaway as runaway:
                    message = _divergence(task, state, *runaway.args)
                    if not test:
                        raise Diverged(message, _result(task, state, history)) from None
                    state = state.noting(f"{message}. The result is the best policy until then")
                    break
                except Unchecked:
                    test, task = None, task._replace(checks=False)
                    state = state.noting(_UNCHECKED.format(state.episode + 1))
                    continue
                for name, values in history.items():
                    values.append(task.listed(state.phi) if name == "phi" else getattr(state.critic, name))
                advance(1)
            if test:
                policy, gain = test.verdict(state)
                improved = gain is not None
                state = state._replace(phi=policy.parameters, origin=policy)
                history["phi"][-1] = task.listed(state.phi)
        except Unchecked:
            state = state.noting(_UNCHECKED.format(state.episode))
        except Exhausted:
            state = state.noting(f"the stored run is unfinished: it ends after {state.episode} episodes")
        if improved is False:
            state = state.noting("nothing that was tried beat the starting policy, so that is the result")
        result = _result(task, state, history)
        result = dataclasses.replace(result, improved=improved, gains=test.gains if test else {}, _gain=gain)
        if gap := learner.gap(task, state):
            result = dataclasses.replace(
                result, left=gap.whole, left_beyond=gap.beyond, _is_off_policy=bool(task.source.off_policy)
            )
    return Finished(result, task, state)


def _episode(learner: Learner, task: Task, state: State, start: np.ndarray) -> State:
    """Take one step, and raise `Runaway` for any sign of divergence. `start` are the first listed parameters."""
    try:
        with np.errstate(all="ignore"):
            after = learner.step(task, state)
    except np.linalg.LinAlgError:
        raise Runaway("the critic's fit" if task.critic else "a linear system", "has no solution") from None
    except SimulationError as error:
        if not state.episode:
            raise
        i = int(np.abs(state.phi - start).argmax()) if len(start) else None
        changed = "the last step" if i is None else f"phi[{i}] = {state.phi[i]:.3g}"
        raise Runaway(changed, f"has led to a policy that cannot be simulated ({error})") from None
    if not isinstance(after.critic, Fitted):  # A Gibbs step is bounded in the actions, whatever the parameters' units.
        check_bounded("phi", after.phi, start)
    return after


def _tested(learner: Learner, test: AcceptanceTest, before: State, after: State) -> State:
    if learner.checks_each:
        return test.accepted(before, after)
    if after.episode >= _FIRST_RECORDED and after.episode.bit_count() == 1:
        test.record(after)
    return after


def _divergence(task: Task, sound: State, culprit: str, what: str) -> str:
    fix = (
        "lower the rates, or use the default settings" if task.settings.rates else "try another start, or more substeps"
    )
    return f"learning diverged in episode {sound.episode + 1}: {culprit} {what}; {fix}"


def _result(task: Task, state: State, history: History) -> Result:
    arrays = {name: np.array(values) for name, values in history.items()}
    notes = (*task.notes, *state.notes)
    if state.proposal.unidentified:
        names = ", ".join(f"phi[{i}]" for i in state.proposal.unidentified)
        notes = (*notes, f"{names} moved no action in the last episodes, and stayed put")
    if not (critic := state.critic):
        theta, psi = (task.starting_weights.get(name, np.empty(0)) for name in ("theta", "psi"))
        return Result(state.policy(task), theta, psi, arrays, None, notes)
    functions = ParticleFunctions(critic) if isinstance(critic, Fitted) else LawFunctions(critic)
    notes = (*notes, *critic.warnings)
    if isinstance(critic, Parametric) and state.exploration.visited:
        notes = (*notes, *critic.terminal_warnings(state.exploration.visited))
    return Result(state.policy(task), critic.theta, critic.psi, arrays, critic.covariance, notes, _functions=functions)
