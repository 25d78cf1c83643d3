"""Run the paper's five learning experiments, and Algorithm 1 on its second example, under the paper's settings and the
default ones. Each gets a figure of the parameters, the value error and the regret against episodes.

The episodes of all runs would take gigabytes, so only the histories are kept; `learn` repeats any run and stores it.

example:
  mfparticles paper-figures --simulator moment --seeds 3 --algorithms 1,2-B
"""

import itertools
import multiprocessing
import signal
from collections.abc import Sequence
from concurrent.futures import ProcessPoolExecutor
from dataclasses import KW_ONLY, dataclass

import numpy as np

import mfparticles as mf
from mfparticles.internal import limits, workers
from mfparticles.internal.display import progress_bar
from mfparticles.internal.episodes import Json
from studies._commands import shared
from studies._commands.front import study_of
from studies._commands.options import one_of, option, several, whole
from studies._estimators.scores import true_parameters
from studies._figures import Panels, numbers, panels
from studies._findings import Findings, explanation, figure, table
from studies._learning.experiments import VARIANTS, Experiment, perform
from studies._learning.figure import SYMBOLS, draw_parameters
from studies._subjects import ModelChoice, values_of
from studies._workspace import Workspace

__all__ = ["plot", "study"]

_PACKAGES = ("mfparticles", "learners", "studies")
_SETTINGS, _SCORES = ("paper", "default"), ("regret", "value_error")
_MEANING = """The regret is the optimal value less that of the learnt policy. The value error is the mean of
|J^theta - J*| at t = 0 over the initial laws of learning, for the learnt value function J^theta. Both are exact."""


@dataclass(frozen=True)
class _PaperFiguresOptions(shared.Saving, shared.Simulating, shared.Modelling):
    usual_particles = 1000
    model: ModelChoice | None = shared.model_option(None)
    _: KW_ONLY
    algorithms: Sequence[str] = option(tuple(VARIANTS), "A,B,...", several(one_of(VARIANTS)), "which algorithms to run")
    settings: Sequence[str] = option(
        _SETTINGS,
        "A,B",
        several(one_of((*_SETTINGS, "plain"))),
        "which to run of paper, default, and plain: the default without antithetic paths",
    )
    seeds: int = option(5, "N", whole(), "runs of each, with the seeds from the given one upwards")
    episodes: int | None = option(None, "N", whole(), "episodes (default: the settings' own)")
    paths: int | None = option(None, "M", whole(), "test policies in an episode (default: the settings' own)")
    steps: int | None = option(None, "K", whole(), "intervals of the action grid (default: the settings' own)")


def plot(experiment: Json, axes: Panels | None = None) -> Panels:
    """Draw an `experiment` of the summary, with a row of five `axes` for each setting, and return them.

    >>> report = studies.paper_figures.study("log-utility", algorithms="1", seeds=1, episodes=2)
    >>> studies.paper_figures.plot(report.summary["experiments"][0]).shape
    (2, 5)
    """
    rows = experiment["settings"]
    axes = panels(axes, len(rows), 5, (3.3, 3.0)).reshape(len(rows), 5)
    for row, (setting, result) in zip(axes, rows.items(), strict=True):
        for i, history in enumerate(run["history"] for run in result["runs"]):
            style = {"linewidth": 0.6, "alpha": 0.4, "label": None} if i else {}
            for ax, name in zip(row, SYMBOLS, strict=False):
                draw_parameters(ax, history, name, None if i else experiment["truth"][name], style)
            for ax, name in zip(row[3:], _SCORES[::-1], strict=True):
                ax.semilogy(history["episode"], numbers(history[name]), color="black", **style)
                ax.set(xlabel="episode", title=name.replace("_", " "))
        row[0].set_ylabel(f"{setting} settings", fontsize="large")
        for ax, symbol in zip(row, SYMBOLS.values(), strict=False):
            ax.set_title(f"${symbol}$")
            ax.legend(fontsize="x-small", ncols=2)
    title = f"{experiment['model']}, Algorithm {experiment['algorithm']}: a line for each seed; dotted: the truth"
    axes[0, 0].figure.suptitle(title)
    return axes


