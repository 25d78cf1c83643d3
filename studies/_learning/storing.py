"""A learner's source that stores all that it gives. Learning from the stored episodes rebuilds the learner's state, so
none of that has to be stored."""

from collections.abc import Callable

import numpy as np

import mfparticles as mf
from learners.internal import Evaluation, Live, Recorded, Request, StoredReturn, Unchecked, digest_of, stored_returns
from mfparticles.internal import workers
from mfparticles.internal.episodes import Json, Paths, Store, fields

CHECKS = "checks"


def stored_checks(leg: Paths | None) -> dict[float, StoredReturn]:
    """By their labels."""
    if not leg:
        return {}
    episodes = leg[:]
    digests = episodes.arrays.get(fields.POLICY_DIGEST.name, np.empty((len(episodes), 0)))
    found = map(StoredReturn, episodes.terminal_reward.tolist(), digests)
    return dict(zip(episodes.arrays[fields.TRIAL.name].tolist(), found, strict=True))


def _as_episodes(check: Evaluation, returns: np.ndarray, settings: Json) -> mf.Episodes:
    """Of one interval, with each return as the terminal reward. The learner was shown nothing else of these paths."""
    unkept, none = np.full((len(returns), 2), np.nan), np.zeros((len(returns), 1))
    arrays = {"mean": unkept, "variance": unkept, "initial_mean": unkept[:, 0], "initial_variance": unkept[:, 0]}
    arrays |= {"reward": none, "entropy": none, "terminal_reward": returns, fields.TRIAL.name: check.labels}
    arrays[fields.POLICY_DIGEST.name] = np.tile(digest_of(check.policy.parameters), (len(returns), 1))
    settings = {name: value for name, value in settings.items() if name != "periodic"}
    return mf.Episodes(arrays, settings | {"steps": 1, "discount": 0.0, "dimension": None})


class Storing(Live):
    """It gives back what an earlier run committed, and then simulates and commits."""

    def __init__(self, simulator: mf.Simulator, executor: workers.Executor | None, store: Store) -> None:
        super().__init__(simulator, executor)
        self._store = store
        self._main, self._checks = store.appender(Store.MAIN), store.appender(CHECKS)
        earlier, self._known = store.earlier_paths(Store.MAIN), stored_checks(store.earlier_paths(CHECKS))
        self._earlier = Recorded(earlier, own=True) if earlier else None
        self._stored, self._settings = len(earlier or ()), earlier[0:1].settings if earlier else {}

    def fetch(self, paths: range, request: Callable[[], Request]) -> Paths:
        if self._earlier and paths.stop <= self._stored:
            if not paths.start:
                self._store.confirm(Store.MAIN, lambda: Live.fetch(self, paths, request)[:])
            return self._earlier.fetch(paths, request)
        episodes = super().fetch(paths, request)[:]
        self._settings = self._settings or episodes.settings
        self._main.append(episodes)
        return episodes

    def returns(self, check: Evaluation) -> np.ndarray:
        if check.labels[0] not in self._known:
            self._main.commit()  # the first leg that a file gets is its main one
            settings = self._settings | {"particles": self.particles, "first_path": len(self._known)}
            episodes = _as_episodes(check, super().returns(check), settings)
            self._checks.append(episodes)
            self._known |= stored_checks(episodes)
        try:
            return stored_returns(self._known, check)
        except Unchecked:
            raise mf.StorageError(
                f"cannot resume {self._store}: its checks are of other policies than this run tries, so another "
                "release or processor began it. Finish it there, or start again with another --out"
            ) from None

    def finish(self) -> None:
        self._main.commit()
        self._checks.finish()
