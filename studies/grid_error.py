"""Measure the error of holding each action over an interval of a grid D, and the order at which it vanishes as the mesh
|D| goes to 0 (the paper's Theorem 3.3).

The errors are in the value, in the final law, and in the martingale property that q-learning relies on. Each comes with
standard errors, and is computed from the stored episodes.

example:
  mfparticles grid-error --tolerance 1e-3 --set b=0.4 --policy-parameters 1.5,-1,1.5,-1
"""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import mfparticles as mf
from mfparticles.internal import checks, limits
from mfparticles.internal.episodes import Batches, Run, Store, Stored
from mfparticles.internal.simulation import Inspector
from studies._commands import shared
from studies._commands.front import study_of
from studies._commands.options import number, option, path, several, whole
from studies._findings import Findings, figure
from studies._grid import design, pilot
from studies._grid.report import lines, plot
from studies._grid.runner import Runner
from studies._grid.summary import FITTED, OPTIMAL, critic_for, estimate
from studies._subjects import behind
from studies._workspace import Workspace

__all__ = ["plot", "study"]

_PATHS = 256  # by default: six for each control variate
_LEAST_PATHS = 64  # the default never falls below this, however fine the grids are


def _positive(name: str, value: object) -> float:
    return checks.number(name, number(name, value), 0, strict=True)


@dataclass(frozen=True, kw_only=True)
class _GridErrorOptions(shared.Resuming, shared.Simulating, shared.Acting):
    usual_particles = 16_384
    tolerance: float | None = option(None, "LOSS", _positive, "say how many intervals keep the value gap below this")
    grids: Sequence[int] | None = option(
        None, "K,K,...", several(whole()), "the intervals of each action grid (default: 2 to 64, or more if needed)"
    )
    steps: int | None = option(
        None, "F", whole(), f"integration steps, which each grid must divide (default {design.FINE}, or more if needed)"
    )
    paths: int | None = option(None, "M", whole(), f"paths of the common noise (default {_PATHS})")
    measure_particles: int | None = option(None, "N", whole(), "particles for the final law (default: the same)")
    measure_paths: int | None = option(None, "M", whole(), "paths for the final law (default: the same)")
    replay: shared.File | None = option(None, "FILE", path, "recompute from this stored study, without simulating")


@study_of("grid-error", _GridErrorOptions)
def study(options: _GridErrorOptions, workspace: Workspace) -> Findings:
    """Measure how the error of holding actions on a grid D vanishes with its mesh |D|. The errors are the value gap J^D
    - J, the measure gap W2(mu^D_T, mu_T), the martingale defect E[M^D_T - M^D_0], and the sharp defect, which weights
    dM^D by B's increment within each interval. Each comes with standard errors and a fitted order.

    >>> problem = models.get("mean-variance")
    >>> report = studies.grid_error.study(
    ...     problem.model, problem.best_policy, problem.initial, particles=256, paths=128, grids=[2, 4, 8], steps=16
    ... )
    >>> [round(2 * report.summary[name]["order"]) / 2 for name in ("martingale_defect", "sharp_defect")]
    [1.0, 0.5]
    """
    if options.replay and (options.set or options.policy or options.policy_parameters or options.resume):
        raise mf.InputError("--replay takes every setting from the file: leave out the options that would change them")
    store = None if options.replay else _simulate(options, workspace)
    run = workspace.cleanup.enter_context(store.read()) if store else _replayed(options, workspace)
    subject = behind(next(iter(run.legs.values())).settings, run.run)
    summary = estimate(run, subject.problem if subject else None, options.tolerance)
    return Findings(summary, lines(summary), {"grid_error": figure(plot, summary)}, store)


def _simulate(options: _GridErrorOptions, workspace: Workspace) -> Store:
    (subject,) = options.subjects()
    model = subject.problem.model
    if (policy := options.policy_for(subject.problem)) is None:
        raise mf.InputError(f"{model.name} has no policy, so it has no action grid to study: use `simulate`")
    like = options.simulator_for(model, 1)
    largest = like.particles and max(like.particles, options.measure_particles or 0)
    limits.fits_in_memory({"particles": 24 * (largest or 0) * (model.dimension or 1)})
    runner = Runner(like, policy, subject.initial_for_any_size(), options.seed)
    grids = sorted(set(options.grids)) if options.grids else pilot.default_grids(runner, options.steps)
    relaxed = _relaxed_leg(options, like, grids)

    held = Inspector(like).holding(policy)
    critic = critic_for(subject.problem)
    legs = design.defect_legs(
        grids,
        relaxed,
        integrates_exactly=critic == OPTIMAL and held.exact_motion and held.constant_reward,
        follows_entropy=critic != OPTIMAL and model.temperature > 0 and not held.constant_entropy,
    )
    if critic == FITTED:
        legs["critic"] = design.critic_leg(relaxed)
    measure = design.MeasureDesign.on(
        grids,
        relaxed.steps,
        particles=like.particles is not None,
        exact_motion=held.exact_motion,
        moves_common_noise=held.moves_common_noise,
    )
    if not options.grids:
        measure = measure.for_the_order(has_moments=runner.has_moments(relaxed.steps))
    measure_particles = options.measure_particles or relaxed.particles
    legs |= measure.legs(measure_particles or 0, options.measure_paths or relaxed.paths)

    settings = subject.describe(runner.simulator_for(relaxed), policy, options.seed)
    settings |= {"grids": grids, "unstable": not pilot.is_stable(grids, relaxed.steps, runner)}
    settings |= {"measure_particles": measure_particles, "measure": measure._asdict()}
    is_periodic = any(each.kind == "angle" for each in Inspector(like).spec().coordinates)
    settings |= {"periodic": True} if is_periodic else {}
    executor = options.executor(workspace)
    work = {
        name: Batches(leg.paths, functools.partial(runner.run, leg, executor), (leg.particles or 1) * leg.steps)
        for name, leg in legs.items()
    }
    store = workspace.store(settings)
    store.fill(work, options.threads, executor)
    return store


def _relaxed_leg(options: _GridErrorOptions, like: mf.Simulator, grids: list[int]) -> design.LegDesign:
    """Design the relaxed leg. If the default grids need more fine steps, fewer paths and particles offset the work."""
    fine = design.fine_steps(options.steps or (None if options.grids else 2 * grids[-1]), grids)
    share = 1 if options.grids or options.steps else math.sqrt(design.FINE / fine)
    particles = like.particles
    if particles and not (options.particles or like.model.interactions):
        particles = round(share * particles)
    return design.relaxed_leg(fine, particles, options.paths or max(_LEAST_PATHS, round(share * _PATHS)))


def _replayed(options: _GridErrorOptions, workspace: Workspace) -> Run:
    assert options.replay
    stored = workspace.cleanup.enter_context(Stored(options.replay))
    if stored.run.get("command") != "grid-error":
        raise mf.InputError(f"{stored.path} was not written by grid-error: to learn from it, use `mfparticles replay`")
    if not stored.finished:
        raise mf.InputError(f"the study in {stored.path.parent} is unfinished: complete it with --resume")
    workspace.open()
    return stored


if __name__ == "__main__":
    from studies.cli import script

    script("grid-error")
