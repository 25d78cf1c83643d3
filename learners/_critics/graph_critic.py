"""An approximator whose J and q0 are graphs. Every gradient is derived from them, and compiled."""

import dataclasses
import functools
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from mfparticles.internal.symbolic import algebra

from .control_variates import ControlVariates, cross_fitted
from .critic import Approximator, Objective
from .states import States, Transitions
from .symbols import OnStates, Symbols, T


class Equations(NamedTuple):
    differences: np.ndarray  # G by transition
    tests: np.ndarray  # xi by (parameter, transition)
    derivatives: np.ndarray  # dG by (parameter, transition)
    more_tests: np.ndarray  # the change of dJ/dtheta over the interval at a frozen law

    def noisy(self) -> np.ndarray:
        """Return the rows that depend on the noise within the interval."""
        return np.vstack([self.differences, self.derivatives])

    def with_quiet(self, rows: np.ndarray) -> "Equations":
        return self._replace(differences=rows[0], derivatives=rows[1:])

    def widened(self) -> "Equations":
        """Add the further test functions, which are valid because they are known at the interval's start.

        The xi alone leave spurious roots far from the truth, since they can be nearly orthogonal to dG/dtheta.
        """
        return self._replace(tests=np.vstack([self.tests, self.more_tests]))


class CriticValues(NamedTuple):
    """J, q0 and their derivatives by state, with any further axis in front."""

    value: np.ndarray
    q: np.ndarray
    value_by_theta: np.ndarray
    q_by_psi: np.ndarray
    value_by_mean: np.ndarray
    value_by_variance: np.ndarray


class CriticGraphs:
    """The graphs of J and q0. What follows from them is compiled when it is first needed, once for all weights.

    sizes: the lengths of the inputs "theta" of `value`, and "psi" of `q`, which is q0 of the trial policy.
    estimates: for each recorded joint average, its estimate on the atoms, which serves where nothing was recorded.
    """

    def __init__(
        self,
        symbols: Symbols,
        sizes: tuple[int, int],
        value: algebra.Expr,
        q: algebra.Expr,
        estimates: Mapping[algebra.Graph, algebra.Expr] | None = None,
    ) -> None:
        self._estimates = estimates or {}
        self._symbols, self._value, self._q = symbols, value, q
        self._acting_q = symbols.under(symbols.acting, q)
        self._theta, self._psi = (
            algebra.entries(algebra.leaves("theta", sizes[:1])),
            algebra.entries(algebra.leaves("psi", sizes[1:])),
        )
        self._shared = [*self._theta, *self._psi, *algebra.entries(symbols.target)]

    def _tests(self) -> list[algebra.Expr]:
        return [*algebra.gradient(self._value, self._theta), *algebra.gradient(self._acting_q, self._psi)]

    @functools.cached_property
    def equations(self) -> OnStates:
        layout, reward = self._symbols.layout, algebra.leaf("reward")
        ends = [layout.law_inputs(f"end {branch}.") for branch in range(layout.branches)]
        now = [T, *layout.law_inputs("mu.")]
        later = sum(algebra.substitute(self._value, now, [T + layout.step, *end]) for end in ends) / layout.branches
        difference = later - self._value + (reward - layout.discount * self._value - self._acting_q) * layout.step
        outputs = [difference, *self._tests(), *algebra.gradient(difference, self._theta + self._psi)]
        outputs += algebra.gradient(algebra.substitute(self._value, T, T + layout.step) - self._value, self._theta)
        by_row = [*self._symbols.state_inputs, *(node for end in ends for node in end), reward]
        return self._symbols.compile(outputs, self._shared, by_row)

    @functools.cached_property
    def variates(self) -> ControlVariates:
        return ControlVariates(self._symbols)

    @functools.cached_property
    def objective(self) -> OnStates:
        s = self._symbols
        regularised = self._q + s.bonus(s.trial)
        outputs = [regularised, *algebra.gradient(regularised, s.trial)]
        return s.compile(outputs, self._shared, [*s.state_inputs, *algebra.entries(s.trial)])

    @functools.cached_property
    def q(self) -> OnStates:
        q = algebra.substitute(self._acting_q, list(self._estimates), list(self._estimates.values()))  # type: ignore[arg-type]
        return self._symbols.compile([q], self._shared, self._symbols.state_inputs)

    @functools.cached_property
    def values(self) -> OnStates:
        mu, value = self._symbols.mu, self._value
        outputs = [
            value,
            self._acting_q,
            *self._tests(),
            *algebra.gradient(value, mu.mean),
            *algebra.gradient(value, mu.variance),
        ]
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
        tests, derivatives, more = out[1 : size + 1], out[size + 1 : 2 * size + 1], out[2 * size + 1 :]
        tests *= discounts
        return Equations(out[0], tests, derivatives, more * discounts)

    def quietened(self, transitions: Transitions) -> Equations:
        """Return the equations, less any control variates that are fitted to these transitions."""
        equations = self.equations(transitions)
        if not self.uses_variates:
            return equations
        variates = self.graphs.variates(transitions, np.empty((0, len(transitions.rewards))))
        return equations.with_quiet(cross_fitted(variates, equations.noisy(), transitions.paths))

    def differences(self, transitions: Transitions) -> np.ndarray:
        return self.equations(transitions).differences

    def objective(self, states: States) -> Objective:
        """Return the objective. Its gradient averages d(dq0/dh)/da times da/dphi, and adds the entropy's."""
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

    def q(self, states: States) -> np.ndarray:
        return np.asarray(self.graphs.q(self._shared(), states.rows(), states.atoms)[0])

    def value(self, states: States) -> np.ndarray:
        return self.values(states).value
