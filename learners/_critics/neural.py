"""A critic of two small networks, for a model without a closed form. It needs the extra `neural`.

    J  = payoff(mu) + (T - t) N(t, mu)
    q0 = f(t, mu, h) - f(t, mu, pi) - temperature * entropy(pi),     f = Phi(t, mu, <Psi, mu.h>)

so the terminal and the consistency condition hold whatever the weights. This file prepares the networks' inputs;
the networks themselves are in `networks`, which alone imports JAX.
"""

import copy
import dataclasses
import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Self

import numpy as np

from mfparticles import Episodes, Policy, Record
from mfparticles.internal import checks
from mfparticles.internal.episodes import Paths
from mfparticles.internal.simulation import Spec
from mfparticles.internal.symbolic import algebra

from .control_variates import ControlVariates, cross_fitted
from .critic import Approximator, CriticOfLaws, Objective
from .polynomial import higher_moments
from .states import RowLayout, States, Transitions
from .symbols import Symbols

if TYPE_CHECKING:
    from .networks import Networks, Training

_PATHS_AT_ONCE = 2048  # their table of actions at every atom and node takes about 100 MB


class NeuralCritic(CriticOfLaws):
    """A critic of small networks N, Phi and Psi, for a model without a closed form. It needs the extra `neural`.

        J  = payoff(mu) + (T - t) N(t, mu)
        q0 = f(t, mu, h) - f(t, mu, pi) - temperature * entropy(pi),     f = Phi(t, mu, average of Psi(x, a))

    width: the size of the hidden layers.
    features: the outputs of Psi.
    samples: how many particles stand for each law.
    iterations: steps of Adam in each fit, which starts from the weights of the last.

    >>> problem = models.get("systemic-risk")
    >>> critic = learners.NeuralCritic(width=4, features=2, samples=2, iterations=2)
    >>> how = {"critic": critic, "settings": learners.Settings(episodes=1, test_policies=16)}
    >>> learners.learn(mf.ParticleSimulator(problem.model, 20, 4), problem.policy, problem.initial, **how)
    <Result of 1 episodes: GaussianPolicy(parameters=[...])>
    """

    def __init__(self, *, width: int = 32, features: int = 8, samples: int = 8, iterations: int = 1200) -> None:
        for module in ("jax", "optax"):
            checks.extra(module, "neural")
        self._width, self._features = checks.count("width", width), checks.count("features", features)
        self._samples, self._iterations = checks.count("samples", samples, 2), checks.count("iterations", iterations)

    def _record(self, spec: Spec, has_particles: bool) -> Record:
        d = math.prod(spec.state)
        return Record(
            snapshots=max(self._samples, d + 1),
            payoff=True,
            observables=higher_moments(d, 4 if has_particles and d == 1 else 2),
        )

    def _start(self, sample: Episodes, policy: Policy, seed: int) -> "Neural":
        layout = RowLayout(sample, policy, use_samples=True)
        return Neural(
            layout=layout,
            theta=np.empty(0),
            psi=np.empty(0),
            target=policy.parameters,
            choice=self,
            actions=_Actions(layout),
            variates=functools.cache(lambda: ControlVariates(Symbols(layout))),
            random=np.random.default_rng(seed),
        )


