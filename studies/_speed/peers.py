"""The peers: array libraries and SDE solvers, each used as its best user would.

A peer takes a workload and the common noise by (path, step), and returns the function to time. That function returns
the final means and variances. Peers record nothing on the way, and all but NumPy work wholly in single precision.
"""

import functools
import math
import os
from collections.abc import Callable
from types import ModuleType

import numpy as np

from studies._speed.workloads import Array, SpeedCase, Workload, pairwise, pull_over

Timed = Callable[[], tuple[Array, ...]]


def _shapes(work: Workload, case: SpeedCase) -> tuple[tuple[int, ...], tuple[int, ...]]:
    """Return the shape of the states, and that of one noise."""
    d, noise = case.model.dimension, (work.paths, work.particles)
    return (d, *noise) if d else noise, noise


def numpy_loop(work: Workload, case: SpeedCase, common: np.ndarray) -> Timed:
    """Simulate in NumPy, a few paths at a time so that the arrays stay in the cache."""
    dt, together = 1 / work.steps, 1 if case.model.interactions else max(1, 8192 // work.particles)

    def run() -> tuple[Array, ...]:
        random, results = np.random.Generator(np.random.SFC64(0)), []
        draw = random.standard_exponential if case.exponential else random.standard_normal
        for first in range(0, work.paths, together):
            shocks = common[first : first + together]
            state, noise = _shapes(work._replace(paths=len(shocks)), case)
            x = case.mean + math.sqrt(case.variance) * random.standard_normal(state)
            for step in range(work.steps):
                drift, sigma, sigma_o = case.coefficients(np, step * dt, x, draw(noise))
                x += drift * dt + sigma * random.normal(0, math.sqrt(dt), noise) + sigma_o * shocks[:, step, None]
            results.append([x.mean(-1), x.var(-1)])
        return tuple(np.concatenate(results, axis=-1))

    return run


def _pairs_by_scan(xp: ModuleType, x: Array) -> Array:
    """Average the pair kernel over one partner at a time. Given all pairs at once, XLA stores several N x N arrays."""
    import jax

    def add(total: Array, partner: Array) -> tuple[Array, None]:
        return total + pull_over(xp, partner[:, None] - x), None

    return jax.lax.scan(add, xp.zeros_like(x), x.T, unroll=8)[0] / x.shape[-1]


def _with_jax(work: Workload, case: SpeedCase, solve: Callable[..., Array]) -> Timed:
    """Compile a run of `solve`, which is given the initial states and two functions of a step: coefficients and dW."""
    import jax

    case = case if work.pairs_fit else pairwise(_pairs_by_scan)
    (state, noise), dt = _shapes(work, case), 1 / work.steps
    draw = jax.random.exponential if case.exponential else jax.random.normal

    @jax.jit
    def run(key: Array) -> tuple[Array, ...]:
        start, acting, moving = jax.random.split(key, 3)
        x = solve(
            case.mean + math.sqrt(case.variance) * jax.random.normal(start, state),
            lambda step, x: case.coefficients(jax.numpy, step * dt, x, draw(jax.random.fold_in(acting, step), noise)),
            lambda step: math.sqrt(dt) * jax.random.normal(jax.random.fold_in(moving, step), noise),
        )
        return x.mean(-1), x.var(-1)

    return lambda: jax.block_until_ready(run(jax.random.key(0)))


def jax_scan(work: Workload, case: SpeedCase, common: np.ndarray) -> Timed:
    import jax

    def solve(
        x: Array, coefficients: Callable[[Array, Array], tuple[Array, ...]], dW: Callable[[Array], Array]
    ) -> Array:
        def advance(x: Array, now: Array) -> tuple[Array, None]:
            drift, sigma, sigma_o = coefficients(now[0], x)
            return x + drift / work.steps + sigma * dW(now[0]) + sigma_o * now[1][:, None], None

        return jax.lax.scan(advance, x, (np.arange(work.steps), common.T.astype(np.float32)))[0]

    return _with_jax(work, case, solve)


def diffrax_euler(work: Workload, case: SpeedCase, common: np.ndarray) -> Timed:
    """Simulate in diffrax with one term, so that the action is drawn once, and no Brownian tree. Time counts steps."""
    import diffrax
    import jax.numpy as jnp

    def solve(
        x: Array, coefficients: Callable[[Array, Array], tuple[Array, ...]], dW: Callable[[Array], Array]
    ) -> Array:
        class PeerStep(diffrax.AbstractTerm):
            def vf(self, t: Array, y: Array, args: None) -> Array:
                return coefficients(jnp.round(t).astype(int), y)

            def contr(self, t0: Array, t1: Array, **options: object) -> Array:
                step = jnp.round(t0).astype(int)
                return 1 / work.steps, dW(step), jnp.asarray(common.T)[step][:, None]

            def prod(self, vf: Array, control: Array) -> Array:
                return sum(coefficient * increment for coefficient, increment in zip(vf, control, strict=True))

        options = {"adjoint": diffrax.ForwardMode(), "max_steps": work.steps, "throw": False}
        return diffrax.diffeqsolve(PeerStep(), diffrax.Euler(), 0, work.steps, 1, x, **options).ys[0]

    return _with_jax(work, case, solve)


def keops_loop(work: Workload, case: SpeedCase, common: np.ndarray) -> Timed:
    """Simulate the pairwise workload with KeOps, which compiles its sum with the machine's C++ compiler."""
    os.environ.setdefault("PYKEOPS_VERBOSE", "0")
    os.environ.setdefault("KEOPS_VERBOSE", "0")
    from pykeops.numpy import LazyTensor

    shape, dt = (work.paths, work.particles), 1 / work.steps

    def run() -> tuple[Array, ...]:
        draw = functools.partial(np.random.default_rng(0).standard_normal, shape, np.float32)
        x: Array = case.mean + math.sqrt(case.variance) * draw()
        for dB in common.T.astype(np.float32):
            gaps = LazyTensor(x[:, None, :, None]) - LazyTensor(x[:, :, None, None])
            pull = (gaps * (-gaps * gaps).exp()).sum(2)[..., 0] / work.particles
            x = x + (pull + 0.5 * (draw() - x)) * dt + 0.5 * math.sqrt(dt) * draw() + 0.3 * dB[:, None]
        return x.mean(-1), x.var(-1)

    return run


def torchsde_euler(work: Workload, case: SpeedCase, common: np.ndarray) -> Timed:
    """Simulate in torchsde. The known common noise is part of the drift, and dW needs no Brownian interval."""
    import torch
    import torchsde

    (state, noise), dt, shocks = _shapes(work, case), 1 / work.steps, torch.tensor(common, dtype=torch.float32)
    flat = (math.prod(state[:-1]), work.particles)

    class GivenIncrements:
        shape, levy_area_approximation = flat, "none"

        def __call__(self, start: Array, end: Array) -> Array:
            return torch.empty(noise).normal_(0, math.sqrt(dt))

    class PeerEquation:
        noise_type, sde_type = "diagonal", "ito"

        def f_and_g_prod(self, t: Array, y: Array, dW: Array) -> tuple[Array, ...]:
            z = torch.empty(noise).exponential_() if case.exponential else torch.randn(noise)
            drift, sigma, sigma_o = case.coefficients(torch, t * dt, y.view(state), z)
            dW = dW[: work.paths]  # the solver's check of shapes passes one row for each coordinate
            return (drift * dt + sigma_o * shocks[:, int(t), None]).view(flat), (sigma * dW).view(flat)

    @torch.inference_mode()
    def run() -> tuple[Array, ...]:
        torch.manual_seed(0)
        start = case.mean + math.sqrt(case.variance) * torch.randn(flat)
        times = torch.tensor([0.0, work.steps])
        x = torchsde.sdeint(PeerEquation(), start, times, GivenIncrements(), "euler", dt=1.0)[-1]
        return x.view(state).mean(-1), x.view(state).var(-1, correction=0)

    return run
