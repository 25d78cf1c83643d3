"""Square roots of covariance matrices, whatever the units of their coordinates.

An eigendecomposition is accurate only relative to the largest eigenvalue, so it can lose a coordinate whose variance is
small beside another's. The correlation matrix has no units. All functions here take a stack of matrices.
"""

import numpy as np

_ZERO_EIGENVALUE = 1e-14  # an eigenvalue below this times the largest is zero but for rounding
_ROUNDING = 1e-9  # the asymmetry, or the negative eigenvalue, that rounding may leave in a correlation matrix
_ACCURACY = 1e-6  # the error allowed in (R R')_ij, over s_i s_j. It would show only from 1e12 particles on


def is_covariance(matrices: np.ndarray) -> bool:
    """Return whether all the matrices are symmetric and positive semi-definite, up to rounding."""
    # Test the Cauchy-Schwarz inequality |C_ij| <= s_i s_j, which a negative variance fails too.
    if (np.abs(matrices) > (1 + _ROUNDING) * _outer(_deviations(matrices))).any():
        return False
    correlations = matrices / _outer(_units(matrices))
    asymmetry = np.abs(correlations - correlations.swapaxes(-1, -2)).max()
    return bool(asymmetry <= _ROUNDING and np.linalg.eigvalsh(correlations).min() >= -_ROUNDING)


def root(covariances: np.ndarray, *, inverse: bool = False) -> np.ndarray:
    """Return the symmetric R with R R' equal to the covariance, or with `inverse` the inverse of R on its range."""
    power = -0.5 if inverse else 0.5
    plain = _power(covariances, power)
    if covariances.shape[-1] == 1:
        return plain
    is_lost = ~_is_root(_power(covariances, 0.5) if inverse else plain, covariances)
    is_lost &= np.isfinite(covariances).all(axis=(-2, -1))
    if not is_lost.any():
        return plain
    lost = covariances[is_lost]  # the plain root has lost a small coordinate of these, so use their correlations
    units = _units(lost)
    correlations = lost / _outer(units)
    factor = units[..., None] * _power(correlations, 0.5)
    # The polar decomposition gives the rotation that makes the factor symmetric. No rotation changes R R'.
    left, _, right = np.linalg.svd(factor)
    rotation = left @ right
    if inverse:
        scaled = rotation @ _power(correlations, -0.5) / units[..., None, :]
    else:
        scaled = factor @ rotation.swapaxes(-1, -2)
    # A measured variance that is only rounding can have any correlations, and is better dropped than scaled up.
    plain[is_lost] = np.where(_is_root(factor, lost)[..., None, None], scaled, plain[is_lost])
    return plain


def _power(matrices: np.ndarray, power: float) -> np.ndarray:
    """Raise to `power` by eigendecomposition. Directions without variance stay at zero, also if it is negative."""
    values, vectors = (matrices[..., 0], None) if matrices.shape[-1] == 1 else np.linalg.eigh(matrices)
    positive = values > np.maximum(0, _ZERO_EIGENVALUE * values[..., -1:])
    powers = (np.where(positive, values, 1.0) ** power * positive)[..., None, :]
    return np.asarray(powers if vectors is None else (vectors * powers) @ vectors.swapaxes(-1, -2))


def _is_root(factors: np.ndarray, covariances: np.ndarray) -> np.ndarray:
    errors = np.abs(factors @ factors.swapaxes(-1, -2) - covariances)
    return np.asarray((errors <= _ACCURACY * _outer(_units(covariances))).all(axis=(-2, -1)))


def _deviations(covariances: np.ndarray) -> np.ndarray:
    return np.asarray(np.sqrt(np.maximum(covariances.diagonal(axis1=-2, axis2=-1), 0)))


def _units(covariances: np.ndarray) -> np.ndarray:
    """Return the standard deviations, with 1 for a coordinate that is constant."""
    deviations = _deviations(covariances)
    return np.where(deviations > 0, deviations, 1.0)


def _outer(vectors: np.ndarray) -> np.ndarray:
    return np.asarray(vectors[..., :, None] * vectors[..., None, :])
