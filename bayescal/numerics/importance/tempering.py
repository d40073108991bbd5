"""Easing a sampler from the prior to the posterior, no faster than its points can follow."""

from typing import NamedTuple

import numpy as np
import scipy

from bayescal.arrays import Array
from bayescal.numerics.importance.pool import Pool
from bayescal.numerics.weights import effective_size, normalised

_BISECTIONS = 6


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
