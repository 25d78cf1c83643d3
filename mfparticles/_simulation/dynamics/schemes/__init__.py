"""Ways to move a particle over one substep. Each declares its properties, so nothing else compares their names."""

from . import euler, exact, second_order, tamed
from .scheme import Scheme

SECOND_ORDER = "second-order"
SCHEMES: dict[str, Scheme] = {
    "euler": euler.SCHEME,
    SECOND_ORDER: second_order.SCHEME,
    "tamed": tamed.SCHEME,
    "exact": exact.SCHEME,
}
