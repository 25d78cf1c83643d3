"""The folder of one run's results."""

import contextlib
from collections.abc import Mapping, Sequence
from pathlib import Path

from .hdf5.writing import atomic
from .lock import Lock
from .store import Store
from .stream import Stream


class Folder:
    """A locked folder: it has one writer until it is released, and each file appears whole or not at all."""

    def __init__(self, path: Path, guarded: str) -> None:
        """Lock the folder, by taking the lock of the file in it that is named `guarded`."""
        self.path, self._lock = path, Lock(path / guarded)

    def release(self) -> None:
        self._lock.release()

    def writing(self, name: str) -> contextlib.AbstractContextManager[Path]:
        """Return a context that yields a temporary file, and renames it to `name` if the block raises nothing."""
        return atomic(self.path / name)

    def store(
        self, name: str, run: Mapping[str, object], reports: Sequence[str], *, resume: bool, overwrite: bool
    ) -> Stream:
        """Return the writer of the episodes in the file `name`. If it overwrites them, it deletes the `reports`."""
        described_by = [self.path / each for each in reports]
        return Stream(self.path / name, run, resume=resume, overwrite=overwrite, reports=described_by)

    def holds(self, store: Store) -> bool:
        return isinstance(store, Stream) and store.path.resolve().parent == self.path.resolve()
