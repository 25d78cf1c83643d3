"""Simulate a model, store its episodes, and draw the population along a few paths of the common noise.

example:
  mfparticles simulate --model systemic-risk --set rho=0.8 --particles 1e4 --paths 64
"""

from argparse import Namespace
from typing import Any

import mfparticles as mf
from learners import PolynomialCritic
from learners._loop import Run
from learners._sources import Live
from mfparticles._simulators import Simulator
from mfparticles._storage.layout import MAIN
from mfparticles._storage.reading import Stored
from studies import _options as shared
from studies._batches import Leg, by_path, fill
from studies._figures import panels
from studies._output import Output, print_table
from studies._parser import Parser, whole
from studies._problems import Chosen, choose

_DRAWN_PATHS, _DRAWN_PARTICLES, _DRAWN_NUMBERS = 3, 4096, 2**21


def add_options(parser: Parser) -> None:
    shared.add_model(parser)
    shared.add_simulator(parser, particles=10_000)
    parser.option("--paths", "M", whole(), 256, "paths of the common noise")
    parser.option("--steps", "K", whole(), 50, "intervals of the action grid")
    parser.option("--substeps", "J", whole(), 1, "integration steps in each interval")
    shared.add_policy(parser)
    parser.flag("--relaxed", "run the relaxed dynamics, the limit of ever finer action grids")
    parser.flag("--mirrored", "also take each interval under the opposite noise")
    parser.flag("--explore", "give each path its own test policy and initial law, to learn from with `replay`")
    parser.option("--snapshots", "N", whole(0), 0, "store the states of this many particles")
    parser.option("--batch", "M", whole(), None, "paths in each committed batch (default: about a second's worth)")
    shared.add_running(parser)
    shared.add_output(parser, resumes=True)


def _requests(options: Namespace, chosen: Chosen, simulator: Simulator, policy: mf.Policy | None) -> Any:
    """The function from a range of paths to the arguments that simulate them."""
    if not options.explore:
        fixed = {
            "policy": policy,
            "initial": chosen.problem.initial,
            "seed": options.seed,
            "mirrored": options.mirrored,
        }
        return lambda paths: {**fixed, "record": mf.Record(snapshots=options.snapshots)}
    if policy is None or options.relaxed or options.snapshots:
        raise mf.InputError(
            "--explore needs a policy, and records what a learner needs: leave out --relaxed and --snapshots"
        )
    settings, critic = chosen.settings.replace(mirrored=options.mirrored), chosen.critic or PolynomialCritic()
    learner = Run(Live(simulator), policy, chosen.problem.initial, critic, "least-squares", settings, options.seed)
    learner.look_around()
    return lambda paths: learner.request(1, paths, len(paths))._asdict()


def run(options: Namespace, output: Output) -> None:
    chosen = choose(options.model, options.set)
    simulator = shared.simulator_for(options, chosen.problem.model, options.steps, options.substeps)
    given = options.policy or options.policy_parameters
    policy = chosen.problem.policy if options.explore and not given else shared.policy_for(options, chosen.problem)
    request, executor = _requests(options, chosen, simulator, policy), shared.executor_for(options, output)

    def simulate(paths: range, **changes: Any) -> mf.Episodes:
        return simulator.run(
            paths=len(paths),
            first_path=paths.start,
            relaxed=options.relaxed,
            executor=executor,
            **(request(paths) | changes),
        )

    settings = shared.describe(chosen, simulator, policy, options.seed)
    settings |= {name: getattr(options, name) for name in ("relaxed", "mirrored", "explore", "snapshots")}
    stream = output.stream(settings)
    fill(stream, {MAIN: Leg(options.paths, simulate)}, options.threads, executor, options.batch)
    with Stored(stream.path) as stored:
        value = mf.Estimate.of(by_path(stored.leg(), mf.Episodes.returns))
    meaning = "mean value of the test policies" if options.explore else "value"
    print_table(
        ["model", "particles", "paths", meaning], [[settings["model"], simulator.particles, options.paths, value]]
    )
    sample = mf.Record(snapshots=max(16, min(_DRAWN_PARTICLES, _DRAWN_NUMBERS // options.steps)))
    drawn = simulate(range(min(_DRAWN_PATHS, options.paths)), record=sample, mirrored=False)
    summary = {
        "paths": options.paths,
        "value": value.estimate,
        "standard_error": value.standard_error,
        "settings": settings,
    }
    output.finish(summary, lambda _: drawn.plot(panels(None, 1, 1, (7.5, 4.2))[0]))


if __name__ == "__main__":
    from studies.cli import script

    script("simulate")
