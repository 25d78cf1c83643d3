"""The file that HDF5 writes to. HDF5 can crash the process after a failed write, so it is never told of one."""

import contextlib
import io
import signal
import threading
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from _typeshed import ReadableBuffer, WriteableBuffer


class Sink(io.FileIO):
    """A file whose writes never raise. After a failure they stay in memory, where HDF5 can read them back."""

    def __init__(self, path: Path) -> None:
        super().__init__(path, "w+")
        self.failure: BaseException | None = None
        self._held: list[tuple[int, bytes]] = []

    def check(self) -> None:
        """Raise the failure, if there has been one. This is safe only between calls to HDF5."""
        if self.failure:
            raise self.failure

    def _write_some(self, data: memoryview) -> int:
        return super().write(data)

    def write(self, data: "ReadableBuffer") -> int:
        whole, start, done = memoryview(data).cast("B"), self.tell(), 0
        try:
            while done < len(whole) and not self.failure:
                done += self._write_some(whole[done:])
        except OSError as error:
            self.failure = error
        if done < len(whole):
            self._held.append((start, bytes(whole)))
            self.seek(start + len(whole))
        return len(whole)

    def readinto(self, buffer: "WriteableBuffer") -> int:
        whole, start = memoryview(buffer).cast("B"), self.tell()
        found = super().readinto(whole) or 0
        whole[found:] = bytes(len(whole) - found)
        for place, data in self._held:
            low, high = max(place, start), min(place + len(data), start + len(whole))
            if low < high:
                whole[low - start : high - start] = data[low - place : high - place]
        return len(whole)

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self.failure = self.failure or error
            return size or 0


@contextlib.contextmanager
def sink(path: Path) -> Iterator[Sink]:
    """Yield a `Sink`, and raise its first failure at the end. Ctrl-C counts as one, as it too would break a write."""
    with Sink(path) as file:
        ours = threading.current_thread() is threading.main_thread()
        if ours := ours and signal.getsignal(signal.SIGINT) is signal.default_int_handler:
            signal.signal(signal.SIGINT, lambda *_: setattr(file, "failure", KeyboardInterrupt()))
        try:
            yield file
        finally:
            if ours:
                signal.signal(signal.SIGINT, signal.default_int_handler)
        file.check()
