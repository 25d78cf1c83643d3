"""What a gradient costs, and how soon `two-scales` is solved, beside JAX."""

import functools
import time

import numpy as np

import mfparticles as mf
from mfparticles.internal.episodes import Json
from studies._speed import differentiating, two_scales
from studies._speed.race import in_turns

_PHI = np.array([-0.5, 0.5, -0.5])
_POLICY = mf.GaussianPolicy(
    mean=lambda t, x, mu, phi: differentiating.linear(phi, t, x, mu.mean), variance=lambda *_: 0.0, parameters=_PHI
)
# Paths and particles: the network's own, a middling population, and one whose tape leaves the cache.
_SIZES = (64, 64), (64, 1024), (8, 65536)
_REPLICATES, _AGREEMENT = 16, 5.0  # of JAX's gradient, and the standard errors by which it may differ from ours
_TOLERANCE = 0.003  # of `solve`. At 0.01 it ends just short of 1% here
_CLOSE = 0.01
_RESCORED_AFTER = 1.1  # times as long. Scoring is not timed, but must not take most of the run


def gradients(scale: float, threads: int, turns: int, *, with_jax: bool) -> dict[str, Json]:
    """By size. JAX's gradient is checked against ours, whose paths are others."""
    found = {}
    for paths, particles in _SIZES:
        size = paths, max(min(particles, 64), round(scale * particles))
        simulator = mf.ParticleSimulator(two_scales.MODEL, size[1], differentiating.STEPS, threads=threads)
        runs = {
            name: functools.partial(getattr(simulator, name), _POLICY, two_scales.INITIAL, paths)
            for name in ("run", "gradient")
        }
        if with_jax:
            theirs = differentiating.linear_gradient(_PHI, size)
            runs["jax"] = functools.partial(theirs, 0)
            _check(
                [theirs(seed) for seed in range(_REPLICATES)],
                simulator.gradient(_POLICY, two_scales.INITIAL, _REPLICATES * paths),
            )
        for run in runs.values():
            run()
        best = {
            name: 1e9 * min(times) / (paths * size[1] * simulator.steps)
            for name, times in in_turns(runs, turns).items()
        }
        found[f"{paths} × {size[1]:,}"] = {
            "ns": best["gradient"],
            "plain runs": best["gradient"] / best["run"],
            **({"jax.grad, ns": best["jax"], "lead": best["jax"] / best["gradient"]} if with_jax else {}),
        }
    return found


def _check(theirs: list[np.ndarray], ours: mf.Gradient) -> None:
    if (np.abs(np.mean(theirs, axis=0) - ours.policy) > _AGREEMENT * np.sqrt(2) * ours.policy_standard_error).any():
        raise mf.SimulationError(
            "JAX's gradient differs from ours by more than chance allows, so its time means nothing"
        )


def time_to_solve(limit: float, threads: int, *, with_jax: bool) -> dict[str, Json]:
    """Ours is one whole call, with its compiling and its report. JAX is stopped once it is close, or after `limit`
    seconds; a time that it did not reach is then None."""
    model, initial, began = two_scales.MODEL, two_scales.INITIAL, time.perf_counter()
    simulator = mf.ParticleSimulator(model, 1, 1, threads=threads)
    policy = mf.solve(simulator, mf.FreePolicy(model, initial), initial, tolerance=_TOLERANCE, progress=False).policy
    seconds = time.perf_counter() - began
    assert isinstance(policy, mf.FreePolicy)
    found = {"ours": _reached([(seconds, two_scales.regret_left(lambda t, x, m: policy(t, x, {"mean": m})))])}
    scores: list[tuple[float, mf.Estimate]] = []
    for seconds, network in differentiating.training(0) if with_jax else ():
        if seconds > limit or not scores or seconds > _RESCORED_AFTER * scores[-1][0]:
            scores.append((seconds, two_scales.regret_left(network)))
            found["JAX network"] = _reached(scores)
            if seconds > limit or scores[-1][1].estimate <= _CLOSE:
                break
    return found


def _reached(scores: list[tuple[float, mf.Estimate]]) -> Json:
    least = two_scales.exact().least
    shares = {"to 1% of the cost": _CLOSE * least / (two_scales.IDLE - least), "to 1% of the regret": _CLOSE}
    found = {name: next((at for at, left in scores if left.estimate <= share), None) for name, share in shares.items()}
    seconds, left = scores[-1]
    return {
        **found,
        "in all": seconds,
        "regret left, %": 100 * left.estimate,
        "its standard error": 100 * left.standard_error,
    }
