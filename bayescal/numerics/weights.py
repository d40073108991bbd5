"""Importance weights: their effective size, and resampling by them."""

import numpy as np

from bayescal.numerics.arrays import Array


def log_sum_exp(logs: Array, axis: int = 0) -> Array:
    """SciPy's version costs more than the sums themselves on the small arrays of an inner loop."""
    top = np.maximum(logs.max(axis=axis, keepdims=True), -1e308)
    with np.errstate(divide="ignore"):
        return np.squeeze(top, axis) + np.log(np.exp(logs - top).sum(axis=axis))


def normalised(log_weights: Array) -> Array:
    """Weights that sum to 1, or all 0 if none is positive."""
    top = log_weights.max(initial=-np.inf)
    if top == -np.inf:
        return np.zeros(len(log_weights))
    weights = np.exp(log_weights - top)
    return weights / weights.sum()


def effective_size(log_weights: Array) -> float:
    """Kish's effective sample size."""
    weights = normalised(log_weights)
    return float(1 / (weights @ weights)) if weights.any() else 0.0


def weighted_moments(points: Array, weights: Array) -> tuple[Array, Array]:
    """The mean and the covariance, for weights that sum to 1."""
    mean = weights @ points
    centred = points - mean
    return mean, (centred.T * weights) @ centred


def root_of(rows: Array) -> Array:
    """A triangular root of rows.T @ rows, by QR so that a ridge 1e-8 thin keeps its digits."""
    return np.asarray(np.linalg.qr(rows, mode="r")).T


def resample(log_weights: Array, size: int, rng: np.random.Generator) -> Array:
    """Positions by systematic resampling, in random order but with a point's copies side by side.

    Copies then show as autocorrelation, so ArviZ's ESS counts them once, and consecutive chains hold
    different points.
    """
    order = rng.permutation(np.flatnonzero(log_weights > -np.inf))
    edges = np.cumsum(normalised(log_weights[order]))
    return order[np.searchsorted(edges, edges[-1] * (np.arange(size) + rng.random()) / size)]
