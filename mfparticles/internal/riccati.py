"""Linear-quadratic models in closed form."""

from ..models.problem import QuadraticValue
from ..models.riccati import Curvatures, Gains, System

__all__ = ["Curvatures", "Gains", "QuadraticValue", "System"]
