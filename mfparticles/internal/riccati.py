"""Linear-quadratic models in closed form."""

from ..models.riccati import Curvatures, Gains, Quadratic, System

__all__ = ["Curvatures", "Gains", "Quadratic", "System"]
