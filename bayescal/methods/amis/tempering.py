"""Tempering: the way from the prior to the posterior.

The sampler aims at prior × likelihood^β. The inverse temperature β, `temperature` for short, rises from 0 to 1. At
each stage the sampler picks the largest β that keeps the effective sample size above a threshold. In many dimensions
that takes many small steps, so a quadratic fitted to the log-likelihood also proposes points for a much larger β.
"""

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

# These find the temperature to within 2%.
_BISECTIONS = 6
# The search for a temperature starts where the best points' tempered log-likelihoods differ by the first figure,
# and gives up where all of them differ by less than the second.
_WIDEST_GAP, _NARROWEST_GAP = 1e3, 0.01

# An extrapolation goes no further than leaves the quadratic's error at about this many units of log weight,
_EXTRAPOLATION_ERROR = 3.0
# and raises the temperature by a factor between these two.
_LEAST_FACTOR, _LARGEST_FACTOR = 2.0, 30.0
# An extrapolated normal has at most twice the variance of the points that it was fitted to.
_LEAST_PRECISION = 0.5
# Beyond this, a full quadratic has too many terms to fit.
_MOST_DIMENSIONS = 50
_MOST_OUTLIERS = 3
# Quadratics are fitted about as many modes as this over the squared number of parameters, which bounds the time.
_QUADRATIC_WORK = 4000
# An outlier lies at least this many units of log-likelihood above the quadratics.
_LEAST_EXCESS = 3.0
# Their error grows with the fall from the peak, so the excess is taken as a share of that fall plus this much.
_LEAST_FALL = 10.0
# An outlier's share passes the median by this much, plus so many median absolute deviations.
_LEAST_SHARE, _DEVIATIONS = 0.01, 8


class Tempered(NamedTuple):
    """A temperature, and the draws' weights at it. It is 0 while too few draws have any likelihood."""

    temperature: float
    log_weights: Array


def next_temperature(pool: PooledDraws, least_ess: float) -> Tempered:
    """The highest temperature at which the effective sample size is still `least_ess`."""
    if effective_size(pool.log_weights()) >= least_ess:
        return Tempered(1.0, pool.log_weights())
    finite = pool.points.log_likelihood[pool.points.log_likelihood > -np.inf]
    # The effective size is not monotone once the pool holds many proposals, so walk down from the top.
    span = min(np.ptp(finite), 1e300) if len(finite) else 0.0
    gap = finite.max() - np.sort(finite)[-min(int(least_ess), len(finite))] if len(finite) else 0.0
    high = min(1.0, _WIDEST_GAP / max(gap, 1e-300))
    while len(finite) >= least_ess and high * span > _NARROWEST_GAP:
        low = high / 2
        if effective_size(pool.log_weights(low)) >= least_ess:
            for _ in range(_BISECTIONS):
                middle = (low + high) / 2
                low, high = (middle, high) if effective_size(pool.log_weights(middle)) >= least_ess else (low, middle)
            return Tempered(low, pool.log_weights(low))
        high = low
    return Tempered(0.0, _near_misses(pool, least_ess))


def _near_misses(pool: PooledDraws, least_ess: float) -> Array:
    """Prior weights for the draws that have some likelihood, and for those that come nearest to having any.

    Draws are ranked by their distance from the interval targets. If that is unknown, they are ranked by their
    distance from a draw that has some likelihood.
    """
    points = pool.points
    feasible = points.log_likelihood > -np.inf
    miss = np.where(feasible, 0.0, points.miss)
    if feasible.any() and np.isfinite(miss).sum() < len(pool) / 2:
        miss = scipy.spatial.KDTree(points.scores[feasible]).query(points.scores)[0]
    order = np.argsort(miss, kind="stable")[: np.isfinite(miss).sum()]
    weights = normalised(pool.log_prior_weights)[order] + 1e-150
    enough = np.flatnonzero(np.cumsum(weights) ** 2 >= least_ess * np.cumsum(weights**2))
    kept = order[: max(enough[0] + 1 if len(enough) else int(2 * least_ess), feasible.sum())]
    log_weights = np.full(len(pool), -np.inf)
    log_weights[kept] = pool.log_prior_weights[kept]
    return log_weights


