"""Linear-quadratic models in closed form."""

from ..models.riccati import Curvatures, Gains, Matrices, Quadratic

__all__ = ["Curvatures", "Gains", "Quadratic", "Matrices"]
