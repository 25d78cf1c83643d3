"""An approximator whose J and q0 are graphs. Every gradient is derived from them, and compiled."""

import dataclasses
import functools
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from mfparticles.internal.symbolic import Expr, entries, gradient, leaf, leaves, substitute

from .control_variates import Controls, cross_fitted
from .critic import Approximator, Objective
from .states import States, Transitions
from .symbols import OnStates, Symbols, T


class Equations(NamedTuple):
    differences: np.ndarray  # G by transition
    tests: np.ndarray  # xi by (parameter, transition)
    slopes: np.ndarray  # dG by (parameter, transition)
    more_tests: np.ndarray  # the change of dJ/dtheta over the interval at a frozen law

    def noisy(self) -> np.ndarray:
        """All that depends on the interval's own noise."""
        return np.vstack([self.differences, self.slopes])

    def with_quiet(self, rows: np.ndarray) -> "Equations":
        return self._replace(differences=rows[0], slopes=rows[1:])

    def widened(self) -> "Equations":
        """With the further test functions. Any that are known at the interval's start are valid; xi alone leaves
        spurious roots far from the truth, since it can be nearly orthogonal to the change of G in theta."""
        return self._replace(tests=np.vstack([self.tests, self.more_tests]))


class CriticValues(NamedTuple):
    """By state, with any further axis in front."""

    value: np.ndarray
    q: np.ndarray
    value_by_theta: np.ndarray
    q_by_psi: np.ndarray
    value_by_mean: np.ndarray
    value_by_variance: np.ndarray


class CriticGraphs:
    """`value` is J in the inputs "theta", and `q` is q0 of the trial policy in the inputs "psi"; `sizes` are theirs.
    What follows from them is compiled when it is first needed, once for all weights."""

    def __init__(self, symbols: Symbols, sizes: tuple[int, int], value: Expr, q: Expr) -> None:
        self._symbols, self._value, self._q = symbols, value, q
        self._acting_q = symbols.under(symbols.acting, q)
        self._theta, self._psi = entries(leaves("theta", sizes[:1])), entries(leaves("psi", sizes[1:]))
        self._shared = [*self._theta, *self._psi, *entries(symbols.target)]

    def _tests(self) -> list[Expr]:
        return [*gradient(self._value, self._theta), *gradient(self._acting_q, self._psi)]

    @functools.cached_property
    def equations(self) -> OnStates:
        layout, reward = self._symbols.layout, leaf("reward")
        ends = [layout.law_inputs(f"end {image}.") for image in range(layout.images)]
        now = [T, *layout.law_inputs("mu.")]
        later = sum(substitute(self._value, now, [T + layout.step, *end]) for end in ends) / layout.images
        difference = later - self._value + (reward - layout.discount * self._value - self._acting_q) * layout.step
        outputs = [difference, *self._tests(), *gradient(difference, self._theta + self._psi)]
        outputs += gradient(substitute(self._value, T, T + layout.step) - self._value, self._theta)
        by_row = [*self._symbols.state_inputs, *(node for end in ends for node in end), reward]
        return self._symbols.compile(outputs, self._shared, by_row)

    @functools.cached_property
    def controls(self) -> Controls:
        return Controls(self._symbols)

    @functools.cached_property
    def objective(self) -> OnStates:
        s = self._symbols
        regularised = self._q + s.bonus(s.trial)
        outputs = [regularised, *gradient(regularised, s.trial)]
        return s.compile(outputs, self._shared, [*s.state_inputs, *entries(s.trial)])

    @functools.cached_property
    def values(self) -> OnStates:
        mu, value = self._symbols.mu, self._value
        outputs = [value, self._acting_q, *self._tests(), *gradient(value, mu.mean), *gradient(value, mu.variance)]
        return self._symbols.compile(outputs, self._shared, self._symbols.state_inputs)


@dataclass(frozen=True, eq=False, kw_only=True)
class GraphApproximator(Approximator):
    graphs: CriticGraphs

    @property
    def weights(self) -> np.ndarray:
        return np.concatenate([self.theta, self.psi])

    def at(self, weights: np.ndarray, target: np.ndarray) -> Self:
        split = len(self.theta)
        return dataclasses.replace(self, theta=weights[:split], psi=weights[split:], target=target)

    def _shared(self) -> np.ndarray:
        return np.concatenate([self.theta, self.psi, self.target])

    def equations(self, transitions: Transitions) -> Equations:
        states, ends, rewards, *_ = transitions
        rows = np.concatenate([states.rows(), ends.reshape(len(ends), -1), rewards[:, None]], axis=1)
        out = self.graphs.equations(self._shared(), rows, states.atoms)
        size, discounts = len(self.theta) + len(self.psi), self.discounts(states)
        tests, slopes, more = out[1 : size + 1], out[size + 1 : 2 * size + 1], out[2 * size + 1 :]
        tests *= discounts
        return Equations(out[0], tests, slopes, more * discounts)

    def quietened(self, transitions: Transitions) -> Equations:
        """With the common noise taken out by a fit to these transitions, where that is wanted."""
        equations = self.equations(transitions)
        if not self.controlled:
            return equations
        controls = self.graphs.controls(transitions, np.empty((0, len(transitions.rewards))))
        return equations.with_quiet(cross_fitted(controls, equations.noisy(), transitions.paths))

    def differences(self, transitions: Transitions) -> np.ndarray:
        return self.equations(transitions).differences

    def objective(self, states: States) -> Objective:
        """The gradient is the average of d(dq0/dh)/da times da/dphi, plus the entropy's: see `symbolic.gradient`."""
        shared, known = self._shared(), states.rows()

        def evaluate(trials: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            rows = np.empty((len(trials), len(known), known.shape[1] + trials.shape[1]))
            rows[:, :, : known.shape[1]], rows[:, :, known.shape[1] :] = known, trials[:, None]
            out = self.graphs.objective(shared, rows.reshape(-1, rows.shape[2]), states.atoms)
            out = out.reshape(-1, *rows.shape[:2])
            return out[0], out[1:].transpose(1, 2, 0)

        return evaluate

    def values(self, states: States) -> CriticValues:
        """J, q0 of the acting policy, and their derivatives."""
        out = self.graphs.values(self._shared(), states.rows(), states.atoms)
        sizes = len(self.theta), len(self.psi), self.layout.size
        return CriticValues(out[0], out[1], *np.split(out[2:], np.cumsum(sizes)))

    def value(self, states: States) -> np.ndarray:
        return self.values(states).value
