"""The two-scales problem in JAX, as its best user would write it: one `scan` under `jit`, in single precision."""

import math
import time
from collections.abc import Callable, Iterator

import numpy as np

from studies._speed import two_scales
from studies._speed.workloads import Array

STEPS = 40
Act = Callable[[Array, Array, Array, Array], Array]  # from the parameters, t, x and m to the action
_LAYERS, _SIZE = (3, 20, 20, 1), (64, 64)  # the layers' widths; the paths and particles of one iteration
_RATE, _HALVED_AFTER = 1e-2, 500  # Adam's rate is _RATE / (1 + iterations / _HALVED_AFTER)
_CLIPPED_AT = 1.0  # the gradient's largest norm. Paths that separate at a ridge of the cost give it heavy tails
_FORGETTING = 0.02  # the newest weights' share in their moving average, which is what gets scored
_AT_ONCE = 25  # iterations in one call


def linear(phi: Array, t: Array, x: Array, m: Array) -> Array:
    return phi[0] + phi[1] * (x - m) + phi[2] * m


def cost_of(act: Act, size: tuple[int, int]) -> Callable[[Array, Array], Array]:
    """Return a function from the parameters and a key to the mean cost over `size` = (paths, particles)."""
    import jax
    import jax.numpy as jnp

    def cost(parameters: Array, key: Array) -> Array:
        start, idiosyncratic, common = jax.random.split(key, 3)
        noise = two_scales.SIGMA * jax.random.normal(idiosyncratic, (STEPS, *size))
        noise += two_scales.SIGMA_O * jax.random.normal(common, (STEPS, size[0], 1))

        def advance(x: Array, now: Array) -> tuple[Array, Array]:
            m = x.mean(axis=1, keepdims=True)
            a = act(parameters, now[0], x, m)
            return x + ((m - x) / 2 + a) / STEPS + now[1], jnp.mean(a**2 / 2 + two_scales.crowding(jnp, x, m))

        x = two_scales.MEAN + math.sqrt(two_scales.VARIANCE) * jax.random.normal(start, size)
        x, rates = jax.lax.scan(advance, x, (jnp.arange(STEPS) / STEPS, noise / math.sqrt(STEPS)))
        return rates.mean() + two_scales.crowding(jnp, x, x.mean(axis=1, keepdims=True)).mean()

    return cost


def linear_gradient(phi: np.ndarray, size: tuple[int, int]) -> Callable[[int], np.ndarray]:
    """Return a function from a seed to the gradient of the linear feedback's value."""
    import jax

    gradient, start = jax.jit(jax.grad(cost_of(linear, size))), jax.numpy.asarray(phi, "float32")
    return lambda seed: -np.asarray(gradient(start, jax.random.key(seed)))


def _network(layers: Array, t: Array, x: Array, m: Array) -> Array:
    import jax.numpy as jnp

    h = jnp.stack(jnp.broadcast_arrays(2 * t - 1, x - m, m - two_scales.MEAN), axis=-1)
    for weights, biases in layers[:-1]:
        h = jnp.tanh(h @ weights + biases)
    return (h @ layers[-1][0] + layers[-1][1])[..., 0]


def training(seed: int) -> Iterator[tuple[float, two_scales.Feedback]]:
    """Train a network without end. Yield the seconds spent so far, compiling included, and the current feedback."""
    import jax
    import optax

    began, random = time.perf_counter(), np.random.default_rng(seed)
    shapes = list(zip(_LAYERS, _LAYERS[1:], strict=False))
    layers = [(random.normal(0, 1 / math.sqrt(n), (n, k)).astype("f4"), np.zeros(k, "f4")) for n, k in shapes]
    adam = optax.adam(lambda count: _RATE / (1 + count / _HALVED_AFTER))
    optimiser, gradient = optax.chain(optax.clip_by_global_norm(_CLIPPED_AT), adam), jax.grad(cost_of(_network, _SIZE))

    def improve(carried: Array, key: Array) -> tuple[Array, None]:
        layers, state, mean = carried
        change, state = optimiser.update(gradient(layers, key), state)
        layers = optax.apply_updates(layers, change)
        return (layers, state, optax.incremental_update(layers, mean, _FORGETTING)), None

    advance = jax.jit(lambda carried, key: jax.lax.scan(improve, carried, jax.random.split(key, _AT_ONCE))[0])
    network = jax.jit(_network)
    carried = (layers, optimiser.init(layers), layers)  # the weights, Adam's state, and the moving average
    key, spent = jax.random.key(seed), 0.0
    while True:
        key, subkey = jax.random.split(key)
        carried = jax.block_until_ready(advance(carried, subkey))
        spent += time.perf_counter() - began
        yield spent, lambda t, x, m, mean=carried[2]: np.asarray(network(mean, t, x, m))  # type: ignore[misc]
        began = time.perf_counter()
