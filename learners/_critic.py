"""What every critic offers to the algorithms, and the part that all critics with compiled graphs share.

A critic holds J and q0. Its data is the temporal difference of one interval,

    G = J(t', mu') - J(t, mu) + (r - discount J(t, mu) - q0(t, mu, h)) dt,

with J(t', mu') and r averaged over the path and its mirror image where there is one. It is right when G is
orthogonal to the test functions xi = exp(-discount t) (dJ/dtheta, dq0/dpsi).
"""

import abc
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from mfparticles import Episodes, Policy, Record
from mfparticles._graph.arrays import Shape, entries, leaves
from mfparticles._graph.calculus import gradient, pair_up, substitute
from mfparticles._graph.expression import Expr, leaf
from mfparticles._storage.layout import Paths

from ._states import Layout, States, Transitions
from ._symbols import Symbols, T

# From trial parameters by (trial, parameter) to q0 + temperature * entropy by (trial, state), and its gradient.
Objective = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]


class Critic(abc.ABC):
    """A choice of critic. It is not changed by learning: each run gets its own `Learnt` from it."""

    policy_parameters: Callable[[np.ndarray], Any] | None = None  # the optimal policy in terms of psi, if known

    @abc.abstractmethod
    def _record(self, state: Shape, action: Shape, particles: bool) -> Record:
        """What the episodes should hold."""

    @abc.abstractmethod
    def _start(self, sample: Episodes, policy: Policy, seed: int) -> "Learnt": ...


class Learnt(abc.ABC):
    """A critic at work. `target` is always the parameters of the policy that it evaluates."""

    layout: Layout
    theta: np.ndarray
    psi: np.ndarray
    covariance: np.ndarray | None = None
    warnings: tuple[str, ...] = ()
    actor_states = 4096  # the most that the actor climbs on

    @abc.abstractmethod
    def fit(self, batch: Paths, target: np.ndarray) -> None:
        """Meet the orthogonality equations on a batch."""

    @abc.abstractmethod
    def differences(self, transitions: Transitions, target: np.ndarray) -> np.ndarray:
        """G for each transition."""

    @abc.abstractmethod
    def value(self, states: States, target: np.ndarray) -> np.ndarray:
        """J at each state."""

    @abc.abstractmethod
    def objective(self, states: States, target: np.ndarray) -> Objective: ...

    def discounts(self, states: States) -> np.ndarray:
        return np.exp(-self.layout.discount * states.times)


class Equations(NamedTuple):
    differences: np.ndarray  # G by transition
    tests: np.ndarray  # xi by (parameter, transition)
    slopes: np.ndarray  # dG by (parameter, transition)
    more_tests: np.ndarray  # the change of dJ/dtheta over the interval at a frozen law

    def widened(self) -> "Equations":
        """With the further test functions. Any that are known at the interval's start are valid; xi alone leaves
        spurious roots far from the truth, since it can be nearly orthogonal to the change of G in theta."""
        return self._replace(tests=np.vstack([self.tests, self.more_tests]))


class Values(NamedTuple):
    """By state, with any further axis in front."""

    value: np.ndarray
    q: np.ndarray
    value_by_theta: np.ndarray
    q_by_psi: np.ndarray
    value_by_mean: np.ndarray
    value_by_variance: np.ndarray


