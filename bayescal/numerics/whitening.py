"""The linear map under which a sample has unit covariance."""

import numpy as np

from bayescal.numerics.arrays import Array

# A direction in which the correlations leave less variance than this is rounding error.
_LEAST_VARIANCE = 1e-14


def whitening(points: Array) -> Array:
    """The matrix by which to multiply the centred rows. Every column must vary, on whatever scale."""
    variances, axes = np.linalg.eigh(np.atleast_2d(np.corrcoef(points.T)))
    return axes / np.sqrt(np.maximum(variances, _LEAST_VARIANCE)) / points.std(axis=0)[:, None]
