"""What a scheme works from."""

from typing import Any, NamedTuple

import numpy as np


class Move(NamedTuple):
    """The coefficients and the noise of one substep. dW = root_dt * z, and root_dt is negative in a mirror image."""

    x: Any
    a: Any
    drift: Any
    volatility: Any
    common_volatility: Any
    z: Any
    root_dt: Any
    dB: Any

    @property
    def shock(self) -> Any:
        return np.dot(self.volatility, self.z) * self.root_dt + np.dot(self.common_volatility, self.dB)
