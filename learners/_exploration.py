"""Draw test policies and initial laws.

A path's draws are addressed by its number, like its noise, so they do not depend on how a run is cut into batches.
"""

import math

import numpy as np

from mfparticles import Episodes, InputError, Normal, Policy
from mfparticles.internal.simulation import Initial, Spec, noise, start_of
from mfparticles.internal.symbolic import algebra

from ._critics.states import RowLayout, States
from ._critics.symbols import Symbols
from ._settings import Settings

# How far a test policy moves the actions, relative to their root mean square, and the most that it changes their
# entropy anywhere. Less leaves q0's curvature in the noise, and more leaves the laws on which the critic is right.
_ACTION_SHIFT, _ENTROPY_SHIFT = 0.6, 0.5
_LADDER = 2.0 ** np.arange(3, -20.5, -0.5)  # the spreads that are tried, relative to a parameter's size or 1
_PROBED_STATES = 48  # each is compared under every test policy, and a spread need only be roughly right
_TOGETHER = 1.5  # all parameters at once may go so many times those distances, since their effects add up
_FURTHEST_ENTROPY = 2  # a step may change the entropy by so many times `_ENTROPY_SHIFT`, which is the actor's reach
_POLICIES, _LAWS = range(2)


def _draws(kind: str, seed: int, use: int, paths: range, columns: int) -> np.ndarray:
    draws = np.empty((len(paths), columns))
    for j in range(columns):
        draws[:, j] = noise.draw(
            kind, seed, noise.Purpose.EXPLORATION, len(paths), component=j, first=paths.start, step=use
        )
    return draws


def _has_boundary(spec: Spec) -> bool:
    return any(each.kind != "real" for each in spec.coordinates)


def initial_laws(
    settings: Settings, initial: Initial | None, spec: Spec, seed: int, paths: range, kept: int = 0
) -> Initial | None:
    """Return a law for each path. If they are spread around `initial`, the last `kept` paths have that law itself."""
    drawn = paths[:1] if settings.one_initial_law else paths
    state = spec.state
    d = math.prod(state)
    uniforms = np.broadcast_to(_draws("uniform", seed, _LAWS, drawn, d + 1), (len(paths), d + 1))
    if settings.initial_laws:
        normals = np.broadcast_to(_draws("normal", seed, _LAWS + 1, drawn, 1)[:, 0], len(paths))
        return settings.initial_laws(normals, uniforms[:, 0])
    if initial is None or _has_boundary(spec) or (start := start_of(initial, d if state else None)).kind != "normal":
        return initial  # only a normal law can be given by path, and one that is spread out would cross a boundary
    mean, covariance = start.mean.reshape(d), start.covariance.reshape(d, d)
    width = np.where(covariance.diagonal() > 0, np.sqrt(covariance.diagonal()), np.abs(mean) / 4)
    # A mean that is clearly off zero keeps its sign, on which the model may depend.
    width = np.where(np.abs(mean) >= width / 2, np.minimum(width, np.abs(mean) / 2), width)
    shifts = 2 * uniforms - 1
    shifts[len(paths) - kept :] = 0
    means, covariances = mean + width * shifts[:, 1:], covariance * 2.0 ** shifts[:, :1, None]
    return Normal(means.reshape(-1, *state), covariances.reshape(-1, *state, *state))


def policy_draws(seed: int, paths: range, columns: int) -> np.ndarray:
    """Return the uniform draws that choose each path's test policy, by (path, column)."""
    return _draws("uniform", seed, _POLICIES, paths, columns)


def fixed_test_policies(settings: Settings, phi: np.ndarray, episode: int, seed: int, paths: range) -> np.ndarray:
    uniforms = policy_draws(seed, paths, len(phi))
    low, high = map(np.asarray, settings.scaling(episode) if settings.scaling else settings.box)  # type: ignore[arg-type]
    if low.shape not in ((), phi.shape):
        raise InputError(f"the test policies' bounds have shape {low.shape}, but the policy has {len(phi)} parameters")
    return np.asarray((low + (high - low) * uniforms) * (phi if settings.scaling else 1))


class Neighbourhood:
    """A neighbourhood draws test policies by how far they move the current one's actions on visited laws.

    That needs no units for the parameters, and keeps clear of invalid ones, such as a negative variance.
    """

    def __init__(self, sample: Episodes, policy: Policy) -> None:
        self._layout = RowLayout(sample, policy, use_samples=True)
        s = Symbols(self._layout)
        current = s.under(s.target, s.policy.action)
        shift, size = (
            s.mean(algebra.lift(sum(entry**2 for entry in algebra.entries(a))))
            for a in (s.policy.action - current, current)
        )
        outputs = [shift, size, s.mean_entropy(s.trial) - s.mean_entropy(s.target)]
        self._compare = s.compile(outputs, algebra.entries(s.target), [*s.state_inputs, *algebra.entries(s.trial)])

    def _probed(self, visited: Episodes) -> States:
        states = self._layout.states(visited[: min(len(visited), _PROBED_STATES)])
        return states.take(np.linspace(0, len(states.times) - 1, _PROBED_STATES).astype(int))

    def _distances(self, states: States, phi: np.ndarray, trials: np.ndarray) -> np.ndarray:
        """Return how far each trial moves the actions and their entropy, relative to the distances wanted."""
        known = states.rows()
        rows = np.hstack([np.tile(known, (len(trials), 1)), np.repeat(trials, len(known), axis=0)])
        shift, size, entropy = self._compare(phi, rows, states.atoms).reshape(3, len(trials), -1)
        with np.errstate(all="ignore"):
            moved = np.sqrt(shift.mean(axis=1) / size.mean(axis=1)) / _ACTION_SHIFT
        return np.asarray(np.nan_to_num([moved, np.abs(entropy).max(axis=1) / _ENTROPY_SHIFT], nan=np.inf))

    def _excess(self, states: States, phi: np.ndarray, trials: np.ndarray) -> np.ndarray:
        return np.asarray(self._distances(states, phi, trials).max(axis=0))

    def tempered(self, visited: Episodes, phi: np.ndarray, proposal: np.ndarray) -> np.ndarray:
        """Shorten a `proposal` until no parameter changes the entropy far beyond what was tested.

        A policy whose variance has collapsed explores too little to win it back.
        """
        states = self._probed(visited)
        moves = proposal - phi
        for _ in range(40):  # by then a move is down to a hundredth
            far = self._distances(states, phi, phi + np.diag(moves))[1] > _FURTHEST_ENTROPY
            if not far.any():
                break
            moves[far] *= 0.9
        return np.asarray(phi + moves)

    def test_policies(
        self, visited: Episodes, phi: np.ndarray, seed: int, paths: range, share: float = 1.0
    ) -> np.ndarray:
        """Return parameters around `phi` for each path, within this `share` of the usual spread."""
        states = self._probed(visited)
        spread = np.zeros_like(phi)
        for i, axis in enumerate(np.eye(len(phi))):
            steps = _LADDER * max(1.0, abs(phi[i]))
            worst = np.maximum(*(self._excess(states, phi, phi + sign * steps[:, None] * axis) for sign in (1, -1)))
            spread[i] = steps[worst <= 1].max(initial=0)
        if not spread.any():
            raise InputError("the starting policy gives no scale to explore on: give it a positive variance")
        offsets = share * spread * (2 * policy_draws(seed, paths, len(phi)) - 1)
        far = np.arange(len(offsets))
        while len(far := far[self._excess(states, phi, phi + offsets[far]) > _TOGETHER]):
            offsets[far] *= 0.8
        return np.asarray(phi + offsets)
