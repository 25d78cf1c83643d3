"""What can be measured of a learnt policy without knowing the truth."""

import numpy as np

import mfparticles as mf
from learners.internal import Live, State, Task, residuals
from mfparticles.internal.episodes import Json
from mfparticles.internal.machine import Executor

FRESH = 2**31  # the number of the first path that no learner has seen
PATHS = 1024  # about one episode's worth, for a critic without a closed form
_RESIDUAL_PATHS = 256  # each also takes a test policy, a mirror image and the critic


def fresh_returns(task: Task, phi: np.ndarray, simulator: mf.Simulator, executor: Executor | None) -> np.ndarray:
    policy = task.policy.with_parameters(phi)
    return simulator.run(policy, task.initial, PATHS, task.seed, first_path=FRESH, executor=executor).returns()


def _entry(estimate: mf.Estimate) -> dict[str, float]:
    return {"estimate": estimate.estimate, "standard_error": estimate.standard_error}


def assess(
    task: Task, start: np.ndarray, state: State, simulator: mf.Simulator, executor: Executor | None
) -> tuple[Json, list[str]]:
    """The value at the parameters `start` and in the last `state`, on fresh paths under the same noise, and the
    martingale residual on fresh episodes: as entries of a summary, and in words."""
    try:
        before, after = (fresh_returns(task, phi, simulator, executor) for phi in (start, state.phi))
        unseen = range(FRESH + PATHS, FRESH + PATHS + _RESIDUAL_PATHS)
        differences = residuals(task, state, Live(simulator, executor), unseen)
    except mf.SimulationError as error:
        return {"improved": None}, ["", f"The learnt policy could not be assessed on fresh paths: {error}"]
    found = {
        "value_before": before,
        "value_after": after,
        "improvement": after - before,
        "martingale_residual": differences,
    }
    estimates = {name: mf.Estimate.of(samples) for name, samples in found.items()}
    gain = estimates["improvement"]
    lines = [
        "",
        f"value on {PATHS:,} fresh paths: {estimates['value_before']} before, {estimates['value_after']} after",
        f"gain under the same noise: {gain}",
        f"martingale residual on {len(unseen)} paths that were not learnt from: {estimates['martingale_residual']}",
    ]
    if not (improved := gain.estimate > 2 * gain.standard_error):
        lines.append("The policy did not improve: the gain is not above two standard errors.")
    return {**{name: _entry(estimate) for name, estimate in estimates.items()}, "improved": improved}, lines
