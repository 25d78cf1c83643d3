"""What the simulators share: their runs, their gradients and their one-step environment."""

import functools

import numpy as np
from numpy.typing import ArrayLike

from .._compiler.machine.noise import check_range
from .._modelling.laws import Initial, Law
from .._modelling.model import Model
from .._modelling.record import Record
from .._policies.parametric import Policy
from .._storage.episodes import Episodes, postponing
from .._support import checks, fields
from .._support.errors import InputError
from .._support.fields import Field
from .._support.limits import available_threads
from .._support.progress import progress_bar
from .._support.types import Arrays
from .._support.workers import Executor
from .gradients.result import Gradient, batches, summarise
from .job import carry_out, covariances_of, execute
from .setup import Setup

_USUAL, _EVERYONE = Record(), Record(snapshots=True, covariance=True)
_ON_GRID = 1e-6  # A given time counts as a grid time if it is within this share of an interval


def _checked_paths(paths: int, first_path: int) -> tuple[int, int]:
    paths, first_path = checks.count("paths", paths), checks.count("first_path", first_path, 0)
    check_range("paths", first_path + paths)
    return paths, first_path


class Simulator:
    """The base of `ParticleSimulator` and `MomentSimulator`, with their `run`, `gradient`, `reset` and `step`.

    model: a `Model`.
    steps: the number of intervals of the *action grid*. Actions are drawn at the start of each interval, and held.
    substeps: the number of integration steps in each interval.
    threads: the number of threads, by default that of the cores. Results do not depend on it.

    >>> problem = models.get("mean-variance")
    >>> def final_variance(simulator: mf.Simulator) -> float:
    ...     return simulator.run(problem.best_policy, problem.initial).variance[0, -1]
    >>> kinds = mf.ParticleSimulator, mf.MomentSimulator
    >>> np.allclose(*(final_variance(kind(problem.model, 100_000, 10)) for kind in kinds), rtol=0.03)
    True
    """

    _kind: str
    particles: int | None
    scheme: str
    _any_scheme = False  # neither the caller nor the model has named one
    interaction_error: float = 0.0
    interaction_batch: int | None = None

    def __init__(self, model: Model, steps: int, substeps: int, threads: int | None) -> None:
        if type(self) is Simulator:
            raise InputError("Simulator is only the base of the two: use ParticleSimulator or MomentSimulator")
        if not isinstance(model, Model):
            raise InputError(f"model must be an mfparticles.Model, not a {type(model).__name__}")
        self.model = model
        self.steps = checks.count("steps", steps)
        self.substeps = checks.count("substeps", substeps)
        self.threads = available_threads() if threads is None else checks.count("threads", threads)
        check_range("steps", self.steps * self.substeps)

    def __repr__(self) -> str:
        size = f"particles={self.particles}, " if self.particles else ""
        grid = f"steps={self.steps}, substeps={self.substeps}, scheme={self.scheme!r}"
        return f"{type(self).__name__}({self.model.name!r}, {size}{grid})"

    def run(
        self,
        policy: Policy | None = None,
        initial: Initial | None = None,
        paths: int = 1,
        seed: int = 0,
        *,
        policy_parameters: ArrayLike | None = None,
        relaxed: bool = False,
        mirrored: bool = False,
        record: Record = _USUAL,
        first_path: int = 0,
        common_steps: int | None = None,
        population: int = 0,
        executor: Executor | None = None,
        progress: bool = False,
    ) -> Episodes:
        """Simulate the population along paths of the common noise B, and return the `Episodes`.

        policy: the policy that all particles follow. None runs the model with a = 0.
        initial: a `Normal`, a `Uniform`, an `Empirical`, a frozen law of scipy.stats, or one state. An array of N
            states is the population itself, and one of any other length is an `Empirical`.
        paths: the number of independent paths of B. Each has a population of its own.
        seed: the seed of all noise.
        policy_parameters: an array by (path, parameter), to give each path its own parameters.
        relaxed: run the *relaxed dynamics*, the limit of ever finer action grids, in place of sampled actions.
        mirrored: take each interval a second time under the antithetic noise, and record where that ends.
        record: a `Record` of what to keep beyond the usual summaries.
        first_path: the number of the first path. A path's result depends on its number, not on its batch.
        common_steps: draw B on a grid this fine and add it up. Runs with equal `seed` and `common_steps` share B.
        population: another number gives other particles under the same B.
        executor: a Dask client or a concurrent.futures pool, to spread the paths over.
        progress: show a bar, on a terminal or in a notebook.

        >>> model = mf.Model(common_volatility=lambda t, x, mu, a, p: 1.0)
        >>> episodes = mf.ParticleSimulator(model, particles=10, steps=4).run(None, 0.0, paths=3, seed=1)
        >>> np.allclose(episodes.mean[:, -1], episodes.common_noise.sum(axis=1))
        True
        """
        paths, first_path = _checked_paths(paths, first_path)
        schedule = self._setup.schedule(record, seed, first_path, common_steps, population)
        job, start = self._setup.job(
            policy, initial, paths, schedule, record, relaxed=relaxed, mirrored=mirrored, phi=policy_parameters
        )
        with progress_bar(paths * self.steps, "simulating", progress) as report:
            arrays = carry_out(job, self.threads, executor, report)
        arrays[fields.POLICY_PARAMETERS.name] = job.policy_parameters
        arrays |= start.arrays()
        if job.system.state and not job.system.records_covariance and record.covariance is None:
            arrays = postponing(arrays, functools.partial(covariances_of, job, self.threads))
        return Episodes(arrays, self._setup.settings(job, start))

    def gradient(
        self,
        policy: Policy | None = None,
        initial: Initial | None = None,
        paths: int = 64,
        seed: int = 0,
        *,
        relaxed: bool = False,
        first_path: int = 0,
        common_steps: int | None = None,
        population: int = 0,
        executor: Executor | None = None,
        progress: bool = False,
    ) -> Gradient:
        """Return the `Gradient` of `run(...).value()` in the policy's parameters and in the model's.

        The derivatives are exact for the paths that are drawn. Where their mean would be biased this raises a
        `ModelError`: under absorption, ranks, quantiles, and discontinuous functions.

        policy, initial, paths, seed, relaxed, first_path, common_steps, population, executor, progress: as in `run`.

        >>> model = mf.Model(drift=lambda t, x, mu, a, p: a, reward=lambda t, x, mu, a, p: 3 * a - a**2 / 2)
        >>> policy = mf.GaussianPolicy(mean=lambda t, x, mu, phi: phi[0], variance=lambda *_: 0.0, parameters=[1])
        >>> mf.ParticleSimulator(model, particles=10, steps=4).gradient(policy, 0.0).policy
        array([2.])
        """
        paths, first_path = _checked_paths(paths, first_path)
        schedule = self._setup.schedule(_USUAL, seed, first_path, common_steps, population)
        job, start = self._setup.job(policy, initial, paths, schedule, _USUAL, relaxed=relaxed, purpose="gradient")
        settings = self._setup.settings(job, start)
        with progress_bar(paths * self.steps, "differentiating", progress) as report:
            return summarise(batches(job, settings, self.threads, executor, report), job, self.model)

    def reset(self, initial: Initial, *, seed: int = 0, path: int = 0) -> Law:
        """Return the population that `run` draws from `initial`, with this `seed`, on path number `path`."""
        return self._advance(0, 0, initial, None, seed, path)[0]

    def step(
        self, t: float, mu: Initial, policy: Policy | None = None, *, seed: int = 0, path: int = 0
    ) -> tuple[Law, float]:
        """Advance a population by one action interval, and return its new `Law` and the interval's rate of reward.

        t: the time at which the interval starts, which must be on the action grid.
        mu: the population at that time, such as the `Law` that `reset` or the last `step` returned.
        policy: as in `run`.
        seed, path: the noise is that of `run` with this seed, on the path of this number.

        >>> simulator = mf.ParticleSimulator(mf.Model(drift=lambda t, x, mu, a, p: 2.0), particles=10, steps=4)
        >>> mu, reward = simulator.step(0.0, simulator.reset(1.0))
        >>> float(mu.mean)
        1.5
        """
        position = checks.number("t", t) / self.model.horizon * self.steps
        if abs(position - round(position)) > _ON_GRID or not 0 <= round(position) < self.steps:
            interval = self.model.horizon / self.steps
            raise InputError(
                f"t = {t:g} starts no interval: use a multiple of {interval:g} below {self.model.horizon:g}"
            )
        law, arrays = self._advance(round(position), 1, mu, policy, seed, path)
        return law, float(arrays["reward"][0, 0])

    def _advance(
        self, first: int, steps: int, mu: Initial, policy: Policy | None, seed: int, path: int
    ) -> tuple[Law, Arrays]:
        path = checks.count("path", path, 0)
        check_range("paths", path + 1)
        schedule = self._setup.schedule(_EVERYONE, seed, path)._replace(first_step=first, steps=steps, sampled_times=1)
        job = self._setup.job(policy, mu, 1, schedule, _EVERYONE, purpose="step")[0]
        arrays = execute(job, self.threads)
        last = {name: value[0, -1] for name, value in arrays.items() if value.ndim > 1 and value.shape[1]}
        statistics = {name: last[Field(fields.STATISTIC, name).name] for name in self.model.statistics}
        covariance = last.get("covariance", last["variance"])
        alive = last.get("alive", np.ones(schedule.particles)) > 0 if job.system.boundary else None
        states = last.get("snapshots"), alive, last.get(fields.OVERSHOOT.name)
        return Law(last["mean"], last["variance"], covariance, statistics, *states), arrays

    @property
    def _setup(self) -> Setup:
        """A frozen copy of the present settings, from which jobs are made."""
        sizes = self.particles, self.steps, self.substeps
        return Setup(self.model, *sizes, self.scheme, self.threads, self.interaction_error, self.interaction_batch)
