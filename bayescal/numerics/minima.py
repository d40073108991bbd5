"""Precise minima from nearby starts: quasi-Newton descents, and a simplex for any that get stuck."""

import numpy as np

from bayescal.arrays import Array
from bayescal.numerics.descent import Descents, SharedFunction
from bayescal.numerics.lockstep import in_lockstep
from bayescal.numerics.region import Region
from bayescal.numerics.simplex import simplex_search


def minimise_all(
    function: SharedFunction,
    region: Region,
    points: Array,
    values: Array,
    hessians: Array,
    unit: float,
    tolerance: float | Array,
    *,
    fixed: Array | None = None,
    gradients: Array | None = None,
    smooth: bool = True,
) -> Descents:
    """The finished descents. The arguments are those of `Descents` and of its `run`.

    A function that is not `smooth` would mislead differences, and goes straight to the simplex.
    """
    descents = Descents(function, region, points, values, hessians, unit, fixed)
    if smooth:
        descents.run(tolerance, 40 + 20 * points.shape[1], gradients)
    # Kinks, and edges where the function fails, stop a descent but not a simplex.
    stuck = np.flatnonzero(~descents.converged & np.isfinite(descents.values))
    steps = np.minimum(np.sqrt(unit / np.einsum("kii->ki", descents.hessians)), 0.3) * ~descents.fixed
    tolerances = np.broadcast_to(tolerance, len(points))
    searches = [
        simplex_search(descents.points[row], descents.values[row], steps[row], region, tolerances[row] / 10, restarts=6)
        for row in stuck
    ]
    for row, end in zip(stuck, in_lockstep(searches, lambda asking, at: function(stuck[asking], at)), strict=True):
        descents.points[row], descents.values[row], descents.converged[row] = end
    return descents
