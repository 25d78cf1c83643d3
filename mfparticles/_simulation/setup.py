"""Turn a simulator's settings and a call's arguments into a job: trace, check, compile and pack."""

import dataclasses
from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from .._compiler.graph.arrays import shape_of
from .._compiler.graph.expression import Expr
from .._compiler.machine.noise import check_range
from .._compiler.step.step import Inputs, Schedule
from .._compiler.tracing.probes import TestPoints
from .._compiler.tracing.tracing import Tracer
from .._compiler.tracing.verification import verify
from .._modelling.boundaries import periodic_coordinates
from .._modelling.laws import Initial, by_path, start_from
from .._modelling.model import Model
from .._modelling.record import Record
from .._modelling.spec import Spec
from .._modelling.starts import GIVEN, NORMAL, Start
from .._policies.parametric import Policy
from .._storage.options import INTERACTION_OPTIONS
from .._support import checks, fields
from .._support.errors import InputError, ModelError
from .._support.types import Json
from .dynamics.build import Recipe, Sought
from .dynamics.drawing import table_drawing
from .dynamics.interactions import summing_for
from .dynamics.records import Keeping
from .dynamics.specs import spec_of
from .dynamics.start_check import check_start
from .dynamics.starting_points import starting_points
from .dynamics.system import System, check_repeatable, declared_inputs, trace_system
from .gradients.soundness import soundness_of
from .job import Job, check_size, compiled_for, foresee

# What a job is for. "step" serves the one-step environment, and "pilot" also records the policy's inputs. "gradient"
# differentiates in all parameters, and "ascent" in the policy's and in each particle's action and state.
Purpose = Literal["run", "step", "pilot", "gradient", "ascent"]
_USUAL = Record()


