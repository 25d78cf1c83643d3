"""What a study returns in Python."""

from __future__ import annotations

import contextlib
import os
from pathlib import Path

import numpy as np

from mfparticles import Episodes, InputError
from mfparticles.internal import checks
from studies._figures import Panels
from studies._findings import Findings, strict
from studies._workspace import Workspace


class Report:
    """What a study found. It prints as its table. Only a study makes one.

    summary: what the command writes as summary.json.
    policy: the learnt one, from a study that learns; otherwise None.

    >>> report = studies.simulate.study("systemic-risk", particles=100, paths=8)
    >>> report
    model           particles   paths   value
    systemic-risk   100         8       ...
    >>> report.summary["paths"], len(report.episodes())
    (8, 8)
    >>> report.plot().get_xlabel()
    'time'
    >>> sorted(file.name for file in report.save("banks").iterdir())
    ['episodes.h5', 'simulate.pdf', 'simulate.png', 'summary.json']
    """

    def __init__(self, _command: str, _findings: Findings) -> None:
        self._command, self._findings = _command, _findings
        self.summary = strict(_findings.summary)
        self.policy = _findings.policy

    def __repr__(self) -> str:
        return "\n".join(self._findings.lines)

    def plot(self, axes: Panels | None = None) -> Panels:
        """Draw the figure, on the Matplotlib `axes` or on new ones, and return them. A study with several figures
        draws them all, on new ones."""
        draws = list(self._findings.figures.values())
        if not draws:
            raise InputError(f"this report of {self._command} has no figure: print it, or read its summary")
        if len(draws) == 1:
            return draws[0](axes)
        if axes is not None:
            raise InputError(f"this report has {len(draws)} figures: leave out the axes, or use the study's own `plot`")
        return np.concatenate([np.ravel(np.asarray(draw(None))) for draw in draws])

    def episodes(self, leg: str | None = None) -> Episodes:
        """Return the simulated episodes. `leg` names one of the study's sets of paths; the default is the first."""
        if not self._findings.store:
            raise InputError(f"this report of {self._command} keeps no episodes")
        with self._findings.store.read() as run:
            return run.legs[checks.choice("leg", leg or next(iter(run.legs)), run.legs)][:]

    def save(self, folder: str | os.PathLike[str], *, overwrite: bool = False) -> Path:
        """Write all that the command would into `folder`, and return it. A result that is there already is replaced
        only under `overwrite`."""
        with contextlib.ExitStack() as cleanup:
            workspace = Workspace(self._command, cleanup, out=checks.file_path(folder), overwrite=overwrite)
            workspace.adopt(self._findings)
            return workspace.write(self._findings)
