"""Climbing to a peak of the posterior, as generators that yield points and are sent their log posterior."""

from collections.abc import Callable, Generator
from typing import NamedTuple, TypeVar

import numpy as np

from bayescal.arrays import Array
from bayescal.numerics.mixtures import Mixture

T = TypeVar("T")
Search = Generator[Array, Array, T]

_DIFFERENCE = 1e-7


class Top(NamedTuple):
    point: Array
    height: float
    covariance: Array


class Peak(NamedTuple):
    normal: Mixture
    log_mass: float


def _slope(point: Array) -> Search[tuple[float, Array]]:
    heights = yield point + _DIFFERENCE * np.eye(len(point) + 1, len(point), k=-1)
    if not np.isfinite(heights).all():
        return -np.inf, np.zeros(len(point))
    return heights[0], (heights[1:] - heights[0]) / _DIFFERENCE


def climb(point: Array, give_up: Callable[[Array, float], bool] | None = None) -> Search[Top | None]:
    """BFGS within a trust radius. `give_up` is asked at each new point, with its height."""
    dimensions, radius = len(point), 0.2
    height, slope = yield from _slope(point)
    covariance = None
    for _ in range(25 + 3 * dimensions):
        step = slope if covariance is None else covariance @ slope
        if slope @ step < 0.02 or radius < 10 * _DIFFERENCE:
            break
        step = step * min(1.0, radius / np.linalg.norm(step))
        new_height, new_slope = yield from _slope(point + step)
        change = slope - new_slope
        if new_height > -np.inf and change @ step > 0:
            covariance = _bfgs_update(covariance, step, change)
        if new_height <= height:
            radius = np.linalg.norm(step) / 3
            continue
        point, height, slope, radius = point + step, new_height, new_slope, max(radius, 2 * np.linalg.norm(step))
        if give_up and give_up(point, height):
            return None
    if height == -np.inf:
        return None
    return Top(point, height, np.eye(dimensions) * radius**2 if covariance is None else covariance)


def _bfgs_update(covariance: Array | None, step: Array, change: Array) -> Array:
    if covariance is None:
        covariance = np.eye(len(step)) * (step @ change) / (change @ change)
    projection = np.eye(len(step)) - np.outer(step, change) / (step @ change)
    return projection @ covariance @ projection.T + np.outer(step, step) / (step @ change)


def measure(top: Top) -> Search[Peak]:
    """Correct the widths that BFGS has guessed by the fall at one width to each side."""
    point, height, covariance = top
    variances, axes = np.linalg.eigh(covariance)
    factor = axes * np.sqrt(np.clip(variances, _DIFFERENCE**2, 1))
    heights = yield point + np.concatenate([factor.T, -factor.T])
    falls = height - heights.reshape(2, -1)
    falls = np.where(np.isfinite(falls).all(axis=0), falls.mean(axis=0), falls.min(axis=0))
    normal = Mixture.single(point, factor / np.sqrt(np.clip(2 * falls, 0.1, 100)))
    return Peak(normal, float(height - normal.log_heights[0, 0]))
