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
    """Parameterised families that contain the optimal J and q0. They hold no coefficient of the dynamics."""

    value: Callable[..., Real]  # J(t, mu, theta)
    q: UserFunction  # q0(t, mu, h, psi)
    policy_parameters: Callable[[np.ndarray], Sequence[float]]  # from psi to phi
    theta: Sequence[float]  # the paper's starting values
    psi: Sequence[float]
    box: tuple[Sequence[float], Sequence[float]]  # the corners between which test policies are drawn
    initial_laws: Callable[[np.ndarray, np.ndarray], Normal]  # from standard normals and uniforms, one each a path


class Truth(NamedTuple):
    """The known solution, for scoring."""

    policy_parameters: np.ndarray
    value: Callable[[np.ndarray], float]  # of any policy of the family: relaxed dynamics, from the initial law
    theta: np.ndarray | None = None
    psi: np.ndarray | None = None
    # From a policy's parameters and a number of intervals to its value and its martingale defect, for N = infinity.
    on_grid: Callable[[np.ndarray, int], tuple[float, float]] | None = None
    # From the same to the defect against eta = (B - B at the last grid time) / sqrt(mesh / 2).
    sharp_defect: Callable[[np.ndarray, int], float] | None = None
    # From a policy's parameters and a number of steps to that policy's own J, with each part by time first.
    # Its own q0 is -temperature * entropy.
    own_value: Callable[[np.ndarray, int], Quadratic] | None = None

    def regret(self, policy_parameters: ArrayLike) -> float:
        return self.value(self.policy_parameters) - self.value(np.asarray(policy_parameters, float))


@dataclass(frozen=True, eq=False)
class Problem:
    """A model, with what is needed to run it and to score a result.

    model: a `Model`.
    policy: the family, at its starting parameters.
    initial: the initial law.
    forms: families that contain the optimal J and q0, where those are known.
    truth: the known solution, or None: its `policy_parameters`, and `value(phi)` and `regret(phi)` for any others.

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
    """The starts of a grid's intervals, and the offsets and weights of a Gauss-Legendre rule within one."""
    nodes, weights = np.polynomial.legendre.leggauss(16)
    return np.arange(steps) * horizon / steps, (nodes + 1) * horizon / (2 * steps), weights * horizon / (2 * steps)


def trajectory(slope: Callable[[float, np.ndarray], ArrayLike], start: Sequence[float], times: ArrayLike) -> np.ndarray:
    """The solution of y' = slope(t, y) from the first of the `times`, by (entry, time); infinite if it explodes."""
    from scipy.integrate import solve_ivp

    times = np.asarray(times, float)
    with np.errstate(all="ignore"):
        solution = solve_ivp(
            slope,
            times[[0, -1]],
            np.asarray(start, float),
            t_eval=times if len(times) > 2 else None,
            method="DOP853",
            rtol=1e-11,
            atol=1e-13,
        )
    if not solution.success:
        return np.full((len(start), len(times)), np.inf)
    return np.asarray(solution.y if len(times) > 2 else solution.y[:, [0, -1]])


def integrate(
    slope: Callable[[float, np.ndarray], ArrayLike], start: Sequence[float], begin: float, end: float
) -> np.ndarray:
    """The end point of a `trajectory`."""
    return trajectory(slope, start, [begin, end])[:, -1]
