"""The parts of the one optimiser, and the metric of a free policy."""

from .._free_policy.metric import FreeMetric, Sites
from .._optimisation.parts.acceptance import SIGNIFICANT, Best, loses, paired_gain, wins
from .._optimisation.parts.ascent import Evaluated, maximise
from .._optimisation.parts.direction import Curvature
from .._optimisation.parts.metric import DenseMetric, Metric
from .._optimisation.parts.search import interpolated_length, step_length
from .._optimisation.parts.stopping import Prospect

__all__ = [
    "SIGNIFICANT", "Best", "Curvature", "DenseMetric", "FreeMetric", "Evaluated", "Metric", "Prospect", "Sites",
    "interpolated_length", "loses", "maximise", "paired_gain", "step_length", "wins",
]  # fmt: skip
