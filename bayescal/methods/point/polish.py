"""The last digits of an optimum, and the proof that it is one."""

import numpy as np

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
    unit, ends = surface.objective.unit, _without_repeats(ends, surface.objective.unit)
    curvatures: list = [None] * len(ends)
    going = list(range(len(ends)))
    for _ in range(_ROUNDS):
        shapes = [smooth_shape(surface, ends[row].point, curvatures[row], check=False) for row in going]
        hessians = [convex_hessian(surface, shape) if shape else 100 * unit * np.eye(surface.size) for shape in shapes]
        points, values = np.array([ends[row].point for row in going]), np.array([ends[row].value for row in going])
        found = minimise_all(
            surface.shared, surface.region, points, values, np.array(hessians), unit, _TOLERANCE * unit
        )
        still = values - found.values > np.maximum(_SETTLED * unit, 1e-12 * np.abs(values))
        for at, row in enumerate(going):
            ends[row] = End(found.points[at], float(found.values[at]), not still[at])
            curvatures[row] = np.diag(found.hessians[at])
        going = [row for at, row in enumerate(going) if still[at]]
        if not going:
            break
    return ends


def _without_repeats(ends: list[End], unit: float) -> list[End]:
    kept: list[End] = []
    for end in sorted(ends, key=lambda end: end.value):
        if not any(np.abs(end.point - other.point).max() < 0.02 and end.value - other.value < unit for other in kept):
            kept.append(end)
    return kept
