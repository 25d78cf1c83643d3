"""The critic's step after each episode of an online algorithm."""

from typing import Protocol

import numpy as np

from mfparticles import Episodes

from ._critic import Traced
from ._least_squares import whitener
from ._settings import Rates

_GAIN, _SLOWING = 0.1, 300  # the share of a Newton step that is taken, and the episode by which it has halved
_MEMORY, _LONGEST_STEP = 0.05, 0.05
_DAMPING, _CAUTION = 3e-4, 0.2  # relative to the Jacobian, and to what is still unmet of the equations
_FORGETTING = 3  # the average weights episode n like n^3, which keeps about the last third of the run


class Update(Protocol):
    def __call__(self, episode: int, batch: Episodes, target: np.ndarray) -> None: ...


class Plain:
    """The paper's: each parameter moves by its rate times sum xi G, averaged over the test policies."""

    def __init__(self, critic: Traced, rates: Rates) -> None:
        self._critic, self._rates = critic, rates

    def __call__(self, episode: int, batch: Episodes, target: np.ndarray) -> None:
        critic = self._critic
        differences, tests, *_ = critic.equations(critic.layout.transitions(batch), critic.parameters, target)
        direction, split = tests @ differences / len(batch), len(critic.theta)
        critic.theta = critic.theta + np.asarray(self._rates.theta(episode)) * direction[:split]
        critic.psi = critic.psi + np.asarray(self._rates.psi(episode)) * direction[split:]


class Preconditioned:
    """Multiply sum xi G by the damped inverse of a running average of its Jacobian, and cap the step. The damping
    is Levenberg and Marquardt's: it fades as the equations come to be met. The critic is given a running average of
    the iterates, which removes most of their noise."""

    def __init__(self, critic: Traced) -> None:
        self._critic, self._iterate = critic, critic.parameters
        self._gram = self._jacobian = self._unmet = np.zeros(())

    def __call__(self, episode: int, batch: Episodes, target: np.ndarray) -> None:
        critic = self._critic
        differences, tests, slopes, _ = critic.equations(
            critic.layout.transitions(batch), self._iterate, target
        ).widened()
        if episode > 1:  # the Jacobian is from earlier episodes only: one that shared this noise would bias the step
            self._iterate = self._iterate + self._step(tests @ differences, episode)
        share = max(_MEMORY, 1 / episode)
        self._gram = self._gram + share * (tests @ tests.T - self._gram)
        self._jacobian = self._jacobian + share * (tests @ slopes.T - self._jacobian)
        self._unmet = self._unmet + max(2 * _MEMORY, share) * (tests @ differences - self._unmet)
        weight = (_FORGETTING + 1) / (episode + _FORGETTING)
        average = critic.parameters + weight * (self._iterate - critic.parameters)
        critic.parameters = np.where(np.isfinite(slopes).all(axis=1) & np.isfinite(self._gram).all(), average, np.nan)

    def _step(self, residual: np.ndarray, episode: int) -> np.ndarray:
        white = whitener(self._gram)
        system = white @ self._jacobian
        normal = system.T @ system
        damping = _DAMPING**2 * np.trace(normal) + _CAUTION * np.sum((white @ self._unmet) ** 2)
        normal += (damping + 1e-300) * np.eye(len(normal))
        step = -_GAIN / (1 + episode / _SLOWING) * np.linalg.solve(normal, system.T @ (white @ residual))
        return np.asarray(step / max(1.0, np.abs(step).max() / _LONGEST_STEP))
