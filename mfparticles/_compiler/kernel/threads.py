"""Run each thread's share of a run: under supervision if the run is long, and with the least delay if it is short."""

import functools
import os
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from ..._support.errors import SimulationError


@functools.cache
def _helpers(process: int) -> ThreadPoolExecutor:
    """Return this process's thread pool. It is kept, since starting a thread takes as long as a short run."""
    return ThreadPoolExecutor(thread_name_prefix="mfparticles")


def _failure(error: BaseException) -> SimulationError:
    cause = f"{type(error).__name__}: {''.join(str(error).splitlines()[:1])}"
    return SimulationError(f"a thread of the simulator failed ({cause:.200}), so there is no result")


def run_short(shares: Sequence[Callable[[], None]]) -> None:
    """Run shares that each take the next free path. This thread begins at once, and does not wait for a helper that has
    not begun when the paths run out."""
    asked, helpers = [], _helpers(os.getpid())
    try:
        for share in shares[1:]:
            asked.append(helpers.submit(share))
    except RuntimeError:  # no thread can be started, or Python is shutting down. The share may be left in the queue
        helpers.shutdown(cancel_futures=True)
        _helpers.cache_clear()
    shares[0]()
    for future in asked:
        if not future.cancel() and (error := future.exception()):
            raise _failure(error) from error


def supervise(
    shares: Sequence[Callable[[], None]],
    stop: np.ndarray,
    done: np.ndarray,
    substeps: int,
    report: Callable[[int], object],
) -> None:
    """Run each share in a thread. Compiled code ignores Ctrl-C, so this thread only waits, and relays it by `stop`.
    A thread that fails leaves its paths unwritten, so it stops the others, and its error is raised here."""
    failures: list[BaseException] = []

    def carry_out(share: Callable[[], None]) -> None:
        try:
            share()
        except BaseException as error:
            failures.append(error)
            stop[0] = 1

    workers = [threading.Thread(target=carry_out, args=(share,)) for share in shares]
    reported = 0
    try:
        for worker in workers:
            try:
                worker.start()
            except RuntimeError:
                raise SimulationError(f"the system will not start {len(workers)} threads: ask for fewer") from None
        for worker in workers:
            while worker.is_alive():
                worker.join(0.1)
                report((now := int(done.sum()) // substeps) - reported)
                reported = now
        report(int(done.sum()) // substeps - reported)
    finally:
        stop[0] = 1
    if failures:
        raise _failure(failures[0]) from failures[0]
