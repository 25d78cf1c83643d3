"""How a learning run explores and steps. The defaults need no tuning."""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from mfparticles import InputError, Normal
from mfparticles.internal import checks


class Rates(NamedTuple):
    """Learning rates for plain stochastic approximation, as in theta <- theta + rate * sum xi G. Each function gives
    one number, or one for each parameter. Episodes n and inner iterations l count from 1.

    theta, psi: the critic's, as `f(n)`.
    phi: the actor's, as `f(n, l)`. Only actor-critic needs it.

    >>> rates = learners.Rates(theta=lambda n: 0.02 / n**0.5, psi=lambda n: [0.03 / n, 0.09 / n])
    >>> learners.Settings(rates=rates).rates.theta(4)
    0.01
    """

    theta: Callable[[int], ArrayLike]
    psi: Callable[[int], ArrayLike]
    phi: Callable[[int, int], ArrayLike] | None = None


@dataclass(frozen=True, kw_only=True)
class Settings:
    """How a learning run explores and steps.

    A closed-form critic learns *online*, by a small step after each episode, unless the algorithm is least-squares.
    All other runs fit the critic to a large *batch* of paths in each episode.

    episodes: how many times to simulate and update. Default: 2,000 online; on batches, 1 for a parametric
        critic and about 12 for the others.
    test_policies: M, the paths of an episode that each run their own test policy. Default: 20 online; on batches,
        10,000 for a parametric critic and 1,024 for the others. The critic on particles chooses its own.
    inner_iterations: L, the actor's steps in an episode. 1 is the paper's variant A, and more its variant B.
    rho: the actor works on the law (1 - rho) mu^pi + rho mu^h. For parametric critics; the others use mu^pi.
    w_o, w_c: the actor's last step ascends w_o q - w_c q^2 / 2. Numbers, or functions of the episode.
    mirrored: learn from antithetic transitions.
    box: the corners (low, high) between which test policies are drawn.
    scaling: in place of a box, n -> (p, q): test policies are the policy's parameters times Uniform(p, q).
        With neither, the spread is chosen from the policy's effect on its actions, and follows the policy.
    initial_laws: (normals, uniforms) -> Normal, with one draw of each for every path. Left out, initial laws are
        spread around the given one.
    one_initial_law: all paths of an episode start from the same law.
    rates: plain stochastic approximation with these rates, in place of the preconditioned steps.

    >>> settings = learners.Settings(episodes=100, box=([0, -1], [2, 1]))
    >>> settings.replace(mirrored=False).episodes
    100
    """

    episodes: int | None = None
    test_policies: int | None = None
    inner_iterations: int = 25
    rho: float = 0.5
    w_o: float | Callable[[int], float] = 1.0
    w_c: float | Callable[[int], float] = 0.0
    mirrored: bool = True
    box: tuple[ArrayLike, ArrayLike] | None = None
    scaling: Callable[[int], tuple[ArrayLike, ArrayLike]] | None = None
    initial_laws: Callable[[np.ndarray, np.ndarray], Normal] | None = None
    one_initial_law: bool = False
    rates: Rates | None = None

    def __post_init__(self) -> None:
        for name in ("episodes", "test_policies", "inner_iterations"):
            if getattr(self, name) is not None:
                vars(self)[name] = checks.count(name, getattr(self, name))
        for name in ("rho", "w_o", "w_c"):
            if not callable(getattr(self, name)):
                vars(self)[name] = checks.number(name, getattr(self, name), 0)
        if self.rho > 1:
            raise InputError(f"rho must lie between 0 and 1, not {self.rho:g}")
        if self.box is not None:
            corners = vars(self)["box"] = checks.array("box", self.box)
            if corners.ndim != 2 or len(corners) != 2 or (corners[0] > corners[1]).any() or self.scaling:
                raise InputError("box must be two corners (low, high) with low <= high, and excludes scaling")

    def weights(self, episode: int) -> tuple[float, float]:
        """Return w_o and w_c in this `episode`."""
        w_o, w_c = (weight(episode) if callable(weight) else weight for weight in (self.w_o, self.w_c))
        return w_o, w_c

    def replace(self, **changes: object) -> "Settings":
        """A copy with those `changes` that are not None."""
        return dataclasses.replace(self, **{name: value for name, value in changes.items() if value is not None})  # type: ignore[arg-type]
