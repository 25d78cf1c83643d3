"""The neural critic's networks and their training, in JAX.

Training is stochastic approximation of the orthogonality equations, not descent on G^2, which would flatten J to
lessen the noise. So q0 follows dq0/dpsi times G, and J follows dJ/dtheta times a fading sum of the later G.
"""

import os
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
import optax

from .states import RowLayout

Array: TypeAlias = jax.Array
Table = dict[str, Array]  # by (path, interval)
Layers = list[tuple[Array, Array]]  # a matrix and a bias for each
Weights = dict[str, Layers]  # of the networks "value", "psi" and "phi"
_PATHS = 8  # so many make one step of Adam, which is some hundreds of transitions
_RATE = 4e-3  # Adam's first step size, for inputs and outputs that are scaled to 1. It falls to a hundredth in a fit
_FADING = 0.25  # the share of the horizon over which later differences count: more adds noise, and less slows J
_LONGEST_GRADIENT = 5.0  # a wild path must not undo the others


class Training(NamedTuple):
    weights: Weights
    adam: optax.OptState

    def flat_weights(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the weights of J, and those of q0."""
        groups = self.weights["value"], [self.weights["psi"], self.weights["phi"]]
        theta, psi = (np.concatenate([*map(np.ravel, jax.tree.leaves(group))], dtype=float) for group in groups)
        return theta, psi


def _start_on_one_thread() -> None:
    """Start XLA on one thread: it splits sums by their number, and training magnifies the difference.

    XLA reads that number only when it starts, so this does nothing in a process that has used JAX already.
    """
    before, os.environ["PJRT_NPROC"] = os.environ.get("PJRT_NPROC"), "1"
    try:
        jax.devices()
    finally:
        del os.environ["PJRT_NPROC"]
        os.environ.update({} if before is None else {"PJRT_NPROC": before})


def _layers(sizes: list[int], random: np.random.Generator) -> Layers:
    """Each hidden layer multiplies two halves, so that products of the inputs are easy to learn."""
    layers = []
    for i, (fan_in, fan_out) in enumerate(zip(sizes, sizes[1:], strict=False)):
        size = (fan_in + (sizes[0] if i else 0), fan_out * (1 if i == len(sizes) - 2 else 2))
        layers.append((random.normal(0, 0.7 / np.sqrt(size[0]), size), np.zeros(size[1])))
    return layers


def _apply(layers: Layers, inputs: Array) -> Array:
    """Every layer after the first also sees the inputs."""
    hidden = inputs
    for weights, bias in layers[:-1]:
        gate, value = jnp.split(hidden @ weights + bias, 2, axis=-1)
        hidden = jnp.concatenate([gate * jax.lax.rsqrt(1 + gate * gate) * (1 + value), inputs], axis=-1)
    return hidden @ layers[-1][0] + layers[-1][1]


def _scaler(values: np.ndarray) -> Callable[[Array], Array]:
    """Centres and scales the last axis, by quantiles, since the first policies tested may have wild paths."""
    low, middle, high = np.quantile(values.reshape(-1, values.shape[-1]), [0.1, 0.5, 0.9], axis=0)
    scale = np.where(high - low > 1e-9 * np.abs(middle), (high - low) / 2, 1 + np.abs(middle))
    return lambda x: (x - middle) / scale


class Networks:
    """Inputs and outputs are scaled once, on the first `table`."""

    def __init__(self, layout: RowLayout, table: Table, nodes: np.ndarray) -> None:
        _start_on_one_thread()
        self._layout, self._nodes = layout, nodes
        self._payoff = layout.size * (layout.size + 1)  # its column among the laws
        self._law, self._point = _scaler(table["laws"]), _scaler(table["acting"])
        change = table["ends"][..., self._payoff].mean(axis=-1) - table["laws"][..., self._payoff]
        rates = table["rewards"] + change / layout.step * layout.has_payoff
        self._unit = float(np.quantile(np.abs(rates), 0.75)) or 1.0
        self._input_sizes = 1 + table["laws"].shape[-1], table["acting"].shape[-1]
        self._optimiser = optax.chain(optax.clip_by_global_norm(_LONGEST_GRADIENT), optax.scale_by_adam())
        self._step, self._differences = jax.jit(self._one_step), jax.jit(lambda w, t: self._terms(w, t)[0])
        self._gradients = jax.jit(jax.value_and_grad(self._summed_f, argnums=(3, 4), has_aux=True))

    def init(self, width: int, features: int, random: np.random.Generator) -> Training:
        laws, points = self._input_sizes
        weights = {
            "value": _layers([laws, width, width, 1], random),
            "psi": _layers([points, width // 2 + 1, features], random),
            "phi": _layers([laws + features + 1, width, width, 1], random),
        }
        weights = jax.tree.map(jnp.asarray, weights)
        return Training(weights, self._optimiser.init(weights))

    def _inputs(self, times: Array, laws: Array) -> Array:
        clock = jnp.broadcast_to(2 * times / self._layout.horizon - 1, laws.shape[:-1])
        return jnp.concatenate([clock[..., None], self._law(laws)], axis=-1)

    def _value(self, weights: Weights, times: Array, laws: Array) -> Array:
        layout = self._layout
        # Without the payoff along the path, J is free before the end and takes the recorded reward there.
        is_before_end = times < layout.horizon - layout.step / 2
        left = layout.horizon - times if layout.has_payoff else layout.horizon * is_before_end
        return laws[..., self._payoff] + left * self._unit * _apply(weights["value"], self._inputs(times, laws))[..., 0]

    def _f(self, weights: Weights, times: Array, laws: Array, points: Array, entropy: Array) -> Array:
        features = _apply(weights["psi"], self._point(points))
        averages = jnp.einsum("...anf,n->...f", features, self._nodes) / points.shape[-3]
        inputs = jnp.concatenate([self._inputs(times, laws), averages, entropy[..., None] / 2], axis=-1)
        return self._unit * _apply(weights["phi"], inputs)[..., 0]

    def _summed_f(
        self, weights: Weights, times: Array, laws: Array, points: Array, entropy: Array
    ) -> tuple[Array, Array]:
        f = self._f(weights, times, laws, points, entropy)
        return f.sum(), f

    def _terms(self, weights: Weights, table: Table) -> tuple[Array, Array, Array]:
        """G, J and q0."""
        layout, times, laws = self._layout, table["times"], table["laws"]
        value = self._value(weights, times, laws)
        later = self._value(weights, times[..., None] + layout.step, table["ends"]).mean(axis=-1)
        acting, target = (self._f(weights, times, laws, table[k], table[f"{k}_entropy"]) for k in ("acting", "target"))
        q = acting - target - layout.temperature * table["target_entropy"]
        return later - value + (table["rewards"] - layout.discount * value - q) * layout.step, value, q

    def _surrogate(self, weights: Weights, table: Table) -> Array:
        """Return a loss whose gradient is the update. Its value means nothing."""
        layout = self._layout
        differences, value, q = self._terms(weights, table)
        rates = jax.lax.stop_gradient(differences) / (layout.step * self._unit)
        # A weight that is known at the interval's start leaves the equations valid, and tames rare, far-out laws.
        size = jnp.mean(self._law(table["laws"]) ** 2, axis=-1)
        size += jnp.mean(self._point(table["acting"]) ** 2, axis=(-3, -2, -1))
        rates = rates / (1 + size / 4) ** 2
        lags = np.arange(rates.shape[1])[:, None] - np.arange(rates.shape[1])
        share = layout.step / (_FADING * layout.horizon)
        later = rates @ (share * np.exp(-share * np.abs(lags)) * (lags >= 0))
        return -jnp.mean(later / (1 + size / 4) * value / (_FADING * layout.horizon) + rates * q) / self._unit

    def _one_step(self, training: Training, table: Table, rate: float) -> Training:
        updates, adam = self._optimiser.update(jax.grad(self._surrogate)(training.weights, table), training.adam)
        return Training(jax.tree.map(lambda weight, update: weight - rate * update, training.weights, updates), adam)

    def train(self, training: Training, table: Table, iterations: int, random: np.random.Generator) -> Training:
        table = {name: values.astype(np.float32) for name, values in table.items()}
        for rate in _RATE * np.linspace(1, 0.01, iterations):
            chosen = random.integers(len(table["times"]), size=_PATHS)
            sample = {name: values[chosen] for name, values in table.items()}
            training = self._step(training, sample, rate)
        return training

    def differences(self, weights: Weights, table: Table) -> np.ndarray:
        return np.asarray(self._differences(weights, table), float)

    def value(self, weights: Weights, times: np.ndarray, laws: np.ndarray) -> np.ndarray:
        return np.asarray(self._value(weights, times, laws), float)

    def f_and_gradients(self, weights: Weights, *inputs: np.ndarray) -> list[np.ndarray]:
        """Return f at these times, laws, points and entropies, and its gradients in the last two."""
        (_, f), gradients = self._gradients(weights, *inputs)
        return [np.asarray(values, float) for values in (f, *gradients)]
