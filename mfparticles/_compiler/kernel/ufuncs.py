"""Tell a library's ufuncs from a user's, and a user's ufunc from another of the same name."""

import hashlib
import sys

import numpy as np

_HOMES = ("numpy", "numpy._core.umath", "scipy.special._ufuncs")
_POINTS = 1024


def home_of(ufunc: np.ufunc) -> str | None:
    """Return the module of NumPy or SciPy that has this ufunc under its name, or None. A ufunc may not know that."""
    return next((name for name in _HOMES if getattr(sys.modules.get(name), ufunc.__name__, None) is ufunc), None)


def ufunc_digest(ufunc: np.ufunc) -> str:
    """Return a digest of a user's ufunc, or "" for a library's. There is no source to hash, so it hashes the values at
    fixed points on many scales, in single precision, since another processor may change their last digits."""
    if home_of(ufunc):
        return ""
    random, digest = np.random.RandomState(0), hashlib.sha256(repr(ufunc.types).encode())
    points = random.normal(size=(ufunc.nin, _POINTS)) * 10 ** random.uniform(-2, 2, _POINTS)
    kinds = [loop[: ufunc.nin] for loop in ufunc.types if not ufunc.signature]
    with np.errstate(all="ignore"):
        for inputs in kinds:
            try:
                values = np.array(ufunc(*map(np.ndarray.astype, points, inputs)), np.float32)
            except Exception:  # it refuses some of the points
                continue
            digest.update(np.where(np.isnan(values), np.nan, values).tobytes())
    return digest.hexdigest()[:16]
