"""The particle simulator against a plain NumPy loop on the same noise, and its promises of repeatability."""

import multiprocessing
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import mfparticles as mf
from mfparticles._compiler.kernel import launch
from mfparticles._compiler.machine import jit
from mfparticles._compiler.machine.noise import Purpose, draw
from mfparticles._support.recent import Recent
from tests.helpers import POLICY, START, assert_identical, banks


def by_numpy(particles, steps, substeps, seed, path, discount):
    dt, B = 1 / (steps * substeps), draw("normal", seed, Purpose.COMMON, steps * substeps, path=path)
    x = np.sqrt(0.5) * draw("normal", seed, Purpose.INITIAL, particles, path=path)
    states, total = [x], 0.0
    for step in range(steps * substeps):
        if step % substeps == 0:
            a = x.mean() - x + np.sqrt(0.1) * draw("normal", seed, Purpose.ACTION, particles, step=step, path=path)
        rate = np.mean(-0.5 * a**2) + 0.1 * 0.5 * np.log(2 * np.pi * np.e * 0.1)
        total += rate * (np.exp(-discount * step * dt) - np.exp(-discount * (step + 1) * dt)) / discount
        W = draw("normal", seed, Purpose.IDIOSYNCRATIC, particles, step=step, path=path)
        x = x + (0.6 * (x.mean() - x) + a) * dt + (W + 0.5 * a * B[step]) * np.sqrt(dt)
        states.append(x)
    return np.array(states[::substeps]), total - np.exp(-discount) * x.var()


@given(
    st.sampled_from([1, 2, 7, 8, 129, 1023, 1025, 2500]), st.integers(1, 6), st.integers(1, 4), st.integers(0, 2**70)
)
def test_it_equals_a_plain_loop(particles, steps, substeps, seed):
    simulator = mf.ParticleSimulator(banks(discount=0.7), particles, steps, substeps)
    episodes = simulator.run(POLICY, START, 2, seed, record=mf.Record(snapshots=True))
    states, value = by_numpy(particles, steps, substeps, seed, 1, 0.7)
    found = episodes.snapshots[1], episodes.mean[1], episodes.variance[1], episodes.statistics["fourth"][1]
    for ours, expected in zip(found, (states, states.mean(1), states.var(1), (states**4).mean(1)), strict=True):
        np.testing.assert_allclose(ours, expected, rtol=1e-11, atol=1e-12)
    assert episodes.returns()[1] == pytest.approx(value, rel=1e-11)
    assert episodes.times[-1] == 1


@pytest.fixture
def eager_threads(monkeypatch):
    monkeypatch.setattr(launch, "_WORTH_THREADS", 0)
    monkeypatch.setattr(launch, "available_threads", lambda: 8)


@pytest.mark.usefixtures("eager_threads")
@pytest.mark.parametrize(("particles", "paths"), [(1, 9), (1000, 9), (1025, 17), (40_001, 1), (33_000, 3)])
def test_threads_change_no_bit(particles, paths):
    def run(threads):
        simulator = mf.ParticleSimulator(banks(), particles, 3, 2, threads=threads)
        return simulator.run(POLICY, START, paths, mirrored=True, record=mf.Record(snapshots=True, actions=True))

    for threads in (2, 3, 5):
        assert_identical(run(1), run(threads))


@pytest.mark.usefixtures("eager_threads")
def test_threads_change_no_bit_with_pairs_and_ranks():
    model = banks(drift=lambda t, x, mu, a, p: mu.pull + mu.rank, interactions={"pull": lambda x, y, p: np.tanh(y - x)})
    assert_identical(*(mf.ParticleSimulator(model, 2100, 2, threads=threads).run(POLICY, START) for threads in (1, 3)))


def small_run(seed):
    return mf.ParticleSimulator(banks(drift=lambda t, x, mu, a, p: np.arctan(a - x) ** 3), 20_000, 20).run(
        POLICY, START, 4, seed
    )


