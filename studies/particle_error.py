"""The particle simulator against the moment simulator, path by path under the same common noise, as N grows.

A path's error is the largest distance over time between the two (mean, standard deviation) pairs, relative to the
size of the moment simulator's pair. Its root mean square over paths should fall like N^(-1/2).

example:
  mfparticles particle-error --model log-utility --particles 100,1000,1e4
"""

from argparse import Namespace
from collections.abc import Mapping
from typing import Any

import numpy as np

import mfparticles as mf
from mfparticles._figures import literal
from mfparticles._simulators import Simulator
from mfparticles._storage.layout import slabs
from mfparticles._storage.reading import Stored
from studies import _options as shared
from studies._batches import Leg, fill
from studies._figures import convergence, panels, slopes
from studies._orders import cells, root_mean, series
from studies._output import Output, print_table
from studies._parser import Parser, several, whole

__all__ = ["plot"]


def add_options(parser: Parser) -> None:
    shared.add_model(parser, None)
    parser.option(
        "--particles", "N,N,...", several(whole()), [100, 400, 1600, 6400, 25_600, 102_400], "the sizes to compare"
    )
    parser.option("--paths", "M", whole(), 256, "paths of the common noise")
    parser.option("--steps", "K", whole(), 20, "intervals of the action grid")
    shared.add_policy(parser)
    shared.add_running(parser)
    shared.add_output(parser, resumes=True)


def _squared_errors(particles: mf.Episodes, moments: mf.Episodes) -> np.ndarray:
    gaps = (particles.mean - moments.mean) ** 2 + (np.sqrt(particles.variance) - np.sqrt(moments.variance)) ** 2
    size = moments.mean**2 + moments.variance
    return np.asarray(np.divide(gaps, size, out=np.zeros_like(gaps), where=size > 0).max(axis=1))


def plot(summary: Mapping[str, Any], ax: Any = None) -> Any:
    """Draw a summary.json, and return the axes."""
    ax = panels(ax, 1, 1, (5.8, 4.2))[0]
    for i, (name, errors) in enumerate(summary["models"].items()):
        convergence(ax, errors, literal(name), f"C{i}", "os"[i % 2], against="particles")
    slopes(ax, errors, {"−½": -0.5}, against="particles")
    ax.set(xlabel="particles N", ylabel="relative error, RMS over paths", title="particles against moments")
    ax.legend()
    return ax


def run(options: Namespace, output: Output) -> None:
    sizes, executor = sorted(set(options.particles)), shared.executor_for(options, output)
    legs: dict[str, Leg] = {}
    settings: dict[str, Any] = {"particles": sizes, "models": {}}

    def leg(simulator: Simulator, policy: mf.Policy | None, initial: Any) -> Leg:
        def simulate(paths: range) -> mf.Episodes:
            return simulator.run(policy, initial, len(paths), options.seed, first_path=paths.start, executor=executor)

        return Leg(options.paths, simulate, simulator.particles or 1)

    for chosen in shared.examples_for(options):
        model, policy = chosen.problem.model, shared.policy_for(options, chosen.problem)
        simulators: dict[object, Simulator] = {"moments": mf.MomentSimulator(model, steps=options.steps)}
        simulators |= {n: mf.ParticleSimulator(model, n, options.steps, threads=options.threads) for n in sizes[::-1]}
        legs |= {f"{model.name}_{key}": leg(each, policy, chosen.problem.initial) for key, each in simulators.items()}
        settings["models"][model.name] = shared.describe(chosen, simulators["moments"], policy, options.seed)
    stream, results = output.stream(settings), {}
    fill(stream, legs, options.threads, executor)
    with Stored(stream.path) as stored:
        for name in settings["models"]:
            limit = stored.leg(f"{name}_moments")
            squares = [
                [_squared_errors(stored.leg(f"{name}_{n}")[span], limit[span]) for n in sizes] for span in slabs(limit)
            ]
            results[name] = series(sizes, *root_mean(np.hstack(squares)), against="particles")
    print_table(["particles", *results], zip([*sizes, "order [95%]"], *map(cells, results.values()), strict=True))
    output.finish({"models": results, "paths": options.paths, "settings": settings}, plot)


if __name__ == "__main__":
    from studies.cli import script

    script("particle-error")
