"""What the simulators share: their runs, their gradients and their one-step environment."""

import dataclasses
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from . import _checks as checks
from . import _fields as fields
from ._boundaries import periodic_coordinates
from ._dynamics.build import Recipe, Sought
from ._dynamics.drawing import table_drawing
from ._dynamics.interactions import INTERACTION_OPTIONS, summing_for
from ._dynamics.records import Keeping
from ._dynamics.scene import scene_of
from ._dynamics.start_check import check_start
from ._dynamics.system import System, check_repeatable, declared_inputs, trace_system
from ._episodes import Episodes
from ._errors import InputError
from ._fields import Field
from ._gradients.result import Gradient, batches, summarise
from ._gradients.soundness import soundness_of
from ._graph.arrays import shape_of
from ._graph.expression import Expr
from ._graph.pairs import Summing
from ._job import Job, carry_out, check_size, compiled_for, execute, foresee
from ._laws import Initial, Law, by_path, start_from
from ._limits import available_threads
from ._machine.noise import check_range
from ._model import Model
from ._policies import Policy
from ._progress import progress_bar
from ._record import Record
from ._starts import GIVEN, NORMAL, Start
from ._step.step import Inputs, Schedule
from ._tracing.probes import Scene
from ._tracing.verification import verify
from ._types import Arrays, Json
from ._workers import Executor

_USUAL, _EVERYONE = Record(), Record(snapshots=True)
_ON_GRID = 1e-6  # intervals: how far from a grid time a typed one may be
# A survey also records what the policy is given. A gradient is in all parameters.
# A climb's is in the policy's alone, and in each particle's action and state. A step is that of the environment.
Purpose = Literal["run", "step", "survey", "gradient", "climb"]


def _checked_paths(paths: int, first_path: int) -> tuple[int, int]:
    paths, first_path = checks.count("paths", paths), checks.count("first_path", first_path, 0)
    check_range("paths", first_path + paths)
    return paths, first_path


