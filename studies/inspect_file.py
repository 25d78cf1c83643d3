"""Say what a stored file holds. A run that is still going, or was cut short, shows what it has committed.

example:
  mfparticles inspect data/mean_variance.h5 --verify
"""

from dataclasses import dataclass

from mfparticles.internal.episodes import Json, Stored, fields
from studies._commands import shared
from studies._commands.front import study_of
from studies._commands.options import flag, option, path
from studies._findings import Findings, explanation, table
from studies._workspace import Workspace

__all__ = ["study"]

_SHOWN = ("model", "simulator", "particles", "steps", "substeps", "scheme", "dynamics", "seed")


@dataclass(frozen=True)
class _InspectFileOptions:
    file: shared.File = option("", "FILE", path, "an episodes.h5, or its folder")
    verify: bool = flag("read all of it, and check every checksum")


@study_of("inspect", _InspectFileOptions)
def study(options: _InspectFileOptions, workspace: Workspace) -> Findings:
    """Say what a stored file holds: what made it, its legs (named sets of paths), and the first leg's arrays.

    >>> mf.ParticleSimulator(mf.Model(), particles=10, steps=4).run(None, 0.0, paths=3).save("still.h5")
    >>> studies.inspect_file.study("still.h5", verify=True).summary["arrays"]["mean"]
    {'axes': ['path', 'time'], 'shape': [3, 5]}
    """
    with Stored(options.file) as stored:
        if options.verify:
            stored.verify()
        first, arrays = stored.leg(), {}
        for name, values in sorted(first[0:1].arrays.items()):
            field = fields.field_named(name)
            shape = (len(first), *values.shape[1:]) if field.by_path else values.shape
            arrays[name] = {"axes": field.axes(len(shape)), "shape": shape}
    legs = {name: {"paths": len(leg), **leg.settings} for name, leg in stored.legs.items()}
    settings = first.settings
    times = {name: settings[name] for name in ("horizon", "discount", "temperature")}
    lines = [
        f"{stored.path}: format version {stored.version}, {'finished' if stored.finished else 'unfinished'}",
        f"made by      {stored.run.get('command', 'Episodes.save')}; {_listing(stored.software)}",
        f"model        {settings['model']}; {_listing(times)}",
        f"parameters   {_listing(settings['parameters'])}",
        "",
        *table(["leg", "paths", *_SHOWN], ([name, *map(leg.get, ("paths", *_SHOWN))] for name, leg in legs.items())),
        "",
        *table(
            ["array of the first leg", "axes", "shape"],
            ([name, ", ".join(map(str, array["axes"])), array["shape"]] for name, array in arrays.items()),
        ),
        *explanation("A leg is a named set of paths; a path is one run of the population under one common noise."),
        *(["", "every checksum matches"] if options.verify else []),
    ]
    summary = {"format_version": stored.version, "finished": stored.finished, "legs": legs, "arrays": arrays}
    return Findings(summary, lines)


def _listing(values: Json) -> str:
    return ", ".join(f"{name}={value!r:.60}" for name, value in values.items()) or "none"


if __name__ == "__main__":
    from studies.cli import script

    script("inspect")
