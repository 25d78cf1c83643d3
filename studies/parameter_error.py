"""The root of the orthogonality equations against the true parameters, as the action grid is refined (the paper's
Proposition 4.1). The error is the Euclidean one in psi, which determines the policy; theta's is in the summary.

example:
  mfparticles parameter-error --model log-utility --grids 5,10,20 --paths 1000
"""

import math
from argparse import Namespace
from collections.abc import Mapping
from typing import Any

import numpy as np

import mfparticles as mf
from learners import Result
from learners._sources import Live, Recorded
from mfparticles._storage.layout import Paths
from mfparticles._storage.reading import Stored
from mfparticles.models import Problem
from studies import _learning as learning
from studies import _options as shared
from studies._batches import Leg, fill
from studies._figures import convergence, panels, slopes
from studies._orders import cells, series
from studies._output import Output, print_table
from studies._parser import Parser, several, whole
from studies._problems import Chosen

__all__ = ["plot"]

_SOLVE = {"algorithm": "least-squares"}


def add_options(parser: Parser) -> None:
    shared.add_model(parser, None)
    shared.add_simulator(parser, particles=10_000, default="moment")
    parser.option("--grids", "K,K,...", several(whole(2)), [5, 10, 20, 40], "the action grids' numbers of intervals")
    parser.option("--paths", "M", whole(), 20_000, "mirrored paths on each grid, each with its own test policy")
    shared.add_running(parser)
    shared.add_output(parser, resumes=True)


class _Quiet:
    """Episodes with the noise of their transitions removed. Mirroring leaves the variance's term in dB^2. Both
    examples' J are affine in the variance, so the mirror image may be replaced by the path less twice its shock."""

    def __init__(self, episodes: Paths) -> None:
        self._episodes = episodes

    def __len__(self) -> int:
        return len(self._episodes)

    def __getitem__(self, paths: slice) -> mf.Episodes:
        batch = self._episodes[paths]
        image = batch.variance[:, 1:] - 2 * batch.arrays["shock_variance"]
        return mf.Episodes(batch.arrays | {"mirror_variance": image}, batch.settings)


def _errors(problem: Problem, grids: list[int], roots: list[Result]) -> dict[str, Any]:
    """The grids share their test policies, initial laws and common noise, so their errors move together. Taking
    them as independent makes the order's interval wider than it need be."""
    assert problem.truth
    gaps, split = np.array([root.psi - problem.truth.psi for root in roots]), len(roots[0].theta)
    sizes = np.linalg.norm(gaps, axis=1)
    variances = [gap @ root.covariance[split:, split:] @ gap for gap, root in zip(gaps, roots, strict=True)]  # type: ignore[index]
    return series(problem.model.horizon / np.array(grids), sizes, np.diag(variances / sizes**2)) | {
        "theta_error": [root.theta - problem.truth.theta for root in roots],
        "psi_error": gaps,
        "parameter_standard_errors": [root.standard_errors for root in roots],
        "warnings": [root.warnings for root in roots],
    }


def plot(summary: Mapping[str, Any], ax: Any = None) -> Any:
    """Draw a summary.json, and return the axes."""
    ax = panels(ax, 1, 1, (5.8, 4.2))[0]
    for i, (name, errors) in enumerate(summary["models"].items()):
        convergence(ax, errors, name, f"C{i}", "os"[i % 2])
    slopes(ax, errors, {"½": 0.5, "1": 1.0})
    ax.set(xlabel="mesh $|D|$", ylabel=r"$|\psi^D - \psi^*|$", title="the root of the orthogonality equations")
    ax.legend()
    return ax


def run(options: Namespace, output: Output) -> None:
    grids, executor = sorted(set(options.grids)), shared.executor_for(options, output)
    examples = {chosen.problem.model.name: chosen for chosen in shared.examples_for(options)}
    settings: dict[str, Any] = {"grids": grids, "models": {}}

    def leg(chosen: Chosen, steps: int) -> Leg:
        simulator = shared.simulator_for(options, chosen.problem.model, steps)
        settings["models"][simulator.model.name] = shared.describe(
            chosen, simulator, chosen.problem.policy, options.seed
        )
        learner = learning.start(Live(simulator), chosen, _SOLVE, options.seed)

        def simulate(paths: range) -> mf.Episodes:
            request = learner.request(1, paths, len(paths))._replace(record=mf.Record(shocks=True))
            how = {"first_path": paths.start, "common_steps": math.lcm(*grids), "executor": executor}
            return simulator.run(paths=len(paths), **how, **request._asdict())

        return Leg(options.paths, simulate, steps)

    if unknown := [name for name, chosen in examples.items() if not (chosen.problem.forms and chosen.problem.truth)]:
        raise mf.InputError(
            f"the true theta and psi of {unknown[0]} are not known: choose {' or '.join(shared.EXAMPLES)}"
        )
    legs = {f"{name}_{n}": leg(chosen, n) for name, chosen in examples.items() for n in grids}
    stream, results = output.stream(settings), {}
    fill(stream, legs, options.threads, executor)
    with Stored(stream.path) as stored:
        for name, chosen in examples.items():
            runs = (
                learning.start(Recorded(_Quiet(stored.leg(f"{name}_{n}"))), chosen, _SOLVE, options.seed) for n in grids
            )
            results[name] = _errors(chosen.problem, grids, [each.finish(progress=True) for each in runs])
    print_table(["intervals", *results], zip([*grids, "order [95%]"], *map(cells, results.values()), strict=True))
    output.finish({"models": results, "paths": options.paths, "settings": settings}, plot)


if __name__ == "__main__":
    from studies.cli import script

    script("parameter-error")
