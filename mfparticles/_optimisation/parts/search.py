"""Choose a step's length by Goldstein's conditions: Nocedal and Wright, "Numerical Optimization", chapter 3.

The conditions need only the slope at the start, so they also serve an objective that is known only by noisy trials.
"""

import math
from collections.abc import Callable

from ..._storage.episodes import Estimate
from .acceptance import SIGNIFICANT

_GOLDSTEIN = 0.2  # c in c <= gain / promised gain <= 1 - c. At the top of a parabola that ratio is a half
_EXPANSION = 4.0  # A trial lengthens a step by this factor, or shortens it by at most its square
_MOST_TRIALS = 12


def step_length(gain_at: Callable[[float], Estimate], rise: float, least: float = 0.0) -> float:
    """Return a multiple of a step that gains, or 0 if none was found.

    gain_at: from such a multiple to its gain over the start. That is minus infinity where the objective has no value.
    rise: the gain that the slope at the start promises for the whole step.
    least: a step that promises less is not worth a trial.
    """
    length, best, most = 1.0, 0.0, 0.0
    for _ in range(_MOST_TRIALS):
        gain, promise = gain_at(length), length * rise
        if best and not gain.estimate > most:
            break
        if gain.estimate > most:
            best, most = length, gain.estimate
        if length >= 1 and gain.estimate > (1 - _GOLDSTEIN) * promise:
            length *= _EXPANSION
        elif length > 1 or (best and gain.estimate + SIGNIFICANT * gain.standard_error >= _GOLDSTEIN * promise):
            break
        else:
            length *= _top_of_parabola(gain.estimate, promise)
            if length * rise < least:
                break
    return best


def interpolated_length(gain_at: Callable[[float], Estimate], length: float) -> float:
    """Return the top of the parabola through the gains at 0, `length` / 2 and `length`. It needs no slope at the start,
    so it can refine a step whose slope is known only roughly."""
    half, whole = gain_at(length / 2).estimate, gain_at(length).estimate
    slope, bend = 4 * half - whole, 4 * half - 2 * whole
    if not (math.isfinite(bend) and slope > 0):
        return length
    return length * slope / max(2 * bend, slope / _EXPANSION)


def _top_of_parabola(gain: float, promise: float) -> float:
    """Return where the fitted parabola peaks, as a share of a step that gained less than its slope promised."""
    return max(0.5 / (1 - gain / promise) if gain > -math.inf else 0.0, _EXPANSION**-2)
