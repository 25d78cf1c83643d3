"""The linear-quadratic model in closed form."""

from ..models.riccati import Curvatures, Gains, System

__all__ = ["Curvatures", "Gains", "System"]
