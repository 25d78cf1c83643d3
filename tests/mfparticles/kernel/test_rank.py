"""The radix sort behind `mu.rank`, against SciPy's ranks."""

import numpy as np
import pytest
from scipy import stats

import mfparticles as mf

POPULATIONS = {
    "normal": lambda random, n: random.normal(size=n),
    "every scale": lambda random, n: random.normal(size=n) * 10 ** random.uniform(-300, 100, n),
    "ties": lambda random, n: random.choice([-1.0, -0.0, 0.0, 2.0], n),
    "far from the origin": lambda random, n: 1e9 + random.normal(size=n),
    "clusters within one key": lambda random, n: random.choice([-1.0, 1.0], n) + 1e-12 * random.normal(size=n),
    "falling": lambda random, n: -np.arange(n) / n,
}


@pytest.mark.parametrize("name", POPULATIONS)
@pytest.mark.parametrize("size", [1, 48, 49, 5000])
def test_ranks(name, size):
    x = POPULATIONS[name](np.random.default_rng(size), size)
    policy = mf.GaussianPolicy(mean=lambda t, x, mu, phi: mu.rank, variance=lambda *_: 0.0)
    episodes = mf.ParticleSimulator(mf.Model(), size, 1).run(policy, x, record=mf.Record(snapshots=True, actions=True))
    np.testing.assert_array_equal(episodes.actions[0, 0], stats.rankdata(x, "max") / size)
