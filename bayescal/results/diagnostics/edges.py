"""Estimates at the edge of a prior: pressed on a bound, or far in a tail."""

from collections.abc import Collection

import numpy as np
import scipy

from bayescal.errors import Notice
from bayescal.fit import Fit
from bayescal.numerics.arrays import Array
from bayescal.priors.space import ParameterSpace
from bayescal.results.wording import joined, number

_FEWEST_EFFECTIVE = 30
# The chance that any parameter drawn from its prior lies as far out as a warning needs.
_TAIL_CHANCE = 0.002


def bound_notices(space: ParameterSpace, fit: Fit, skipped: Collection[int]) -> list[Notice]:
    draws, pressed = fit.draws.reshape(-1, space.size), []
    for column, name in enumerate(space.names):
        for side, bound in (("lower", space.low[column]), ("upper", space.high[column])):
            if np.isfinite(bound) and column not in skipped:
                # Distances from the bound, with the prior's median at 1.
                reach = space.medians[column] - bound
                if reach and _is_pressed(fit, (fit.point[column] - bound) / reach, (draws[:, column] - bound) / reach):
                    pressed.append(f"{name} on its {side} bound of {bound:.6g}")
    if not pressed:
        return []
    text = (
        f"The data press {joined(pressed, limit=30)}: the fit is best at or next to the bound, and may be better "
        "beyond it. If values beyond are possible, widen the prior. If not, report a one-sided interval, and ask "
        "whether the model lacks something."
    )
    return [Notice("at-bound", text)]


def _is_pressed(fit: Fit, point: float, distances: Array) -> bool:
    if fit.draws_are != "posterior":
        # Without uncertainty, or with draws as wide as the prior, only an optimum on the bound itself counts.
        spread = distances.std() if np.median(distances) < 0.5 else 0.0
        return bool(point <= max(0.1 * spread, 1e-9 if spread else 1e-6))
    nearest, median, farthest = np.quantile(distances, [0.05, 0.5, 0.95])
    # A normal that peaks on the bound has a mean of 1.32 sds, and 1.45 if it peaks half an sd inside. The
    # ratio of quantiles tells a pile on the bound from a skewed peak near it.
    piled = distances.mean() < 1.42 * distances.std() and nearest < 0.135 * median
    return bool(fit.ess >= _FEWEST_EFFECTIVE and piled and farthest < 1.5 and median < 0.5)


def tail_notices(space: ParameterSpace, fit: Fit) -> list[Notice]:
    lower, median, upper = np.quantile(fit.draws.reshape(-1, space.size), [0.025, 0.5, 0.975], axis=0)
    estimate = median if fit.draws_are == "posterior" else fit.point
    at_lower, scores, at_upper = space.to_scores(np.array([lower, estimate, upper]))
    far = np.abs(scores) > -scipy.special.ndtri(_TAIL_CHANCE / 2 / space.size)
    # A point method ignores the prior, and may stray where the data say little. Its interval then reaches back.
    far &= np.where(scores > 0, at_lower, -at_upper) > 1
    ends = space.from_unit(np.outer([0.025, 0.975], np.ones(space.size)))
    described = [
        f"{space.names[column]} near {number(estimate[column])}, while its prior has 95% between "
        f"{number(ends[0, column])} and {number(ends[1, column])}"
        for column in np.flatnonzero(far).tolist()
        if _is_thin(space, column, estimate[column])
    ]
    if not described:
        return []
    text = (
        f"The estimate lies far in the prior's tail. The data put {'; and '.join(described)}. Check the units and "
        "sources of the prior and of the targets, and widen the prior if the data are right."
    )
    return [Notice("prior-conflict", text)]


def _is_thin(space: ParameterSpace, column: int, value: float) -> bool:
    """The far end of a uniform prior, or the near end of an exponential one, is no tail."""
    points = np.array([space.medians, space.medians])
    points[1, column] = value
    at_median, at_value = space.log_prior(points)
    return bool(at_value < at_median - 1)
