"""What a study works on: a built-in model, a user's objects or model file, or the model behind stored episodes."""

import dataclasses
import os
from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

import mfparticles as mf
from learners import Critic, ParametricCritic, Settings
from mfparticles import models
from mfparticles.internal import checks, simulation
from mfparticles.internal.episodes import Json
from mfparticles.internal.policies import bounds_of
from mfparticles.internal.simulation import Initial
from studies._findings import strict
from studies._user_files import read_model

ModelChoice = mf.Model | str | os.PathLike[str]
Changes = Mapping[str, ArrayLike]

SIMULATORS: dict[str, Callable[..., mf.Simulator]] = {"particle": mf.ParticleSimulator, "moment": mf.MomentSimulator}


class Subject(NamedTuple):
    """A subject is a problem, with the critic and the learning settings that come with it.

    is_own: the model is a user's, so its name is not enough to rebuild it.
    lacks_policy: its model file does not even say `policy = None`.
    action_bounds: what its model file gives as the bounds of a free policy.
    """

    problem: models.Problem
    critic: Critic | None = None
    settings: Settings = Settings()
    is_own: bool = True
    lacks_policy: bool = False
    action_bounds: object = None

    def free_policy(self) -> mf.FreePolicy:
        """Return a free policy within the `action_bounds`, or else within those of the policy that it replaces."""
        bounds = bounds_of(self.problem.policy) if self.action_bounds is None else self.action_bounds
        if not isinstance(bounds, tuple | list | np.ndarray) or np.shape(np.array(bounds, object))[:1] != (2,):
            raise mf.ModelError(
                f"action_bounds must be a pair (low, high), with None for an open side, not {bounds!r:.40}"
            )
        return mf.FreePolicy(self.problem.model, self.initial_for_any_size(), low=bounds[0], high=bounds[1])

    def describe(self, simulator: mf.Simulator, policy: mf.Policy | None, seed: int) -> Json:
        """Return everything about a simulation that --resume must find unchanged."""
        described = simulation.Inspector(simulator).describe(policy, self._initial())
        return strict({**described, "model_file": self.is_own, "seed": seed})

    def initial_for_any_size(self) -> Initial:
        """Return the initial law. An array of particles becomes its empirical law, which suits any population size."""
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
    """Return the subject for a model, a name or a file. A built-in model brings its known solution, even if it is given
    as objects, provided that its functions, the form of its policy and its initial law are all unchanged."""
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
    """Rebuild the subject of stored episodes. Files hold no code, so return None if a user's model is not given."""
    if model is None and (run.get("model_file") or settings["model"] not in models.NAMES):
        return None
    return subject_of(model or settings["model"], policy, None, simulation.stored_values(settings))


def is_parametric(policy: mf.Policy) -> bool:
    """Return whether the policy has a fixed form, so that a command stores only its parameters."""
    return not isinstance(policy, mf.FreePolicy)


def bounds_line(policy: mf.Policy) -> str:
    """Return a sentence on the constant bounds of a policy's actions, so that a report shows which were in force."""
    low, high = (np.array(end, float) for end in bounds_of(policy))  # None becomes a NaN
    if not (np.isfinite(low).any() or np.isfinite(high).any()):
        return "Its actions have no constant bounds."
    low, high = np.where(np.isnan(low), -np.inf, low), np.where(np.isnan(high), np.inf, high)
    return f"Its actions lie between {np.squeeze(low).tolist()} and {np.squeeze(high).tolist()}."


def values_of(model: mf.Model) -> Changes:
    """Return the parameters, horizon, discount and temperature from which `built_in` makes this model again."""
    return simulation.stored_values(vars(model))


def _named(name: str | os.PathLike[str], changes: Changes) -> Subject:
    if isinstance(name, str) and not name.lower().endswith(".py") and "/" not in name:
        return built_in(name, changes)
    names = read_model(path := checks.file_path(name))
    model = names["model"].with_parameters(**changes)
    model = dataclasses.replace(model, name=path.stem) if model.name == "model" else model
    problem = models.Problem(model, names.get("policy"), names["initial"])
    given = {key: names[key] for key in ("critic", "settings", "action_bounds") if key in names}
    return Subject(problem, lacks_policy="policy" not in names, **given)


def namesake(model: mf.Model) -> Subject | None:
    """Return the built-in model with this one's name and parameters, if there is one."""
    try:
        return built_in(model.name, values_of(model)) if model.name in models.NAMES else None
    except mf.InputError:
        return None


def _identity(problem: models.Problem) -> tuple[object, ...]:
    found = Subject(problem).describe(mf.ParticleSimulator(problem.model, 1, 1), problem.policy, 0)
    return found["code"], found["initial"], found["scheme"], problem.model.moments
