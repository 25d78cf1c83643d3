"""The parts from which an optimiser is assembled.

The module `acceptance` compares noisy gains, and the module `search` chooses the length of a step.
"""

from .._optimisation.parts import acceptance, search
from .._optimisation.parts.ascent import maximise
from .._optimisation.parts.direction import Curvature
from .._optimisation.parts.metric import Metric
from .._optimisation.parts.stopping import Prospect

__all__ = ["Curvature", "Metric", "Prospect", "acceptance", "maximise", "search"]
