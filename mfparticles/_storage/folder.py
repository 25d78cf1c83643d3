"""The folder of one run's results."""

import contextlib
from pathlib import Path

from .hdf5.writing import atomic
from .lock import Lock


class Folder:
    """It has one writer until it is released, and each file in it appears whole or not at all."""

    def __init__(self, path: Path, guarded: str) -> None:
        """`guarded` names the file whose lock stands for the folder's."""
        self.path, self._lock = path, Lock(path / guarded)

    def release(self) -> None:
        self._lock.release()

    def writing(self, name: str) -> contextlib.AbstractContextManager[Path]:
        """Gives a file to write, which takes this name if the block ends well."""
        return atomic(self.path / name)
