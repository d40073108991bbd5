"""The optima that a point method kept in its history."""

import numpy as np

from bayescal.arrays import Array
from bayescal.results.reading import Reading


def optima(reading: Reading) -> Array:
    """(optimum, parameter), with the estimate first. Others count only if one rivals it. A posterior has none."""
    if reading.draws_are == "posterior":
        return np.empty((0, len(reading.names)))
    history = reading.groups.get("history", {})
    if "optima" not in history or not reading.warns("several-optima"):
        return reading.point[None]
    return np.vstack([reading.point, history["optima"].sel(parameter=reading.names).values[1:]])
