"""Carry a learning run through, and report on it: a table, summary.json, policy.json and a figure."""

from collections.abc import Callable

import numpy as np

from learners import Diverged, ParticleCritic, Result
from learners.internal import Finished, Plan, Task
from mfparticles.internal.episodes import Json
from mfparticles.internal.policies import stored_form
from mfparticles.models import Problem
from studies._estimators.scores import curves, true_parameters
from studies._findings import POLICY, Findings, figure, table, with_error
from studies._learning.choices import FREE
from studies._learning.figure import plot
from studies._subjects import bounds_line

Assess = Callable[[Finished], tuple[Json, list[str]]]


def _parameters(result: Result, truth: Json) -> list[str]:
    """Return the table of the parameters that have a history. A free policy has none, and describes itself."""
    errors = iter(() if result.standard_errors is None else result.standard_errors)
    rows = []
    for name, values in result.history.items():
        for i, (first, last) in enumerate(zip(values[0], values[-1], strict=True)):
            error = next(errors, None)
            learnt = last if error is None else with_error(last, error)
            rows.append([f"{name}[{i}]", first, learnt, *([truth[name][i]] if truth else [])])
    if not rows:
        return [repr(result.policy), bounds_line(result.policy)]
    of_critic = ", and theta and psi the critic's weights of J and q0" if "theta" in result.history else ""
    header = ["parameter", "start", "learnt", *["true"] * bool(truth)]
    return [f"Below, phi are the policy's parameters{of_critic}.", *table(header, rows)]


def _scores(problem: Problem, finished: Finished | None, history: Json) -> tuple[Json, list[str]]:
    if not problem.truth:
        return {}, []
    error = history["value_error"][-1] if "value_error" in history else None
    if error is None and finished and (value := finished.initial_value()) is not None:
        error = abs(value - problem.truth.value(problem.truth.policy_parameters))
    scores = {"regret": history["regret"][-1], "initial_regret": history["regret"][0], "value_error": error}
    line = f"regret {scores['regret']:.3g} (the true optimality gap), from {scores['initial_regret']:.3g} at the start"
    return scores, ["", line + ("" if error is None else f"; error of the learnt value {error:.3g}")]


def _gap(result: Result, task: Task) -> tuple[Json, list[str]]:
    if not (result.left and result.left_beyond):
        return {}, []
    lines = [
        f"optimality gap, by the critic's own q: {result.left}",
        f"of which one step to a feedback of any form would gain: {result.left_beyond}",
        "  (both are noisy, so they can be negative; the first is "
        + ("often many times too high from stored episodes)" if task.source.off_policy else "usually too low)"),
    ]
    return {"left": vars(result.left), "left_beyond": vars(result.left_beyond)}, lines


def _conclusion(improved: bool | None, diverged: Diverged | None) -> str:
    if diverged:
        return "Learning diverged, so these are the numbers of its last sound episode."
    if improved is None:
        return "Nothing has compared the learnt policy with the start: simulate both before you rely on it."
    if improved:
        return "The learnt policy beats the start, by more than two standard errors on fresh paths."
    return "Keep the starting policy, or learn from more paths."


def _heading(model: str, task: Task, result: Result, algorithm: str) -> str:
    episodes, paths = len(result.history["phi"]) - 1, task.budget.tests
    if isinstance(task.critic, ParticleCritic):
        each = "on the same" if task.source.off_policy else "each on"
        return f"{model}, the critic on particles: {episodes:,} iterations (episodes), {each} {paths:,} paths"
    return f"{model}, {algorithm}: {episodes:,} × {paths:,} (episodes × test policies)"


def carry_out(
    name: str,
    plan: Plan,
    problem: Problem,
    settings: Json,
    *,
    finish: Callable[[], None] = lambda: None,
    assess: Assess | None = None,
) -> Findings:
    """Run the `plan` and report on it, in a figure of this `name` too.

    `finish` is called when learning has ended, and `assess` if it ended well. A run that diverges is reported up to its
    last sound episode.
    """
    finished = diverged = None
    try:
        finished = plan.run(progress=True)
        result = finished.result
    except Diverged as error:
        diverged, result = error, error.result
    finish()
    truth, history = true_parameters(problem), curves(problem, result.history)
    lines = [_heading(problem.model.name, plan.task, result, settings["algorithm"]), "", *_parameters(result, truth)]
    summary: Json = {"theta": result.theta, "psi": result.psi, "policy_parameters": result.policy.parameters}
    if result.standard_errors is not None:
        theta, psi = np.split(result.standard_errors, [len(result.theta)])
        summary["standard_errors"] = {"theta": theta, "psi": psi}
    scores, scored = _scores(problem, finished, history)
    measures, measured = assess(finished) if assess and finished else ({"improved": result.improved}, [])
    left, said = _gap(result, plan.task)
    lines += [*scored, *measured, *said, "", _conclusion(measures["improved"], diverged)]
    lines += [f"warning: {warning}" for warning in result.warnings]
    summary |= {**scores, **measures, **left, "diverged": diverged and str(diverged), "warnings": result.warnings}
    gains = {name: [getattr(gain, name) for gain in result.gains.values()] for name in ("estimate", "standard_error")}
    summary |= {"truth": truth, "history": history, "gains": {"episode": list(result.gains), **gains}}
    summary["settings"] = {name: value for name, value in settings.items() if name != FREE}
    learnt = None if diverged else stored_form(result.policy, problem.model.name)
    figures = {name: figure(plot, summary)}
    return Findings(summary, lines, figures, policy=result.policy, files={POLICY: learnt}, failure=diverged)
