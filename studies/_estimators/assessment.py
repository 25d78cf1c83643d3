"""Assess a learnt policy by simulation, where the optimum need not be known."""

import numpy as np

import mfparticles as mf
from learners.internal import Finished, Live, Task
from mfparticles.internal import workers
from mfparticles.internal.episodes import Json

FRESH = 2**31  # the number of the first path that no learner has seen
_PATHS, _SUBSTEPS = 1024, 320  # paths, and the most integration steps for which that many are taken
_FEWEST_PATHS = 128  # also the number under pair interactions
_RESIDUAL_PATHS = 256  # fewer, since each also needs a test policy, an antithetic partner and the critic


def fresh_paths(simulator: mf.Simulator) -> int:
    """Return how many fresh paths value a policy. There are fewer where each is costly."""
    share = 0.0 if simulator.model.interactions else min(1.0, _SUBSTEPS / (simulator.steps * simulator.substeps))
    return max(_FEWEST_PATHS, int(share * _PATHS))


def fresh_returns(
    task: Task, policy: mf.Policy, simulator: mf.Simulator, executor: workers.Executor | None
) -> np.ndarray:
    paths = fresh_paths(simulator)
    return simulator.run(policy, task.initial, paths, task.seed, first_path=FRESH, executor=executor).returns()


def assess(
    finished: Finished, start: mf.Policy, simulator: mf.Simulator, executor: workers.Executor | None
) -> tuple[Json, list[str]]:
    """Value the `start` policy and the learnt one on the same fresh paths, and estimate the critic's martingale
    residual on fresh episodes. Return the summary's entries, and the lines to print."""
    found, paths = {}, fresh_paths(simulator)
    for name, policy in (("before", start), ("after", finished.result.policy)):
        try:
            found[f"value_{name}"] = fresh_returns(finished.task, policy, simulator, executor)
        except mf.SimulationError as error:
            which = "starting" if name == "before" else "learnt"
            return {"improved": None}, ["", f"The {which} policy could not be assessed on fresh paths: {error}"]
    estimates = {name: mf.Estimate.of(samples) for name, samples in found.items()}
    gain = estimates["improvement"] = mf.Estimate.of(found["value_after"] - found["value_before"])
    lines = [
        "",
        f"value on {paths:,} fresh paths: {estimates['value_before']} before, {estimates['value_after']} after",
        f"gain under the same noise: {gain}",
    ]
    unseen = range(FRESH + _PATHS, FRESH + _PATHS + min(paths, _RESIDUAL_PATHS))
    try:
        with np.errstate(all="ignore"):
            differences = finished.residuals(Live(simulator, executor), unseen)
            if differences is not None:  # A user's algorithm may have no critic.
                residual = estimates["martingale_residual"] = mf.Estimate.of(differences)
                lines.append(f"martingale residual on {len(unseen)} paths that were not learnt from: {residual}")
                lines.append("  (the critic's errors of prediction, summed along a path; an exact critic has mean 0)")
    except mf.SimulationError as error:
        lines.append(f"There is no martingale residual, since exploring around the policy fails: {error}")
    if not (improved := gain.estimate > 2 * gain.standard_error):
        lines.append("The policy did not improve: the gain is not above two standard errors.")
    return {**{name: vars(estimate) for name, estimate in estimates.items()}, "improved": improved}, lines


def left_by_solving(
    task: Task, learnt: mf.Policy, simulator: mf.Simulator, executor: workers.Executor | None
) -> tuple[Json, list[str]]:
    """Estimate the optimality gap as what `solve`, which sees the model, gains on the same grid and population."""
    assert task.initial is not None
    sizes: Json = {"steps": simulator.steps, "particles": simulator.particles}
    try:
        solved = mf.solve(simulator, learnt, task.initial, seed=task.seed, executor=executor, **sizes).policy
        before, after = (fresh_returns(task, policy, simulator, executor) for policy in (learnt, solved))
    except (mf.ModelError, mf.SimulationError) as error:
        return {"left_by_solve": None}, [f"`solve` cannot estimate the optimality gap: {error}"]
    gain = mf.Estimate.of(after - before)
    return {"left_by_solve": vars(gain)}, [f"optimality gap, as what `solve` gains on the learnt policy: {gain}"]
