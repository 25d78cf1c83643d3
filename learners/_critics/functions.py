"""Evaluate a fitted critic's J and q0 at the times and the laws that a user gives."""

import abc
import math
import re
from collections.abc import Callable, Mapping

import numpy as np
from numpy.typing import ArrayLike

from mfparticles import InputError, Law, Normal, Policy
from mfparticles.internal import checks
from mfparticles.internal.simulation import covariance_root

from .critic import Approximator
from .states import States

_NORMAL_PARTICLES = 4096  # so many stand for a `Normal`, with exactly its mean and covariance


class GivenLaw:
    """The summaries of a user's `mu`, for states of the shape `state`. Particles give any missing moment.

    missing: the names that were asked for and not given. Their values are NaN, which does no harm unless they are read.
    """

    def __init__(self, mu: object, state: tuple[int, ...]) -> None:
        self._size = math.prod(state)
        self.missing: list[str] = []
        if isinstance(mu, Law):
            names = ("mean", "covariance", "absorbed", "particles", "alive")
            mu = {name: getattr(mu, name) for name in names} | dict(mu.statistics)
        elif isinstance(mu, Normal):
            mu = {"particles": _standing_for(mu, state)}
        elif not isinstance(mu, Mapping):
            mu = {"particles": mu}
        given = {name: checks.array(f"mu's {name}", value) for name, value in mu.items() if value is not None}
        if not state and "variance" in given:
            given.setdefault("covariance", given["variance"])
        if (x := given.get("particles")) is not None:
            if not x.ndim or x.shape[1:] != state or not len(x):
                raise InputError(
                    f"mu's particles have shape {x.shape}, but must be one or more states of shape {state}"
                )
            centred = (x - x.mean(axis=0)).reshape(len(x), -1)
            given.setdefault("mean", x.mean(axis=0))
            given.setdefault("covariance", (centred.T @ centred / len(x)).reshape(state * 2))
            given.setdefault("absorbed", 1 - given.setdefault("alive", np.ones(len(x))).mean())
        if (covariance := given.get("covariance")) is not None and covariance.ndim >= 2 * len(state):
            given.setdefault("variance", np.einsum("...ii->...i", covariance) if state else covariance)
        self._given = given

    def particles(self) -> np.ndarray:
        """Return the states by (coordinate, particle)."""
        if "particles" not in self._given:
            raise InputError("this critic needs mu's particles: give an array of states, a Normal, or a Law with them")
        return self._given["particles"].reshape(-1, self._size).T

    def get(self, name: str, shape: tuple[int, ...] = ()) -> np.ndarray:
        """Return a summary whose last axes have this `shape`. A name like "moment_0_0_1" is a central moment."""
        if name in self._given:
            value = self._given[name]
            if value.shape[max(0, value.ndim - len(shape)) :] != shape:
                raise InputError(f"mu's {name} has shape {value.shape}, but its last axes must have the shape {shape}")
            return value
        if coordinates := re.fullmatch(r"moment_([\d_]+)", name):
            x = self.particles()[[int(i) for i in coordinates[1].split("_")]]
            return np.asarray(np.prod(x - x.mean(axis=1, keepdims=True), axis=0).mean())
        self.missing.append(name)
        return np.full(shape, np.nan)