class Simulator:
    """What `ParticleSimulator` and `MomentSimulator` share: `run`, `gradient`, `reset` and `step`.

    model: a `Model`.
    steps: intervals of the action grid. Actions are drawn at the start of each, and held.
    substeps: integration steps in each interval.
    threads: results do not depend on them. The default is the number of cores.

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
        """Simulate `paths` paths of the common noise.

        policy: None runs the model with a = 0.
        initial: a `Normal`, a `Uniform`, an `Empirical`, a frozen law of scipy.stats, or one state. An array of N
            states is the population itself, and one of any other length is an `Empirical`.
        seed: of all noise.
        policy_parameters: by (path, parameter), to give each path its own.
        relaxed: run the limit of ever finer action grids, in place of sampled actions.
        mirrored: take each interval a second time under the opposite noise, and record where that ends.
        record: what to keep beyond the usual summaries.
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
        schedule = self._schedule(record, seed, first_path, common_steps, population)
        job, start = self._job(
            policy, initial, paths, schedule, record, relaxed=relaxed, mirrored=mirrored, phi=policy_parameters
        )
        with progress_bar(paths * self.steps, "simulating", progress) as report:
            arrays = carry_out(job, self.threads, executor, report)
        arrays[fields.POLICY_PARAMETERS.name] = job.policy_parameters
        return Episodes(arrays | start.arrays(), self._settings(job, start))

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
        """The derivatives of `run(...).value()` in the policy's parameters and in the model's, as a `Gradient`.

        They are exact for the paths that are drawn. Where their mean would be biased this raises a `ModelError`: under
        absorption, ranks, quantiles, and discontinuous functions.

        policy, initial, paths, seed, relaxed, first_path, common_steps, population, executor, progress: as in `run`.

        >>> model = mf.Model(drift=lambda t, x, mu, a, p: a, reward=lambda t, x, mu, a, p: 3 * a - a**2 / 2)
        >>> policy = mf.GaussianPolicy(mean=lambda t, x, mu, phi: phi[0], variance=lambda *_: 0.0, parameters=[1])
        >>> mf.ParticleSimulator(model, particles=10, steps=4).gradient(policy, 0.0).policy
        array([2.])
        """
        paths, first_path = _checked_paths(paths, first_path)
        schedule = self._schedule(_USUAL, seed, first_path, common_steps, population)
        job, start = self._job(policy, initial, paths, schedule, _USUAL, relaxed=relaxed, purpose="gradient")
        with progress_bar(paths * self.steps, "differentiating", progress) as report:
            return summarise(batches(job, self._settings(job, start), self.threads, executor, report), job, self.model)

    def reset(self, initial: Initial, *, seed: int = 0, path: int = 0) -> Law:
        """The population that `run` draws from `initial`, with this `seed`, on path number `path`."""
        return self._advance(0, 0, initial, None, seed, path)[0]

    def step(
        self, t: float, mu: Initial, policy: Policy | None = None, *, seed: int = 0, path: int = 0
    ) -> tuple[Law, float]:
        """The one-step environment: from the law `mu` at the grid time `t`, the law one action interval later under
        `policy`, and the reward's rate over that interval. The noise is that of `run` with this `seed`, on path
        number `path`.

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
        schedule = self._schedule(_EVERYONE, seed, path)._replace(first_step=first, steps=steps, sampled_times=1)
        job = self._job(policy, mu, 1, schedule, _EVERYONE, purpose="step")[0]
        arrays = execute(job, self.threads)
        last = {name: value[0, -1] for name, value in arrays.items() if value.ndim > 1 and value.shape[1]}
        statistics = {name: last[Field(fields.STATISTIC, name).name] for name in self.model.statistics}
        covariance = last.get("covariance", last["variance"])
        alive = last.get("alive", np.ones(schedule.particles)) > 0 if job.system.walls else None
        states = last.get("snapshots"), alive, last.get(fields.OVERSHOOT.name)
        return Law(last["mean"], last["variance"], covariance, statistics, *states), arrays

    def _schedule(
        self, record: Record, seed: int = 0, first_path: int = 0, common_steps: int | None = None, population: int = 0
    ) -> Schedule:
        fine = self.steps * self.substeps
        common_steps = fine if common_steps is None else checks.count("common_steps", common_steps)
        if common_steps % fine:
            raise InputError(f"steps × substeps = {fine} does not divide common_steps = {common_steps}: use a multiple")
        check_range("steps", common_steps)
        population = checks.count("population", population, 0)
        check_range("population", population + 1)
        if not isinstance(record, Record):
            raise InputError(f"record must be an mfparticles.Record, not {record!r:.40}")
        size = self.particles or 0
        record_every = 1 if record.substeps else self.substeps
        return Schedule(
            particles=size or 1,
            steps=self.steps,
            substeps=self.substeps,
            record_every=record_every,
            fine_steps=fine,
            common_steps=common_steps,
            horizon=self.model.horizon,
            seed=checks.count("seed", seed, 0),
            first_path=first_path,
            population=population,
            samples=size if record.snapshots is True or record.quantiles else min(size, int(record.snapshots)),
            sampled_times=1 if record.quantiles else fine // record_every + 1,
        )

    def _recipe(self, record: Record, start: Start, relaxed: bool, mirrored: bool) -> Recipe:
        if mirrored and record.substeps and self.substeps > 1:
            raise InputError("mirrored transitions are recorded on the action grid: leave out Record(substeps=True)")
        states = fields.QUANTILES if record.quantiles else fields.SNAPSHOTS if record.snapshots else None
        return Recipe(
            scheme=self._scheme_for(relaxed),
            relaxed=bool(relaxed),
            mirrored=bool(mirrored),
            holds=self.substeps > 1,
            given_particles=start.kind == GIVEN,
            continued=start.alive is not None,
            keeping=Keeping(
                every_substep=bool(record.substeps),
                payoff=bool(record.payoff),
                shocks=bool(record.shocks),
                states=states if self.particles else None,
                actions=bool((record.actions or record.transitions) and self.particles),
                transitions=bool(record.transitions and self.particles),
            ),
            summing=self._summing(),
        )

    def _job(
        self,
        policy: Policy | None,
        initial: Initial | None,
        paths: int,
        schedule: Schedule,
        record: Record,
        *,
        relaxed: bool = False,
        mirrored: bool = False,
        phi: ArrayLike | None = None,
        purpose: Purpose = "run",
    ) -> tuple[Job, Start]:
        if policy is not None and not isinstance(policy, Policy):
            raise InputError(f"policy must be a GaussianPolicy, ExponentialPolicy, Policy or None, not {policy!r:.40}")
        if policy and policy._has_weights and self.particles is None:
            raise InputError(
                "a free policy has no moment equations: use the particle simulator, or a family of your own"
            )
        if initial is None:
            raise InputError("say where the particles start: initial=Normal(mean, variance), a state, or an array")
        start = self._start(initial, paths)
        recipe = self._recipe(record, start, relaxed, mirrored)
        tracing = (self.model, policy, record, recipe.scheme, self.particles is None, purpose != "gradient")
        system, tracer = trace_system(*tracing)
        given = (policy.parameters if policy else ()) if phi is None else checks.array("policy_parameters", phi)
        parameters = by_path("policy_parameters", given, (len(policy.parameters) if policy else 0,), paths)

        def scene() -> Scene:
            check_repeatable(system, trace_system(*tracing)[0])
            return scene_of(system, dict(tracer.known), start, parameters[0], schedule)

        foresee(system, recipe, run=purpose in ("run", "survey"), gradient=purpose in ("gradient", "climb"))
        verify(tracer, scene)
        quantiles = min(record.quantiles, self.particles or 0)
        check_start(system, tracer.known, start, schedule)
        unsound: dict[Expr, str] = {}
        if purpose in ("gradient", "climb"):
            own = declared_inputs(self.model) if purpose == "gradient" else set()
            unsound, watched = soundness_of(system, tracer, scene, parameters.shape[1] - system.policy_size, own)
            system = trace_system(*tracing, watched)[0] if watched else system
            wanted = tuple(i for i, node in enumerate(system.parameters) if node in own and node not in unsound)
            probed = purpose == "climb" and self.particles is not None
            recipe = recipe._replace(sought=Sought(wanted, self.model.temperature > 0, probed))
        elif purpose == "survey":
            recipe = recipe._replace(surveyed=True)
        elif purpose == "step" and system.walls:
            recipe = recipe._replace(continuable=True)
        if start.kind not in (NORMAL, GIVEN):
            system = dataclasses.replace(system, start=table_drawing(start))
        program, fingerprint = compiled_for(system, recipe)
        check_size(program, schedule, paths, self.threads, quantiles)
        inputs = Inputs(
            shared=np.array([self.model.horizon / schedule.fine_steps, *tracer.known.values()]),
            by_path=np.concatenate([parameters[:, : system.policy_size], start.inputs()], axis=1),
            by_particle=start.rows(),
            weights=parameters[: paths if np.ndim(given) > 1 else 1, system.policy_size :],
        )
        return Job(system, recipe, schedule, inputs, quantiles, fingerprint, unsound), start

    def _start(self, initial: Initial, paths: int) -> Start:
        start = start_from(initial, shape_of(self.model.dimension), paths, self.particles)
        return start if self.model.boundary or start.alive is None else start._replace(alive=None)

    def _settings(self, job: Job, start: Start) -> Json:
        model = self.model
        return {
            "model": model.name,
            "fingerprint": job.fingerprint,
            "dimension": model.dimension,
            "action_dimension": model.action_dimension,
            **({"periodic": periodic_coordinates(model.boundary, shape_of(model.dimension))} if model.boundary else {}),
            "parameters": {name: np.asarray(value).tolist() for name, value in model.parameters.items()},
            "horizon": model.horizon,
            "discount": model.discount,
            "temperature": model.temperature,
            "simulator": self._kind,
            "particles": self.particles,
            "steps": self.steps,
            "substeps": self.substeps,
            "scheme": self.scheme,
            **(self._interaction_options() if model.interactions else {}),
            "dynamics": "relaxed" if job.recipe.relaxed else "sampled",
            "seed": job.schedule.seed,
            "first_path": job.schedule.first_path,
            "common_steps": job.schedule.common_steps,
            "population": job.schedule.population,
            "initial_law": start.kind,
        }

    def _summing(self) -> Summing | None:
        return summing_for(self.particles or 0, self.interaction_error, self.interaction_batch)

    def _interaction_options(self) -> Json:
        return {name: getattr(self, name) for name in INTERACTION_OPTIONS if self.particles}

    def _scene(self, policy: Policy, initial: Initial) -> tuple[System, Scene]:
        """The graphs of a run, and the values of their inputs where it starts."""
        start = self._start(initial, 1)
        system, tracer = trace_system(self.model, policy, _USUAL, self.scheme, self.particles is None)
        return system, scene_of(system, dict(tracer.known), start, policy.parameters, self._schedule(_USUAL))

    def _scheme_for(self, relaxed: bool) -> str:
        return self.scheme

    def _system(self, policy: Policy | None) -> System:
        return trace_system(self.model, policy, _USUAL, self.scheme, self.particles is None)[0]

    def _fingerprint(self, policy: Policy | None) -> str:
        return self._system(policy).fingerprint()
