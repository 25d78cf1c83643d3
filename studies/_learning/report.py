"""Carry a learning run through, and report on it: a table, summary.json, policy.json and a figure."""

from collections.abc import Callable, Sequence

import numpy as np

from learners import Diverged, Result
from learners.internal import Plan, State, Task, initial_value, run
from mfparticles.internal.display import literal
from mfparticles.internal.episodes import Json
from mfparticles.models import Problem
from studies._estimators.scores import curves, true_parameters
from studies._figures import Axes, Panels, numbers, panels
from studies._findings import POLICY, Findings, figure, table, with_error

Assess = Callable[[np.ndarray, State], tuple[Json, list[str]]]  # from the starting parameters and the last state
SYMBOLS = {"theta": r"\theta", "psi": r"\psi", "phi": r"\phi"}


def draw_parameters(ax: Axes, history: Json, name: str, truth: Sequence[float] | None, style: Json) -> None:
    """One line for each parameter, and a dotted one at its true value."""
    for i, values in enumerate(numbers(history[name]).T):
        ax.plot(history["episode"], values, color=f"C{i}", **{"label": f"${SYMBOLS[name]}[{i}]$", **style})
        if truth is not None:
            ax.axhline(truth[i], color=f"C{i}", linestyle=":", linewidth=0.8)
    ax.set_xlabel("episode")


def plot(summary: Json, axes: Panels | None = None) -> Panels:
    """Draw the `summary` on `axes` or on new ones, and return them: one for each of theta, psi and phi that has a
    history, and one for the scores if the truth is known.

    >>> report = studies.learn.study("log-utility", simulator="moment", episodes=2)
    >>> len(studies.learn.plot(report.summary))
    4
    """
    history, truth = summary["history"], summary["truth"]
    names, scores = ([name for name in group if name in history] for group in (SYMBOLS, ("regret", "value_error")))
    axes = panels(axes, 1, len(names) + bool(scores), (3.9, 3.5) if len(names) > 1 else (5.5, 3.8))
    for ax, name in zip(axes, names, strict=False):
        draw_parameters(ax, history, name, truth.get(name), {"marker": "." * (len(history["episode"]) < 30)})
        title = {"theta": "value function", "psi": "q-function", "phi": "policy"}[name]
        ax.set_title(
            f"{literal(summary['settings']['model'])}: {title}" + " (dotted: true)" * bool(truth), fontsize="medium"
        )
    for name in scores:
        axes[-1].semilogy(history["episode"], numbers(history[name]), label=name.replace("_", " "))
        axes[-1].set_xlabel("episode")
    for ax in axes:
        ax.legend(fontsize="small")
        ax.xaxis.get_major_locator().set_params(integer=True, nbins=6)
    return axes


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
    size = f"{len(result.history['phi']) - 1:,} × {plan.task.budget.tests:,} (episodes × test policies)"
    lines = [f"{problem.model.name}, {settings['algorithm']}: {size}", ""]
    lines += table(["parameter", "start", "learnt", *["true"] * bool(truth)], _parameter_rows(result, truth))
    summary: Json = {"theta": result.theta, "psi": result.psi, "policy_parameters": result.policy.parameters}
    if result.standard_errors is not None:
        theta, psi = np.split(result.standard_errors, [len(result.theta)])
        summary["standard_errors"] = {"theta": theta, "psi": psi}
    scores, scored = _scores(problem, plan.task, state, history)
    measures, measured = assess(result.history["phi"][0], state) if assess and state else ({}, [])
    lines += [*scored, *measured, *(f"warning: {warning}" for warning in result.warnings)]
    summary |= {**scores, **measures, "diverged": diverged and str(diverged), "warnings": result.warnings}
    summary |= {"settings": settings, "truth": truth, "history": history}
    learnt = None if diverged else {"model": problem.model.name, "policy_parameters": result.policy.parameters}
    figures = {name: figure(plot, summary)}
    return Findings(summary, lines, figures, policy=result.policy, files={POLICY: learnt}, failure=diverged)
