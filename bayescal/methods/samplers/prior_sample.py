"""Runs on draws from the prior, with which sir and imis begin."""

from collections.abc import Callable

import numpy as np
import scipy

from bayescal.fit import Task
from bayescal.methods.amis.density import Points, SimulatorDensity
from bayescal.numerics.arrays import Array
from bayescal.numerics.designs import sobol

Design = Callable[[int, int, np.random.Generator], Array]

# The most points that are drawn to get enough past the constraint.
_MOST_DRAWS = 2**20


def prior_points(task: Task, density: SimulatorDensity, size: int, design: Design = sobol) -> tuple[Points, int]:
    """About `size` evaluated points, and how many were drawn to get that many past the constraint."""
    size, share = min(size, density.remaining), task.space.allowed_share
    tries = size if share == 1 else min(int((size + 3) / share), max(_MOST_DRAWS, size))
    points = density.evaluate(scipy.special.ndtri(np.clip(design(tries, task.space.size, task.rng), 1e-16, 1 - 1e-16)))
    return points[points.runs >= 0], len(points)
