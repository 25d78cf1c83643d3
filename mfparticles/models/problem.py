"""A model together with what is needed to run it, to learn it and to score the result."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .._modelling.laws import Initial, Normal
from .._modelling.model import Model
from .._policies.parametric import Policy
from .._support.types import Real, UserFunction
from .riccati import Quadratic


class Forms(NamedTuple):
    """Parametric forms that contain the optimal value function J and q-function q0. They know no dynamics."""

    value: Callable[..., Real]  # J(t, mu, theta)
    q: UserFunction  # q0(t, mu, h, psi)
    policy_parameters: Callable[[np.ndarray], Sequence[float]]  # maps psi to the policy's parameters phi
    theta: Sequence[float]  # the paper's starting values
    psi: Sequence[float]
    box: tuple[Sequence[float], Sequence[float]]  # the corners between which test policies are drawn
    initial_laws: Callable[[np.ndarray, np.ndarray], Normal]  # maps a normal and a uniform draw by path to laws


class Truth(NamedTuple):
    """The known solution of a built-in model, against which a result is scored."""

    policy_parameters: np.ndarray  # the optimal phi
    value: Callable[[np.ndarray], float]  # maps phi to its value from the initial law, in the relaxed dynamics
    theta: np.ndarray | None = None  # with psi, the optimal parameters of the `Forms`
    psi: np.ndarray | None = None
    # Maps phi and a number of intervals to the value and the martingale defect on that grid, for N = infinity.
    on_grid: Callable[[np.ndarray, int], tuple[float, float]] | None = None
    # Maps the same to the defect against the test function eta = (B - B at the last grid time) / sqrt(mesh / 2).
    sharp_defect: Callable[[np.ndarray, int], float] | None = None
    # Maps phi and a number of steps to that policy's own J, by time. Its own q0 is -temperature * entropy.
    own_value: Callable[[np.ndarray, int], Quadratic] | None = None

    def regret(self, policy_parameters: ArrayLike) -> float:
        """Return the optimal value minus the value of the policy with these parameters."""
        return self.value(self.policy_parameters) - self.value(np.asarray(policy_parameters, float))


@dataclass(frozen=True, eq=False)
class Problem:
    """A model, with what is needed to run it and to score a result.

    model: a `Model`.
    policy: a parametric policy, at its starting parameters.
    initial: the initial law.
    forms: parametric forms that contain the optimal value function J and q-function q0, or None if none are known.
    truth: the known solution, or None. It has the optimal `policy_parameters`, the exact `value(phi)` of any
        parameters phi, and `regret(phi)`, which is the optimal value minus that.

    >>> problem = models.get("systemic-risk")
    >>> problem.truth.regret(problem.best_policy.parameters), problem.truth.regret(problem.policy.parameters) > 1
    (0.0, True)
    """

    model: Model
    policy: Policy | None
    initial: Initial | None
    forms: Forms | None = None
    truth: Truth | None = None

    @property
    def best_policy(self) -> Policy | None:
        """The optimal policy if it is known, and otherwise `policy`."""
        return self.policy.with_parameters(self.truth.policy_parameters) if self.policy and self.truth else self.policy


def interval_nodes(horizon: float, steps: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the starts of a grid's intervals, and the offsets and weights of a Gauss-Legendre rule within one."""
    nodes, weights = np.polynomial.legendre.leggauss(16)
    return np.arange(steps) * horizon / steps, (nodes + 1) * horizon / (2 * steps), weights * horizon / (2 * steps)


def trajectory(rate: Callable[[float, np.ndarray], ArrayLike], start: Sequence[float], times: ArrayLike) -> np.ndarray:
    """Solve y' = rate(t, y) from `start` at the first of `times`. Return y by (entry, time); inf if it explodes."""
    from scipy.integrate import solve_ivp

    times = np.asarray(times, float)
    wanted = times if len(times) > 2 else None  # the two ends need no interpolation
    with np.errstate(all="ignore"):
        found = solve_ivp(rate, times[[0, -1]], np.asarray(start, float), "DOP853", wanted, rtol=1e-11, atol=1e-13)
    if not found.success:
        return np.full((len(start), len(times)), np.inf)
    return np.asarray(found.y[:, [0, -1]] if wanted is None else found.y)
