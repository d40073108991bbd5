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
# The false alarm rate of `prior-conflict`, over all parameters, if they are drawn from their priors.
_TAIL_CHANCE = 0.002


def bound_notices(space: ParameterSpace, fit: Fit, skipped: Collection[int]) -> list[Notice]:
    """Warn `at-bound` of parameters whose fit is best at a prior's bound, apart from the columns `skipped`."""
    draws, at_bounds = fit.draws.reshape(-1, space.size), []
    for column, name in enumerate(space.names):
        for side, bound in (("lower", space.low[column]), ("upper", space.high[column])):
            if np.isfinite(bound) and column not in skipped:
                # Distances from the bound, with the prior's median at 1.
                to_median = space.medians[column] - bound
                if to_median and _is_at_bound(
                    fit, (fit.point[column] - bound) / to_median, (draws[:, column] - bound) / to_median
                ):
                    at_bounds.append(f"{name} on its {side} bound of {bound:.6g}")
    if not at_bounds:
        return []
    text = (
        f"The data press {joined(at_bounds, limit=30)}: the fit is best at or next to the bound, and may be better "
        "beyond it. If values beyond are possible, widen the prior. If not, report a one-sided interval, and ask "
        "whether the model lacks something."
    )
    return [Notice("at-bound", text)]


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
        for column in np.flatnonzero(far).tolist()
        if _has_low_prior_density(space, column, estimate[column])
    ]
    if not described:
        return []
    text = (
        f"The estimate lies far in the prior's tail. The data put {'; and '.join(described)}. Check the units and "
        "sources of the prior and of the targets, and widen the prior if the data are right."
    )
    return [Notice("prior-conflict", text)]


def _has_low_prior_density(space: ParameterSpace, column: int, value: float) -> bool:
    """Whether the prior density is under 1/e of that at its median. The ends of a uniform prior are not tails."""
    points = np.array([space.medians, space.medians])
    points[1, column] = value
    at_median, at_value = space.log_prior(points)
    return bool(at_value < at_median - 1)
