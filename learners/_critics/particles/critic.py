"""The public face of the critic on particles, and the size of its episodes."""

import math

from mfparticles import Record
from mfparticles.internal import checks
from mfparticles.internal.simulation import Spec

from ..._data.compact import kept_steps
from ..._data.sources import Source
from ..critic import Critic

# The most in all episodes of a run, so that its file stays under 100 MB with the acceptance tests' returns.
_BYTES = 90e6
_TRANSITIONS = 2_600_000  # the most in a run: half a minute's fitting. A vector state gets fewer
_TIMES = 64  # a longer grid gets more transitions, by the root of its length, or each time would have too few paths
# A population of N biases the feedback by 1 / N, and so the value by 1 / N^2. But the law's effects have only one point
# for each path. So each size comes with the paths that it must leave for an episode: without and with common noise.
_SIZES = {128: (64, 96), 64: (32, 64), 32: (24, 32), 16: (0, 0)}
_FEWEST_PATHS = 24


class ParticleCritic(Critic):
    """A critic that is fitted to single particles' transitions (x, a, r, x'). It is the default on particles.

    It fits U = dJ/dmu and dq0/dh backwards in time, and takes the Gibbs step: the mean action moves by
    -slope / curvature, and the variance goes to -temperature / curvature. The policy may be free or parametric.

    particles: the size of each population that it explores on and records. The default is between 16 and 128: the most
        that leaves enough paths within 100 MB. Every update is checked on the simulator's own population.

    >>> model = mf.Model(drift=lambda t, x, mu, a, p: a, reward=lambda t, x, mu, a, p: -((a + x) ** 2))
    >>> how = {"critic": learners.ParticleCritic(particles=16), "settings": learners.Settings(test_policies=32)}
    >>> simulator, initial = mf.ParticleSimulator(model, particles=100, steps=4), mf.Normal(0, 1)
    >>> best = learners.learn(simulator, mf.FreePolicy(model, initial), initial, **how).policy
    >>> best(0.5, [-1.0, 1.0]).round(1).tolist()
    [1.0, -1.0]
    """

    def __init__(self, *, particles: int | None = None) -> None:
        self._particles = None if particles is None else checks.count("particles", particles, 2)

    def _record(self, spec: Spec, has_particles: bool) -> Record:
        return Record(snapshots=True, transitions=True)

    def _sizes(self, source: Source, episodes: int, mirrored: bool) -> tuple[int, int, int]:
        """Return the particles and the paths of each of so many `episodes`, and how many paths fit into the memory."""
        spec, branches = source.spec, 1 + mirrored
        d = math.prod(spec.state)
        per_particle = branches * (d + source.terms) + math.prod(spec.action) + 1  # numbers in single precision
        per_path = branches * (d * d + 4 * d + source.terms + 4)  # numbers in double precision
        times = kept_steps(source.steps, spec.horizon, spec.discount) + 1

        def capacity(particles: int) -> int:
            return int(_BYTES / (4 * particles * per_particle + 8 * per_path) / times)

        def paths(particles: int) -> int:
            affordable = int(_TRANSITIONS * math.sqrt(max(1, times / _TIMES) / d) / particles / times)
            return min(capacity(particles), affordable) // episodes

        suitable = (size for size, least in _SIZES.items() if paths(size) >= least[bool(spec.has_common_noise)])
        chosen = self._particles or next(suitable)
        particles = min(chosen, source.particles or chosen)
        return particles, max(_FEWEST_PATHS, paths(particles)), capacity(particles)
