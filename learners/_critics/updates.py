"""The critic's step after each episode of an online algorithm."""

from typing import NamedTuple

import numpy as np

from mfparticles import Episodes

from .._settings import Rates
from .control_variates import Regression
from .critic import Approximator
from .graph_critic import GraphApproximator
from .least_squares import whitener

_GAIN = 0.1  # the share of a Newton step that is taken, since one episode's equations are mostly noise
_SLOWING = 300  # the episode by which the gain has halved: the start has been left behind by then
_MEMORY = 0.05  # an episode's share in the running Jacobian, which so spans twice the time that a step takes to act
_LONGEST_STEP = 0.05  # the most in any weight. Weights enter exponents, and the Jacobian must stay valid over its span
_DAMPING = 3e-4  # relative to the Jacobian: it holds still the directions that the data barely identify
_CAUTION = 0.2  # relative to what is still unmet of the equations: far from the root, Newton's direction misleads
_FORGETTING = 3  # the average weights episode n like n^3, which keeps about the last third of the run


class Preconditioner(NamedTuple):
    """The latest iterate, and running averages of xi xi', xi dG' and xi G; and the fit of the common noise so far."""

    iterate: np.ndarray
    gram: np.ndarray = np.zeros(())
    jacobian: np.ndarray = np.zeros(())
    unmet: np.ndarray = np.zeros(())
    noise: Regression = Regression()


def update(
    critic: Approximator,
    memory: Preconditioner | None,
    batch: Episodes,
    target: np.ndarray,
    episode: int,
    rates: Rates | None,
) -> tuple[Approximator, Preconditioner | None]:
    assert isinstance(critic, GraphApproximator)
    if rates:
        return _plain(critic.at(critic.weights, target), batch, episode, rates), None
    return _preconditioned(critic, memory or Preconditioner(critic.weights), batch, target, episode)


def _plain(critic: GraphApproximator, batch: Episodes, episode: int, rates: Rates) -> GraphApproximator:
    """Take the paper's step: each weight moves by its rate times sum xi G, averaged over the test policies."""
    differences, tests, *_ = critic.equations(critic.layout.transitions(batch))
    by_theta, by_psi = np.split(tests @ differences / len(batch), [len(critic.theta)])
    moves = np.asarray(rates.theta(episode)) * by_theta, np.asarray(rates.psi(episode)) * by_psi
    return critic.at(critic.weights + np.concatenate(moves), critic.target)


def _preconditioned(
    critic: GraphApproximator, memory: Preconditioner, batch: Episodes, target: np.ndarray, episode: int
) -> tuple[GraphApproximator, Preconditioner]:
    """Multiply sum xi G by the damped inverse of a running average of its Jacobian, and cap the step. The critic is
    given a running average of the iterates, which removes most of their noise."""
    iterate, gram, jacobian, unmet, noise = memory
    transitions = critic.layout.transitions(batch)
    equations = critic.at(iterate, target).equations(transitions)
    if critic.uses_variates:
        variates, noisy = critic.graphs.variates(transitions, equations.tests), equations.noisy()
        equations = equations.with_quiet(noise.removed(variates, noisy))
        noise = noise.including(variates, noisy, 1 - _MEMORY)
    differences, tests, derivatives, _ = equations.widened()
    if episode > 1:  # the Jacobian is from earlier episodes only: one that shared this noise would bias the step
        iterate = iterate + _newton_step(memory, tests @ differences, episode)
    share = max(_MEMORY, 1 / episode)
    memory = Preconditioner(
        iterate=iterate,
        gram=gram + share * (tests @ tests.T - gram),
        jacobian=jacobian + share * (tests @ derivatives.T - jacobian),
        unmet=unmet + max(2 * _MEMORY, share) * (tests @ differences - unmet),
        noise=noise,
    )
    average = critic.weights + (_FORGETTING + 1) / (episode + _FORGETTING) * (iterate - critic.weights)
    sound = np.isfinite(derivatives).all(axis=1) & np.isfinite(memory.gram).all()
    return critic.at(np.where(sound, average, np.nan), target), memory


def _newton_step(memory: Preconditioner, residual: np.ndarray, episode: int) -> np.ndarray:
    """The damping is Levenberg and Marquardt's: it fades as the equations come to be met."""
    white = whitener(memory.gram)
    system = white @ memory.jacobian
    normal = system.T @ system
    damping = _DAMPING**2 * np.trace(normal) + _CAUTION * np.sum((white @ memory.unmet) ** 2)
    normal += (damping + 1e-300) * np.eye(len(normal))
    step = -_GAIN / (1 + episode / _SLOWING) * np.linalg.solve(normal, system.T @ (white @ residual))
    return np.asarray(step / max(1.0, np.abs(step).max() / _LONGEST_STEP))
