"""Easing a sampler from the prior to the posterior, no faster than its points can follow."""

from typing import NamedTuple

import numpy as np
import scipy

from bayescal.arrays import Array
from bayescal.numerics.importance.pool import Pool
from bayescal.numerics.mixture_fit import parameter_count
from bayescal.numerics.mixtures import Mixture
from bayescal.numerics.weights import effective_size, normalised, weighted_moments

_BISECTIONS = 6
# A leap goes no further than leaves the quadratic's error at about this many units of log weight.
_LEAP_ERROR = 3.0
_LONGEST_LEAP = 30.0


class Level(NamedTuple):
    """A step on the way: the likelihood's power, 0 while the search is for any likelihood at all."""

    temperature: float
    log_weights: Array


def highest_level(pool: Pool, keep: float) -> Level:
    """The closest stand-in for the posterior that still leaves `keep` effective points."""
    if effective_size(pool.log_weights()) >= keep:
        return Level(1.0, pool.log_weights())
    finite = pool.points.log_likelihood[pool.points.log_likelihood > -np.inf]
    # The effective size is not monotone once the pool holds many proposals, so walk down from the top.
    high, span = 1.0, min(np.ptp(finite), 1e300) if len(finite) else 0.0
    gap = finite.max() - np.sort(finite)[-min(int(keep), len(finite))] if len(finite) else 0.0
    high = min(1.0, 1e3 / max(gap, 1e-300))
    while len(finite) >= keep and high * span > 0.01:
        low = high / 2
        if effective_size(pool.log_weights(low)) >= keep:
            for _ in range(_BISECTIONS):
                middle = (low + high) / 2
                low, high = (middle, high) if effective_size(pool.log_weights(middle)) >= keep else (low, middle)
            return Level(low, pool.log_weights(low))
        high = low
    return Level(0.0, _near_misses(pool, keep))


def _near_misses(pool: Pool, keep: float) -> Array:
    """The prior, on the points that have some likelihood and on those that come nearest to it."""
    points = pool.points
    feasible = points.log_likelihood > -np.inf
    miss = np.where(feasible, 0.0, points.miss)
    if feasible.any() and np.isfinite(miss).sum() < len(pool) / 2:
        miss = scipy.spatial.KDTree(points.scores[feasible]).query(points.scores)[0]
    order = np.argsort(miss, kind="stable")[: np.isfinite(miss).sum()]
    weights = normalised(pool.log_prior_weights)[order] + 1e-150
    enough = np.flatnonzero(np.cumsum(weights) ** 2 >= keep * np.cumsum(weights**2))
    kept = order[: max(enough[0] + 1 if len(enough) else int(2 * keep), feasible.sum())]
    log_weights = np.full(len(pool), -np.inf)
    log_weights[kept] = pool.log_prior_weights[kept]
    return log_weights


def leap(pool: Pool, level: Level) -> Mixture | None:
    """A normal proposal for a much higher temperature, if a quadratic fits the log-likelihood well enough.

    Weights alone need many small steps in many dimensions. This is only ever a guess to draw from: the
    weights of its points decide whether it was right.
    """
    dimensions = pool.points.scores.shape[1]
    terms = parameter_count(dimensions)
    rows = np.argsort(-level.log_weights)[: 2 * terms + 30]
    rows = rows[level.log_weights[rows] > -np.inf]
    if level.temperature == 0 or len(rows) < 1.2 * terms + 10:
        return None
    points = pool.points[rows]
    centre, covariance = weighted_moments(points.scores, np.full(len(rows), 1 / len(rows)))
    variances, axes = np.linalg.eigh(covariance)
    frame = axes * np.sqrt(np.maximum(variances, 1e-15 * variances[-1]))
    slope, curvature, error = _quadratic(np.linalg.solve(frame, (points.scores - centre).T).T, points.log_likelihood)
    temperature = min(1.0, _LONGEST_LEAP * level.temperature, _LEAP_ERROR / max(error, 1e-300))
    if temperature < min(1.0, 2 * level.temperature):
        return None
    precisions, axes = np.linalg.eigh(frame.T @ frame - temperature * curvature)
    precisions = np.maximum(precisions, 0.5)
    step = axes.T @ (temperature * slope - frame.T @ centre) / precisions
    step *= min(1.0, (np.sqrt(dimensions) + 2) / max(np.linalg.norm(step), 1e-300))
    return Mixture.single(centre + frame @ axes @ step, frame @ (axes / np.sqrt(precisions)))


def _quadratic(points: Array, values: Array) -> tuple[Array, Array, float]:
    """The least-squares gradient and Hessian at the origin, and the sd of what is left."""
    dimensions = points.shape[1]
    first, second = np.triu_indices(dimensions)
    design = np.column_stack([np.ones(len(points)), points, points[:, first] * points[:, second]])
    scale = max(np.ptp(values), 1e-300)
    values = (values - values.max()) / scale
    coefficients = np.linalg.solve(design.T @ design + 1e-8 * np.eye(design.shape[1]), design.T @ values)
    residuals = values - design @ coefficients
    upper = np.zeros((dimensions, dimensions))
    upper[first, second] = coefficients[dimensions + 1 :]
    error = np.sqrt(residuals @ residuals / (len(points) - design.shape[1]))
    return scale * coefficients[1 : dimensions + 1], scale * (upper + upper.T), float(scale * error)
