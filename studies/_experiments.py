"""One learning run of the paper's experiments, as plain data that another process can carry out."""

from typing import Any, NamedTuple

from learners import Diverged
from learners._sources import Live
from mfparticles._simulators import SIMULATORS
from studies import _learning as learning
from studies._problems import built_in

VARIANTS: dict[str, dict[str, Any]] = {
    "1": {"algorithm": "optimal-q"},
    "2-A": {"algorithm": "actor-critic", "inner_iterations": 1},
    "2-B": {"algorithm": "actor-critic"},
}


class Experiment(NamedTuple):
    model: str
    changes: tuple[tuple[str, Any], ...]
    variant: str
    settings: str
    seed: int
    simulator: str
    particles: int
    scheme: str | None
    steps: int | None
    episodes: int | None
    paths: int | None


def perform(experiment: Experiment) -> dict[str, Any]:
    e, chosen = experiment, built_in(experiment.model, experiment.changes)
    choices = {**VARIANTS[e.variant], "settings": e.settings, "episodes": e.episodes, "test_policies": e.paths}
    steps = e.steps or learning.usual_grid(chosen, choices, e.simulator)[0]
    simulator = SIMULATORS[e.simulator](chosen.problem.model, e.particles, steps, scheme=e.scheme, threads=1)
    try:
        result, diverged = learning.start(Live(simulator), chosen, choices, e.seed).finish(progress=False), None
    except Diverged as error:
        result, diverged = error.result, str(error)
    return {"seed": e.seed, "diverged": diverged, "history": learning.curves(chosen.problem, result.history, 80)}
