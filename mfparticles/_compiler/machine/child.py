"""Call a function in a process of its own. Ctrl-C cannot interrupt LLVM, but it can end the process that LLVM is in."""

import contextlib
import pickle
import subprocess
import sys
from collections.abc import Callable
from typing import TypeVar

T = TypeVar("T")
# The child ends when its input closes, so it does not outlive a parent that is killed.
_CHILD = """
import os, pickle, sys, threading
answer, sys.stdout = sys.stdout.buffer, sys.stderr
sys.path[:], task = pickle.load(sys.stdin.buffer)
threading.Thread(target=lambda: (os.read(0, 1), os._exit(1)), daemon=True).start()
pickle.dump(pickle.loads(task)(), answer)
answer.flush()
os._exit(0)
"""


def in_child(task: Callable[[], T]) -> T | None:
    """Return the task's result, or None if it failed or no process could start. The caller then does the work."""
    if not sys.executable or getattr(sys, "frozen", False):  # an application with no Python to start
        return None
    with contextlib.suppress(OSError, EOFError, pickle.PickleError):
        message = pickle.dumps((sys.path, pickle.dumps(task)))
        with subprocess.Popen(
            [sys.executable, "-P", "-c", _CHILD],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            start_new_session=True,  # Ctrl-C is for this process to handle
        ) as child:
            assert child.stdin and child.stdout
            try:
                child.stdin.write(message)
                child.stdin.flush()
                return pickle.load(child.stdout)  # type: ignore[no-any-return]
            finally:
                child.kill()
                with contextlib.suppress(OSError):  # or a broken pipe would take the place of a KeyboardInterrupt
                    child.stdin.close()
    return None