class _Actions:
    """A policy's actions at each atom and each quadrature node of its noise, and its entropy at each atom."""

    def __init__(self, layout: RowLayout) -> None:
        s, x = Symbols(layout), algebra.leaves("atom", layout.state)
        action, entropy, noise, kind, _ = s.policy
        nodes, self.weights = algebra.quadrature_rule(kind, noise.size, 3 if noise.size > 1 else 5)
        inputs = [*algebra.entries(s.x), *algebra.entries(noise)]
        actions = [
            a for z in nodes for a in algebra.entries(algebra.substitute(action, inputs, [*algebra.entries(x), *z]))
        ]
        outputs = [*actions, algebra.substitute(entropy, s.x, x)]
        self._inputs = 1 + len(layout.law_inputs("mu."))
        by_row = [*s.state_inputs[: self._inputs], *algebra.entries(s.trial), *algebra.entries(x)]
        self._values = algebra.CompiledFunction(outputs, shared=[], by_row=by_row)
        self._gradients = algebra.CompiledFunction(
            [d for y in outputs for d in algebra.gradient(y, s.trial)], shared=[], by_row=by_row
        )

    def _rows(self, states: States, phi: np.ndarray) -> np.ndarray:
        count, _, atoms = states.atoms.shape
        known = np.hstack([states.rows()[:, : self._inputs], np.broadcast_to(phi, (count, phi.shape[-1]))])
        return np.hstack(
            [np.repeat(known, atoms, axis=0), states.atoms[:, :-1].swapaxes(1, 2).reshape(count * atoms, -1)]
        )

    def __call__(self, states: States, phi: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the actions by (state, atom, node, coordinate), and the entropies by (state, atom)."""
        out = self._values(np.empty(0), self._rows(states, phi)).T.reshape(len(states.times), states.atoms.shape[2], -1)
        return out[..., :-1].reshape(*out.shape[:2], len(self.weights), -1), out[..., -1]

    def pull_back(self, states: States, phi: np.ndarray, by_action: np.ndarray, by_entropy: np.ndarray) -> np.ndarray:
        """Turn derivatives in the actions and the entropies into those in `phi`, by (state, parameter)."""
        adjoint = np.concatenate([by_action.reshape(*by_entropy.shape, -1), by_entropy[..., None]], axis=2)
        gradients = self._gradients(np.empty(0), self._rows(states, phi)).reshape(-1, len(phi), *by_entropy.shape)
        return np.asarray(np.einsum("sao,opsa->sp", adjoint, gradients))


@dataclass(frozen=True, eq=False, kw_only=True)
class Neural(Approximator):
    """The networks are made in the first fit, whose batch sets their scales."""

    choice: NeuralCritic
    actions: _Actions
    variates: Callable[[], ControlVariates]
    random: np.random.Generator
    networks: "Networks | None" = None
    training: "Training | None" = None
    actor_states = 1024  # each costs a pass through the networks for every trial

    def _joint(self, states: States, phi: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the points (x - m, a) by (state, atom, node), and the mean entropy."""
        actions, entropy = self.actions(states, phi)
        offsets = states.atoms[:, :-1].swapaxes(1, 2) - self.layout.moments(states.laws)[0][:, None]
        offsets = np.broadcast_to(offsets[:, :, None], (*actions.shape[:3], self.layout.size))
        return np.concatenate([offsets, actions], axis=3), entropy.mean(axis=1)

    def _table(self, transitions: Transitions, target: np.ndarray) -> dict[str, np.ndarray]:
        """Everything that G needs, by (path, interval)."""
        states, ends, rewards, paths, _ = transitions
        acting, acting_entropy = self._joint(states, states.acting[:, : len(target)])
        evaluated, entropy = self._joint(states, target)
        table = {
            "times": states.times, "laws": states.laws, "ends": ends, "rewards": rewards, "acting": acting,
            "acting_entropy": acting_entropy, "target": evaluated, "target_entropy": entropy,
        }  # fmt: skip
        return {name: values.reshape(paths, -1, *values.shape[1:]) for name, values in table.items()}

    def fit(self, batch: Paths, target: np.ndarray) -> Self:
        from .networks import Networks

        starts, choice = range(0, len(batch), _PATHS_AT_ONCE), self.choice
        networks, training, random = self.networks, self.training, copy.deepcopy(self.random)
        for start in starts:
            transitions = self.layout.transitions(batch[start : start + _PATHS_AT_ONCE])
            table = self._table(transitions, target)
            networks = networks or Networks(self.layout, table, self.actions.weights)
            training = training or networks.init(choice._width, choice._features, random)
            if self.uses_variates:  # the noise is that of G at the weights so far, and is taken out of the rewards
                noisy = networks.differences(training.weights, table).reshape(1, -1).astype(float)
                quiet = cross_fitted(self.variates()(transitions, noisy[:0]), noisy, transitions.paths)
                table["rewards"] = table["rewards"] + (quiet - noisy).reshape(transitions.paths, -1) / self.layout.step
            training = networks.train(training, table, -(-choice._iterations // len(starts)), random)
        assert training
        theta, psi = training.flat_weights()
        return dataclasses.replace(
            self, theta=theta, psi=psi, target=target, networks=networks, training=training, random=random
        )

    def differences(self, transitions: Transitions) -> np.ndarray:
        assert self.networks and self.training
        return self.networks.differences(self.training.weights, self._table(transitions, self.target)).ravel()

    def value(self, states: States) -> np.ndarray:
        assert self.networks and self.training
        return self.networks.value(self.training.weights, states.times, states.laws)

    def q(self, states: States) -> np.ndarray:
        phi = states.acting[0, : len(self.target)]
        return np.asarray(
            self.objective(states)(phi[None])[0][0] - self.layout.temperature * self._joint(states, phi)[1]
        )

    def objective(self, states: States) -> Objective:
        """Return the objective. JAX differentiates f in each atom's action, which gives d(dq0/dh)/da there."""
        assert self.networks and self.training
        networks, weights = self.networks, self.training.weights
        temperature, atoms = self.layout.temperature, states.atoms.shape[2]

        def regularised(phi: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            points, entropy = self._joint(states, phi)
            f, by_point, by_entropy = networks.f_and_gradients(weights, states.times, states.laws, points, entropy)
            by_entropy = np.repeat((by_entropy + temperature)[:, None] / atoms, atoms, axis=1)
            gradient = self.actions.pull_back(states, phi, by_point[..., self.layout.size :], by_entropy)
            return f + temperature * entropy, gradient

        level = regularised(self.target)[0]

        def evaluate(trials: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            values, gradients = zip(*map(regularised, trials), strict=True)
            return np.array(values) - level, np.array(gradients)

        return evaluate
