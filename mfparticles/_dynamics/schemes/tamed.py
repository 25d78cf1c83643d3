"""Tamed Euler: the Euler step with the drift b / (1 + |b| dt).

No step's drift moves a particle further than 1, so moments stay bounded when b grows faster than linearly, where
Euler's explode. Same orders as Euler, for one more division per particle.
"""

from typing import Any

import numpy as np

from ..system import DT, System
from . import euler
from .move import Move


def advance(system: System, move: Move) -> Any:
    size = np.sqrt(move.drift @ move.drift) if system.state else abs(move.drift)
    return euler.advance(system, move._replace(drift=move.drift / (1 + size * DT)))
