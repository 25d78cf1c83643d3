"""A learner's source that stores all that it gives. Learning from the stored episodes rebuilds the learner's state, so
none of that has to be stored."""

from collections.abc import Callable

import numpy as np

import mfparticles as mf
from learners.internal import Check, Live, Recorded, Request
from mfparticles.internal.episodes import MAIN, Appender, Json, Paths, Store, fields
from mfparticles.internal.machine import Executor

CHECKS = "checks"


def stored_checks(leg: Paths | None) -> dict[float, float]:
    """The returns, by their labels."""
    if not leg:
        return {}
    episodes = leg[:]
    return dict(zip(episodes.arrays[fields.TRIAL.name].tolist(), episodes.terminal_reward.tolist(), strict=True))


def _as_episodes(labels: np.ndarray, returns: np.ndarray, settings: Json) -> mf.Episodes:
    """Of one interval, with each return as the terminal reward. The learner was shown nothing else of these paths."""
    unkept, none = np.full((len(labels), 2), np.nan), np.zeros((len(labels), 1))
    arrays = {"mean": unkept, "variance": unkept, "initial_mean": unkept[:, 0], "initial_variance": unkept[:, 0]}
    arrays |= {"reward": none, "entropy": none, "terminal_reward": returns, fields.TRIAL.name: labels}
    return mf.Episodes(arrays, settings | {"steps": 1, "discount": 0.0, "dimension": None})


class Storing(Live):
    """It gives back what an earlier run committed, and then simulates and commits."""

    def __init__(self, simulator: mf.Simulator, executor: Executor | None, store: Store) -> None:
        super().__init__(simulator, executor)
        self._main, self._checks = Appender(store, MAIN), Appender(store, CHECKS)
        earlier, self._known = store.earlier_paths(MAIN), stored_checks(store.earlier_paths(CHECKS))
        self._earlier = Recorded(earlier, own=True) if earlier else None
        self._stored, self._settings = len(earlier or ()), earlier[0:1].settings if earlier else {}

    def fetch(self, paths: range, request: Callable[[], Request]) -> Paths:
        if self._earlier and paths.stop <= self._stored:
            return self._earlier.fetch(paths, request)
        episodes = super().fetch(paths, request)[:]
        self._settings = self._settings or episodes.settings
        self._main.append(episodes)
        return episodes

    def returns(self, check: Check) -> np.ndarray:
        labels = check.labels.tolist()
        if labels[0] not in self._known:
            self._main.commit()  # the first leg that a file gets is its main one
            returns, settings = super().returns(check), {"particles": self.particles, "first_path": len(self._known)}
            self._checks.append(_as_episodes(check.labels, returns, self._settings | settings))
            self._known |= dict(zip(labels, returns.tolist(), strict=True))
        return np.array([self._known[label] for label in labels])

    def finish(self) -> None:
        self._main.commit()
        self._checks.finish()
