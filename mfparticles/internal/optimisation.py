"""The parts of the one optimiser, and the metric of a free policy."""

from .._free.metric import FreeMetric, Sites
from .._optimisation.acceptance import SIGNIFICANT, Best, loses, paired_gain, wins
from .._optimisation.ascent import Height, maximise
from .._optimisation.direction import Curvature
from .._optimisation.metric import DenseMetric, Metric
from .._optimisation.search import interpolated_length, step_length
from .._optimisation.stopping import Prospect

__all__ = [
    "SIGNIFICANT", "Best", "Curvature", "DenseMetric", "FreeMetric", "Height", "Metric", "Prospect", "Sites",
    "interpolated_length", "loses", "maximise", "paired_gain", "step_length", "wins",
]  # fmt: skip
