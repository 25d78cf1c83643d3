"""What a learning run returns, or raises."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from mfparticles import Error, Policy


@dataclass(frozen=True, eq=False)
class Result:
    """`history` has "theta", "psi" and "phi" by (episode, parameter), from the start; a critic without a closed form
    keeps only "phi". `covariance`, of theta and then psi, comes from the least-squares algorithm."""

    policy: Policy
    theta: np.ndarray
    psi: np.ndarray
    history: dict[str, np.ndarray]
    covariance: np.ndarray | None = None
    warnings: tuple[str, ...] = ()

    @property
    def standard_errors(self) -> np.ndarray | None:
        """Infinite for a parameter that the data cannot identify."""
        return None if self.covariance is None else np.sqrt(np.abs(self.covariance.diagonal()))

    def __repr__(self) -> str:
        return f"<Result of {len(self.history['phi']) - 1} episodes: {self.policy!r}>"


class Diverged(Error, ArithmeticError):
    """Learning ran away. `result` holds the history up to the last sound episode."""

    def __init__(self, message: str, result: Result) -> None:
        super().__init__(message)
        self.result = result

    def __reduce__(self) -> tuple[Any, ...]:
        return Diverged, (str(self), self.result)
