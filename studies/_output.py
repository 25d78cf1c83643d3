"""A run's folder, and what goes into it."""

import contextlib
import itertools
import json
import math
from argparse import Namespace
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from mfparticles import InputError, StorageError
from mfparticles import _checks as checks
from mfparticles._storage.lock import Lock
from mfparticles._storage.stream import Stream
from mfparticles._storage.writing import atomic, reason

_RUNS = Path("data", "runs")


def plain(value: Any) -> Any:
    """A value as strict JSON, with null for what is not finite."""
    if isinstance(value, Mapping):
        return {name: plain(item) for name, item in value.items()}
    if isinstance(value, np.ndarray | np.generic):
        return plain(value.tolist())
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def with_error(estimate: float, error: float) -> str:
    return f"{estimate:.4g} ± " + ("?" if math.isnan(error) else f"{error:.2g}")


def print_table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    def text(cell: Any) -> str:
        return "-" if cell is None else f"{cell:.4g}" if isinstance(cell, float) else str(cell)

    table = [list(header), *([text(cell) for cell in row] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    for row in table:
        print("   ".join(cell.ljust(width) for cell, width in zip(row, widths, strict=True)).rstrip())


class Output:
    """Without --out, each run gets a new folder under data/runs, and --resume and --overwrite mean the latest."""

    folder: Path

    def __init__(self, command: str, options: Namespace, cleanup: contextlib.ExitStack) -> None:
        self._command, self._options, self.cleanup = command, options, cleanup
        self._figure = command.replace("-", "_")
        self._resume, self._overwrite = (getattr(options, name, False) for name in ("resume", "overwrite"))
        self.named, self.resumable = getattr(options, "out", None) is not None, False
        if self._resume and self._overwrite:
            raise InputError("--resume keeps what is stored and --overwrite discards it: give one of them")

    def open(self) -> None:
        """Take the folder. Call this when the input has been checked, and before the work."""
        try:
            self.folder = checks.file_path(self._options.out) if self.named else self._default_folder()
        except OSError as error:
            raise StorageError(f"cannot write in {_RUNS}: {reason(error)}; choose a folder with --out") from None
        if not (self.named and self.folder.exists()):
            self.cleanup.callback(self._remove_if_empty)
        self.cleanup.callback(Lock(self.folder / "summary.json").release)
        if (self.folder / "summary.json").exists() and not (self._resume or self._overwrite):
            choices = "--resume, --overwrite" if hasattr(self._options, "resume") else "--overwrite"
            raise StorageError(f"{self.folder} holds a result: use {choices} or another --out")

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

    def _remove_if_empty(self) -> None:
        with contextlib.suppress(OSError):
            self.folder.rmdir()

    def stream(self, run: Mapping[str, Any], *writes: str) -> Stream:
        """Take the folder, and the writer of its episodes. `writes` names the run's files beside the summary and the
        figure."""
        self.open()
        run = plain({"command": self._command, **run})
        reports = [
            self.folder / name for name in ("summary.json", f"{self._figure}.png", f"{self._figure}.pdf", *writes)
        ]
        stream = Stream(
            self.folder / "episodes.h5", run, resume=self._resume, overwrite=self._overwrite, reports=reports
        )
        self.resumable = hasattr(self._options, "resume")
        return self.cleanup.enter_context(stream)

    def withhold(self, name: str) -> None:
        """This run has no such file to write, so that of a run which it overwrites must not pass for its own."""
        if self._overwrite:
            (self.folder / name).unlink(missing_ok=True)

    def write_json(self, name: str, content: Mapping[str, Any]) -> None:
        with atomic(self.folder / name) as temporary:
            temporary.write_text(json.dumps(plain(content), indent=1) + "\n")

    def write_figure(self, name: str, draw: Callable[[], Any]) -> None:
        """`draw` returns axes. Their figure is saved as a PNG and a PDF."""
        from studies._figures import off_screen

        with off_screen():
            figure = np.ravel(draw())[0].figure
            for kind, metadata in {"png": None, "pdf": {"CreationDate": None}}.items():
                with atomic(self.folder / f"{name}.{kind}") as temporary:
                    figure.savefig(temporary, format=kind, dpi=150, metadata=metadata)

    def finish(self, summary: Mapping[str, Any], plot: Callable[[Any], Any] | None = None) -> None:
        """Write the summary, and the figure that `plot` makes of it."""
        self.write_json("summary.json", summary)
        if plot:
            self.write_figure(self._figure, lambda: plot(plain(summary)))
        files = sorted(file.name for file in self.folder.iterdir() if file.suffix in (".json", ".h5", ".png"))
        print(f"\nin {self.folder}: {', '.join(files)}")