@dataclass(frozen=True)
class Setup:
    """A simulator's settings, as `ParticleSimulator` explains them. The moment simulator has no `particles`."""

    model: Model
    particles: int | None
    steps: int
    substeps: int
    scheme: str
    threads: int
    interaction_error: float
    interaction_batch: int | None

    def job(
        self,
        policy: Policy | None,
        initial: Initial | None,
        paths: int,
        schedule: Schedule,
        record: Record = _USUAL,
        *,
        relaxed: bool = False,
        mirrored: bool = False,
        phi: ArrayLike | None = None,
        purpose: Purpose = "run",
    ) -> tuple[Job, Start]:
        """Check and compile a run, and return it with its initial law. `phi` replaces the policy's parameters."""
        if policy is not None and not isinstance(policy, Policy):
            raise InputError(f"policy must be a GaussianPolicy, ExponentialPolicy, Policy or None, not {policy!r:.40}")
        if policy and policy._has_weights and self.particles is None:
            raise InputError("a free policy has no moment equations: use a ParticleSimulator, or a parametric policy")
        if initial is None:
            raise InputError("say where the particles start: initial=Normal(mean, variance), a state, or an array")
        start = self.start(initial, paths)
        recipe = self.recipe(record, start, relaxed, mirrored)
        differentiates = purpose in ("gradient", "ascent")

        def trace(replacements: dict[Expr, Expr] | None = None) -> tuple[System, Tracer]:
            by_moments, tables = self.particles is None, purpose != "gradient"
            return trace_system(self.model, policy, record, recipe.scheme, by_moments, tables, replacements)

        system, tracer = trace()
        given = (policy.parameters if policy else ()) if phi is None else checks.array("policy_parameters", phi)
        parameters = by_path("policy_parameters", given, (len(policy.parameters) if policy else 0,), paths)
        inputs, weights = parameters[:, : system.policy_size], parameters[:, system.policy_size :]

        def test_points() -> TestPoints:
            check_repeatable(system, trace()[0])
            return starting_points(system, dict(tracer.known), start, parameters[0], schedule)

        foresee(system, recipe, run=not differentiates, gradient=differentiates)
        verify(tracer, test_points)
        check_start(system, tracer.known, start, schedule, self.model.coordinates)
        recipe = recipe._replace(piloted=purpose == "pilot", continuable=purpose == "step" and bool(system.boundary))
        withheld: dict[Expr, str] = {}
        if differentiates:
            sought = declared_inputs(self.model) if purpose == "gradient" else set()
            withheld, watched = soundness_of(system, tracer, test_points, weights.shape[1], sought)
            system = trace(watched)[0] if watched else system
            wanted = tuple(i for i, node in enumerate(system.parameters) if node in sought and node not in withheld)
            probed = purpose == "ascent" and self.particles is not None
            recipe = recipe._replace(sought=Sought(wanted, self.model.temperature > 0, probed))
        if start.kind not in (NORMAL, GIVEN):
            system = dataclasses.replace(system, start=table_drawing(start))

        program, fingerprint = compiled_for(system, recipe)
        quantiles = min(record.quantiles, self.particles or 0)
        check_size(program, schedule, paths, self.threads, quantiles)
        packed = Inputs(
            shared=np.array([self.model.horizon / schedule.fine_steps, *tracer.known.values()]),
            by_path=np.concatenate([inputs, start.inputs()], axis=1),
            by_particle=start.rows(),
            weights=weights[: paths if np.ndim(given) > 1 else 1],
        )
        return Job(system, recipe, schedule, packed, quantiles, fingerprint, withheld), start

    def schedule(
        self,
        record: Record = _USUAL,
        seed: int = 0,
        first_path: int = 0,
        common_steps: int | None = None,
        population: int = 0,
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

    def recipe(self, record: Record, start: Start, relaxed: bool, mirrored: bool) -> Recipe:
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
            summing=summing_for(self.particles or 0, self.interaction_error, self.interaction_batch),
        )

    def _scheme_for(self, relaxed: bool) -> str:
        if self.particles or not relaxed:
            return self.scheme
        if "euler" not in self.model.moments:
            raise ModelError(
                "relaxed dynamics need a moment step named 'euler': add one, or use the particle simulator"
            )
        return "euler"

    def start(self, initial: Initial, paths: int) -> Start:
        """The initial law as the plain numbers that a run draws from."""
        start = start_from(initial, shape_of(self.model.dimension), paths, self.particles)
        if self.particles:
            return start if self.model.boundary or start.alive is None else start._replace(alive=None)
        if not np.isfinite(start.covariance).all():
            raise InputError("the initial law has no finite variance, so it has no moments: use the particle simulator")
        return Start(NORMAL, start.mean, start.covariance)

    def settings(self, job: Job, start: Start) -> Json:
        """Return what episodes store about how they were made."""
        model = self.model
        return {
            "model": model.name,
            "fingerprint": job.fingerprint,
            "dimension": model.dimension,
            "action_dimension": model.action_dimension,
            **({"coordinates": list(model.coordinates)} if model.coordinates else {}),
            **({"periodic": periodic_coordinates(model.boundary, shape_of(model.dimension))} if model.boundary else {}),
            "parameters": {name: np.asarray(value).tolist() for name, value in model.parameters.items()},
            "horizon": model.horizon,
            "discount": model.discount,
            "temperature": model.temperature,
            "simulator": "particle" if self.particles else "moment",
            "particles": self.particles,
            "steps": self.steps,
            "substeps": self.substeps,
            "scheme": self.scheme,
            **(self.interaction_options() if model.interactions else {}),
            "dynamics": "relaxed" if job.recipe.relaxed else "sampled",
            "seed": job.schedule.seed,
            "first_path": job.schedule.first_path,
            "common_steps": job.schedule.common_steps,
            "population": job.schedule.population,
            "initial_law": start.kind,
        }

    def interaction_options(self) -> Json:
        return {name: getattr(self, name) for name in INTERACTION_OPTIONS if self.particles}

    def system(self, policy: Policy | None) -> System:
        return self._traced(policy)[0]

    def spec(self) -> Spec:
        system, tracer = self._traced(None)
        return spec_of(self.model, system, tracer.known)

    def test_points(self, policy: Policy, initial: Initial) -> tuple[System, TestPoints]:
        """The graphs of a run, and the values of their inputs where it starts."""
        start = self.start(initial, 1)
        system, tracer = self._traced(policy)
        return system, starting_points(system, dict(tracer.known), start, policy.parameters, self.schedule())

    def _traced(self, policy: Policy | None) -> tuple[System, Tracer]:
        return trace_system(self.model, policy, _USUAL, self.scheme, self.particles is None)
