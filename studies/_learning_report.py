"""Carry a learning run through, and report on it: a table, summary.json, policy.json and a figure."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from learners import Diverged, Result
from learners._loop import Run
from mfparticles._figures import literal
from mfparticles.models import Problem
from studies._figures import numbers, panels
from studies._learning import curves, true_parameters
from studies._output import Output, print_table, with_error

POLICY = "policy.json"
SYMBOLS = {"theta": r"\theta", "psi": r"\psi", "phi": r"\phi"}


def draw_parameters(ax: Any, history: Mapping[str, Any], name: str, truth: Any, **style: Any) -> None:
    """One line for each parameter, and a dotted one at its true value."""
    for i, values in enumerate(numbers(history[name]).T):
        ax.plot(history["episode"], values, color=f"C{i}", **{"label": f"${SYMBOLS[name]}[{i}]$", **style})
        if truth is not None:
            ax.axhline(truth[i], color=f"C{i}", linestyle=":", linewidth=0.8)
    ax.set_xlabel("episode")


def plot(summary: Mapping[str, Any], axes: Any = None) -> Any:
    """Draw a summary.json, and return the axes: one for each of theta, psi and phi that has a history, and one for
    the scores if the truth is known."""
    history, truth = summary["history"], summary["truth"]
    names, scores = ([name for name in group if name in history] for group in (SYMBOLS, ("regret", "value_error")))
    axes = panels(axes, 1, len(names) + bool(scores), (3.9, 3.5) if len(names) > 1 else (5.5, 3.8))
    for ax, name in zip(axes, names, strict=False):
        draw_parameters(ax, history, name, truth.get(name), marker="." * (len(history["episode"]) < 30))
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


def _parameter_rows(result: Result, truth: Mapping[str, Any]) -> list[list[Any]]:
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


def _scores(problem: Problem, run: Run, history: Mapping[str, Any]) -> dict[str, Any]:
    if not problem.truth:
        return {}
    error = history["value_error"][-1] if "value_error" in history else None
    if error is None and (value := run.initial_value()) is not None:
        error = abs(value - problem.truth.value(problem.truth.policy_parameters))
    scores = {"regret": history["regret"][-1], "initial_regret": history["regret"][0], "value_error": error}
    print(f"\nregret {scores['regret']:.3g}, from {scores['initial_regret']:.3g} at the start", end="")
    print("" if error is None else f"; value error {error:.3g}")
    return scores


def carry_out(
    run: Run,
    problem: Problem,
    settings: Mapping[str, Any],
    output: Output,
    *,
    store: Callable[[], None] = lambda: None,
    assess: Callable[[], dict[str, Any]] = dict,
) -> None:
    """`store` is called when learning has ended, and `assess` if it ended well. A run that diverges is reported up
    to its last sound episode."""
    diverged = None
    try:
        result = run.finish(progress=True)
    except Diverged as error:
        diverged, result = error, error.result
    store()
    truth, history = true_parameters(problem), curves(problem, result.history)
    size = f"{len(result.history['phi']) - 1:,} × {run.tests:,} (episodes × test policies)"
    print(f"{problem.model.name}, {settings['algorithm']}: {size}\n")
    print_table(["parameter", "start", "learnt", *["true"] * bool(truth)], _parameter_rows(result, truth))
    summary: dict[str, Any] = {"theta": result.theta, "psi": result.psi, "policy_parameters": result.policy.parameters}
    if result.standard_errors is not None:
        theta, psi = np.split(result.standard_errors, [len(result.theta)])
        summary["standard_errors"] = {"theta": theta, "psi": psi}
    summary |= _scores(problem, run, history) | ({} if diverged else assess())
    for warning in result.warnings:
        print("warning:", warning)
    if diverged:
        output.withhold(POLICY)
    else:
        output.write_json(POLICY, {"model": problem.model.name, "policy_parameters": result.policy.parameters})
    summary |= {"diverged": diverged and str(diverged), "warnings": result.warnings, "settings": settings}
    output.finish(summary | {"truth": truth, "history": history}, plot)
    if diverged:
        raise diverged
