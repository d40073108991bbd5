"""First and second derivatives by central differences."""

from functools import cache

import numpy as np

from bayescal.arrays import Array


@cache
def stencil(size: int) -> Array:
    """Offsets in steps: the centre, forward and back along each axis, then forward and back along each pair."""
    axes = np.eye(size)
    rows, columns = np.triu_indices(size, 1)
    pairs = axes[rows] + axes[columns]
    offsets = np.concatenate([np.zeros((1, size)), axes, -axes, pairs, -pairs])
    offsets.flags.writeable = False
    return offsets


def axial_bends(values: Array, size: int) -> Array:
    """The second difference along each axis, from the values at the stencil's first 2 × size + 1 points."""
    rises = values[..., 1 : 2 * size + 1] - values[..., :1]
    return rises[..., :size] + rises[..., size:]


def derivatives(values: Array, steps: Array) -> tuple[Array, Array]:
    """The gradient and the Hessian from the values on the stencil, which run along the last axis."""
    size = len(steps)
    rows, columns = np.triu_indices(size, 1)
    gradient = (values[..., 1 : size + 1] - values[..., size + 1 : 2 * size + 1]) / (2 * steps)
    bends = axial_bends(values, size)
    forward, back = np.split(values[..., 2 * size + 1 :] - values[..., :1], 2, axis=-1)
    hessian = bends[..., None] * np.eye(size)
    hessian[..., rows, columns] = (forward + back - bends[..., rows] - bends[..., columns]) / 2
    hessian[..., columns, rows] = hessian[..., rows, columns]
    return gradient, hessian / np.outer(steps, steps)
