"""Faults of real machines: failing threads, control groups, other processors, a damaged cache, and no POSIX."""

import pickle
import platform
import subprocess

import numpy as np
import pytest
from llvmlite import ir

import mfparticles as mf
from mfparticles import models
from mfparticles._compiler.kernel import driver, launch
from mfparticles._compiler.machine import intrinsics, jit, noise
from mfparticles._support import limits as _limits
from mfparticles._support import platform as _platform
from tests.helpers import COMMAND, ENVIRONMENT, POLICY, ROOT, START, assert_identical, banks, python, slow
from tests.warm_up import ROUTINES, compile_routine


@pytest.mark.parametrize(("particles", "paths"), [(100, 8), (100_000, 1)], ids=["apart", "as a team"])
def test_a_failed_thread_gives_no_result(monkeypatch, particles, paths):
    simulator = mf.ParticleSimulator(banks(), particles, 4, threads=2)
    simulator.run(POLICY, START, paths)
    usual = driver._driver[0]
    monkeypatch.setattr(launch, "_WORTH_THREADS", 0)
    monkeypatch.setattr(launch, "available_threads", lambda: 2)
    monkeypatch.setattr(driver, "_driver", [lambda thread, *rest: usual(thread, *rest) if thread else 1 / 0])
    with pytest.raises(mf.SimulationError, match="thread of the simulator failed .ZeroDivisionError"):
        simulator.run(POLICY, START, paths)


def test_without_numbas_compiler_nothing_is_stored(tmp_path):
    environment = ENVIRONMENT | {"NUMBA_DISABLE_JIT": "1"}
    done = subprocess.run([*COMMAND, "simulate", "--out", tmp_path], env=environment, capture_output=True, text=True)
    assert (done.returncode, done.stderr.count("\n")) == (2, 1)
    assert "NUMBA_DISABLE_JIT" in done.stderr
    assert not list(tmp_path.rglob("*.h5"))


VERSION_2 = {"proc/self/cgroup": "0::/job/step", "proc/self/mountinfo": "1 2 0:3 / /cg rw - cgroup2 cgroup2 rw"}
VERSION_1 = {
    "proc/self/cgroup": "4:memory:/job/step\n2:cpu,cpuacct:/docker/abc\n1:name=systemd:/",
    "proc/self/mountinfo": "1 2 0:3 / /cg/memory rw - cgroup cgroup rw,memory\n"
    "1 2 0:4 /docker/abc /cg/cpu rw shared:5 - cgroup cgroup rw,cpu,cpuacct",
}


@pytest.mark.parametrize(
    ("files", "memory", "cores"),
    [
        ({}, 64e9, 16),
        (VERSION_2 | {"cg/job/step/memory.max": "max", "cg/job/step/cpu.max": "max 100000"}, 64e9, 16),
        (VERSION_2 | {"cg/job/step/memory.max": "max", "cg/job/memory.max": "1000000000"}, 1e9, 16),
        (VERSION_2 | {"cg/job/step/cpu.max": "800000 100000", "cg/cpu.max": "250000 100000"}, 64e9, 2),
        (VERSION_1 | {"cg/memory/job/memory.limit_in_bytes": "2000000000"}, 2e9, 16),
        (VERSION_1 | {"cg/cpu/cpu.cfs_quota_us": "50000", "cg/cpu/cpu.cfs_period_us": "100000"}, 64e9, 1),
        (VERSION_1 | {"cg/cpu/cpu.cfs_quota_us": "-1", "cg/cpu/cpu.cfs_period_us": "100000"}, 64e9, 16),
    ],
)
def test_control_groups(tmp_path, monkeypatch, files, memory, cores):
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    monkeypatch.setattr(_limits, "ROOT", tmp_path)
    monkeypatch.setattr(_limits, "_quota", _limits._quota.__wrapped__)
    monkeypatch.setattr(_platform, "physical_memory", lambda: 64e9)
    monkeypatch.setattr(_platform, "allowed_cores", lambda: 16)
    assert mf.ParticleSimulator(banks(), 10, 1).threads == cores
    with pytest.raises(mf.InputError, match=f"the machine has {memory / 1e9:.1f} GB"):
        mf.ParticleSimulator(banks(), 1e10, 1).run(POLICY, START)


