"""The paper's five learning experiments, and Algorithm 1 on its second example, under the paper's settings and the
default ones. Each gets a figure of the parameters, the value error and the regret against episodes.

The episodes of all runs would take gigabytes, so only the histories are kept; `learn` repeats any run and stores it.

example:
  mfparticles paper-figures --simulator moment --seeds 3 --algorithms 1,2-B
"""

import functools
import itertools
import multiprocessing
import signal
from argparse import Namespace
from collections.abc import Mapping
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import numpy as np

import mfparticles as mf
from mfparticles._limits import available_threads
from mfparticles._progress import progress_bar
from mfparticles._workers import result_of, submit
from studies import _options as shared
from studies._experiments import VARIANTS, Experiment, perform
from studies._figures import numbers, panels
from studies._learning import true_parameters
from studies._learning_report import SYMBOLS, draw_parameters
from studies._output import Output, plain, print_table
from studies._parser import Parser, one_of, several, whole

__all__ = ["plot"]

_PACKAGES = ("mfparticles", "learners", "studies")
_SETTINGS, _SCORES = ("paper", "default"), ("regret", "value_error")


def add_options(parser: Parser) -> None:
    shared.add_model(parser, None)
    shared.add_simulator(parser, particles=1000)
    parser.option("--algorithms", "A,B,...", several(one_of(VARIANTS)), list(VARIANTS), "which algorithms to run")
    parser.option("--settings", "A,B", several(one_of(_SETTINGS)), list(_SETTINGS), "which settings to run")
    parser.option("--seeds", "N", whole(), 5, "runs of each, with the seeds from --seed upwards")
    parser.option("--episodes", "N", whole(), None, "episodes (default: the settings' own)")
    parser.option("--paths", "M", whole(), None, "test policies in an episode (default: the settings' own)")
    parser.option("--steps", "K", whole(), None, "intervals of the action grid (default: the settings' own)")
    shared.add_running(parser)
    shared.add_output(parser)


def plot(experiment: Mapping[str, Any], axes: Any = None) -> Any:
    """Draw one entry of a summary's `experiments`, with a row of five axes for each setting, and return the axes."""
    rows = experiment["settings"]
    axes = panels(axes, len(rows), 5, (3.3, 3.0)).reshape(len(rows), 5)
    for row, (setting, result) in zip(axes, rows.items(), strict=True):
        for i, history in enumerate(run["history"] for run in result["runs"]):
            style = {"linewidth": 0.6, "alpha": 0.4, "label": None} if i else {}
            for ax, name in zip(row, SYMBOLS, strict=False):
                draw_parameters(ax, history, name, None if i else experiment["truth"][name], **style)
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


def _outcome(runs: list[dict[str, Any]]) -> dict[str, Any]:
    """A run that diverged counts as infinitely bad."""
    finals = {name: [np.inf if run["diverged"] else run["history"][name][-1] for run in runs] for name in _SCORES}
    scores = {
        name: {"median": np.median(values), "least": min(values), "most": max(values)}
        for name, values in finals.items()
    }
    return {**scores, "diverged": sum(bool(run["diverged"]) for run in runs), "runs": runs}


def _perform_all(tasks: list[Experiment], options: Namespace, output: Output) -> dict[Experiment, Any]:
    """Learning is mostly Python, so runs go to processes and not to threads."""
    executor = shared.executor_for(options, output)
    if executor is None:
        workers, context = options.threads or available_threads(), multiprocessing.get_context("spawn")
        executor = ProcessPoolExecutor(workers, context, signal.signal, (signal.SIGINT, signal.SIG_DFL))
        output.cleanup.callback(executor.shutdown, cancel_futures=True)
    futures, results = {task: submit(executor, functools.partial(perform, task), _PACKAGES) for task in tasks}, {}
    with progress_bar(len(tasks), "learning") as advance:
        for task, future in futures.items():
            results[task] = result_of(future)
            advance(1)
    return results


def run(options: Namespace, output: Output) -> None:
    problems = {chosen.problem.model.name: chosen.problem for chosen in shared.examples_for(options)}
    if not all(problem.forms and problem.truth for problem in problems.values()):
        raise mf.InputError(f"the paper's experiments are on {' and '.join(shared.EXAMPLES)}, where they can be solved")
    common = {name: getattr(options, name) for name in ("simulator", "scheme", "steps", "episodes", "paths")}
    common |= {"changes": tuple(options.set), "particles": options.particles or options.usual_particles}
    cases = itertools.product(
        problems, options.algorithms, options.settings, range(options.seed, options.seed + options.seeds)
    )
    tasks = [Experiment(model=m, variant=v, settings=s, seed=seed, **common) for m, v, s, seed in cases]
    output.open()
    results, experiments, rows = _perform_all(tasks, options, output), [], []
    for (model, variant), group in itertools.groupby(results, lambda task: (task.model, task.variant)):
        by_setting = itertools.groupby(group, lambda task: task.settings)
        outcomes = {setting: _outcome([results[task] for task in seeds]) for setting, seeds in by_setting}
        experiments.append(
            {"model": model, "algorithm": variant, "truth": true_parameters(problems[model]), "settings": outcomes}
        )
        for setting, outcome in outcomes.items():
            spans = ("{median:.1e} ({least:.0e} to {most:.0e})".format(**outcome[name]) for name in _SCORES)
            rows.append([model, variant, setting, *spans, outcome["diverged"]])
        output.write_figure(f"{model}_{variant}", functools.partial(plot, plain(experiments[-1])))
    print(f"medians and ranges of {options.seeds} seeds, on the {options.simulator} simulator\n")
    print_table(["model", "algorithm", "settings", "regret", "value error", "diverged"], rows)
    output.finish({"experiments": experiments, "settings": common})


if __name__ == "__main__":
    from studies.cli import script

    script("paper-figures")
