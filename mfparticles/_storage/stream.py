"""Store a long run as it goes, so that a crash loses at most the batch in hand.

An HDF5 file that is being written does not survive a kill or a full disk. So each batch is committed as a small file
of its own, by rename, and the batches are merged into the final file at the end, by rename too.
"""

import contextlib
import json
import os
import shutil
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Self

import numpy as np

from .._compiler.graph.expression import is_comparable
from .._support.errors import InputError, StorageError
from .._support.types import Json
from .episodes import Episodes, Paths
from .hdf5.writing import atomic, write
from .lock import Lock
from .options import ADDED_LATER, INTERACTION_OPTIONS
from .reading import Stored, committed_files, parts_folder
from .store import Store

_FIRST_WITH_DIGESTS = 4  # the format version from which a learning run says which policies it checked
_ROUNDING = 1e-6  # a relative tolerance, for another processor and for arrays stored in single precision


def _differences(old: object, new: object, name: str = "") -> list[str]:
    if isinstance(old, dict) and isinstance(new, dict):
        keys = (key for key in {**old, **new} if key in old or key not in ADDED_LATER)
        return [text for key in keys for text in _differences(old.get(key), new.get(key), key)]
    return [] if old == new else [f"{name} was {old!r:.70} and is now {new!r:.70}"]


def _run_of(earlier: Stored) -> Json:
    """Return a stored run's description. An earlier release kept the interaction options only in the legs."""
    used = {name: value for leg in earlier.legs.values() for name, value in leg.settings.items()}
    is_nested = "model" not in earlier.run  # a study of several models describes each by itself
    return {name: used[name] for name in INTERACTION_OPTIONS if name in used and not is_nested} | earlier.run


def _refuse_other_release(path: Path, earlier: Stored) -> None:
    """Refuse to resume a run whose release would have made other paths: the mixture would match neither release."""
    if not is_comparable(earlier.leg().settings["fingerprint"]):
        difference = "rounds differently"
    elif earlier.run.get("command") == "learn" and earlier.version < _FIRST_WITH_DIGESTS:
        difference = "would try other policies"
    else:
        return
    raise StorageError(
        f"cannot resume {path}: an earlier release began it, and this one {difference}. What it holds can "
        "still be read; finish it with that release, or start again with another --out"
    )


class Stream(Store):
    """The store that writes one run to files.

    run: everything that the run's numbers depend on, apart from how many paths are wanted.
    reports: files that describe the episodes, and so are deleted when those are overwritten.
    """

    def __init__(
        self,
        path: Path,
        run: Mapping[str, object],
        *,
        resume: bool = False,
        overwrite: bool = False,
        reports: Sequence[Path] = (),
    ) -> None:
        self.path, self._run, self._parts = path, json.loads(json.dumps(run)), parts_folder(path)
        self._reports, self._lock = reports, Lock(path)
        self.earlier: Stored | None = None  # what an interrupted run had committed, if this one resumes it
        try:
            files = committed_files(path)
            if files and resume:
                self.earlier = Stored(path)
                _refuse_other_release(path, self.earlier)
                if changed := _differences(_run_of(self.earlier), self._run):
                    raise StorageError(
                        f"cannot resume {path} with other settings: {'; '.join(changed[:4])}. "
                        "Repeat the earlier settings, or choose another --out"
                    )
            elif files and not overwrite:
                raise StorageError(f"{path} holds a result: use --resume, --overwrite or another --out")
        except BaseException:
            self.__exit__()
            raise
        self._replaces = bool(files) and not resume
        self._count = max((int(file.stem) for file in files if file != path), default=0)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self.earlier:
            self.earlier.close()
        self._lock.release()

    def __str__(self) -> str:
        return str(self.path)

    def earlier_paths(self, leg: str) -> Paths | None:
        return self.earlier.legs.get(leg) if self.earlier else None

    def confirm(self, leg: str, simulate: Callable[[], Episodes]) -> None:
        if not self.earlier or "helpers" not in self._run:
            return
        again = simulate()
        stored = self.earlier.leg(leg)[: len(again)]
        for name in ("mean", "variance", "reward", "terminal_reward"):
            old, new = stored.arrays[name], again.arrays[name]
            if old.shape != new.shape or not np.allclose(old, new, _ROUNDING, _ROUNDING * np.abs(old).max()):
                raise StorageError(
                    f"cannot resume {self.path}: its first paths now differ, so the model's helpers or the "
                    "processor have changed. Undo that, or choose another --out"
                )

    def check_space(self, size: float) -> None:
        if size > (free := shutil.disk_usage(self.path.parent).free):
            raise InputError(
                f"this needs about {size / 1e9:,.1f} GB of disk and {free / 1e9:,.1f} GB are free: lower paths or steps"
            )

    def read(self) -> Stored:
        return Stored(self.path)

    def commit(self, leg: str, episodes: Episodes) -> None:
        if self._replaces:  # delete at the first commit, so that a run which fails at once destroys nothing
            for report in self._reports:
                report.unlink(missing_ok=True)
            self._drop_parts()
            self.path.unlink(missing_ok=True)
            self._replaces = False
        self._count += 1
        with atomic(self._parts / f"{self._count:08d}.h5") as temporary:
            write(temporary, {leg: episodes}, self._run)

    def finish(self) -> None:
        """Merge what has been committed into the final file."""
        files = [] if self._replaces else committed_files(self.path)
        if self.earlier:  # Windows renames no file that is open
            self.earlier.close()
        if len(files) == 1:
            os.replace(files[0], self.path)
        elif files:
            with atomic(self.path, self._parts) as temporary, Stored(self.path) as stored:
                write(temporary, stored.legs, self._run)
        if files:
            self._drop_parts()

    def _drop_parts(self) -> None:
        """Delete the batches, after renaming their folder so that neither a reader nor a crash sees half of them."""
        waste = self._parts.with_name(f".{self._parts.name}.old")
        shutil.rmtree(waste, ignore_errors=True)
        with contextlib.suppress(FileNotFoundError):
            os.rename(self._parts, waste)
        shutil.rmtree(waste, ignore_errors=True)
