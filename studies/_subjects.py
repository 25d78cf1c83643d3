"""What a study works on: a built-in model, a user's objects or model file, or the model behind stored episodes."""

import dataclasses
import os
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

import mfparticles as mf
from learners import Critic, ParametricCritic, Settings
from mfparticles import models
from mfparticles.internal import checks, simulation
from mfparticles.internal.episodes import Json
from mfparticles.internal.simulation import Initial
from studies._findings import strict
from studies._user_files import read_model

ModelChoice = mf.Model | str | os.PathLike[str]
Changes = Mapping[str, ArrayLike]

SIMULATORS: dict[str, type[mf.ParticleSimulator] | type[mf.MomentSimulator]] = {
    "particle": mf.ParticleSimulator,
    "moment": mf.MomentSimulator,
}


class Subject(NamedTuple):
    """A problem, with its own critic and settings if it has any. `is_own` says that its name does not rebuild it.
    The last two are a model file's."""

    problem: models.Problem
    critic: Critic | None = None
    settings: Settings = Settings()
    is_own: bool = True
    lacks_policy: bool = False
    action_bounds: object = None

    def free_policy(self) -> mf.FreePolicy:
        bounds = (None, None) if self.action_bounds is None else self.action_bounds
        if not isinstance(bounds, tuple | list | np.ndarray) or np.shape(np.array(bounds, object))[:1] != (2,):
            raise mf.ModelError(
                f"action_bounds must be a pair (low, high), with None for an open side, not {bounds!r:.40}"
            )
        return mf.FreePolicy(self.problem.model, self.initial_for_any_size(), low=bounds[0], high=bounds[1])

    def describe(self, simulator: mf.Simulator, policy: mf.Policy | None, seed: int) -> Json:
        """Everything about a simulation that --resume must find unchanged."""
        described = simulation.Inspector(simulator).describe(policy, self._initial())
        return strict({**described, "model_file": self.is_own, "seed": seed})

    def initial_for_any_size(self) -> Initial:
        """An array of particles becomes a law, from which each population is drawn anew."""
        return simulation.start_of(self._initial(), self.problem.model.dimension)

    def _initial(self) -> Initial:
        if self.problem.initial is None:
            raise mf.InputError("say where the particles start: initial=Normal(mean, variance), a state, or an array")
        return self.problem.initial


def built_in(name: str, changes: Changes | None = None) -> Subject:
    problem = models.get(name, **changes or {})
    if not (forms := problem.forms):
        return Subject(problem, is_own=False)
    critic = ParametricCritic(
        value=forms.value, q=forms.q, theta=forms.theta, psi=forms.psi, policy_parameters=forms.policy_parameters
    )
    return Subject(problem, critic, Settings(box=forms.box, initial_laws=forms.initial_laws), is_own=False)


def subject_of(
    model: ModelChoice, policy: object = None, initial: Initial | None = None, changes: Changes | None = None
) -> Subject:
    """A built-in model brings its known solution, also where it is given as objects. That holds only while its
    functions, its policy's family and its initial law are all the built-in ones."""
    if policy is not None and not isinstance(policy, mf.Policy):
        raise mf.InputError(f"policy must be a GaussianPolicy, ExponentialPolicy, Policy or None, not {policy!r:.40}")
    if isinstance(model, mf.Model):
        model = model.with_parameters(**changes or {})
        known = namesake(model)
        if not known or (policy is None and initial is not None):
            return Subject(models.Problem(model, policy, initial))
    elif isinstance(model, str | os.PathLike):
        known = _named(model, changes or {})
        if policy is None and initial is None:
            return known
        model = known.problem.model
    else:
        raise mf.InputError(f"model must be a Model, a built-in one's name or a model file, not {model!r:.40}")
    usual = known.problem
    given = models.Problem(model, policy or usual.policy, usual.initial if initial is None else initial)
    if known.is_own:
        return known._replace(problem=given)
    if _identity(given) == _identity(usual):
        return known._replace(problem=dataclasses.replace(usual, policy=given.policy))
    return Subject(given)


def behind(settings: Json, run: Json, model: ModelChoice | None = None, policy: object = None) -> Subject | None:
    """The subject of stored episodes, at their parameters. Files hold no code, so a user's model must be given."""
    if model is None and (run.get("model_file") or settings["model"] not in models.NAMES):
        return None
    return subject_of(model or settings["model"], policy, None, simulation.stored_values(settings))


def values_of(model: mf.Model) -> Changes:
    """Those that `built_in` needs to make this model again."""
    return simulation.stored_values(vars(model))


def _named(name: str | os.PathLike[str], changes: Changes) -> Subject:
    if isinstance(name, str) and not name.lower().endswith(".py") and "/" not in name:
        return built_in(name, changes)
    return Subject(**read_model(checks.file_path(name), changes)._asdict())


def namesake(model: mf.Model) -> Subject | None:
    """The built-in model with this one's name and parameters, if there is one."""
    try:
        return built_in(model.name, values_of(model)) if model.name in models.NAMES else None
    except mf.InputError:
        return None


def _identity(problem: models.Problem) -> tuple[object, ...]:
    found = Subject(problem).describe(mf.ParticleSimulator(problem.model, 1, 1), problem.policy, 0)
    return found["code"], found["initial"], found["scheme"], problem.model.moments
