"""Newton's method with a trust region, within bounds and constraints."""

import numpy as np

from bayescal.arrays import Array
from bayescal.numerics.curvature import Function, differences
from bayescal.numerics.region import Region, made_positive

_ITERATIONS = 100
_SHORTEST_REACH = 1e-10


def newton_descent(
    function: Function, region: Region, point: Array, value: float, unit: float, tolerance: float
) -> bool:
    """Descend until a step promises less than `tolerance`, and say whether one did. `function` sees every point.

    A plain Newton step climbs where the Hessian is not positive and overshoots where it is nearly singular. So
    curvatures are made positive, and a step goes only as far as the quadratic has lately proved right.
    """
    reach, curvatures, fixed = 1.0, None, np.zeros((1, len(point)), dtype=bool)
    for _ in range(_ITERATIONS):
        found = differences(function, point, unit, region, curvatures)
        if found is None:
            return False
        gradient, hessian = found.derivatives_at(point)
        hessian = made_positive(hessian, 1e-8 * unit)
        curvatures = np.diag(hessian)
        while True:
            (end,) = region.best_ends(point[None], gradient[None], hessian[None], fixed, np.array([reach]))
            step = end - point
            promised, length = -gradient @ step - step @ hessian @ step / 2, np.abs(step).max()
            reached = function(end[None])[0]
            if promised < max(tolerance, 1e-14 * abs(value)):
                return bool(length < 0.99 * reach or reach == 1)
            if value - reached > 0.1 * promised:
                break
            # The differences' own error leaves a promise this small unkept.
            if promised < 100 * tolerance and length < 0.99 * reach:
                return True
            if (reach := length / 4) < _SHORTEST_REACH:
                return False
        if value - reached > 0.75 * promised:
            reach = max(reach, 2 * length)
        point, value = end, reached
    return False
