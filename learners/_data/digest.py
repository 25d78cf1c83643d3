"""A few numbers that identify a policy, so that a stored return is credited only to the policy that earned it."""

import numpy as np

# The projections are on cosines of these frequencies. They are part of the file format, and never change.
_FREQUENCIES = np.sqrt([2.0, 3.0, 5.0, 7.0, 11.0, 13.0])
_TOLERANCE = 1e-4  # of the parameters' norm. It allows for the rounding of another processor


def digest_of(phi: np.ndarray) -> np.ndarray:
    """The number of a policy's parameters, their Euclidean norm, and six projections of them."""
    projections = np.cos(np.outer(_FREQUENCIES, np.arange(1, len(phi) + 1))) @ phi
    return np.array([len(phi), np.linalg.norm(phi), *projections])


def matches(stored: np.ndarray, phi: np.ndarray) -> bool:
    """Whether `stored` is the digest of these parameters, up to rounding."""
    own = digest_of(phi)
    if stored.shape != own.shape or stored[0] != own[0]:
        return False
    return bool(np.allclose(stored, own, rtol=0, atol=_TOLERANCE * own[1], equal_nan=True))
