"""Grid search."""

import math
from dataclasses import dataclass

import numpy as np

from bayescal.arrays import Array
from bayescal.methods.point.sweeping import MOST_SETS, DesignMethod
from bayescal.space import ParameterSpace


@dataclass(frozen=True, kw_only=True)
class Grid(DesignMethod):
    """Every combination of evenly spaced quantiles of the priors, of which the best-fitting sets are kept.

    It is the finest grid that `max_runs` allows, 10,000 by default.
    """

    name = "grid"

    def _design(self, space: ParameterSpace, runs: int, rng: np.random.Generator) -> Array:
        size = min(int(runs / space.allowed_share), max(MOST_SETS, runs))
        while True:
            levels = _levels(size, space.size)
            cells = np.arange(math.prod(levels))[:, None] // np.cumprod([1, *levels[:-1]]) % levels
            x = space.from_unit((cells + 0.5) / levels)
            x = x[space.allowed(x)]
            if len(x) <= runs:
                return x
            size = math.prod(levels) * runs // len(x)


def _levels(size: int, dimensions: int) -> list[int]:
    """The most levels on each axis, differing by at most one, whose product is within `size`."""
    levels = [max(int(size ** (1 / dimensions)) - 1, 1)] * dimensions
    while True:
        axis = levels.index(min(levels))
        if math.prod(levels) // levels[axis] * (levels[axis] + 1) > size:
            return levels
        levels[axis] += 1
