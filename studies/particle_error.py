"""Compare N particles with the infinite population of the moment simulator, under the same common noise, as N grows.

A path's error is the largest distance over time between the two (mean, standard deviation) pairs, relative to the size
of the moment simulator's pair. Its root mean square over paths should fall like N^(-1/2).

example:
  mfparticles particle-error --model log-utility --particles 100,1000,1e4
"""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass

import numpy as np

import mfparticles as mf
from mfparticles.internal.display import literal
from mfparticles.internal.episodes import Batches, Json, slabs
from mfparticles.internal.simulation import Initial
from studies._commands import shared
from studies._commands.front import study_of
from studies._commands.options import option, several, whole
from studies._estimators.orders import root_mean, series, table_by_model
from studies._figures import Axes, Panels, convergence, panels, slopes
from studies._findings import Findings, figure
from studies._subjects import ModelChoice
from studies._workspace import Workspace

__all__ = ["plot", "study"]

_MEANING = """Each entry is the relative error in the population's mean and standard deviation, against an infinite
population under the same common noise. Theory gives order -1/2, a factor of 0.71 for each doubling."""


@dataclass(frozen=True)
class _ParticleErrorOptions(shared.Resuming, shared.Running, shared.Acting):
    model: ModelChoice | None = shared.model_option(None)
    _: KW_ONLY
    particles: Sequence[int] = option(
        (100, 400, 1600, 6400, 25_600, 102_400), "N,N,...", several(whole()), "the population sizes to compare"
    )
    paths: int = option(256, "M", whole(), "paths of the common noise")
    steps: int = option(20, "K", whole(), "intervals of the action grid")


def _squared_errors(particles: mf.Episodes, moments: mf.Episodes) -> np.ndarray:
    gaps = (particles.mean - moments.mean) ** 2 + (np.sqrt(particles.variance) - np.sqrt(moments.variance)) ** 2
    size = moments.mean**2 + moments.variance
    return np.asarray(np.divide(gaps, size, out=np.zeros_like(gaps), where=size > 0).max(axis=1))


def plot(summary: Json, ax: Panels | None = None) -> Axes:
    """Draw the `summary` on `ax` or on new axes, and return them.

    >>> report = studies.particle_error.study(particles=[10, 100], paths=8)
    >>> studies.particle_error.plot(report.summary).get_xlabel()
    'particles N'
    """
    ax = panels(ax, 1, 1, (5.8, 4.2))[0]
    for i, (name, errors) in enumerate(summary["models"].items()):
        convergence(ax, errors, literal(name), f"C{i}", "os"[i % 2], against="particles")
    slopes(ax, errors, {"−½": -0.5}, against="particles")
    ax.set(xlabel="particles N", ylabel="relative error, RMS over paths", title="particles against moments")
    ax.legend()
    return ax


@study_of("particle-error", _ParticleErrorOptions)
def study(options: _ParticleErrorOptions, workspace: Workspace) -> Findings:
    """Measure the distance of the particle simulator from the moment simulator, path by path under the same common
    noise, and the order at which it falls as N grows. That should be -1/2.

    >>> report = studies.particle_error.study("mean-variance", particles=[100, 10_000], paths=64)
    >>> round(2 * report.summary["models"]["mean-variance"]["order"])
    -1
    """
    sizes, executor = sorted(set(options.particles)), options.executor(workspace)
    legs: dict[str, Batches] = {}
    settings: Json = {"particles": sizes, "models": {}}

    def leg(simulator: mf.Simulator, policy: mf.Policy | None, initial: Initial | None) -> Batches:
        def simulate(paths: range) -> mf.Episodes:
            return simulator.run(policy, initial, len(paths), options.seed, first_path=paths.start, executor=executor)

        return Batches(options.paths, simulate, simulator.particles or 1)

    for subject in options.subjects():
        model, policy = subject.problem.model, options.policy_for(subject.problem)
        simulators: dict[object, mf.Simulator] = {"moments": mf.MomentSimulator(model, steps=options.steps)}
        simulators |= {n: mf.ParticleSimulator(model, n, options.steps, threads=options.threads) for n in sizes[::-1]}
        legs |= {f"{model.name}_{key}": leg(each, policy, subject.problem.initial) for key, each in simulators.items()}
        settings["models"][model.name] = subject.describe(simulators["moments"], policy, options.seed)
    store, results = workspace.store(settings), {}
    store.fill(legs, options.threads, executor)
    with store.read() as stored:
        for name in settings["models"]:
            limit = stored.leg(f"{name}_moments")
            squares = [
                [_squared_errors(stored.leg(f"{name}_{n}")[span], limit[span]) for n in sizes] for span in slabs(limit)
            ]
            results[name] = series(sizes, *root_mean(np.hstack(squares)), against="particles")
    lines = table_by_model("particles", sizes, results, _MEANING)
    summary = {"models": results, "paths": options.paths, "settings": settings}
    return Findings(summary, lines, {"particle_error": figure(plot, summary)}, store)


if __name__ == "__main__":
    from studies.cli import script

    script("particle-error")
