"""Carry a learning run through, and report on it: a table, summary.json, policy.json and a figure."""

from collections.abc import Callable

import numpy as np

from learners import Diverged, ParticleCritic, Result
from learners.internal import Plan, State, Task, initial_value, run
from mfparticles import FreePolicy
from mfparticles.internal.episodes import Json
from mfparticles.internal.policies import stored_form
from mfparticles.models import Problem
from studies._estimators.scores import curves, true_parameters
from studies._findings import POLICY, Findings, figure, table, with_error
from studies._learning.choices import FREE
from studies._learning.figure import plot

Assess = Callable[[Result, State], tuple[Json, list[str]]]


def _parameter_rows(result: Result, truth: Json) -> list[list[object]]:
    errors = iter(() if result.standard_errors is None else result.standard_errors)
    rows = []
    for name, values in result.history.items():
        for i, (first, last) in enumerate(zip(values[0], values[-1], strict=True)):
            error = next(errors, None)
            rows.append(
                [
                    f"{name}[{i}]",
                    first,
                    last if error is None else with_error(last, error),
                    *([truth[name][i]] if truth else []),
                ]
            )
    return rows


def _scores(problem: Problem, task: Task, state: State | None, history: Json) -> tuple[Json, list[str]]:
    if not problem.truth:
        return {}, []
    error = history["value_error"][-1] if "value_error" in history else None
    if error is None and state and (value := initial_value(task, state)) is not None:
        error = abs(value - problem.truth.value(problem.truth.policy_parameters))
    scores = {"regret": history["regret"][-1], "initial_regret": history["regret"][0], "value_error": error}
    line = f"regret {scores['regret']:.3g}, from {scores['initial_regret']:.3g} at the start"
    return scores, ["", line + ("" if error is None else f"; value error {error:.3g}")]


def _left(result: Result) -> tuple[Json, list[str]]:
    if not (result.left and result.left_beyond):
        return {}, []
    lines = [f"left to gain, by the critic's own q: {result.left}"]
    if not isinstance(result.policy, FreePolicy):
        lines.append(f"of which by one step to a feedback of any form: {result.left_beyond}")
    return {"left": vars(result.left), "left_beyond": vars(result.left_beyond)}, lines


def _heading(problem: Problem, task: Task, result: Result, algorithm: str) -> str:
    episodes, paths = len(result.history["phi"]) - 1, task.budget.tests
    if isinstance(task.critic, ParticleCritic):
        return (
            f"{problem.model.name}, Gibbs steps of a critic on particles: {episodes:,} × {paths:,} (episodes × paths)"
        )
    return f"{problem.model.name}, {algorithm}: {episodes:,} × {paths:,} (episodes × test policies)"


def carry_out(
    name: str,
    plan: Plan,
    problem: Problem,
    settings: Json,
    *,
    finish: Callable[[], None] = lambda: None,
    assess: Assess | None = None,
) -> Findings:
    """`finish` is called when learning has ended, and `assess` if it ended well. A run that diverges is reported up
    to its last sound episode. `name` is the figure's."""
    state, diverged = None, None
    try:
        result, state = run(*plan, progress=True)
    except Diverged as error:
        diverged, result = error, error.result
    finish()
    truth, history = true_parameters(problem), curves(problem, result.history)
    lines = [_heading(problem, plan.task, result, settings["algorithm"]), ""]
    if isinstance(result.policy, FreePolicy):
        lines.append(repr(result.policy))
    else:
        lines += table(["parameter", "start", "learnt", *["true"] * bool(truth)], _parameter_rows(result, truth))
    summary: Json = {"theta": result.theta, "psi": result.psi, "policy_parameters": result.policy.parameters}
    if result.standard_errors is not None:
        theta, psi = np.split(result.standard_errors, [len(result.theta)])
        summary["standard_errors"] = {"theta": theta, "psi": psi}
    scores, scored = _scores(problem, plan.task, state, history)
    measures, measured = assess(result, state) if assess and state else ({"improved": result.improved}, [])
    left, said = _left(result)
    lines += [*scored, *measured, *said, *(f"warning: {warning}" for warning in result.warnings)]
    summary |= {**scores, **measures, **left, "diverged": diverged and str(diverged), "warnings": result.warnings}
    gains = {name: [getattr(gain, name) for gain in result.gains.values()] for name in ("estimate", "standard_error")}
    summary |= {"truth": truth, "history": history, "gains": {"episode": list(result.gains), **gains}}
    summary["settings"] = {name: value for name, value in settings.items() if name != FREE}
    learnt = None if diverged else stored_form(result.policy, problem.model.name)
    figures = {name: figure(plot, summary)}
    return Findings(summary, lines, figures, policy=result.policy, files={POLICY: learnt}, failure=diverged)