def extrapolate(pool: PooledDraws, tempered: Tempered, transport: TransportMap) -> Mixture | None:
    """A normal, in the transport map's coordinates, for a much higher temperature, if a quadratic fits well."""
    dimensions = pool.points.scores.shape[1]
    rows = np.argsort(-tempered.log_weights)[: 2 * term_count(dimensions) + 30]
    points = pool.points[rows[tempered.log_weights[rows] > -np.inf]]
    if tempered.temperature == 0 or not _enough(points):
        return None
    mapped, log_jacobian = transport.forward(points.scores)
    centre, frame, whitened = _whitening(mapped)
    if not (likelihood := fit_quadratic(whitened(mapped), points.log_likelihood)):
        return None
    temperature = min(
        1.0, _LARGEST_FACTOR * tempered.temperature, _EXTRAPOLATION_ERROR / max(likelihood.residual_sd, 1e-300)
    )
    if temperature < min(1.0, _LEAST_FACTOR * tempered.temperature):
        return None
    if not (
        target := fit_quadratic(whitened(mapped), points.log_prior - log_jacobian + temperature * points.log_likelihood)
    ):
        return None
    precisions, axes = np.linalg.eigh(-target.hessian)
    precisions = np.maximum(precisions, _LEAST_PRECISION)
    step = axes.T @ target.gradient / precisions
    step *= min(1.0, (np.sqrt(dimensions) + 2) / max(np.linalg.norm(step), 1e-300))
    return Mixture.single(centre + frame @ axes @ step, frame @ (axes / np.sqrt(precisions)))


def is_nearly_normal(points: Points) -> bool:
    """Whether a quadratic fits the log-likelihood at all these points, so that one extrapolation would reach it."""
    if not _enough(points) or not np.isfinite(points.log_likelihood).all():
        return False
    quadratic = fit_quadratic(points.scores, points.log_likelihood)
    return quadratic is not None and quadratic.residual_sd < _EXTRAPOLATION_ERROR


def outliers(density: Density, near: Points, far: Points, known: Proposal) -> Points:
    """The few `far` points whose likelihood is well above what quadratics about the known modes predict."""
    near_values, far_values = density.values(near.scores), density.values(far.scores)
    expected = np.full(len(far), -np.inf)
    for distances in known.distances(near.scores)[
        np.argsort(-known.mixture.shares)[: _QUADRATIC_WORK // len(near_values.T) ** 2 + 1]
    ]:
        rows = np.argsort(distances)[: int(1.5 * term_count(density.dimensions)) + 15]
        if _enough(near[rows]):
            whitened = _whitening(near_values[rows])[2]
            trend: Quadratic | None = fit_quadratic(whitened(near_values[rows]), near.log_likelihood[rows])
            expected = np.maximum(expected, trend(whitened(far_values))) if trend else expected
    if not len(far) or not np.isfinite(expected).all():
        return far[:0]
    excess = far.log_likelihood - expected
    relative = excess / (_LEAST_FALL + np.abs(near.log_likelihood.max() - expected))
    usual = np.median(relative)
    outlying = (excess > _LEAST_EXCESS) & (
        relative - usual > _LEAST_SHARE + _DEVIATIONS * np.median(np.abs(relative - usual))
    )
    order = np.argsort(-relative, kind="stable")
    return far[order[outlying[order]][:_MOST_OUTLIERS]]


def _enough(points: Points) -> bool:
    dimensions = points.scores.shape[1]
    return dimensions <= _MOST_DIMENSIONS and len(points) >= 1.2 * term_count(dimensions) + 10


def _whitening(points: Array) -> tuple[Array, Array, Callable[[Array], Array]]:
    """The points' mean, a root of their covariance, and the map that makes them round, whatever their scales."""
    centre, scales = points.mean(axis=0), np.maximum(points.std(axis=0), 1e-150)
    _, lengths, axes = np.linalg.svd((points - centre) / scales / np.sqrt(len(points)), full_matrices=False)
    lengths = np.maximum(lengths, 1e-10)
    return centre, scales[:, None] * axes.T * lengths, lambda x: (x - centre) / scales @ axes.T / lengths
