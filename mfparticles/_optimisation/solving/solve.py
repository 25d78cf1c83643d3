"""The solver's one loop."""

import os
from dataclasses import replace

from ..._compiler.graph.arrays import shape_of
from ..._compiler.graph.expression import ZERO
from ..._compiler.step.equations import coefficient_nodes
from ..._modelling.laws import Initial, start_from
from ..._modelling.model import Model
from ..._modelling.record import Record
from ..._policies.parametric import Policy
from ..._simulation.choosing import for_solving
from ..._simulation.job import foresee
from ..._simulation.simulators import ParticleSimulator, Simulator
from ..._storage.episodes import Estimate
from ..._support import checks
from ..._support.errors import InputError
from ..._support.limits import limited
from ..._support.progress import status_line
from ..._support.workers import Executor
from . import rounds
from .checkpoint import identity, load_state, save_state, scheme_in
from .evaluation import solution_of
from .forms import form_for
from .result import Solution
from .samples import Sampler, particle_simulator
from .state import Round
from .task import SolverTask

TOLERANCE = 3e-3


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
    """Maximise a policy's value by its gradient through the particles, and return a `Solution`. The optimum is local.

    The run is a series of *rounds*, each on fresh paths. It starts with few paths on a coarse grid, and adds paths,
    steps and particles until the *optimality gap* is within the `tolerance`. That gap is what any change of the
    feedback could still gain, by Pontryagin's condition on a finer grid and a larger population. A model whose gradient
    would be biased is refused, as by `Simulator.gradient`.

    simulator: a `Model`, or a simulator that gives the model, the scheme, the substeps and the threads. Its sizes are
        ignored. If neither names a scheme, the second-order one is taken where it saves time.
    policy: the starting policy: a `FreePolicy`, or a parametric policy such as a `GaussianPolicy`.
    initial: the initial law.
    seed: the seed of all noise. The result does not depend on the threads or the executor.
    steps, particles: hold the action grid or the population at this size, if that is the problem that you mean.
    paths: the number of fresh paths on which the result is evaluated. More make its standard errors smaller.
    tolerance: the largest optimality gap to accept, as a share of the gain over no control (the action nearest to 0).
    effort: the most work that the run may do, in units of about half a minute on two cores.
    checkpoint: a file that holds the state after each round. If it exists, the run goes on from there, also with more
        effort or a lower tolerance.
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
        raise InputError("solve needs a policy with parameters to change, such as FreePolicy(model, initial)")
    file = None if checkpoint is None else checks.file_path(checkpoint)
    if steps is None and like.substeps == 1 and not (file and scheme_in(file) == like.scheme):
        like = for_solving(like, policy)
    if initial is None:
        raise InputError("say where the particles start: initial=Normal(mean, variance), a state, or an array")
    law = start_from(initial, shape_of(like.model.dimension), 1, None)  # for a population of any size
    on_particles = particle_simulator(like)
    system = on_particles._setup.system(policy)
    foresee(system, on_particles._setup.recipe(Record(), law, relaxed=False, mirrored=False), run=True, gradient=True)
    is_noisy = any(node is not ZERO for node in coefficient_nodes(system.equation.noises))
    task = SolverTask(
        sampler=Sampler(like, law, form_for(policy)(policy, like.model, law), checks.count("seed", seed, 0), executor),
        spec=replace(on_particles._setup.spec(), reads_law=system.reads_law),
        is_noisy=is_noisy,
        is_certain=not (is_noisy or system.policy.noise.size or law.covariance.any()),
        tolerance=checks.number("tolerance", tolerance, 0, strict=True),
        effort=checks.number("effort", effort, 0, strict=True),
        steps=None if steps is None else checks.count("steps", steps),
        particles=None if particles is None else checks.count("particles", particles),
    )
    paths = None if paths is None else checks.count("paths", paths, 2)
    run = identity(task, policy) if file else {}
    with limited(like.threads), status_line("solving", progress) as show:
        state = rounds.resumed(task, load_state(file, task)) if file and file.exists() else rounds.init(task)
        while not state.has_ended:
            state = rounds.step(task, state)
            show(_status(state.history[-1], len(state.history)))
            if file:
                save_state(file, state, run)
        return solution_of(task, state, paths)


def _status(last: Round, count: int) -> str:
    value = Estimate(last.value, last.standard_error)
    return f"round {count}, value {value}, gap {max(last.left, 0):.2g}, {last.steps} steps, {last.paths:,} paths"