@pytest.mark.usefixtures("no_figures")
@pytest.mark.parametrize(
    "line",
    [
        "learn --model systemic-risk --particles 50 --episodes 1 --paths 128 --steps 4 --substeps 1",
        "grid-error --grids 2,4 --steps 16 --particles 64 --paths 100",
        f"replay {ROOT / 'data/mean_variance.h5'}",
    ],
)
@pytest.mark.ci
def test_one_thread_is_kept(cli, monkeypatch, line):
    from threadpoolctl import threadpool_info

    seen, usual = set(), launch.division

    def division(program, schedule, paths, threads):
        seen.add(threads)
        if "blas" not in seen:
            seen.update(["blas", *(pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas")])
        return usual(program, schedule, paths, threads)

    monkeypatch.setattr(_limits, "cores", lambda: 8)
    monkeypatch.setattr(launch, "division", division)
    cli(line, "--threads", 1)
    assert seen == {1, "blas"}


@pytest.mark.slow
def test_learning_does_not_depend_on_the_threads_of_the_blas():
    from threadpoolctl import threadpool_info, threadpool_limits

    from learners import Settings, learn

    def learnt(threads):
        with threadpool_limits(threads, "blas"):
            settings = Settings(episodes=1, test_policies=512)
            result = learn(mf.ParticleSimulator(banks(), 50, 20), POLICY, START, settings=settings)
            assert threadpool_info()[0]["num_threads"] == threads  # and it is given back
        return np.concatenate([result.theta, result.policy.parameters])

    np.testing.assert_array_equal(learnt(1), learnt(3))


@pytest.mark.slow
def test_the_neural_critic_does_not_depend_on_the_threads_of_xla():
    pytest.importorskip("optax")
    code = """
import mfparticles as mf
from learners import NeuralCritic, Settings, learn
from tests.helpers import POLICY, START, banks
how = {"critic": NeuralCritic(iterations=100), "settings": Settings(episodes=1, test_policies=64)}
print(learn(mf.ParticleSimulator(banks(), 50, 20), POLICY, START, **how).theta.tolist())
"""
    assert python(code, env=ENVIRONMENT | {"PJRT_NPROC": "1"}) == python(code, env=ENVIRONMENT | {"PJRT_NPROC": "4"})


@pytest.mark.slow
@pytest.mark.skipif(platform.machine() != "x86_64", reason="it names an x86 processor")
def test_a_processor_without_fused_multiply_add_makes_the_same_paths(tmp_path):
    mf.ParticleSimulator(banks(), 200, 8).run(POLICY, START).save(tmp_path / "run.h5")
    code = f"""
import mfparticles as mf
from mfparticles._compiler.machine import jit
from tests.helpers import POLICY, banks
assert not jit.fuses()
stored = mf.load({str(tmp_path / "run.h5")!r})
print(abs(mf.regenerate(stored, banks(), POLICY).variance - stored.variance).max())
"""
    assert float(python(code, env=ENVIRONMENT | {"NUMBA_CPU_NAME": "nehalem"})) < 1e-14


def test_the_noise_is_the_same_without_fused_multiply_add(monkeypatch):
    usual = noise.draw("normal", 0, noise.Purpose.COMMON, 10_000)
    monkeypatch.setattr(jit, "fuses", lambda: False)
    monkeypatch.setattr(noise, "compile_filler", noise.compile_filler.__wrapped__)
    np.testing.assert_array_equal(noise.draw("normal", 0, noise.Purpose.COMMON, 10_000), usual)


def test_regenerate_does_not_blame_the_stored_model():
    episodes = mf.ParticleSimulator(banks(), 20, 2).run(POLICY, START)
    episodes.arrays["variance"] = episodes.variance * (1 + 1e-6)
    with pytest.raises(mf.InputError, match="are the stored ones, so they magnify another processor's rounding"):
        mf.regenerate(episodes, banks(), POLICY)


@pytest.mark.parametrize("suffix", [slow("nbi"), "nbc"])
@pytest.mark.ci
def test_a_damaged_cache_is_repaired(tmp_path, monkeypatch, suffix):
    import numba

    from mfparticles._compiler.machine.cache import compiled

    def doubled():
        return compiled(numba.njit, twice, "float64(float64)")

    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    doubled()
    (file,) = tmp_path.rglob(f"*.{suffix}")
    file.write_bytes(damaged := file.read_bytes()[:200] + bytes(100) + file.read_bytes()[300:])
    repaired, again = doubled(), doubled()
    assert (repaired(2.0), again(2.0)) == (4, 4)
    assert file.read_bytes() != damaged
    assert len(again.stats.cache_hits) == 1


def test_a_routine_compiles_where_there_is_nowhere_to_cache():
    import numba

    from mfparticles._compiler.machine.cache import compiled

    def without_a_file(x):
        return 2 * x

    without_a_file.__code__ = without_a_file.__code__.replace(co_filename="<no file>")
    with pytest.raises(RuntimeError, match="cannot cache"):
        numba.njit(cache=True)(without_a_file)
    assert compiled(numba.njit, without_a_file, "float64(float64)")(2.0) == 4


@pytest.mark.parametrize("name", ROUTINES)
def test_the_warm_up_of_these_tests_finds_each_routine(name):
    compile_routine(name)


def twice(x):
    return 2 * x


def test_the_driver_needs_no_typed_pointers(monkeypatch):
    """Numba's own code still uses them, so ours is emitted alone."""
    from numba import types

    function = ir.Function(ir.Module(), ir.FunctionType(ir.VoidType(), [ir.IntType(64)] * 2), "f")
    builder, (address, amount) = ir.IRBuilder(function.append_basic_block()), function.args
    words = builder.insert_value(ir.Constant(ir.ArrayType(address.type, 1), None), amount, 0)
    monkeypatch.delattr(ir.Type, "as_pointer")
    context = type("Context", (), {"get_dummy_value": lambda: None})
    intrinsics.fetch_add._defn(None, None, None)[1](context, builder, None, [address, amount])
    intrinsics.read._defn(None, None)[1](context, builder, None, [address])
    intrinsics.call._defn(None, None, types.UniTuple(types.int64, 1))[1](context, builder, None, [address, words])
    assert str(function).count("to ptr") == 3
    assert "*" not in str(function)


@pytest.mark.parametrize("name", models.NAMES)
def test_the_built_in_models_can_be_pickled(name):
    problem = models.get(name, horizon=0.5)
    copy = pickle.loads(pickle.dumps(problem))
    assert_identical(*(mf.ParticleSimulator(p.model, 8, 2).run(p.best_policy, p.initial) for p in (problem, copy)))
    assert copy.truth.regret(copy.policy.parameters) == problem.truth.regret(problem.policy.parameters) > 0


WITHOUT_POSIX = """
import ctypes, os, sys
import h5py, matplotlib.figure, numba, scipy.linalg, threadpoolctl  # they know which system they are on
sys.modules.update(fcntl=None, resource=None)
for name in ("register_at_fork", "sched_getaffinity", "sysconf", "fork"):
    delattr(os, name)
os.process_cpu_count = os.cpu_count  # as Python 3.13 defines it where there is no affinity
library, opened = ctypes.CDLL, os.open
ctypes.CDLL = lambda name, *rest, **more: library(name + "", *rest, **more)  # Windows takes no None
def refusing_folders(path, *rest, **more):
    if os.path.isdir(path) and "shutil" not in sys._getframe(1).f_code.co_filename:
        raise PermissionError(13, "Permission denied")
    return opened(path, *rest, **more)
os.open = refusing_folders
import mfparticles as mf, studies.speed
from studies.cli import main
for more in ("--paths 1", "--paths 2 --resume"):
    assert main(f"simulate --particles 4e6 --steps 2 --threads 2 --out run {more}".split()) == 0
print(len(mf.load("run")), *sorted(os.listdir("run")))
"""


@pytest.mark.ci
def test_without_posix(tmp_path):
    assert (
        python(WITHOUT_POSIX, cwd=tmp_path).splitlines()[-1] == "2 episodes.h5 simulate.pdf simulate.png summary.json"
    )


def test_an_empty_folder_does_not_hide_an_editable_install(tmp_path):
    from importlib import metadata

    if '"editable": true' not in "".join(
        d.read_text("direct_url.json") or "" for d in metadata.distributions(name="mfparticles")
    ):
        pytest.skip("the project is not installed with pip install -e")
    for name in ("learners", "mfparticles", "studies"):
        (tmp_path / name).mkdir()
    environment = {name: value for name, value in ENVIRONMENT.items() if name != "PYTHONPATH"}
    code = "import learners, mfparticles, studies.cli; print(mfparticles.Model.__name__, learners.learn.__name__)"
    assert python(code, env=environment, cwd=tmp_path) == "Model learn\n"