def _standing_for(law: Normal, state: tuple[int, ...]) -> np.ndarray:
    if np.shape(law.mean) != state or np.shape(law.variance) != state * 2:
        raise InputError(f"mu must be one normal law of states of shape {state}; give several as a dictionary")
    size = math.prod(state)
    z = np.random.default_rng(0).normal(size=(_NORMAL_PARTICLES // 2, size))
    z = np.vstack([z, -z]) @ covariance_root(z.T @ z / len(z), inverse=True)
    return np.asarray(law.mean + (z @ covariance_root(np.reshape(law.variance, (size, size)))).reshape(-1, *state))


class CriticFunctions(abc.ABC):
    """A fitted critic's J and q0, as `Result` describes them. This class checks the arguments."""

    theta: np.ndarray
    psi: np.ndarray
    _state: tuple[int, ...]
    _horizon: float

    def value(self, t: ArrayLike, mu: object) -> np.ndarray:
        return self._checked(self._value, t, mu)

    def q(self, t: ArrayLike, mu: object, policy: Policy) -> np.ndarray:
        if not isinstance(policy, Policy):
            raise InputError(f"policy must be a policy, such as result.policy.with_parameters(phi), not {policy!r:.40}")
        return self._checked(lambda times, law: self._q(times, law, policy), t, mu)

    def _checked(self, function: Callable[[np.ndarray, GivenLaw], np.ndarray], t: ArrayLike, mu: object) -> np.ndarray:
        times = checks.array("t", t)
        if ((times < 0) | (times > self._horizon * (1 + 1e-12))).any():
            raise InputError(f"t must lie between 0 and {self._horizon:g}, where the episodes end")
        law = GivenLaw(mu, self._state)
        with np.errstate(all="ignore"):
            values = function(times, law)
        if law.missing and np.isnan(values).any():
            names = ", ".join(map(repr, dict.fromkeys(law.missing)))
            raise InputError(
                f"the critic reads something that mu lacks, among {names}: give mu as a dictionary with it"
                + ". 'payoff' is the mean terminal reward that mu would earn" * ("payoff" in law.missing)
            )
        return values[()]

    @abc.abstractmethod
    def _value(self, times: np.ndarray, law: GivenLaw) -> np.ndarray: ...

    @abc.abstractmethod
    def _q(self, times: np.ndarray, law: GivenLaw, policy: Policy) -> np.ndarray: ...


class LawFunctions(CriticFunctions):
    """The functions of a parametric, polynomial or neural critic."""

    def __init__(self, critic: Approximator) -> None:
        self._critic = critic
        self.theta, self.psi = critic.theta.copy(), critic.psi.copy()
        self._state, self._horizon = critic.layout.state, critic.layout.horizon

    def _value(self, times: np.ndarray, law: GivenLaw) -> np.ndarray:
        states, shape = self._states(times, law, self._critic.target, None)
        return self._critic.value(states).reshape(shape)

    def _q(self, times: np.ndarray, law: GivenLaw, policy: Policy) -> np.ndarray:
        layout = self._critic.layout
        if type(policy) is not type(layout.policy) or policy.parameters.shape != self._critic.target.shape:
            raise InputError(
                "this critic knows only the policy that it learnt: give result.policy.with_parameters(phi)"
            )
        states, shape = self._states(times, law, policy.parameters, law.particles() if layout.sampled else None)
        return self._critic.q(states).reshape(shape)

    def _states(
        self, times: np.ndarray, law: GivenLaw, phi: np.ndarray, samples: np.ndarray | None
    ) -> tuple[States, tuple[int, ...]]:
        """Return one row for each time and law, under the policy `phi`, and the shape to which those broadcast."""
        layout, parts = self._critic.layout, [times[..., None]]
        for field, shape in layout.columns.items():
            values = law.get(field.member or field.name, shape)
            parts.append(values.reshape(*values.shape[: values.ndim - len(shape)], -1))
        try:
            leading = np.broadcast_shapes(*(each.shape[:-1] for each in parts))
        except ValueError:
            raise InputError("the shapes of t and the entries of mu do not broadcast: give them equal ones") from None
        rows = np.concatenate([np.broadcast_to(each, (*leading, each.shape[-1])) for each in parts], axis=-1)
        rows = rows.reshape(-1, rows.shape[-1])
        times, laws = rows[:, 0], rows[:, 1:]
        moments = layout.size * (layout.size + 1)  # columns of the mean and the covariance. The payoff comes next
        if not layout.has_payoff:
            laws[times < layout.horizon - layout.step / 2, moments] = 0
        atoms = layout.atoms(np.nan_to_num(laws), None if samples is None else samples[None])
        atoms[np.isnan(laws[:, :moments]).any(axis=1), :-1] = np.nan
        unread = np.zeros(sum(map(math.prod, layout.joint.values())))
        return States(times, laws, np.tile(np.concatenate([phi, unread]), (len(times), 1)), atoms), leading
