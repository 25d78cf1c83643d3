"""The `mfparticles` command. `python studies/grid_error.py` and `mfparticles grid-error` both come through here."""

import importlib
import multiprocessing
import os
import shlex
import signal
import sys
from collections.abc import Sequence

from mfparticles import Error, __version__
from mfparticles.internal import checks
from studies._commands.front import STUDIES
from studies._commands.options import options_of, read_options
from studies._commands.parser import Parser
from studies._workspace import Workspace

__all__ = ["main"]

COMMANDS = {
    "grid-error": "measure the error of holding actions on a grid, as the grid is refined",
    "simulate": "simulate a model and store its episodes",
    "solve": "find the best policy by gradients through the model",
    "learn": "learn a policy by q-learning",
    "replay": "learn from stored episodes, with no simulator",
    "inspect": "say what a stored file holds",
    "particle-error": "compare N particles with an infinite population, as N grows",
    "parameter-error": "measure the error of the learnt parameters, as the action grid is refined",
    "paper-figures": "run the paper's learning experiments, under its settings and the default ones",
    "inner-iterations": "check the convergence of the actor's gradient ascent on the linear-quadratic model",
    "direct-search": "compare q-learning with a direct search over the policy's parameters",
    "speed": "time the engine beside NumPy, Numba, JAX, diffrax and torchsde",
}
_MODULES = {"inspect": "inspect_file"}  # a script named inspect.py would hide Python's own module


def _overview() -> str:
    lines = (f"  {name:18}{text}" for name, text in COMMANDS.items())
    example = "example:\n  mfparticles simulate --model systemic-risk --paths 64\n\nEach command has its own --help."
    return "\n".join(["usage: mfparticles COMMAND [options]\n\ncommands:", *lines, "", example])


def parser_for(command: str) -> Parser:
    module = importlib.import_module(f"studies.{_MODULES.get(command, command.replace('-', '_'))}")
    return Parser(command, module.__doc__ or "", options_of(STUDIES[command].options))


def _farewell(workspace: Workspace | None, words: Sequence[str]) -> str:
    if not (workspace and workspace.resumable):
        return "interrupted"
    again = ["mfparticles", *(word for word in words if word not in ("--resume", "--overwrite"))]
    again += ["--out", str(workspace.folder.path)] * (not workspace.named)
    return f"interrupted; what was committed is kept. To go on:\n  {shlex.join(again)} --resume"


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit status. `arguments` are the words after `mfparticles`.

    >>> studies.cli.main(["simulate", "--particles", "100", "--paths", "4", "--out", "small"])
    model ...
    in small: episodes.h5, simulate.png, summary.json
    0
    """
    return _main(sys.argv[1:] if arguments is None else list(arguments), own_process=arguments is None)


def script(command: str) -> None:
    sys.exit(_main([command, *sys.argv[1:]], own_process=True))


def _main(words: list[str], own_process: bool) -> int:
    workspace: Workspace | None = None

    def leave(*_: object) -> None:
        """End the process at Ctrl-C. A library's callback can swallow a KeyboardInterrupt, and stored runs survive a
        sudden end."""
        os.write(2, f"\n{_farewell(workspace, words)}\n".encode(errors="replace"))
        for child in multiprocessing.active_children():
            child.terminate()
        os._exit(130)

    if own_process:
        signal.signal(signal.SIGINT, leave)
        for stream in (sys.stdout, sys.stderr):
            stream.reconfigure(errors="replace")  # type: ignore[union-attr]
    if not words or words[0] in ("-h", "--help", "help", "--version"):
        print(__version__ if words == ["--version"] else _overview())
        return 0
    try:
        command = checks.choice("command", words[0], COMMANDS)
        typed = parser_for(command).parse(words[1:])
        study = STUDIES[command]  # `parser_for` has imported it
        options = read_options(study.options, typed, as_flags=True)
        with study.workspace(options, of_command=True) as workspace:
            findings = study.work(options, workspace)
            print(*findings.lines, sep="\n")
            if workspace.is_open:
                folder = workspace.write(findings)
                files = sorted(file.name for file in folder.iterdir() if file.suffix in (".json", ".h5", ".png"))
                print(f"\nin {folder}: {', '.join(files)}")
        if findings.failure:
            raise findings.failure
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except (Error, OSError, MemoryError) as error:
        print(f"mfparticles: error: {str(error) or 'out of memory: lower the particles or paths'}", file=sys.stderr)
        return 2 if isinstance(error, ValueError) else 1
    return 0


if __name__ == "__main__":
    sys.exit(main())
