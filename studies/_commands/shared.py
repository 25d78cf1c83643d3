"""The options that studies share, and the objects that they stand for."""

import logging
import os
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import ClassVar

from numpy.typing import ArrayLike

import mfparticles as mf
from mfparticles import models
from mfparticles.internal import checks, workers
from mfparticles.internal.policies import StoredPolicy
from mfparticles.internal.simulation import Initial
from studies._commands.options import assignments, flag, number, one_of, option, path, several, whole
from studies._subjects import SIMULATORS, ModelChoice, Subject, namesake, subject_of
from studies._user_files import read_policy
from studies._workspace import Workspace

EXAMPLES = ("mean-variance", "log-utility")
File = str | os.PathLike[str]
Numbers = Sequence[float]
_PAIRWISE_PARTICLES = 256  # the default under pair interactions, which cost N^2 unless the kernel is smooth
_PATIENCE = 5  # seconds to wait for a scheduler, and six times that for its first worker


def model_option(default: str | None) -> ModelChoice | None:
    both = "" if default else " (default: both of the paper's examples)"
    text = f"{', '.join(models.NAMES)}, or your own FILE.py{both}"
    return option(default, "NAME", None, text, in_python=f"a `Model`, a built-in one's name, or a model file{both}")


def set_option(text: str = "change a parameter, horizon, discount or temperature") -> Mapping[str, ArrayLike] | None:
    return option(None, "NAME=VALUE", assignments, f"{text}; repeatable", in_python=f"{text}, by name", repeats=True)


def parameters_option(text: str) -> Numbers | None:
    return option(None, "A,B,...", several(number), text)


@dataclass(frozen=True)
class Modelling:
    needs_policy: ClassVar[bool] = True
    model: ModelChoice | None = model_option("mean-variance")
    policy: mf.Policy | File | None = option(None, None, None, "the policy (default: that of a named model)")
    initial: Initial | None = option(None, None, None, "the initial law (default: that of a named model)")
    _: KW_ONLY
    set: Mapping[str, ArrayLike] | None = set_option()

    def subjects(self) -> list[Subject]:
        """Return the subject of the given model, or else those of the paper's two examples."""
        chosen = EXAMPLES if self.model is None else [self.model]
        subjects = [subject_of(model, self._policy_form(model), self.initial, self.set) for model in chosen]
        if self.needs_policy and any(each.lacks_policy and not each.problem.policy for each in subjects):
            raise mf.ModelError(
                f"{self.model} defines no `policy` (None for a model without control). `mfparticles solve` finds one, "
                "and other commands take its policy.json by --policy"
            )
        return subjects

    def _policy_form(self, model: ModelChoice) -> object:
        return self.policy


@dataclass(frozen=True)
class Acting(Modelling):
    """A study that runs one fixed policy has these options."""

    policy: mf.Policy | File | None = option(
        None,
        "FILE",
        None,
        "take the policy from the policy.json that `solve` or `learn` wrote",
        in_python="a policy, or a policy.json (default: the best known one of a named model)",
    )
    _: KW_ONLY
    policy_parameters: Numbers | None = parameters_option("the policy's parameters (default: the best known ones)")

    def _policy_form(self, model: ModelChoice) -> object:
        """Return the policy that gives the form. A file of bare parameters takes the built-in model's form."""
        if not isinstance(self.policy, str | os.PathLike):
            return self.policy
        if whole := StoredPolicy.read(self.policy).whole:
            return whole
        known = namesake(model) if isinstance(model, mf.Model) else None
        return known.problem.policy if known else None

    def policy_for(self, problem: models.Problem) -> mf.Policy | None:
        given = self.policy_parameters
        if isinstance(self.policy, str | os.PathLike):
            if given:
                raise mf.InputError("give --policy or --policy-parameters, not both")
            given = list(read_policy(self.policy, problem.model.name).parameters)
        if given is None:
            return self.policy if isinstance(self.policy, mf.Policy) else problem.best_policy
        if problem.policy is None:
            name = problem.model.name
            raise mf.InputError(f"{name} has no policy to give parameters to: give one, or leave them out")
        return problem.policy.with_parameters(given)


@dataclass(frozen=True, kw_only=True)
class Threaded:
    threads: int | None = option(None, "T", whole(), "threads; results do not depend on them (default: all cores)")


@dataclass(frozen=True, kw_only=True)
class Running(Threaded):
    seed: int = option(0, "S", whole(0), "the seed of all noise")
    scheduler: str | workers.Executor | None = option(
        None,
        "ADDRESS",
        None,
        "spread the work over this Dask cluster",
        in_python="spread the work over a Dask cluster at this address, a Dask client, or a concurrent.futures pool",
    )

    def executor(self, workspace: Workspace) -> workers.Executor | None:
        if isinstance(self.scheduler, str):
            return _client(self.scheduler, workspace) if self.scheduler else None
        if self.scheduler is not None and not hasattr(self.scheduler, "submit"):
            raise mf.InputError(f"scheduler must be an address, a Dask client or a pool, not {self.scheduler!r:.40}")
        return self.scheduler


@dataclass(frozen=True, kw_only=True)
class Simulating(Running):
    usual_particles: ClassVar[int]
    simulator: str = option("particle", "NAME", one_of(SIMULATORS), "particle, or moment for an infinite population")
    particles: int | None = option(None, "N", whole(), "particles in a population (default {usual_particles})")
    scheme: str | None = option(None, "NAME", None, "euler, second-order, tamed or exact (default: the model's)")
    interaction_error: float = option(
        1e-6, "E", number, "the relative error that a smooth interaction may have; 0 sums all pairs"
    )
    interaction_batch: int | None = option(
        None, "B", whole(2), "estimate interactions from random batches of this size, which is biased"
    )

    def simulator_for(self, model: mf.Model, steps: int, substeps: int = 1) -> mf.Simulator:
        size = self.particles or (_PAIRWISE_PARTICLES if model.interactions else self.usual_particles)
        names = ("scheme", "threads", "interaction_error", "interaction_batch")
        return SIMULATORS[self.simulator](model, size, steps, substeps, **{name: getattr(self, name) for name in names})


@dataclass(frozen=True, kw_only=True)
class Saving:
    out: File | None = option(
        None,
        "DIR",
        path,
        "the folder for the results (default: a new one under data/runs)",
        in_python="a folder to write the results in as they come. Left out, no file is written",
    )
    overwrite: bool = flag("replace the result in the output folder")


@dataclass(frozen=True, kw_only=True)
class Resuming(Saving):
    resume: bool = flag("continue the interrupted run in the output folder")


def _client(address: str, workspace: Workspace) -> workers.Executor:
    distributed = checks.extra("distributed", "cluster")
    logging.getLogger("distributed").setLevel(logging.CRITICAL)
    try:
        client = distributed.Client(address, timeout=_PATIENCE, set_as_default=False)
    except (OSError, ValueError, AssertionError) as error:
        cause = str(error).splitlines()[0] if str(error) else type(error).__name__
        raise mf.InputError(f"cannot reach a Dask scheduler at {address} ({cause}): check the address") from None
    workspace.cleanup.enter_context(client)
    try:
        client.wait_for_workers(1, timeout=6 * _PATIENCE)
    except TimeoutError:
        raise mf.InputError(f"the scheduler at {address} has no workers: start some, then run this again") from None
    return client
