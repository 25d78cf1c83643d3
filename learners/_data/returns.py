"""Store the returns that acceptance tests ask for, and credit each only to the policy that earned it."""

from typing import NamedTuple

import numpy as np

from mfparticles import Episodes, Policy
from mfparticles.internal.episodes import Json, Paths, fields
from mfparticles.internal.simulation import Initial

_PATHS_OF_A_TRIAL = 2**16
# A digest projects on cosines of these frequencies. They are part of the file format, and never change.
_FREQUENCIES = np.sqrt([2.0, 3.0, 5.0, 7.0, 11.0, 13.0])
_TOLERANCE = 1e-4  # relative to the parameters' norm. It allows for the rounding of another processor


class Unchecked(Exception):
    """A stored run holds no returns of the policy that was asked about."""


class Evaluation(NamedTuple):
    """A request to run `policy` on these `paths`, counted from `first`. `trial` is its number in the learning run."""

    trial: int
    paths: range
    first: int
    policy: Policy
    initial: Initial | None
    seed: int

    @property
    def numbers(self) -> range:
        return range(self.first + self.paths.start, self.first + self.paths.stop)

    @property
    def labels(self) -> np.ndarray:
        """Return the key under which a file holds each path's return."""
        return self.trial * _PATHS_OF_A_TRIAL + np.array(self.paths, float)

    def as_episodes(self, returns: np.ndarray, settings: Json) -> Episodes:
        """Return episodes of one interval with `returns` as their terminal rewards, which is how a file holds them."""
        unknown = np.full((len(returns), 2), np.nan)
        zero = np.zeros((len(returns), 1))
        arrays = {
            "mean": unknown,
            "variance": unknown,
            "initial_mean": unknown[:, 0],
            "initial_variance": unknown[:, 0],
        }
        arrays |= {"reward": zero, "entropy": zero, "terminal_reward": returns, fields.TRIAL.name: self.labels}
        arrays[fields.POLICY_DIGEST.name] = np.tile(digest_of(self.policy.parameters), (len(returns), 1))
        settings = {name: value for name, value in settings.items() if name != "periodic"}
        return Episodes(arrays, settings | {"steps": 1, "discount": 0.0, "dimension": None})


class StoredReturns(dict[float, tuple[float, np.ndarray]]):
    """A map from a label to a return and the digest of its policy. Before format 4 the digests are empty."""

    def __init__(self, leg: Paths | None) -> None:
        if leg:
            self.add(leg[:])

    def add(self, episodes: Episodes) -> None:
        digests = episodes.arrays.get(fields.POLICY_DIGEST.name, np.empty((len(episodes), 0)))
        entries = zip(episodes.terminal_reward.tolist(), digests, strict=True)
        self.update(zip(episodes.arrays[fields.TRIAL.name].tolist(), entries, strict=True))

    def of(self, check: Evaluation) -> np.ndarray:
        """Return the returns of a `check`. Raise `Unchecked` unless all are stored, and were earned by its policy."""
        found = [self[label] for label in check.labels.tolist() if label in self]
        digests = {digest.tobytes(): digest for _, digest in found}.values()
        if len(found) < len(check.paths) or not all(matches(each, check.policy.parameters) for each in digests):
            raise Unchecked
        return np.array([value for value, _ in found])


def digest_of(phi: np.ndarray) -> np.ndarray:
    """Return the number of a policy's parameters, their Euclidean norm, and six projections of them."""
    projections = np.cos(np.outer(_FREQUENCIES, np.arange(1, len(phi) + 1))) @ phi
    return np.array([len(phi), np.linalg.norm(phi), *projections])


def matches(stored: np.ndarray, phi: np.ndarray) -> bool:
    """Say whether `stored` is the digest of these parameters, up to rounding."""
    own = digest_of(phi)
    if stored.shape != own.shape or stored[0] != own[0]:
        return False
    return bool(np.allclose(stored, own, rtol=0, atol=_TOLERANCE * own[1], equal_nan=True))
