"""The last digits of an optimum, and the proof that it is one."""

import numpy as np

from bayescal.arrays import Array
from bayescal.methods.search.surface import Surface
from bayescal.methods.uncertainty.shape import convex_hessian, smooth_shape
from bayescal.numerics.minima import minimise_all
from bayescal.numerics.simplex import End

_ROUNDS = 6
_TOLERANCE, _SETTLED = 1e-7, 1e-4


def polish(surface: Surface, ends: list[End]) -> list[End]:
    """Descend from each distinct end with its measured Hessian, and again until a new Hessian gains nothing.

    A search can stop short in a narrow valley. A Newton step sees how far the valley's floor still falls.
    """
    unit = surface.objective.unit
    ends = [end._replace(converged=False) for end in ends]
    curvatures: dict[bytes, Array] = {}
    for _ in range(_ROUNDS):
        ends = without_repeats(ends, surface)
        going = [end for end in ends if not end.converged]
        if not going:
            break
        shapes = [smooth_shape(surface, end.point, curvatures.get(bytes(end.point)), check=False) for end in going]
        hessians = [convex_hessian(surface, shape) if shape else 100 * unit * np.eye(surface.size) for shape in shapes]
        points, values = np.array([end.point for end in going]), np.array([end.value for end in going])
        found = minimise_all(
            surface.shared, surface.region, points, values, np.array(hessians), unit, _TOLERANCE * unit
        )
        settled = values - found.values <= np.maximum(_SETTLED * unit, 1e-12 * np.abs(values))
        ends = [end for end in ends if end.converged]
        ends += map(End, found.points, found.values.tolist(), settled.tolist())
        curvatures = dict(zip(map(bytes, found.points), map(np.diag, found.hessians), strict=True))
    return without_repeats(ends, surface)


def without_repeats(ends: list[End], surface: Surface) -> list[End]:
    """From the lowest up."""
    unit = surface.objective.unit
    kept: list[End] = []
    for end in sorted(ends, key=lambda end: end.value):
        if not any(np.abs(end.point - other.point).max() < 0.02 and end.value - other.value < unit for other in kept):
            kept.append(end)
    return kept
