"""Say what a stored file holds. A run that is still going, or was cut short, shows what it has committed.

example:
  mfparticles inspect data/mean_variance.h5 --verify
"""

from argparse import Namespace

from mfparticles._episodes import SHARED
from mfparticles._storage.layout import axes
from mfparticles._storage.reading import Stored
from studies._output import Output, print_table
from studies._parser import Parser


def add_options(parser: Parser) -> None:
    parser.add_argument("file", metavar="FILE", help="an episodes.h5, or its folder")
    parser.flag("--verify", "read all of it, and check every checksum")


def _listing(values: dict[str, object]) -> str:
    return ", ".join(f"{name}={value!r:.60}" for name, value in values.items()) or "none"


def run(options: Namespace, output: Output) -> None:
    with Stored(options.file) as stored:
        if options.verify:
            stored.verify()
        first = stored.leg()
        settings = first.settings
        print(f"{stored.path}: format version {stored.version}, {'finished' if stored.finished else 'unfinished'}")
        print(f"made by      {stored.run.get('command', 'Episodes.save')}; {_listing(stored.software)}")
        times = {name: settings[name] for name in ("horizon", "discount", "temperature")}
        print(f"model        {settings['model']}; {_listing(times)}")
        print(f"parameters   {_listing(settings['parameters'])}\n")
        shown = ("model", "simulator", "particles", "steps", "substeps", "scheme", "dynamics", "seed")
        print_table(
            ["leg", "paths", *shown],
            ([name, len(leg), *map(leg.settings.get, shown)] for name, leg in stored.legs.items()),
        )
        print()
        shapes = {
            name: v.shape if name in SHARED else (len(first), *v.shape[1:])
            for name, v in sorted(first[0:1].arrays.items())
        }
        rows = ([name, ", ".join(axes(name, len(shape))), shape] for name, shape in shapes.items())
        print_table(["array of the first leg", "axes", "shape"], rows)
        if options.verify:
            print("\nevery checksum matches")


if __name__ == "__main__":
    from studies.cli import script

    script("inspect")