class Traced(Learnt):
    """J and q0 as graphs in the inputs `theta` and `psi`. Every gradient is derived from them, and compiled."""

    def __init__(self, symbols: Symbols, theta: np.ndarray, psi: np.ndarray, value: Expr, q: Expr) -> None:
        """`q` is q0 of the trial policy."""
        self.symbols, self.layout, self.theta, self.psi = symbols, symbols.layout, theta, psi
        self._theta, self._psi = entries(leaves("theta", theta.shape)), entries(leaves("psi", psi.shape))
        self._value, self._q, self._acting_q = value, q, symbols.under(symbols.acting, q)
        self._shared = [*self._theta, *self._psi, *entries(symbols.target)]

    @property
    def parameters(self) -> np.ndarray:
        return np.concatenate([self.theta, self.psi])

    @parameters.setter
    def parameters(self, values: np.ndarray) -> None:
        self.theta, self.psi = values[: len(self.theta)], values[len(self.theta) :]

    @functools.cached_property
    def _equations(self) -> Callable[..., np.ndarray]:
        layout, reward = self.layout, leaf("reward")
        ends = [layout.law_inputs(f"end {image}.") for image in range(layout.images)]
        moves = ({T: T + layout.step, **pair_up(layout.law_inputs("mu."), end)} for end in ends)
        later = sum(substitute(self._value, move) for move in moves) / layout.images
        difference = later - self._value + (reward - layout.discount * self._value - self._acting_q) * layout.step
        tests = [*gradient(self._value, self._theta), *gradient(self._acting_q, self._psi)]
        outputs = [difference, *tests, *gradient(difference, self._theta + self._psi)]
        outputs += gradient(substitute(self._value, {T: T + layout.step}) - self._value, self._theta)
        by_row = [*self.symbols.state_inputs, *(node for end in ends for node in end), reward]
        return self.symbols.compile(outputs, self._shared, by_row)

    def equations(self, transitions: Transitions, parameters: np.ndarray, target: np.ndarray) -> Equations:
        states, ends, rewards, _ = transitions
        rows = np.concatenate([states.rows(), ends.reshape(len(ends), -1), rewards[:, None]], axis=1)
        out = self._equations(np.concatenate([parameters, target]), rows, states.atoms)
        size, discounts = len(parameters), self.discounts(states)
        tests, slopes, more = out[1 : size + 1], out[size + 1 : 2 * size + 1], out[2 * size + 1 :]
        tests *= discounts
        return Equations(out[0], tests, slopes, more * discounts)

    def differences(self, transitions: Transitions, target: np.ndarray) -> np.ndarray:
        return self.equations(transitions, self.parameters, target).differences

    @functools.cached_property
    def _objective(self) -> Callable[..., np.ndarray]:
        s = self.symbols
        regularised = self._q + s.bonus(s.trial)
        return s.compile(
            [regularised, *gradient(regularised, s.trial)], self._shared, [*s.state_inputs, *entries(s.trial)]
        )

    def objective(self, states: States, target: np.ndarray) -> Objective:
        """The gradient is the average of d(dq0/dh)/da times da/dphi, plus the entropy's: see `calculus.gradient`."""
        shared, known = np.concatenate([self.parameters, target]), states.rows()

        def evaluate(trials: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            rows = np.empty((len(trials), len(known), known.shape[1] + trials.shape[1]))
            rows[:, :, : known.shape[1]], rows[:, :, known.shape[1] :] = known, trials[:, None]
            out = self._objective(shared, rows.reshape(-1, rows.shape[2]), states.atoms).reshape(-1, *rows.shape[:2])
            return out[0], out[1:].transpose(1, 2, 0)

        return evaluate

    @functools.cached_property
    def _values(self) -> Callable[..., np.ndarray]:
        mu, value = self.symbols.mu, self._value
        slopes = [*gradient(value, self._theta), *gradient(self._acting_q, self._psi)]
        outputs = [value, self._acting_q, *slopes, *gradient(value, mu.mean), *gradient(value, mu.variance)]
        return self.symbols.compile(outputs, self._shared, self.symbols.state_inputs)

    def values(self, states: States, target: np.ndarray) -> Values:
        """J, q0 of the acting policy, and their derivatives."""
        out = self._values(np.concatenate([self.parameters, target]), states.rows(), states.atoms)
        sizes = len(self.theta), len(self.psi), self.layout.size
        return Values(out[0], out[1], *np.split(out[2:], np.cumsum(sizes)))

    def value(self, states: States, target: np.ndarray) -> np.ndarray:
        return self.values(states, target).value
