"""The two simulators. They share their `run` and their one-step environment, and differ only in their routines."""

from typing import Any

import numpy as np

from . import _checks as checks
from ._dynamics.bookkeeping import Options
from ._dynamics.particles import SCHEMES
from ._dynamics.scene import scene_of
from ._dynamics.system import System, check_repeatable, shape_of, trace_system
from ._episodes import Episodes
from ._errors import InputError, ModelError
from ._job import Job, check_size, compiled_for, distribute, execute
from ._kernel.launch import Schedule
from ._kernel.noise import check_range
from ._laws import Law, Start, by_path, start_from
from ._limits import available_threads
from ._model import Model
from ._policies import Policy
from ._progress import progress_bar
from ._record import Record
from ._tracing.probes import Scene
from ._tracing.verification import verify

_USUAL, _EVERYONE = Record(), Record(snapshots=True)


class Simulator:
    _kind: str
    particles: int | None
    scheme: str

    def __init__(self, model: Model, steps: int, substeps: int, threads: int | None) -> None:
        if not isinstance(model, Model):
            raise InputError(f"model must be an mfparticles.Model, not a {type(model).__name__}")
        self.model, self.steps, self.substeps = model, checks.count("steps", steps), checks.count("substeps", substeps)
        self.threads = available_threads() if threads is None else checks.count("threads", threads)
        check_range("steps", self.steps * self.substeps)

    def __repr__(self) -> str:
        size = f"particles={self.particles}, " if self.particles else ""
        grid = f"steps={self.steps}, substeps={self.substeps}, scheme={self.scheme!r}"
        return f"{type(self).__name__}({self.model.name!r}, {size}{grid})"

    def run(
        self,
        policy: Policy | None = None,
        initial: Any = None,
        paths: int = 1,
        seed: int = 0,
        *,
        policy_parameters: Any = None,
        relaxed: bool = False,
        mirrored: bool = False,
        record: Record = _USUAL,
        first_path: int = 0,
        common_steps: int | None = None,
        population: int = 0,
        executor: Any = None,
        progress: bool = False,
    ) -> Episodes:
        """Simulate `paths` paths of the common noise.

        initial: a `Normal`, one state, or an array of particles.
        policy_parameters: by (path, parameter), to give each path its own.
        relaxed: run the limit of ever finer action grids, in place of sampled actions.
        mirrored: take each interval a second time under the opposite noise, and record where that ends.
        first_path: the number of the first path. A path's result depends on its number, not on its batch.
        common_steps: draw B on a grid this fine and add it up. Runs with equal `seed` and `common_steps` share B.
        population: another number gives other particles under the same B.
        executor: a Dask client or a concurrent.futures pool, to spread the paths over.
        """
        paths, first_path = checks.count("paths", paths), checks.count("first_path", first_path, 0)
        check_range("paths", first_path + paths)
        schedule = self._schedule(record, mirrored, seed, first_path, common_steps, population)
        job, start, fingerprint = self._job(policy, initial, paths, schedule, record, relaxed, policy_parameters)
        with progress_bar(paths * self.steps, "simulating", progress) as report:
            arrays = execute(job, self.threads, report) if executor is None else distribute(job, executor, report)
        arrays["policy_parameters"] = job.rows[:, : job.system.policy_size]
        arrays |= {"initial_mean": np.array(start.mean), "initial_variance": np.array(start.covariance)}
        if start.particles is not None:
            arrays["initial_particles"] = start.particles
        model = self.model
        settings = {
            "model": model.name, "fingerprint": fingerprint,
            "dimension": model.dimension, "action_dimension": model.action_dimension,
            "parameters": {name: np.asarray(value).tolist() for name, value in model.parameters.items()},
            "horizon": model.horizon, "discount": model.discount, "temperature": model.temperature,
            "simulator": self._kind, "particles": self.particles, "steps": self.steps, "substeps": self.substeps,
            "scheme": self.scheme, "dynamics": "relaxed" if relaxed else "sampled", "seed": schedule.seed,
            "first_path": first_path, "common_steps": schedule.common_steps, "population": schedule.population,
        }  # fmt: skip
        return Episodes(arrays, settings)

    def reset(self, initial: Any, *, seed: int = 0, path: int = 0) -> Law:
        """The population that a path starts from."""
        return self._advance(0, 0, initial, None, seed, path)[0]

    def step(
        self, t: float, mu: Any, policy: Policy | None = None, *, seed: int = 0, path: int = 0
    ) -> tuple[Law, float]:
        """The one-step environment: from the law `mu` at the grid time `t`, the law one action interval later and the
        reward's rate over that interval. The noise is that of `run` with this `seed`, on path number `path`."""
        position = checks.number("t", t) / self.model.horizon * self.steps
        if abs(position - round(position)) > 1e-6 or not 0 <= round(position) < self.steps:
            interval = self.model.horizon / self.steps
            raise InputError(
                f"t = {t:g} starts no interval: use a multiple of {interval:g} below {self.model.horizon:g}"
            )
        law, arrays = self._advance(round(position), 1, mu, policy, seed, path)
        return law, float(arrays["reward"][0, 0])

    def _advance(self, first: int, steps: int, mu: Any, policy: Policy | None, seed: int, path: int) -> tuple[Law, Any]:
        path = checks.count("path", path, 0)
        check_range("paths", path + 1)
        schedule = self._schedule(_EVERYONE, False, seed, path, None, 0)
        schedule = schedule._replace(first_step=first, steps=steps, sampled_times=1)
        arrays = execute(self._job(policy, mu, 1, schedule, _USUAL, False, None)[0], self.threads)
        last = {name: value[0, -1] for name, value in arrays.items() if value.ndim > 1 and value.shape[1]}
        statistics = {name: last[f"statistic_{name}"] for name in self.model.statistics}
        covariance = last.get("covariance", last["variance"])
        return Law(last["mean"], last["variance"], covariance, statistics, last.get("snapshots")), arrays

    def _schedule(
        self, record: Record, mirrored: bool, seed: int, first_path: int, common_steps: int | None, population: int
    ) -> Schedule:
        fine, population = self.steps * self.substeps, checks.count("population", population, 0)
        common_steps = fine if common_steps is None else checks.count("common_steps", common_steps)
        if common_steps % fine:
            raise InputError(f"steps × substeps = {fine} does not divide common_steps = {common_steps}: use a multiple")
        check_range("steps", common_steps)
        check_range("population", population + 1)
        if not isinstance(record, Record):
            raise InputError(f"record must be an mfparticles.Record, not {record!r:.40}")
        if mirrored and record.substeps and self.substeps > 1:
            raise InputError("mirrored transitions are recorded on the action grid: leave out Record(substeps=True)")
        size, every = self.particles or 0, 1 if record.substeps else self.substeps
        return Schedule(
            particles=size or 1, steps=self.steps, substeps=self.substeps, record_every=every,
            observe_always=bool(record.payoff or record.observables), mirrored=bool(mirrored), fine_steps=fine,
            common_steps=common_steps, horizon=self.model.horizon, seed=checks.count("seed", seed, 0),
            first_path=first_path, population=population, sampled_times=1 if record.quantiles else fine // every + 1,
            samples=size if record.snapshots is True or record.quantiles else min(size, int(record.snapshots)),
        )  # fmt: skip

    def _job(
        self,
        policy: Policy | None,
        initial: Any,
        paths: int,
        schedule: Schedule,
        record: Record,
        relaxed: bool,
        phi: Any,
    ) -> tuple[Job, Start, str]:
        if policy is not None and not isinstance(policy, Policy):
            raise InputError(f"policy must be a GaussianPolicy, ExponentialPolicy, Policy or None, not {policy!r:.40}")
        if initial is None:
            raise InputError("say where the particles start: initial=Normal(mean, variance), a state, or an array")
        model, moments = self.model, self.particles is None
        start = start_from(initial, shape_of(model.dimension), paths, self.particles)
        tracing = (model, policy, record, self._scheme_for(relaxed), moments)
        system, tracer = trace_system(*tracing)
        phi = (policy.parameters if policy else ()) if phi is None else checks.array("policy_parameters", phi)
        phi = by_path("policy_parameters", phi, (system.policy_size,), paths)

        def scene() -> Scene:
            check_repeatable(system, trace_system(*tracing)[0])
            return scene_of(system, dict(tracer.known), start, phi[0], schedule)

        verify(tracer, scene)
        options = Options(
            moments, tracing[3], bool(relaxed), holds=self.substeps > 1, every_substep=bool(record.substeps),
            keeps_actions=bool(record.actions and not moments), shocks=bool(record.shocks),
            given_particles=start.particles is not None,
        )  # fmt: skip
        compiled = compiled_for(system, options)
        quantiles = min(record.quantiles, self.particles or 0)
        check_size(compiled, schedule, paths, self.threads, quantiles)
        rows = np.concatenate([phi, start.mean.reshape(paths, -1), start.factor()], axis=1)
        shared = np.array([model.horizon / schedule.fine_steps, *tracer.known.values()])
        given = start.particles
        loaded = np.empty((1, 0, 0)) if given is None else given.reshape(len(given), -1).T[None]
        return Job(system, options, schedule, shared, rows, loaded, quantiles), start, compiled.fingerprint

    def _scene(self, policy: Policy, initial: Any) -> tuple[System, Scene]:
        """The graphs of a run, and the values of their inputs where it starts."""
        start = start_from(initial, shape_of(self.model.dimension), 1, self.particles)
        system, tracer = trace_system(self.model, policy, _USUAL, self.scheme, self.particles is None)
        schedule = self._schedule(_USUAL, False, 0, 0, None, 0)
        return system, scene_of(system, dict(tracer.known), start, policy.parameters, schedule)

    def _scheme_for(self, relaxed: bool) -> str:
        return self.scheme

    def _fingerprint(self, policy: Policy | None) -> str:
        return trace_system(self.model, policy, _USUAL, self.scheme, self.particles is None)[0].fingerprint()


