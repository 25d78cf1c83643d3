"""Fill the caches that a fresh clone lacks, before several test processes would each fill them."""

import compileall
import multiprocessing
import warnings
from concurrent.futures import ProcessPoolExecutor

import mfparticles as mf
from tests.helpers import ROOT

ROUTINES = ("grid", "driver", "batches", "tree", "quantile", "rank", "differences")  # the longest to compile first


def compile_routine(name):
    """Have Numba compile one routine into its cache, or find it there."""
    from mfparticles._compiler.kernel.pairs import batches, grid, task, tree
    from mfparticles._compiler.machine import differencing, sorting

    {
        "grid": lambda: task.address(grid.interpolate),
        "driver": lambda: mf.ParticleSimulator(mf.Model(), 1, 1).run(None, 0.0),
        "quantile": lambda: sorting.address("quantile", 3),
        "tree": lambda: (task.address(tree.build), task.address(tree.add_up)),
        "batches": lambda: (task.address(batches.shuffle), task.address(batches.add_up)),
        "rank": lambda: sorting.address("rank", 3),
        "differences": differencing.address,
    }[name]()


def warm_up(processes):
    """Compile the packages' bytecode and Numba's routines. A failure is a warning: the tests will show its cause."""
    # Under PYTHONDONTWRITEBYTECODE, every process that a test starts would otherwise compile the sources again.
    for package in ("mfparticles", "learners", "studies"):
        compileall.compile_dir(ROOT / package, quiet=2)
    with ProcessPoolExecutor(processes, multiprocessing.get_context("spawn")) as pool:
        for name, job in [(name, pool.submit(compile_routine, name)) for name in ROUTINES]:
            if error := job.exception():
                warnings.warn(f"the routine {name!r} was not compiled in advance: {error!r}", stacklevel=1)
