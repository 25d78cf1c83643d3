"""What a gradient costs, and how soon `two-scales` is solved, beside JAX."""

import functools
import time

import numpy as np

import mfparticles as mf
from mfparticles.internal.episodes import Json
from studies._speed import differentiating, two_scales
from studies._speed.race import AGREEMENT, REPLICATES, fastest

_PHI = np.array([-0.5, 0.5, -0.5])
_POLICY = mf.GaussianPolicy(
    mean=lambda t, x, mu, phi: differentiating.linear(phi, t, x, mu.mean), variance=lambda *_: 0.0, parameters=_PHI
)
# (paths, particles): the size that the network trains on, a medium one, and one whose tape exceeds the cache.
_SIZES = (64, 64), (64, 1024), (8, 65536)
_TOLERANCE = 0.003  # given to `solve`, which at 0.01 ends just short of the target here
_CLOSE = 0.01  # the target, as a share of the least cost or of the regret of a = 0
_RESCORED_AFTER = 1.1  # score again when the time has grown by this factor, so that scoring stays cheap


def gradients(scale: float, threads: int, turns: int, *, with_jax: bool) -> dict[str, Json]:
    """Time a gradient at each size. JAX's gradient must agree with ours within the Monte Carlo error."""
    found = {}
    for paths, particles in _SIZES:
        size = paths, max(min(particles, 64), round(scale * particles))
        simulator = mf.ParticleSimulator(two_scales.MODEL, size[1], differentiating.STEPS, threads=threads)
        arguments = (_POLICY, two_scales.INITIAL, paths)
        runs = {name: functools.partial(getattr(simulator, name), *arguments) for name in ("run", "gradient")}
        if with_jax:
            theirs = differentiating.linear_gradient(_PHI, size)
            runs["jax"] = functools.partial(theirs, 0)
            ours = simulator.gradient(_POLICY, two_scales.INITIAL, REPLICATES * paths)
            difference = np.mean([theirs(seed) for seed in range(REPLICATES)], axis=0) - ours.policy
            if (np.abs(difference) > AGREEMENT * np.sqrt(2) * ours.policy_standard_error).any():
                raise mf.SimulationError("JAX's gradient differs from ours beyond chance, so its time means nothing")
        best = {name: 1e9 * each / (paths * size[1] * simulator.steps) for name, each in fastest(runs, turns).items()}
        found[f"{paths} × {size[1]:,}"] = {
            "ns": best["gradient"],
            "plain runs": best["gradient"] / best["run"],
            **({"jax.grad, ns": best["jax"], "lead": best["jax"] / best["gradient"]} if with_jax else {}),
        }
    return found


def time_to_solve(limit: float, threads: int, *, with_jax: bool) -> dict[str, Json]:
    """Time one whole call of `solve`, compiling included, and the training of a network in JAX. The training stops at a
    relative optimality gap of 1%, or after `limit` seconds; a target that it did not reach has the time None."""
    model, initial = two_scales.MODEL, two_scales.INITIAL
    began = time.perf_counter()
    simulator = mf.ParticleSimulator(model, 1, 1, threads=threads)
    policy = mf.solve(simulator, mf.FreePolicy(model, initial), initial, tolerance=_TOLERANCE, progress=False).policy
    seconds = time.perf_counter() - began
    found = {"ours": _reached([(seconds, two_scales.relative_gap(lambda t, x, m: policy(t, x, {"mean": m})))])}
    scores: list[tuple[float, mf.Estimate]] = []
    for seconds, network in differentiating.training(0) if with_jax else ():
        if seconds > limit or not scores or seconds > _RESCORED_AFTER * scores[-1][0]:
            scores.append((seconds, two_scales.relative_gap(network)))
            found["JAX network"] = _reached(scores)
            if seconds > limit or scores[-1][1].estimate <= _CLOSE:
                break
    return found


def _reached(scores: list[tuple[float, mf.Estimate]]) -> Json:
    least = two_scales.exact().least
    shares = {"to 1% of the cost": _CLOSE * least / (two_scales.IDLE - least), "to 1% of the regret": _CLOSE}
    found = {name: next((at for at, left in scores if left.estimate <= share), None) for name, share in shares.items()}
    seconds, left = scores[-1]
    percent = {"regret left, %": 100 * left.estimate, "its standard error": 100 * left.standard_error}
    return {**found, "in all": seconds, **percent}
