"""Tempering."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy

from bayescal.methods.amis.density import Density, Points
from bayescal.methods.amis.proposal import Proposal
from bayescal.methods.amis.transport import TransportMap
from bayescal.methods.amis.weights import PooledDraws
from bayescal.numerics.arrays import Array
from bayescal.numerics.mixtures import Mixture
from bayescal.numerics.quadratic import Quadratic, fit_quadratic, term_count
from bayescal.numerics.weights import effective_size, normalised

_BISECTIONS = 6

# A leap goes no further than leaves the quadratic's error at about this many units of log weight.
_LEAP_ERROR = 3.0
_LONGEST_LEAP = 30.0
_MOST_DIMENSIONS = 50
_MOST_SURPRISES = 3


class Tempered(NamedTuple):
    """A step on the way: the likelihood's power, 0 while the search is for any likelihood at all."""

    temperature: float
    log_weights: Array


def next_temperature(pool: PooledDraws, keep: float) -> Tempered:
    """The closest stand-in for the posterior that still leaves `keep` effective points."""
    if effective_size(pool.log_weights()) >= keep:
        return Tempered(1.0, pool.log_weights())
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
            return Tempered(low, pool.log_weights(low))
        high = low
    return Tempered(0.0, _near_misses(pool, keep))


def _near_misses(pool: PooledDraws, keep: float) -> Array:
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


def extrapolate(pool: PooledDraws, level: Tempered, warp: TransportMap) -> Mixture | None:
    """A normal, in warped coordinates, for a much higher temperature, if a quadratic fits well enough.

    Weights alone need many small steps in many dimensions.
    """
    dimensions = pool.points.scores.shape[1]
    rows = np.argsort(-level.log_weights)[: 2 * term_count(dimensions) + 30]
    points = pool.points[rows[level.log_weights[rows] > -np.inf]]
    if level.temperature == 0 or not _enough(points):
        return None
    warped, log_stretch = warp.forward(points.scores)
    centre, frame, coded = _coding(warped)
    if not (likelihood := fit_quadratic(coded(warped), points.log_likelihood)):
        return None
    temperature = min(1.0, _LONGEST_LEAP * level.temperature, _LEAP_ERROR / max(likelihood.residual_sd, 1e-300))
    if temperature < min(1.0, 2 * level.temperature):
        return None
    if not (
        ahead := fit_quadratic(coded(warped), points.log_prior - log_stretch + temperature * points.log_likelihood)
    ):
        return None
    precisions, axes = np.linalg.eigh(-ahead.hessian)
    precisions = np.maximum(precisions, 0.5)
    step = axes.T @ ahead.gradient / precisions
    step *= min(1.0, (np.sqrt(dimensions) + 2) / max(np.linalg.norm(step), 1e-300))
    return Mixture.single(centre + frame @ axes @ step, frame @ (axes / np.sqrt(precisions)))


def outliers(density: Density, near: Points, far: Points, known: Proposal) -> Points:
    """The few of the `far` points that lie most above what the slopes of the known modes would have them."""
    near_values, far_values = density.values(near.scores), density.values(far.scores)
    expected = np.full(len(far), -np.inf)
    for distances in known.distances(near.scores)[
        np.argsort(-known.mixture.shares)[: 4000 // len(near_values.T) ** 2 + 1]
    ]:
        rows = np.argsort(distances)[: int(1.5 * term_count(density.dimensions)) + 15]
        if _enough(near[rows]):
            coded = _coding(near_values[rows])[2]
            trend: Quadratic | None = fit_quadratic(coded(near_values[rows]), near.log_likelihood[rows])
            expected = np.maximum(expected, trend(coded(far_values))) if trend else expected
    if not len(far) or not np.isfinite(expected).all():
        return far[:0]
    excess = far.log_likelihood - expected
    relative = excess / (10 + np.abs(near.log_likelihood.max() - expected))
    usual = np.median(relative)
    outlying = (excess > 3) & (relative - usual > 0.01 + 8 * np.median(np.abs(relative - usual)))
    order = np.argsort(-relative, kind="stable")
    return far[order[outlying[order]][:_MOST_SURPRISES]]


def _enough(points: Points) -> bool:
    dimensions = points.scores.shape[1]
    return dimensions <= _MOST_DIMENSIONS and len(points) >= 1.2 * term_count(dimensions) + 10


def _coding(points: Array) -> tuple[Array, Array, Callable[[Array], Array]]:
    """The points' mean, a root of their covariance, and the map that makes them round, whatever their scales."""
    centre, scales = points.mean(axis=0), np.maximum(points.std(axis=0), 1e-150)
    _, lengths, axes = np.linalg.svd((points - centre) / scales / np.sqrt(len(points)), full_matrices=False)
    lengths = np.maximum(lengths, 1e-10)
    return centre, scales[:, None] * axes.T * lengths, lambda x: (x - centre) / scales @ axes.T / lengths
