"""Estimates at the edge of a prior: on a bound, or far in a tail."""

from collections.abc import Collection

import numpy as np
import scipy

from bayescal.errors import Notice
from bayescal.fit import Fit
from bayescal.numerics.arrays import Array
from bayescal.priors.space import ParameterSpace
from bayescal.results.wording import joined, number

# With fewer effective draws, the shape of a posterior near a bound cannot be judged.
_FEWEST_EFFECTIVE = 30
# A normal cut at its peak has a mean of 1.32 sds, and 1.45 if it peaks half an sd inside the bound.
_MAX_MEAN_IN_SDS = 1.42
# The 5% quantile over the median is 0.09 for that half-normal, and larger for a skewed peak near the bound.
_MAX_QUANTILE_RATIO = 0.135
# A posterior as wide as its prior is not at a bound. Its median and its 95% quantile must be nearer than these
# distances, where the prior's median is at 1. A uniform prior has them at 1 and 1.9.
_MAX_MEDIAN_DISTANCE, _MAX_UPPER_DISTANCE = 0.5, 1.5
# An optimum within this many sds of a bound is on it, for any practical purpose.
_ON_BOUND_SDS = 0.1
# A whole number with so few values that each has more prior mass than this is a choice, and has no bound to press.
_SMALL_MASS = 0.22
# The false alarm rate of `prior-conflict`, over all parameters, if they are drawn from their priors.
_TAIL_CHANCE = 0.002
# Normal scores: well into a prior's tail, and as far out as its density can be computed.
_FAR_SCORE, _FURTHEST_SCORE = 3.0, 25.0


def bound_notices(space: ParameterSpace, fit: Fit, skipped: Collection[int]) -> list[Notice]:
    """Warn `at-bound` of parameters whose fit is best at a prior's bound, apart from the columns `skipped`."""
    draws, at_bounds = fit.draws.reshape(-1, space.size), []
    on_log_scale = _is_flatter_in_logs(space)
    scores = space.to_scores((np.median(draws, axis=0) if fit.draws_are == "posterior" else fit.point)[None])[0]
    for side, bounds, sign in (("lower", space.low, -1), ("upper", space.high, 1)):
        # A lognormal's 0 is the end of a tail. A wide posterior piles up against it on the plain scale alone.
        out_of_reach = on_log_scale & (bounds == 0) & _vanishes(space, np.full(space.size, sign))
        out_of_reach &= sign * scores < _FAR_SCORE
        for column in np.flatnonzero(np.isfinite(bounds) & ~out_of_reach).tolist():
            if space.names[column] in space.whole:
                if column not in skipped and _is_on_last_value(space, draws, column, bounds[column]):
                    at_bounds.append((column, f"{space.names[column]} on its {side} bound of {bounds[column]:.0f}"))
                continue
            values = np.r_[bounds[column], space.medians[column], fit.point[column], draws[:, column]]
            if on_log_scale[column] and bounds[column] != 0:
                values = np.log(np.maximum(np.abs(values), np.finfo(float).tiny))
            if column not in skipped and values[1] != values[0]:
                # Distances from the bound, with the prior's median at 1.
                distances = (values[2:] - values[0]) / (values[1] - values[0])
                if _is_at_bound(fit, distances[0], distances[1:]):
                    at_bounds.append((column, f"{space.names[column]} on its {side} bound of {bounds[column]:.6g}"))
    if not at_bounds:
        return []
    pressed = joined([text for _, text in sorted(at_bounds)], limit=30)
    text = (
        f"The data press {pressed}: the fit is best at or next to the bound, and may be better "
        "beyond it. If values beyond are possible, widen the prior. If not, report a one-sided interval, and ask "
        "whether the model lacks something."
    )
    return [Notice("at-bound", text)]


def _is_on_last_value(space: ParameterSpace, draws: Array, column: int, bound: float) -> bool:
    """Whether most draws of a whole number are at a bound that its prior gives little weight."""
    on_bound = draws[draws[:, column] == bound]
    return bool(
        2 * len(on_bound) > len(draws) and np.exp(space.log_priors(on_bound[:1])[space.names[column]][0]) < _SMALL_MASS
    )


