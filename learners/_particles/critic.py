"""The public face of the critic on particles, and the size of its episodes."""

import math

from mfparticles import Record
from mfparticles.internal import checks
from mfparticles.internal.symbolic import Shape

from .._critic import Critic
from .._sources import Source

_NUMBERS = 10_800_000  # in all episodes of a run: 86 MB, which leaves room for its checks under 100 MB
_SIZES = (128, 64, 32, 16)  # of a population. One of N biases the feedback by 1 / N, and so the value by 1 / N^2
_ENOUGH_PATHS, _FEWEST_PATHS = 64, 24  # in an episode. The law's effects have one point for each path


class ParticleCritic(Critic):
    """A critic that is fitted to single particles' transitions (x, a, r, x'). It is the default on particles.

    It fits U = dJ/dmu and dq0/dh backwards in time, and takes the Gibbs step: the mean action moves by
    -slope / curvature, and the variance goes to -temperature / curvature. It improves a `FreePolicy` or a family.

    particles: of each population that it explores on, all of which it records. The default is between 16 and 128: the
        most that leaves enough paths within 100 MB. Every update is checked on the simulator's own population.

    >>> model = mf.Model(drift=lambda t, x, mu, a, p: a, reward=lambda t, x, mu, a, p: -((a + x) ** 2))
    >>> how = {"critic": learners.ParticleCritic(particles=16), "settings": learners.Settings(test_policies=32)}
    >>> simulator, initial = mf.ParticleSimulator(model, particles=100, steps=4), mf.Normal(0, 1)
    >>> best = learners.learn(simulator, mf.FreePolicy(model, initial), initial, **how).policy
    >>> best(0.5, [-1.0, 1.0]).round(1).tolist()
    [1.0, -1.0]
    """

    def __init__(self, *, particles: int | None = None) -> None:
        self._particles = None if particles is None else checks.count("particles", particles, 2)

    def _record(self, state: Shape, action: Shape, particles: bool) -> Record:
        return Record(snapshots=True, transitions=True)

    def _sizes(self, source: Source, episodes: int, mirrored: bool) -> tuple[int, int]:
        """The particles and the paths of an episode."""
        d, images = math.prod(source.state), 1 + mirrored
        own = images * (d + source.terms) + math.prod(source.action) + 1
        shared = images * (d * d + 4 * d + source.terms + 4)

        def paths(particles: int) -> int:
            return _NUMBERS // (episodes * (source.steps + 1) * (particles * own + shared))

        chosen = self._particles or next((size for size in _SIZES if paths(size) >= _ENOUGH_PATHS), _SIZES[-1])
        particles = min(chosen, source.particles or chosen)
        return particles, max(_FEWEST_PATHS, paths(particles))
