"""q-learning against a direct search over the policy's parameters, which needs no critic and no theory.

The search is Nelder and Mead's, on the value over fixed paths, so that it climbs a smooth function. Both results are
then valued on the same fresh paths, and the simulation that each took is counted.

example:
  mfparticles direct-search --model examples/double_well.py
"""

from argparse import Namespace
from collections.abc import Mapping
from typing import Any

import numpy as np

import mfparticles as mf
from learners._sources import Live
from mfparticles._figures import literal
from mfparticles._progress import progress_bar
from mfparticles._simulators import Simulator
from studies import _learning as learning
from studies import _options as shared
from studies._assessment import PATHS, fresh_returns
from studies._figures import numbers, panels
from studies._output import Output, print_table
from studies._parser import Parser, whole
from studies._problems import choose

__all__ = ["plot"]


def add_options(parser: Parser) -> None:
    shared.add_model(parser, "systemic-risk")
    shared.add_simulator(parser, particles=1000)
    parser.option("--steps", "K", whole(), None, "intervals of the action grid (default: as for `learn`)")
    parser.option("--substeps", "J", whole(), None, "integration steps in each (default: as for `learn`)")
    parser.option("--paths", "M", whole(), 256, "paths behind each of the search's values")
    parser.option("--evaluations", "N", whole(), 1000, "the most values that the search may take")
    parser.option("--episodes", "N", whole(), None, "the learner's episodes (default: as for `learn`)")
    shared.add_running(parser)
    shared.add_output(parser)


def _search(
    simulator: Simulator, policy: mf.Policy, initial: Any, options: Namespace, executor: Any
) -> list[np.ndarray]:
    """The best parameters so far, after each evaluation. A policy that cannot be simulated is the worst of all."""
    from scipy.optimize import minimize

    tried: list[tuple[float, np.ndarray]] = []

    def cost(phi: np.ndarray) -> float:
        try:
            episodes = simulator.run(
                policy.with_parameters(phi), initial, options.paths, options.seed, executor=executor
            )
            found = -episodes.value().estimate
        except mf.SimulationError:
            found = np.inf
        tried.append(tried[-1] if tried and tried[-1][0] <= found else (found, phi.copy()))
        advance(1)
        return found

    start = policy.parameters
    simplex = np.vstack([start, start + 0.5 * np.diag(np.maximum(1, np.abs(start)))])
    limits = {"maxfev": options.evaluations, "xatol": 1e-2, "fatol": 1e-5, "initial_simplex": simplex, "adaptive": True}
    with progress_bar(options.evaluations, "searching") as advance:
        minimize(cost, start, method="Nelder-Mead", options=limits)
    return [phi for _, phi in tried]


def plot(summary: Mapping[str, Any], ax: Any = None) -> Any:
    """Draw a summary.json, and return the axes."""
    ax = panels(ax, 1, 1, (6.0, 4.2))[0]
    for name in ("q_learning", "direct_search"):
        curve = summary[name]["curve"]
        ax.errorbar(
            curve["paths"],
            -numbers(curve["difference"]),
            numbers(curve["standard_error"]),
            fmt="o-",
            markersize=4,
            label=name.replace("_", " "),
        )
    ax.set_yscale("symlog", linthresh=1e-3)
    ax.set(
        xscale="log",
        xlabel="paths simulated (a mirrored one counts twice)",
        ylabel="value below the search's final one",
    )
    ax.set_title(literal(summary["settings"]["model"]))
    ax.grid(alpha=0.25)
    ax.legend()
    return ax


def run(options: Namespace, output: Output) -> None:
    chosen, choices = choose(options.model, options.set), {"algorithm": "actor-critic", "episodes": options.episodes}
    steps, substeps = learning.usual_grid(chosen, choices, options.simulator)
    simulator = shared.simulator_for(
        options, chosen.problem.model, options.steps or steps, options.substeps or substeps
    )
    executor, initial = shared.executor_for(options, output), chosen.problem.initial
    learner = learning.start(Live(simulator, executor), chosen, choices, options.seed)
    output.open()
    learnt = list(learner.finish(progress=True).history["phi"][1:])
    searched = _search(simulator, learner.policy, initial, options, executor)

    def returns(phi: np.ndarray) -> np.ndarray:
        return fresh_returns(simulator, learner.policy.with_parameters(phi), initial, options.seed, executor=executor)

    reference, rows = returns(searched[-1]), []
    summary: dict[str, Any] = {"settings": shared.describe(chosen, simulator, learner.policy, options.seed)}
    spent = {
        "q_learning": learner.paths * (1 + learner.settings.mirrored),
        "direct_search": len(searched) * options.paths,
    }
    for (name, paths), history in zip(spent.items(), (learnt, searched), strict=True):
        points = np.unique(np.geomspace(1, len(history), 12).round().astype(int))
        samples = [returns(history[point - 1]) for point in points]
        value, gaps = mf.Estimate.of(samples[-1]), [mf.Estimate.of(each - reference) for each in samples]
        curve = {"paths": points * paths / len(history), "difference": [gap.estimate for gap in gaps]}
        summary[name] = {
            "policy_parameters": history[-1], "value": value.estimate, "standard_error": value.standard_error,
            "paths": paths, "curve": {**curve, "standard_error": [gap.standard_error for gap in gaps]},
        }  # fmt: skip
        rows.append([name.replace("_", " "), value, gaps[-1] if name == "q_learning" else None, f"{paths:,}"])
    print_table(
        ["method", f"value on {PATHS:,} fresh paths", "less the search's, path by path", "paths simulated"], rows
    )
    output.finish(summary, plot)


if __name__ == "__main__":
    from studies.cli import script

    script("direct-search")
