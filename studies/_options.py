"""The options that commands share, and the objects that they stand for."""

import hashlib
import logging
from argparse import Namespace
from typing import Any

import numpy as np

import mfparticles as mf
from mfparticles import _checks as checks
from mfparticles import models
from mfparticles._simulators import SIMULATORS, Simulator
from studies._output import Output, plain
from studies._parser import Parser, assignment, number, one_of, several, whole
from studies._problems import Chosen, choose, read_policy

EXAMPLES = ("mean-variance", "log-utility")
_PAIRWISE_PARTICLES = 256  # the default, since the work grows with the square
_PATIENCE = 5  # seconds to wait for a scheduler, and six times that for its first worker


def add_model(parser: Parser, default: str | None = "mean-variance") -> None:
    text = f"{', '.join(models.NAMES)}, or your own FILE.py" + (
        "" if default else " (default: both of the paper's examples)"
    )
    parser.option("--model", "NAME", None, default, text)
    parser.option(
        "--set", "NAME=VALUE", assignment, (), "change a parameter, horizon, discount or temperature; repeatable"
    )


def add_simulator(parser: Parser, particles: int, default: str = "particle") -> None:
    parser.option("--simulator", "NAME", one_of(SIMULATORS), default, "particle or moment")
    parser.option("--particles", "N", whole(), None, f"particles in a population (default {particles})")
    parser.option("--scheme", "NAME", None, None, "euler, tamed or exact (default: the model's)")
    parser.set_defaults(usual_particles=particles)


def add_policy(parser: Parser) -> None:
    usual = "(default: the optimal ones if known, else the model's own)"
    parser.option("--policy-parameters", "A,B,...", several(number), None, f"the policy's parameters {usual}")
    parser.option("--policy", "FILE", None, None, "take them from the policy.json that `learn` wrote")


def add_threads(parser: Parser) -> None:
    parser.option("--threads", "T", whole(), None, "threads; results do not depend on them (default: all cores)")


def add_running(parser: Parser) -> None:
    parser.option("--seed", "S", whole(0), 0, "the seed of all noise")
    add_threads(parser)
    parser.option("--scheduler", "ADDRESS", None, None, "spread the work over this Dask cluster")


def add_output(parser: Parser, resumes: bool = False) -> None:
    parser.option("--out", "DIR", None, None, "the folder for the results (default: a new one under data/runs)")
    parser.flag("--overwrite", "replace the result in that folder")
    if resumes:
        parser.flag("--resume", "complete the run in that folder")


def particles_for(options: Namespace, model: mf.Model) -> int:
    return int(options.particles or (_PAIRWISE_PARTICLES if model.interactions else options.usual_particles))


def simulator_for(
    options: Namespace, model: mf.Model, steps: int, substeps: int = 1, particles: int | None = None
) -> Simulator:
    size = particles or particles_for(options, model)
    return SIMULATORS[options.simulator](model, size, steps, substeps, scheme=options.scheme, threads=options.threads)


def policy_for(options: Namespace, problem: models.Problem) -> mf.Policy | None:
    if options.policy and options.policy_parameters:
        raise mf.InputError("give --policy or --policy-parameters, not both")
    given = read_policy(options.policy, problem.model.name) if options.policy else options.policy_parameters
    if given is None:
        return problem.best_policy
    if problem.policy is None:
        raise mf.InputError(f"{problem.model.name} has no policy to give parameters to")
    return problem.policy.with_parameters(given)


def examples_for(options: Namespace) -> list[Chosen]:
    """The model that was named, or both of the paper's."""
    return [choose(name, options.set) for name in ([options.model] if options.model else EXAMPLES)]


def executor_for(options: Namespace, output: Output) -> Any:
    """The Dask client, if a scheduler was named."""
    if not options.scheduler:
        return None
    distributed = checks.extra("distributed", "cluster")
    logging.getLogger("distributed").setLevel(logging.CRITICAL)
    try:
        client = distributed.Client(options.scheduler, timeout=_PATIENCE, set_as_default=False)
    except (OSError, ValueError, AssertionError) as error:
        cause = str(error).splitlines()[0] if str(error) else type(error).__name__
        raise mf.InputError(
            f"cannot reach a Dask scheduler at {options.scheduler} ({cause}): check the address"
        ) from None
    output.cleanup.enter_context(client)
    try:
        client.wait_for_workers(1, timeout=6 * _PATIENCE)
    except TimeoutError:
        raise mf.InputError(
            f"the scheduler at {options.scheduler} has no workers: start some, then run this again"
        ) from None
    return client


def describe(chosen: Chosen, simulator: Simulator, policy: mf.Policy | None, seed: int) -> dict[str, Any]:
    """Everything about a simulation that --resume must find unchanged."""
    model, initial = simulator.model, chosen.problem.initial
    if isinstance(initial, mf.Normal):
        initial = [initial.mean, initial.variance]
    elif (initial := checks.array("initial", initial)).size > 16:
        initial = f"particles {hashlib.sha256(initial.tobytes()).hexdigest()[:16]}"
    return {
        "model": model.name, "model_file": chosen.from_file, "code": simulator._fingerprint(policy),
        "parameters": plain(model._values()), "initial": plain(initial), "simulator": simulator._kind,
        "particles": simulator.particles, "steps": simulator.steps, "substeps": simulator.substeps,
        "scheme": simulator.scheme, "policy_parameters": policy.parameters if policy else np.empty(0), "seed": seed,
    }  # fmt: skip
