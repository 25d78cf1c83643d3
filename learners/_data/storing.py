"""A source that stores all that it gives. A learner's state follows from that, so the state need not be stored."""

from collections.abc import Callable

import numpy as np

from mfparticles import Simulator, StorageError
from mfparticles.internal import workers
from mfparticles.internal.episodes import Paths, Store

from .returns import Evaluation, StoredReturns, Unchecked
from .sources import Live, Recorded, Request


class Storing(Live):
    """This source first gives back what an earlier run committed to the `store`, and then simulates and commits."""

    CHECKS = "checks"  # the leg that holds the returns of the acceptance tests

    def __init__(self, simulator: Simulator, executor: workers.Executor | None, store: Store) -> None:
        super().__init__(simulator, executor)
        self._store = store
        self._main, self._checks = store.appender(Store.MAIN), store.appender(self.CHECKS)
        earlier = store.earlier_paths(Store.MAIN)
        self._known = StoredReturns(store.earlier_paths(self.CHECKS))
        self._earlier = Recorded(earlier, own=True) if earlier else None
        self._stored = len(earlier or ())
        self._settings = earlier[0:1].settings if earlier else {}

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
            episodes = check.as_episodes(super().returns(check), settings)
            self._checks.append(episodes)
            self._known.add(episodes)
        try:
            return self._known.of(check)
        except Unchecked:
            raise StorageError(
                f"cannot resume {self._store}: its checks are of other policies than this run tries, so another "
                "release or processor began it. Finish it there, or start again with another --out"
            ) from None

    def finish(self) -> None:
        self._main.commit()
        self._checks.finish()
