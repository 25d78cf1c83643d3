"""Truncated normal laws of the action, by quadrature."""

import math

import numba
import numpy as np

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(40)
_NORMAL = math.log(2 * math.pi * math.e) / 2


def truncated(location, scale, low, high):
    """The mean, the deviation and the entropy. The quadrature covers all that is within e^-25 of the mode's density."""
    location = np.asarray(location, float)[..., None]
    mode = np.clip(location, low, high)
    away = (mode - location) / scale
    reach = scale * 50 / (np.sqrt(away**2 + 50) + abs(away))
    left, right = np.maximum(low - mode, -reach), np.minimum(high - mode, reach)
    step = (left + right) / 2 + (right - left) / 2 * _NODES
    exponent = -step / scale * (step / scale / 2 + away)
    mass = np.exp(exponent) * _WEIGHTS * (right - left) / 2
    total = mass.sum(-1, keepdims=True)
    mass /= total
    shift = (mass * step).sum(-1, keepdims=True)
    deviation = np.sqrt((mass * (step - shift) ** 2).sum(-1))
    return (mode + shift)[..., 0], deviation, np.log(total[..., 0]) - (mass * exponent).sum(-1)


def entropy(mean, deviation, low, high):
    """Of the truncated normal law with these moments, which has the most entropy of all laws that have them."""
    mean, deviation = np.broadcast_arrays(mean, np.maximum(deviation, 1e-150))
    below, above = ((mean - low) / deviation).ravel(), ((high - mean) / deviation).ravel()
    near = np.maximum(np.minimum(below, above), 1.0)  # no log-concave law has its mean nearer to an end
    far = np.maximum(np.maximum(below, above), math.sqrt(3))
    return np.log(deviation) + _standard_entropies(near, far, _NODES, _WEIGHTS).reshape(mean.shape)


@numba.njit(cache=True, error_model="numpy")
def _standard_entropies(near, far, nodes, weights):
    """For mean 0 and variance 1 on [-near, far]. It is the least of log Z(b, c) - c, where Z is the integral of
    exp(b z + c z^2). Newton's method starts from the previous entry's solution."""
    found = np.full(len(near), _NORMAL)
    b, c = 0.0, -0.5
    for i in range(len(near)):
        if near[i] > 5.5:
            continue
        half = (near[i] + min(far[i], 7.0 if near[i] > 2 else 18.0)) / 2
        if i == 0 or abs(near[i] - near[i - 1]) > 0.1 or abs(1 / far[i] - 1 / far[i - 1]) > 0.03:
            b, c = 0.0, -0.5
        for _ in range(60):
            total = m1 = m2 = m3 = m4 = 0.0
            for j in range(len(nodes)):
                z = half * (nodes[j] + 1) - near[i]
                mass = weights[j] * math.exp(z * (b + c * z))
                total += mass
                m1, m2, m3, m4 = m1 + mass * z, m2 + mass * z**2, m3 + mass * z**3, m4 + mass * z**4
            m1, m2, m3, m4 = m1 / total, m2 / total, m3 / total, m4 / total
            bb, bc, cc = m2 - m1 * m1, m3 - m1 * m2, m4 - m2 * m2
            db = (cc * m1 - bc * (m2 - 1)) / (bb * cc - bc * bc)
            dc = (bb * (m2 - 1) - bc * m1) / (bb * cc - bc * bc)
            decrement = db * m1 + dc * (m2 - 1)
            found[i] = math.log(total * half) - c - decrement / 2
            damping = 1 + 4 * math.sqrt(abs(decrement))
            b, c = b - db / damping, c - dc / damping
            if decrement < 1e-5:
                break
    return found
