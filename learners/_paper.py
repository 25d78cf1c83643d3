"""The step sizes, test policies and numbers of episodes that the paper prints for its two examples.

It gives no value for rho, and no rates for Algorithm 1 on its second example; those of Algorithm 2-A are used there.
"""

from collections.abc import Callable, Sequence

import numpy as np

from mfparticles import InputError

from ._settings import Rates, Settings

STEPS = {"mean-variance": 10, "log-utility": 20}
INNER_ITERATIONS = {"mean-variance": 25, "log-utility": 30}


def _decaying(sizes: Sequence[float], powers: Sequence[float], inner: bool = False) -> Callable[..., np.ndarray]:
    size, power = np.array(sizes), np.array(powers)
    return lambda n, step=1: size / (n * step if inner else n) ** power


def _switching(early: Callable[[int], np.ndarray], late: Callable[[int], np.ndarray]) -> Callable[[int], np.ndarray]:
    return lambda n: early(n) if n <= 2000 else late(n)


def _mean_variance(variant: str) -> tuple[int, Rates]:
    theta = _decaying((0.02, 0.03, 0.06), (0.2, 0.15, 0.31))
    if variant == "1":
        return 2000, Rates(theta, _decaying((0.03, 0.09, 0.02, 0.015, 0.09), (0.15, 0.15, 0.3, 0.2, 0.03)))
    if variant == "2-A":
        psi = _decaying((0.04, 0.12, 0.02, 0.015, 0.25), (0.15, 0.1, 0.3, 0.2, 0.2))
        return 10_000, Rates(theta, psi, _decaying((0.04, 0.1, 0.02, 0.015), (0.15, 0.1, 0.3, 0.2)))
    psi = _decaying((0.03, 0.09, 0.02, 0.015, 0.15), (0.1, 0.1, 0.2, 0.2, 0.2))
    return 2000, Rates(theta, psi, _decaying((0.03, 0.08, 0.02, 0.015), (0.15, 0.1, 0.1, 0.2), inner=True))


def _log_utility(variant: str) -> tuple[int, Rates]:
    early = _decaying((0.01, 0.01), (0.48, 0.47) if variant == "2-B" else (0.49, 0.49))
    theta = _switching(early, _decaying((0.01 / 4, 0.01 / 3), (0.49, 0.49)))
    psi = _switching(_decaying((0.002, 0.002), (0.51, 0.57)), _decaying((0.002, 0.002), (0.51, 0.69)))
    if variant == "2-B":
        return 5000, Rates(theta, psi, _decaying((0.006, 0.002), (0.1, 0.15)))
    return 10_000, Rates(theta, psi, _decaying((0.06, 0.02), (0.04, 0.2)))


def paper_settings(example: str, algorithm: str, inner_iterations: int | None = None) -> Settings:
    if example not in STEPS or algorithm == "least-squares":
        raise InputError(
            f"the paper has settings for optimal-q and actor-critic on {' and '.join(STEPS)} only: "
            "leave out --settings paper"
        )
    inner_iterations = inner_iterations or INNER_ITERATIONS[example]
    variant = "1" if algorithm == "optimal-q" else "2-A" if inner_iterations == 1 else "2-B"
    first = example == "mean-variance"
    episodes, rates = (_mean_variance if first else _log_utility)(variant)
    return Settings(
        episodes=episodes,
        test_policies=20 if first else 10,
        inner_iterations=inner_iterations,
        mirrored=False,
        scaling=(lambda n: (0.0, n**-0.225)) if first else (lambda n: (0.0, 0.4 * n**-0.2)),
        one_initial_law=True,
        rates=rates,
    )
