"""The two simulators. They differ only in their steps."""

from .._compiler.machine.noise import check_range
from .._modelling.model import Model
from .._support import checks
from .._support.errors import InputError, ModelError
from .dynamics.interactions import LARGEST_ERROR
from .dynamics.schemes import SCHEMES
from .simulator import Simulator


class ParticleSimulator(Simulator):
    """Simulate N particles on each path of the common noise, with `mu` their empirical law.

    model: a `Model`.
    particles: N.
    steps: the number of intervals of the action grid. Each particle draws its action as one starts, and holds it.
    substeps: the number of integration steps in each interval.
    scheme: "euler", "second-order", "tamed", or "exact" for the model's own `step`. The default is the model's.
    interaction_error: how far a smooth interaction may be from its sum over all pairs, as a share of its mean size.
        Within that, it takes a time linear in N. With 0, all pairs are summed.
    interaction_batch: estimate each interaction from random batches of this size, new at each step. It is biased.
    threads: the number of threads, by default that of the cores. Results do not depend on it.

    >>> model = mf.Model(drift=lambda t, x, mu, a, p: mu.mean - x, volatility=lambda t, x, mu, a, p: 1.0)
    >>> mf.ParticleSimulator(model, particles=1000, steps=20).run(None, mf.Normal(0, 1), paths=8)
    <Episodes of model: 8 paths, 1,000 particles, 20 steps × 1 substeps, sampled, seed 0>
    """

    _kind = "particle"

    def __init__(
        self,
        model: Model,
        particles: int,
        steps: int,
        substeps: int = 1,
        *,
        scheme: str | None = None,
        threads: int | None = None,
        interaction_error: float = 1e-6,
        interaction_batch: int | None = None,
    ) -> None:
        super().__init__(model, steps, substeps, threads)
        self.interaction_error = checks.number("interaction_error", interaction_error, 0)
        if self.interaction_error > LARGEST_ERROR:
            raise InputError(f"interaction_error is {interaction_error:g}: lower it to {LARGEST_ERROR:g} or less")
        if interaction_batch is not None:
            self.interaction_batch = checks.count("interaction_batch", interaction_batch, 2)
        self.particles = checks.count("particles", particles)
        check_range("particles", self.particles)
        self.scheme = checks.choice("scheme", scheme or model.scheme or ("exact" if model.step else "euler"), SCHEMES)
        self._any_scheme = not (scheme or model.scheme or model.step)
        if SCHEMES[self.scheme].takes_own_step and not model.step:
            raise ModelError(f"{model.name} has no exact step: give the model a `step`, or use 'euler' or 'tamed'")


class MomentSimulator(Simulator):
    """Simulate infinitely many particles, through the model's equations for their mean and variance.

    model: a `Model` of a scalar state, with `moments`.
    particles, interaction_error, interaction_batch: ignored, so that only the constructor's name has to change.
    steps, substeps, threads: as for `ParticleSimulator`.
    scheme: one of the model's `moments`; the default is the first. The relaxed dynamics take the one named "euler".

    >>> problem = models.get("log-utility")
    >>> mf.MomentSimulator(problem.model, steps=20).run(problem.best_policy, problem.initial, paths=8)
    <Episodes of log-utility: 8 paths, moments, 20 steps × 1 substeps, sampled, seed 0>
    """

    _kind = "moment"

    def __init__(
        self,
        model: Model,
        particles: int | None = None,
        steps: int | None = None,
        substeps: int = 1,
        *,
        scheme: str | None = None,
        threads: int | None = None,
        interaction_error: float = 1e-6,
        interaction_batch: int | None = None,
    ) -> None:
        super().__init__(model, steps, substeps, threads)  # type: ignore[arg-type]
        instead = "use the particle simulator (ParticleSimulator, or --simulator particle)"
        if not model.moments or model.dimension:
            raise ModelError(f"{model.name} has no moment equations for a scalar state: {instead}")
        if model.boundary:
            reason = "a boundary, at which the mean and the variance follow no closed equations"
            raise ModelError(f"{model.name} has {reason}: {instead}")
        self.particles = None
        self.scheme = checks.choice("moment scheme", scheme or next(iter(model.moments)), model.moments)


SIMULATORS: dict[str, type[ParticleSimulator] | type[MomentSimulator]] = {
    "particle": ParticleSimulator,
    "moment": MomentSimulator,
}
