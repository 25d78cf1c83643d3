"""A critic of two small networks, for a model without a closed form. It needs the extra `neural`.

    J  = payoff(mu) + (T - t) N(t, mu)
    q0 = f(t, mu, h) - f(t, mu, pi) - temperature * entropy(pi),     f = Phi(t, mu, <Psi, mu.h>)

so the terminal and the consistency condition hold whatever the weights. This file prepares the networks' inputs;
the networks themselves are in `_networks`, which alone imports JAX.
"""

import math

import numpy as np

from mfparticles import Episodes, Policy, Record
from mfparticles import _checks as checks
from mfparticles._dynamics.quadrature import rule
from mfparticles._graph.arrays import Shape, entries, leaves
from mfparticles._graph.calculus import gradient, pair_up, substitute
from mfparticles._kernel.function import Function
from mfparticles._storage.layout import Paths

from ._critic import Critic, Learnt, Objective
from ._polynomial import higher_moments
from ._states import Layout, States, Transitions
from ._symbols import Symbols

_PATHS_AT_ONCE = 2048


class NeuralCritic(Critic):
    """`width` is that of the hidden layers, and Psi has `features` outputs. `samples` particles stand for each law.
    Each fit takes `iterations` steps of Adam from the weights of the last."""

    def __init__(self, *, width: int = 32, features: int = 8, samples: int = 8, iterations: int = 1200) -> None:
        for module in ("jax", "optax"):
            checks.extra(module, "neural")
        self._width, self._features = checks.count("width", width), checks.count("features", features)
        self._samples, self._iterations = checks.count("samples", samples, 2), checks.count("iterations", iterations)

    def _record(self, state: Shape, action: Shape, particles: bool) -> Record:
        d = math.prod(state)
        return Record(
            snapshots=max(self._samples, d + 1),
            payoff=True,
            observables=higher_moments(d, 4 if particles and d == 1 else 2),
        )

    def _start(self, sample: Episodes, policy: Policy, seed: int) -> "Neural":
        return Neural(Layout(sample, policy, use_samples=True), self, seed)


class _Actions:
    """A policy's actions at each atom and each quadrature node of its noise, and its entropy at each atom."""

    def __init__(self, layout: Layout) -> None:
        s, x = Symbols(layout), leaves("atom", layout.state)
        nodes, self.weights = rule(layout.policy._noise, s.noise.size, 3 if s.noise.size > 1 else 5)
        fixed = pair_up(s.x, x)
        actions = [a for z in nodes for a in entries(substitute(s.action, fixed | pair_up(s.noise, z)))]
        outputs = [*actions, substitute(s.entropy, fixed)]
        self._inputs = 1 + len(layout.law_inputs("mu."))
        by_row = [*s.state_inputs[: self._inputs], *entries(s.trial), *entries(x)]
        self._values = Function(outputs, shared=[], by_row=by_row)
        self._slopes = Function([d for y in outputs for d in gradient(y, s.trial)], shared=[], by_row=by_row)

    def _rows(self, states: States, phi: np.ndarray) -> np.ndarray:
        count, _, atoms = states.atoms.shape
        known = np.hstack([states.rows()[:, : self._inputs], np.broadcast_to(phi, (count, phi.shape[-1]))])
        return np.hstack(
            [np.repeat(known, atoms, axis=0), states.atoms[:, :-1].swapaxes(1, 2).reshape(count * atoms, -1)]
        )

    def __call__(self, states: States, phi: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """By (state, atom, node, coordinate), and by (state, atom)."""
        out = self._values(np.empty(0), self._rows(states, phi)).T.reshape(len(states.times), states.atoms.shape[2], -1)
        return out[..., :-1].reshape(*out.shape[:2], len(self.weights), -1), out[..., -1]

    def pull_back(self, states: States, phi: np.ndarray, by_action: np.ndarray, by_entropy: np.ndarray) -> np.ndarray:
        """The chain rule: from derivatives in the results above to those in `phi`, by (state, parameter)."""
        adjoint = np.concatenate([by_action.reshape(*by_entropy.shape, -1), by_entropy[..., None]], axis=2)
        slopes = self._slopes(np.empty(0), self._rows(states, phi)).reshape(-1, len(phi), *by_entropy.shape)
        return np.asarray(np.einsum("sao,opsa->sp", adjoint, slopes))


class Neural(Learnt):
    actor_states = 1024

    def __init__(self, layout: Layout, choice: NeuralCritic, seed: int) -> None:
        from . import _networks

        self.layout, self._choice, self._jax = layout, choice, _networks
        self._actions, self._random = _Actions(layout), np.random.default_rng(seed)
        self._networks: _networks.Networks | None = None

    def _joint(self, states: States, phi: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Points (x - m, a) by (state, atom, node), and the mean entropy."""
        actions, entropy = self._actions(states, phi)
        offsets = states.atoms[:, :-1].swapaxes(1, 2) - self.layout.moments(states.laws)[0][:, None]
        offsets = np.broadcast_to(offsets[:, :, None], (*actions.shape[:3], self.layout.size))
        return np.concatenate([offsets, actions], axis=3), entropy.mean(axis=1)

    def _table(self, transitions: Transitions, target: np.ndarray) -> dict[str, np.ndarray]:
        """Everything that G needs, by (path, interval)."""
        states, ends, rewards, paths = transitions
        acting, acting_entropy = self._joint(states, states.acting[:, : len(target)])
        evaluated, entropy = self._joint(states, target)
        table = {
            "times": states.times, "laws": states.laws, "ends": ends, "rewards": rewards, "acting": acting,
            "acting_entropy": acting_entropy, "target": evaluated, "target_entropy": entropy,
        }  # fmt: skip
        return {name: values.reshape(paths, -1, *values.shape[1:]) for name, values in table.items()}

    def fit(self, batch: Paths, target: np.ndarray) -> None:
        starts, choice = range(0, len(batch), _PATHS_AT_ONCE), self._choice
        for start in starts:
            table = self._table(self.layout.transitions(batch[start : start + _PATHS_AT_ONCE]), target)
            if self._networks is None:
                sizes = choice._width, choice._features
                self._networks = self._jax.Networks(self.layout, table, self._actions.weights, *sizes, self._random)
            self._networks.train(table, -(-choice._iterations // len(starts)), self._random)
        assert self._networks
        self.theta, self.psi = self._networks.flat_weights()

    def differences(self, transitions: Transitions, target: np.ndarray) -> np.ndarray:
        assert self._networks
        return self._networks.differences(self._table(transitions, target)).ravel()

    def value(self, states: States, target: np.ndarray) -> np.ndarray:
        assert self._networks
        return self._networks.value(states.times, states.laws)

    def objective(self, states: States, target: np.ndarray) -> Objective:
        """JAX differentiates f in each atom's action, which is the slope of dq0/dh there."""
        networks, temperature, atoms = self._networks, self.layout.temperature, states.atoms.shape[2]
        assert networks

        def climbed(phi: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            points, entropy = self._joint(states, phi)
            f, by_point, by_entropy = networks.f_and_slopes(states.times, states.laws, points, entropy)
            by_entropy = np.repeat((by_entropy + temperature)[:, None] / atoms, atoms, axis=1)
            return f + temperature * entropy, self._actions.pull_back(
                states, phi, by_point[..., self.layout.size :], by_entropy
            )

        level = climbed(target)[0]

        def evaluate(trials: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            heights, slopes = zip(*map(climbed, trials), strict=True)
            return np.array(heights) - level, np.array(slopes)

        return evaluate
