"""What can be measured of a learnt policy without knowing the truth."""

from typing import Any

import numpy as np

import mfparticles as mf
from learners._loop import Run
from learners._sources import Live
from mfparticles._simulators import Simulator

FRESH = 2**31  # the number of the first path that no learner has seen
PATHS = 1024


def fresh_returns(
    simulator: Simulator, policy: mf.Policy, initial: Any, seed: int, paths: int = PATHS, **how: Any
) -> np.ndarray:
    return simulator.run(policy, initial, paths, seed, first_path=FRESH, **how).returns()


def _entry(estimate: mf.Estimate) -> dict[str, float]:
    return {"estimate": estimate.estimate, "standard_error": estimate.standard_error}


def assess(run: Run, simulator: Simulator, executor: Any) -> dict[str, Any]:
    """The value before and after on fresh paths under the same noise, and the martingale residual on fresh episodes."""
    try:
        before, after = (
            fresh_returns(simulator, run.policy.with_parameters(phi), run.initial, run.seed, executor=executor)
            for phi in (run.history["phi"][0], run.phi)
        )
        differences = run.residuals(Live(simulator, executor), range(FRESH + PATHS, FRESH + PATHS + 256))
    except mf.SimulationError as error:
        print(f"\nThe learnt policy could not be assessed on fresh paths: {error}")
        return {"improved": None}
    found = {
        "value_before": before,
        "value_after": after,
        "improvement": after - before,
        "martingale_residual": differences,
    }
    estimates = {name: mf.Estimate.of(samples) for name, samples in found.items()}
    gain = estimates["improvement"]
    print(f"\nvalue on {PATHS:,} fresh paths: {estimates['value_before']} before, {estimates['value_after']} after")
    print(f"gain under the same noise: {gain}")
    print(
        f"martingale residual on {len(differences)} paths that were not learnt from: {estimates['martingale_residual']}"
    )
    if not (improved := gain.estimate > 2 * gain.standard_error):
        print("The policy did not improve: the gain is not above two standard errors.")
    return {**{name: _entry(estimate) for name, estimate in estimates.items()}, "improved": improved}