class ParticleSimulator(Simulator):
    """`particles` particles under one common noise for each path.

    Actions are drawn `steps` times and held; each action interval is integrated in `substeps` steps of `scheme`:
    "euler", "tamed" or "exact". Results do not depend on `threads`, which defaults to the number of cores.
    """

    _kind = "particle"

    def __init__(
        self,
        model: Model,
        particles: int,
        steps: int,
        substeps: int = 1,
        *,
        scheme: str | None = None,
        threads: int | None = None,
    ) -> None:
        super().__init__(model, steps, substeps, threads)
        self.particles = checks.count("particles", particles)
        check_range("particles", self.particles)
        self.scheme = checks.choice("scheme", scheme or model.scheme or ("exact" if model.step else "euler"), SCHEMES)
        if self.scheme == "exact" and not model.step:
            raise ModelError(f"{model.name} has no exact step: give the model a `step`, or use 'euler' or 'tamed'")


class MomentSimulator(Simulator):
    """Infinitely many particles, through the model's equations for its mean and variance.

    `scheme` names one of the model's `moments`; the default is the first. The relaxed dynamics take the one named
    "euler". `particles` is accepted and ignored, so that only the name of the constructor has to change.
    """

    _kind = "moment"

    def __init__(
        self,
        model: Model,
        particles: int | None = None,
        steps: int | None = None,
        substeps: int = 1,
        *,
        scheme: str | None = None,
        threads: int | None = None,
    ) -> None:
        super().__init__(model, steps, substeps, threads)  # type: ignore[arg-type]
        if not model.moments or model.dimension:
            raise ModelError(
                f"{model.name} has no moment equations for a scalar state: use the particle simulator "
                "(ParticleSimulator, or --simulator particle)"
            )
        self.particles = None
        self.scheme = checks.choice("moment scheme", scheme or next(iter(model.moments)), model.moments)

    def _scheme_for(self, relaxed: bool) -> str:
        if relaxed and "euler" not in self.model.moments:
            raise ModelError(
                "relaxed dynamics need a moment step named 'euler': add one, or use the particle simulator"
            )
        return "euler" if relaxed else self.scheme


SIMULATORS: dict[str, type[ParticleSimulator] | type[MomentSimulator]] = {
    "particle": ParticleSimulator,
    "moment": MomentSimulator,
}
