"""Where a study's results go: a folder, or nowhere."""

import contextlib
import itertools
import json
import os
from collections.abc import Iterator, Mapping
from pathlib import Path

import numpy as np

from mfparticles import InputError, StorageError
from mfparticles.internal import checks
from mfparticles.internal.episodes import Folder, InMemory, Json, Store, slabs
from studies._figures import Draw, off_screen
from studies._findings import Findings, strict

_RUNS = Path("data", "runs")
_SUMMARY, _EPISODES = "summary.json", "episodes.h5"
_FORMATS = {"png": None, "pdf": {"CreationDate": None}}  # with their metadata. A date would make equal runs differ


class Workspace:
    """A workspace takes a study's output folder, and writes its files there.

    Without `out`, a call from Python keeps everything in memory, and a command makes a new folder under data/runs;
    --resume and --overwrite then apply to the latest one. `resume` is None if the study cannot be resumed.
    """

    folder: Folder

    def __init__(
        self,
        command: str,
        cleanup: contextlib.ExitStack,
        *,
        of_command: bool = False,
        out: str | os.PathLike[str] | None = None,
        overwrite: bool = False,
        resume: bool | None = None,
    ) -> None:
        self._command, self.cleanup, self.of_command = command, cleanup, of_command
        self._out, self._overwrite, self._resume = out, overwrite, resume
        self.named = out is not None
        self.on_disk = self.named or of_command
        self.is_open = self.resumable = False
        if resume and overwrite:
            raise InputError("--resume keeps what is stored and --overwrite discards it: give one of them")
        if resume and not self.on_disk:
            raise InputError("resume completes a run in a folder: name that with out=")

    def open(self) -> None:
        """Create and lock the folder. Call this after the input has been checked, and before the work."""
        if self.is_open or not self.on_disk:
            return
        try:
            path = self._default_folder() if self._out is None else checks.file_path(self._out)
        except OSError as error:
            raise StorageError(f"cannot write in {_RUNS}: {error.strerror}; choose a folder with --out") from None
        if not (self.named and path.exists()):
            self.cleanup.callback(_remove_if_empty, path)
        self.folder, self.is_open = Folder(path, _SUMMARY), True
        self.cleanup.callback(self.folder.release)
        if (path / _SUMMARY).exists() and not (self._resume or self._overwrite):
            choices = "--overwrite" if self._resume is None else "--resume, --overwrite"
            fix = f"use {choices} or another --out" if self.of_command else "pass overwrite=True, or name another"
            raise StorageError(f"{path} holds a result: {fix}")

    def _default_folder(self) -> Path:
        _RUNS.mkdir(parents=True, exist_ok=True)
        if (self._resume or self._overwrite) and (earlier := list(itertools.takewhile(Path.exists, self._numbered()))):
            return earlier[-1]
        for folder in self._numbered():
            with contextlib.suppress(FileExistsError):
                folder.mkdir()
                break
        return folder

    def _numbered(self) -> Iterator[Path]:
        return (_RUNS / (self._command + f"-{n}" * (n > 1)) for n in itertools.count(1))

    def store(self, run: Mapping[str, object], *writes: str) -> Store:
        """Open the folder, and return its episodes' store. `writes` names any files beside the summary and figure."""
        self.open()
        described = strict({"command": self._command, **run})
        if not self.on_disk:
            return InMemory(described)
        figures = (f"{self._command.replace('-', '_')}.{kind}" for kind in _FORMATS)
        reports = [_SUMMARY, *figures, *writes]
        stream = self.folder.store(_EPISODES, described, reports, resume=bool(self._resume), overwrite=self._overwrite)
        self.resumable = self._resume is not None
        return self.cleanup.enter_context(stream)

    def checkpoint(self, name: str, *writes: str) -> Path | None:
        """Open the folder, and return the path of the study's checkpoint. `writes` names its other files."""
        self.open()
        if not self.on_disk:
            return None
        file, self.resumable = self.folder.path / name, True
        if self._overwrite:
            file.unlink(missing_ok=True)
        elif not self._resume and (held := [each for each in (name, *writes) if (self.folder.path / each).exists()]):
            raise StorageError(f"{self.folder.path} holds {held[0]}: use --resume, --overwrite or another --out")
        elif not file.exists() and (self.folder.path / _SUMMARY).exists():
            raise StorageError(f"{self.folder.path} holds a result, but no {name} to go on from: use another --out")
        return file

    def adopt(self, findings: Findings) -> None:
        """Copy in the episodes of a study that ran elsewhere."""
        self.open()
        source = findings.store
        if not source or self.folder.holds(source):
            return
        with source.read() as run:
            store = self.store(run.run, *findings.files)
            for name, leg in run.legs.items():
                for span in slabs(leg):
                    store.commit(name, leg[span])
        store.finish()

    def write(self, findings: Findings) -> Path:
        self.open()
        for name, content in {**findings.files, _SUMMARY: findings.summary}.items():
            if content is not None:
                self._write_json(name, content)
            elif self._overwrite:  # that of the earlier run must not pass for this one's
                (self.folder.path / name).unlink(missing_ok=True)
        for name, draw in findings.figures.items():
            self._write_figure(name, draw)
        return self.folder.path

    def _write_json(self, name: str, content: Json) -> None:
        with self.folder.writing(name) as file:
            file.write_text(json.dumps(strict(content), indent=1) + "\n")

    def _write_figure(self, name: str, draw: Draw) -> None:
        with off_screen():
            figure = np.ravel(np.asarray(draw(None)))[0].figure
            for kind, metadata in _FORMATS.items():
                with self.folder.writing(f"{name}.{kind}") as file:
                    figure.savefig(file, format=kind, dpi=150, metadata=metadata)
                figure.set_layout_engine("none")  # the layout is a third of the time, and the next format can keep it


def _remove_if_empty(folder: Path) -> None:
    with contextlib.suppress(OSError):
        folder.rmdir()