def _outcome(runs: list[Json]) -> Json:
    """Summarise the final scores of runs with different seeds. A run that diverged counts as infinitely bad."""
    finals = {name: [np.inf if run["diverged"] else run["history"][name][-1] for run in runs] for name in _SCORES}
    scores = {name: {"median": np.median(each), "least": min(each), "most": max(each)} for name, each in finals.items()}
    return {**scores, "diverged": sum(bool(run["diverged"]) for run in runs), "runs": runs}


def _perform_all(
    tasks: list[Experiment], options: _PaperFiguresOptions, workspace: Workspace
) -> dict[Experiment, Json]:
    """Run the experiments. Learning is mostly Python, so a command uses processes and not threads. A call from Python
    starts no process, since each would run the caller's script again."""
    executor = options.executor(workspace)
    if executor is None and workspace.of_command:
        size, context = options.threads or limits.available_threads(), multiprocessing.get_context("spawn")
        executor = pool = ProcessPoolExecutor(size, context, signal.signal, (signal.SIGINT, signal.SIG_DFL))
        workspace.cleanup.callback(pool.shutdown, cancel_futures=True)
    outcomes, results = workers.mapped(executor, perform, tasks, _PACKAGES) if executor else map(perform, tasks), {}
    with progress_bar(len(tasks), "learning") as advance:
        for task, outcome in zip(tasks, outcomes, strict=True):
            results[task] = outcome
            advance(1)
    return results


@study_of("paper-figures", _PaperFiguresOptions)
def study(options: _PaperFiguresOptions, workspace: Workspace) -> Findings:
    """Run the paper's learning experiments, and report each one's regret and value error over several seeds. They start
    from the paper's own values. The runs go one after another, unless `scheduler` is given.

    >>> report = studies.paper_figures.study("log-utility", algorithms="1", settings="default", seeds=1, episodes=5)
    >>> [(each["model"], each["algorithm"]) for each in report.summary["experiments"]]
    [('log-utility', '1')]
    """
    problems = {subject.problem.model.name: subject.problem for subject in options.subjects()}
    if not all(problem.forms and problem.truth for problem in problems.values()):
        raise mf.InputError(f"the paper's experiments are on {' and '.join(shared.EXAMPLES)}, where they can be solved")
    changes = dict(options.set or {})
    if isinstance(options.model, mf.Model):
        changes = {**values_of(options.model), **changes}
    common = {name: getattr(options, name) for name in ("simulator", "scheme", "steps", "episodes", "paths")}
    common |= {"changes": tuple(changes.items()), "particles": options.particles or options.usual_particles}
    seeds = range(options.seed, options.seed + options.seeds)
    cases = itertools.product(problems, options.algorithms, options.settings, seeds)
    tasks = [Experiment(model=m, variant=v, settings=s, seed=seed, **common) for m, v, s, seed in cases]
    workspace.open()
    results = _perform_all(tasks, options, workspace)
    experiments, rows, figures = [], [], {}
    for (model, variant), group in itertools.groupby(results, lambda task: (task.model, task.variant)):
        by_setting = itertools.groupby(group, lambda task: task.settings)
        outcomes = {setting: _outcome([results[task] for task in runs]) for setting, runs in by_setting}
        truth = true_parameters(problems[model])
        experiments.append({"model": model, "algorithm": variant, "truth": truth, "settings": outcomes})
        for setting, outcome in outcomes.items():
            spans = ("{median:.1e} ({least:.0e} to {most:.0e})".format(**outcome[name]) for name in _SCORES)
            rows.append([model, variant, setting, *spans, outcome["diverged"]])
        figures[f"{model}_{variant}"] = figure(plot, experiments[-1])
    lines = [f"medians and ranges of {options.seeds} seeds, on the {options.simulator} simulator", ""]
    lines += table(["model", "algorithm", "settings", "regret", "value error", "diverged"], rows)
    winners = [min(each["settings"].items(), key=lambda item: item[1]["regret"]["median"])[0] for each in experiments]
    wins = ", ".join(f"{setting} in {winners.count(setting)} of {len(winners)}" for setting in options.settings)
    lines += explanation(_MEANING, f"The settings with the least median regret are: {wins} experiments.")
    return Findings({"experiments": experiments, "settings": common}, lines, figures)


if __name__ == "__main__":
    from studies.cli import script

    script("paper-figures")
