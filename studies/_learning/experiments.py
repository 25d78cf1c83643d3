"""One learning run of the paper's experiments, as plain data that another process can carry out."""

from typing import NamedTuple

from learners import Diverged
from learners.internal import Live
from mfparticles.internal.episodes import Json
from studies._estimators.scores import curves, l1_errors
from studies._learning.choices import plan_for, usual_grid
from studies._subjects import SIMULATORS, built_in

_POINTS = 80  # so many are kept of each history, since a summary holds dozens
VARIANTS: dict[str, Json] = {
    "1": {"algorithm": "optimal-q"},
    "2-A": {"algorithm": "actor-critic", "inner_iterations": 1},
    "2-B": {"algorithm": "actor-critic"},
}


class Experiment(NamedTuple):
    model: str
    changes: tuple[tuple[str, float], ...]
    variant: str
    settings: str
    seed: int
    simulator: str
    particles: int
    scheme: str | None
    steps: int | None
    episodes: int | None
    paths: int | None


def perform(experiment: Experiment) -> Json:
    e, subject = experiment, built_in(experiment.model, dict(experiment.changes))
    choices = {**VARIANTS[e.variant], "settings": e.settings, "episodes": e.episodes, "test_policies": e.paths}
    choices["plain"] = e.settings == "plain"
    steps = e.steps or usual_grid(subject, choices, e.simulator)[0]
    simulator = SIMULATORS[e.simulator](subject.problem.model, e.particles, steps, scheme=e.scheme, threads=1)
    try:
        result, diverged = plan_for(Live(simulator), subject, choices, e.seed).run().result, None
    except Diverged as error:
        result, diverged = error.result, str(error)
    history = curves(subject.problem, result.history, _POINTS)
    # The paper's simulator is that of the moments, so its roll-outs are taken there however the policy was learnt.
    moments = SIMULATORS["moment"](subject.problem.model, steps=steps, threads=1)
    history |= l1_errors(subject.problem, history["phi"], moments, e.seed)
    return {"seed": e.seed, "diverged": diverged, "history": history}
