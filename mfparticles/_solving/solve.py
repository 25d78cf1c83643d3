"""The solver's one loop."""

import hashlib
import json
import os

from .. import _checks as checks
from .._choosing import for_solving
from .._description import describe
from .._episodes import Estimate
from .._errors import InputError
from .._free.features import Needs
from .._graph.arrays import shape_of
from .._laws import Initial, start_from
from .._limits import limited
from .._model import Model
from .._policies import Policy
from .._progress import status_line
from .._simulators import ParticleSimulator, Simulator
from .._types import Json
from .._workers import Executor
from . import rounds
from .checkpoint import load_state, save_state, scheme_in
from .judging import judged
from .result import Solution
from .samples import Sampler
from .state import Round
from .task import Task

TOLERANCE = 3e-4  # with the grid's and the knots' errors, that leaves about a thousandth of the gain


def solve(
    simulator: Simulator | Model,
    policy: Policy,
    initial: Initial,
    *,
    seed: int = 0,
    steps: int | None = None,
    particles: int | None = None,
    paths: int | None = None,
    tolerance: float = TOLERANCE,
    effort: float = 1.0,
    checkpoint: str | os.PathLike[str] | None = None,
    executor: Executor | None = None,
    progress: bool = True,
) -> Solution:
    """Maximise the value by its gradient through the particles, and return a `Solution`. The optimum is local.

    It starts with few paths on a coarse grid, and adds paths, steps and particles while they show more to gain.
    A model whose gradient would be biased is refused, as by `Simulator.gradient`.

    simulator: it gives the model, the scheme, the substeps and the threads, but not the sizes. A `Model` will do.
        If neither names a scheme, the one of second order is taken where it saves time.
    policy: where to start: a `FreePolicy`, or a family of your own.
    initial: the initial law.
    seed: of all noise. The result does not depend on the threads or the executor.
    steps, particles: hold the action grid or the population at this size, if that is the problem that you mean.
    paths: the fresh ones on which the result is judged. More make its standard errors smaller.
    tolerance: what may be left to gain, as a share of the gain.
    effort: the most work that it may do, in units of about half a minute on two cores.
    checkpoint: a file that holds the state after each round. If it exists, the run goes on from there. It may then ask
        for more effort or a lower tolerance.
    executor: a Dask client or a concurrent.futures pool, to spread the paths over.
    progress: show each round, on a terminal or in a notebook.

    >>> model = mf.Model(
    ...     drift=lambda t, x, mu, a, p: a,
    ...     volatility=lambda t, x, mu, a, p: 0.5,
    ...     reward=lambda t, x, mu, a, p: -(a**2) / 2,
    ...     terminal_reward=lambda x, mu, p: -(x**2) / 2,
    ... )
    >>> best = mf.solve(model, mf.FreePolicy(model, mf.Normal(0, 1)), mf.Normal(0, 1)).policy
    >>> np.allclose(best(0.5, [-1.0, 1.0]), [2 / 3, -2 / 3], atol=0.03)  # it is -x / (2 - t)
    True
    """
    like = ParticleSimulator(simulator, 1, 1) if isinstance(simulator, Model) else simulator
    if not isinstance(like, Simulator):
        raise InputError(f"solve needs a simulator or a Model first, not {simulator!r:.40}")
    if not isinstance(policy, Policy) or not len(policy.parameters):
        raise InputError("solve needs a policy with parameters to change: give FreePolicy(model, initial), or a family")
    file = None if checkpoint is None else checks.file_path(checkpoint)
    if steps is None and like.substeps == 1 and not (file and scheme_in(file) == like.scheme):
        like = for_solving(like, policy)
    if initial is None:
        raise InputError("say where the particles start: initial=Normal(mean, variance), a state, or an array")
    law = start_from(initial, shape_of(like.model.dimension), 1, None)  # for a population of any size
    task = Task(
        sampler=Sampler(like, law, checks.count("seed", seed, 0), executor),
        start=policy,
        needs=Needs.of(like._system(policy)),
        tolerance=checks.number("tolerance", tolerance, 0, strict=True),
        effort=checks.number("effort", effort, 0, strict=True),
        steps=None if steps is None else checks.count("steps", steps),
        particles=None if particles is None else checks.count("particles", particles),
    )
    paths = None if paths is None else checks.count("paths", paths, 2)
    run = _identity(task) if file else {}
    with limited(like.threads), status_line("solving", progress) as show:
        state = rounds.resumed(task, load_state(file, run, policy)) if file and file.exists() else rounds.init(task)
        while state.aim not in ("done", "spent"):
            state = rounds.step(task, state)
            show(_status(state.history[-1], len(state.history)))
            if file:
                save_state(file, state, run)
        return judged(task, state, paths)


def _identity(task: Task) -> Json:
    """All that a run follows from, but for how far it is to go."""
    like = task.sampler.like
    described = describe(like, task.start, task.sampler.initial)
    described |= {"steps": task.steps, "particles": task.particles, "seed": task.sampler.seed}
    described["policy_parameters"] = hashlib.sha256(task.start.parameters.tobytes()).hexdigest()
    return dict(json.loads(json.dumps(described, default=lambda array: array.tolist())))


def _status(last: Round, count: int) -> str:
    value = Estimate(last.value, last.standard_error)
    return f"round {count}, value {value}, left {max(last.left, 0):.2g}, {last.steps} steps, {last.paths:,} paths"
