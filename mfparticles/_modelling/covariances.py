"""Square roots of covariance matrices, whatever the units of their coordinates.

An eigendecomposition is accurate only relative to the largest eigenvalue, so it can lose a coordinate whose variance is
small beside another's. The correlation matrix has no units. All functions here take a stack of matrices.
"""

import numpy as np

_RANK = 1e-14  # of the largest eigenvalue. A smaller one is zero but for rounding
_ROUNDING = 1e-9  # the asymmetry, or the negative eigenvalue, that rounding may leave in a correlation matrix
_ACCURACY = 1e-6  # of a root's square, in each entry's own units. An error this small shows from 1e12 particles on


def is_covariance(matrices: np.ndarray) -> bool:
    """Whether all are symmetric and positive semi-definite."""
    deviations = _deviations(matrices)
    if (
        np.abs(matrices) > (1 + _ROUNDING) * _outer(deviations)
    ).any():  # Cauchy-Schwarz, which a variance below 0 fails
        return False
    correlations = matrices / _outer(_units(matrices))
    asymmetry = np.abs(correlations - correlations.swapaxes(-1, -2)).max()
    return bool(asymmetry <= _ROUNDING and np.linalg.eigvalsh(correlations).min() >= -_ROUNDING)


def root(covariances: np.ndarray, *, inverse: bool = False) -> np.ndarray:
    """The symmetric R with R R' equal to the covariance. With `inverse`, the inverse of R on its range."""
    power = -0.5 if inverse else 0.5
    plain = _power(covariances, power)
    if covariances.shape[-1] == 1:
        return plain
    is_lost = ~_is_root(_power(covariances, 0.5) if inverse else plain, covariances)
    is_lost &= np.isfinite(covariances).all(axis=(-2, -1))
    if not is_lost.any():
        return plain
    lost = covariances[is_lost]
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
    """By eigendecomposition. Directions without variance stay at zero, also under a negative power."""
    values, vectors = (matrices[..., 0], None) if matrices.shape[-1] == 1 else np.linalg.eigh(matrices)
    positive = values > np.maximum(0, _RANK * values[..., -1:])
    powers = (np.where(positive, values, 1.0) ** power * positive)[..., None, :]
    return np.asarray(powers if vectors is None else (vectors * powers) @ vectors.swapaxes(-1, -2))


def _is_root(factors: np.ndarray, covariances: np.ndarray) -> np.ndarray:
    errors = np.abs(factors @ factors.swapaxes(-1, -2) - covariances)
    return np.asarray((errors <= _ACCURACY * _outer(_units(covariances))).all(axis=(-2, -1)))


def _deviations(covariances: np.ndarray) -> np.ndarray:
    return np.asarray(np.sqrt(np.maximum(covariances.diagonal(axis1=-2, axis2=-1), 0)))


def _units(covariances: np.ndarray) -> np.ndarray:
    """The standard deviations, with 1 for a coordinate that is constant."""
    deviations = _deviations(covariances)
    return np.where(deviations > 0, deviations, 1.0)


def _outer(vectors: np.ndarray) -> np.ndarray:
    return np.asarray(vectors[..., :, None] * vectors[..., None, :])