def test_calls_from_threads():
    with ThreadPoolExecutor(4) as pool:
        for seed, episodes in enumerate(pool.map(small_run, range(8))):
            assert_identical(episodes, small_run(seed))


@pytest.mark.filterwarnings("ignore:.*fork")
def test_calls_from_forked_processes():
    expected = small_run(3)
    with multiprocessing.get_context("fork").Pool(2) as pool:
        for episodes in pool.map_async(small_run, [3, 3]).get(60):
            assert_identical(episodes, expected)


def test_memory_does_not_grow_with_the_steps():
    def peak(steps):
        tracemalloc.start()
        mf.ParticleSimulator(banks(), 100_000, steps).run(POLICY, START)
        try:
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    peak(1)
    assert 800_000 < peak(500) < peak(5) + 100_000  # one more copy of the particles would be 800 kB


def test_grids_share_one_common_noise():
    coarse, fine = (mf.ParticleSimulator(banks(), 10, n).run(POLICY, START, 3, common_steps=384) for n in (2, 192))
    np.testing.assert_allclose(coarse.common_noise, fine.common_noise.reshape(3, 2, -1).sum(axis=2), atol=1e-13)


def test_records():
    record = mf.Record(
        snapshots=True, actions=True, payoff=True,
        features={"xa": lambda t, x, mu, a, p: x * a}, observables={"cube": lambda t, x, mu, p: x**3},
    )  # fmt: skip
    simulator = mf.ParticleSimulator(banks(), 60, 4, 2)
    e = simulator.run(POLICY, START, 2, record=record)
    np.testing.assert_allclose(e.features["xa"], (e.snapshots[:, :-1] * e.actions).mean(axis=2))
    np.testing.assert_allclose(e.observables["cube"], (e.snapshots**3).mean(axis=2))
    np.testing.assert_allclose(e.arrays["payoff"], -e.snapshots.var(axis=2))
    groups = simulator.run(POLICY, START, 2, record=mf.Record(quantiles=6)).arrays["quantiles"]
    np.testing.assert_allclose(groups, np.sort(e.snapshots[:, -1]).reshape(2, 6, 10).mean(axis=2))
    with pytest.raises(mf.InputError, match="Record"):
        _ = simulator.run(POLICY, START).snapshots


def test_a_nan_names_the_first_path_and_its_time():
    model = mf.Model(drift=lambda t, x, mu, a, p: np.sqrt(a - t))
    policy = mf.GaussianPolicy(mean=lambda t, x, mu, phi: phi[0], variance=lambda t, x, mu, phi: 0, parameters=[1])
    with pytest.raises(mf.SimulationError, match=r"path 2 stopped at time t = 0\.5:"):
        mf.ParticleSimulator(model, 50, 10).run(policy, 0.0, 4, policy_parameters=[[1], [1], [0.35], [0.05]])


def test_regenerating_a_path():
    episodes = mf.ParticleSimulator(banks(), 300, 4, 2).run(POLICY, START, 5, seed=9)
    again = mf.regenerate(episodes, banks(), POLICY, path=3)
    np.testing.assert_allclose(again.snapshots[0].var(axis=1), episodes.variance[3])
    with pytest.raises(mf.InputError, match="path 3 differs from the stored one"):
        mf.regenerate(episodes, banks(drift=None), POLICY, path=3)


def test_the_width_of_the_registers_changes_no_result(monkeypatch):
    def run(wide):
        monkeypatch.setattr(jit, "wide", lambda: wide)
        monkeypatch.setattr("mfparticles._simulation.job._compiled", Recent(8))
        kernel = {"pull": lambda x, y, p: (y - x) * np.exp(-((y - x) ** 2))}
        model = banks(drift=lambda t, x, mu, a, p: mu.pull - np.exp(x), interactions=kernel)
        return mf.ParticleSimulator(model, 1035, 3).run(POLICY, START, 2), jit.compilations()

    (narrow, before), (wide, after) = run(False), run(True)
    assert after > before  # other code ran
    assert_identical(narrow, wide)