def _is_at_bound(fit: Fit, point: float, distances: Array) -> bool:
    if fit.draws_are != "posterior":
        # Without uncertainty, or with draws as wide as the prior, only an optimum on the bound itself counts.
        spread = distances.std() if np.median(distances) < _MAX_MEDIAN_DISTANCE else 0.0
        return bool(point <= max(_ON_BOUND_SDS * spread, 1e-9 if spread else 1e-6))
    low, median, high = np.quantile(distances, [0.05, 0.5, 0.95])
    peaks_at_bound = distances.mean() < _MAX_MEAN_IN_SDS * distances.std() and low < _MAX_QUANTILE_RATIO * median
    concentrated = high < _MAX_UPPER_DISTANCE and median < _MAX_MEDIAN_DISTANCE
    return bool(fit.ess >= _FEWEST_EFFECTIVE and peaks_at_bound and concentrated)


def tail_notices(space: ParameterSpace, fit: Fit) -> list[Notice]:
    """Warn `prior-conflict` of parameters whose estimate lies far in the prior's tail."""
    lower, median, upper = np.quantile(fit.draws.reshape(-1, space.size), [0.025, 0.5, 0.975], axis=0)
    estimate = median if fit.draws_are == "posterior" else fit.point
    at_lower, scores, at_upper = space.to_scores(np.array([lower, estimate, upper]))
    far = np.abs(scores) > -scipy.special.ndtri(_TAIL_CHANCE / 2 / space.size)
    # With weak data an optimum can lie far out by chance, so the whole interval must be over 1 prior sd out.
    far &= np.where(scores > 0, at_lower, -at_upper) > 1
    ends = space.from_unit(np.outer([0.025, 0.975], np.ones(space.size)))
    described = [
        f"{space.names[column]} near {number(estimate[column])}, while its prior has 95% between "
        f"{number(ends[0, column])} and {number(ends[1, column])}"
        for column in np.flatnonzero(far & _is_thin(space, estimate, scores)).tolist()
    ]
    if not described:
        return []
    text = (
        f"The estimate lies far in the prior's tail. The data put {'; and '.join(described)}. Check the units and "
        "sources of the prior and of the targets, and widen the prior if the data are right."
    )
    return [Notice("prior-conflict", text)]


def _is_thin(space: ParameterSpace, values: Array, scores: Array) -> Array:
    """Whether each value lies where its prior thins out. The ends of a uniform or a log-uniform prior are not tails.

    So the density must be under 1/e of that at the median on both the plain and the log scale. A wide lognormal's
    plain density rises through most of its lower tail, and there it is enough that it falls in the end.
    """
    plain, in_logs = _density_ratios(space, values)
    return np.asarray(
        ~(in_logs >= -1) & ((plain < -1) | (_is_flatter_in_logs(space) & _vanishes(space, np.sign(scores))))
    )


def _vanishes(space: ParameterSpace, signs: Array) -> Array:
    """Whether each prior's density dies away at its upper (1) or lower (-1) end."""
    return np.asarray(_density_ratios(space, space.from_scores(_FURTHEST_SCORE * signs[None])[0])[0] < -1)


def _is_flatter_in_logs(space: ParameterSpace) -> Array:
    """Whether each prior's density varies less on the log scale than on the plain one, as a log-uniform's does."""
    ends = space.from_scores(np.outer([-2.0, 2.0], np.ones(space.size)))
    plain, in_logs = np.abs([_density_ratios(space, end) for end in ends]).sum(axis=0)
    return np.asarray(in_logs < plain)


def _density_ratios(space: ParameterSpace, values: Array) -> tuple[Array, Array]:
    """The log of each prior's density at its value over that at its median, for x and for log |x|.

    The second is NaN for a parameter that can have either sign.
    """
    points = np.vstack([np.where(np.eye(space.size, dtype=bool), values, space.medians), space.medians])
    with np.errstate(all="ignore"):
        densities = space.log_prior(points)
        plain = densities[:-1] - densities[-1]
        in_logs = plain + np.log(np.abs(values)) - np.log(np.abs(space.medians))
    return plain, np.where((space.low >= 0) | (space.high <= 0), in_logs, np.nan)
