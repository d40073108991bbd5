"""Frames within bounds. A frame's axes are the columns of a matrix, and span the ellipsoid that a design fills."""

import numpy as np
import scipy

from bayescal.arrays import Array
from bayescal.numerics.noisy.landscape import Landscape


def nearest_inside(point: Array, axes: Array, low: Array, high: Array) -> Array:
    """The point within the bounds that is the fewest units of the frame away. Clipping would leave a valley."""
    clipped = np.clip(point, low, high)
    if (clipped == point).all():
        return point
    reach = np.linalg.norm(axes, axis=1)
    lower, upper = (low - point) / reach, (high - point) / reach
    metric = np.linalg.pinv(axes / reach[:, None])
    found = scipy.optimize.lsq_linear(metric, np.zeros(len(point)), (lower, np.maximum(upper, lower + 1e-9)), "bvls")
    return np.clip(point + found.x * reach, low, high)


def narrowed(axes: Array, most: Array) -> Array:
    """A frame inside the given one that reaches no farther than `most` along each coordinate."""
    for row in np.flatnonzero(np.linalg.norm(axes, axis=1) > most):
        reach = np.linalg.norm(axes[row])
        if reach > most[row]:
            direction = axes[row] / reach
            axes = axes - (1 - most[row] / reach) * np.outer(axes @ direction, direction)
    return axes


def fitted_inside(point: Array, axes: Array, low: Array, high: Array) -> tuple[Array, Array]:
    """A centre and a frame that lie within the bounds: narrowed by up to half, and then moved."""
    room = np.maximum(np.minimum(point - low, high - point), np.linalg.norm(axes, axis=1) / 2)
    axes = narrowed(axes, np.minimum(room, (high - low) / 2.002))
    reach = np.linalg.norm(axes, axis=1) * 1.000001
    return nearest_inside(point, axes, low + reach, high - reach), axes


def coded(x: Array, centre: Array, axes: Array) -> Array:
    """Points in the frame's units."""
    reach = np.linalg.norm(axes, axis=1)
    return ((x - centre) / reach) @ np.linalg.pinv(axes / reach[:, None]).T


def placed(landscape: Landscape, point: Array, axes: Array, design: Array) -> tuple[Array, Array]:
    """A centre and axes that put a design within the bounds, and mostly clear of what is ruled out."""
    centre, axes = fitted_inside(point, axes, landscape.low, landscape.high)
    for _ in range(8):
        allowed = landscape.allowed(centre + design @ axes.T)
        if allowed.all() or not allowed.any():
            break
        away = -design[~allowed].mean(axis=0)
        moved = centre + 0.25 * axes @ away / max(np.linalg.norm(away), 0.1)
        if landscape.allowed(moved[None])[0]:
            centre, axes = fitted_inside(moved, 0.9 * axes, landscape.low, landscape.high)
    return centre, axes
