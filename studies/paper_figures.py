"""Run the paper's five learning experiments, and Algorithm 1 on its second example, under the paper's settings and the
default ones. Each gets a figure of the parameters, the value error, the regret and the paper's L1 error by episode.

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
from studies._estimators.scores import ROLL_OUTS, true_parameters
from studies._figures import Axes, Panels, numbers, panels
from studies._findings import Findings, explanation, figure, table
from studies._learning.experiments import VARIANTS, Experiment, perform
from studies._learning.figure import SYMBOLS, draw_parameters
from studies._subjects import ModelChoice, values_of
from studies._workspace import Workspace

__all__ = ["plot", "study"]

_PACKAGES = ("mfparticles", "learners", "studies")
_SETTINGS, _SCORES = ("paper", "default"), ("regret", "value_error", "l1_error")
_MEANING = f"""The regret is the optimal value J* less the learnt policy's, from one fixed initial law and with no
action grid. The value error is the critic's: the mean of |J^theta - J*| at t = 0 over the random initial laws of
learning. Both are exact. The L1 error is the paper's: |mean of (return - J*)| over {ROLL_OUTS:,} roll-outs of the
learnt policy from those random laws, on the moment simulator with the run's action grid."""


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
            _draw_scores(row[3], row[4], history, style)
        for ax in row:
            ax.locator_params("x", nbins=4)
        row[0].set_ylabel(f"{setting} settings", fontsize="large")
        for ax, symbol in zip(row, SYMBOLS.values(), strict=False):
            ax.set_title(f"${symbol}$")
            ax.legend(fontsize="x-small", ncols=2)
    title = f"{experiment['model']}, Algorithm {experiment['algorithm']}: a line for each seed; dotted: the truth"
    axes[0, 0].figure.suptitle(title)
    return axes


def _draw_scores(critic: Axes, policy: Axes, history: Json, style: Json) -> None:
    """Draw one run's errors: the critic's on one panel, and the policy's on the other. An old run has no L1 error."""
    episodes = history["episode"]
    critic.semilogy(episodes, numbers(history["value_error"]), color="black", **style)
    critic.set(xlabel="episode", title="value error of the critic")
    policy.semilogy(episodes, numbers(history["regret"]), color="black", **{"label": "regret", **style})
    policy.set(xlabel="episode", title="error of the policy")
    if "l1_error" in history:
        policy.semilogy(episodes, numbers(history["l1_error"]), color="C3", **{"label": "$L^1$ error", **style})
        if not style:  # the first seed's stands for all
            errors = numbers(history["l1_standard_error"])
            policy.semilogy(episodes, errors, "--", color="C0", label="its standard error")
    policy.legend(fontsize="x-small")


def _outcome(runs: list[Json]) -> Json:
    """Summarise the final scores of runs with different seeds. A run that diverged counts as infinitely bad."""
    finals = {name: [np.inf if run["diverged"] else run["history"][name][-1] for run in runs] for name in _SCORES}
    scores = {name: {"median": np.median(each), "least": min(each), "most": max(each)} for name, each in finals.items()}
    errors = [run["history"]["l1_standard_error"][-1] for run in runs if not run["diverged"]]
    scores["l1_error"]["standard_error"] = np.median(errors) if errors else np.nan
    return {**scores, "diverged": sum(bool(run["diverged"]) for run in runs), "runs": runs}


def _conclusions(experiments: list[Json]) -> list[str]:
    """Return sentences on which settings did best, and on how many L1 errors are mostly Monte Carlo noise."""
    by_setting = [each["settings"] for each in experiments]
    winners = [min(outcomes.items(), key=lambda item: item[1]["regret"]["median"])[0] for outcomes in by_setting]
    wins = ", ".join(f"{setting} in {winners.count(setting)} of {len(winners)}" for setting in by_setting[0])
    errors = [outcome["l1_error"] for outcomes in by_setting for outcome in outcomes.values()]
    noisy = sum(each["median"] < 2 * each["standard_error"] for each in errors)
    sentences = [f"The settings with the least median regret are: {wins} experiments."] * (len(by_setting[0]) > 1)
    sentences.append(f"In {noisy} of {len(errors)} rows the L1 error is within two standard errors of 0.")
    return sentences + ["There it is mostly noise, so compare the regrets."] * bool(noisy)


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
    """Run the paper's learning experiments, and report each one's regret, value error and L1 error over several seeds.
    They start from the paper's own values. The runs go one after another, unless `scheduler` is given.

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
            error = outcome["l1_error"]["standard_error"]
            rows.append([model, variant, setting, *spans, f"{error:.1e}", outcome["diverged"]])
        figures[f"{model}_{variant}"] = figure(plot, experiments[-1])
    lines = [f"medians and ranges of {options.seeds} seeds, on the {options.simulator} simulator", ""]
    header = ["model", "algorithm", "settings", "regret", "value error", "L1 error", "its standard error", "diverged"]
    lines += table(header, rows)
    lines += [*explanation(_MEANING), *explanation(*_conclusions(experiments))]
    return Findings({"experiments": experiments, "settings": common}, lines, figures)


if __name__ == "__main__":
    from studies.cli import script

    script("paper-figures")
