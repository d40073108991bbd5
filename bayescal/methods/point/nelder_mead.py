"""The downhill simplex method."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from bayescal.methods.point.base import check_by_parameter
from bayescal.methods.point.searching import LocalOptimiser
from bayescal.methods.search.surface import Points, Surface
from bayescal.numerics.lockstep import in_lockstep
from bayescal.numerics.simplex import End, simplex_search

_FIRST_STEP = 0.3
# The simplex has only to find the valley's floor: the polish goes on from there in far fewer runs.
_TOLERANCE = 1e-2


@dataclass(frozen=True, kw_only=True)
class NelderMead(LocalOptimiser):
    """The downhill simplex, which needs no derivatives, from several starts.

    After Nelder and Mead (1965), with the coefficients of Gao and Han (2012).
    """

    name = "nelder-mead"

    steps: Any = None

    def __post_init__(self) -> None:
        super().__post_init__()
        check_by_parameter("steps", self.steps)

    def _first_points(self, surface: Surface, rng: np.random.Generator) -> Points:
        # Bad steps are refused before any run is spent.
        surface.coordinates.read_steps(self.steps, np.zeros(surface.size), _FIRST_STEP)
        return super()._first_points(surface, rng)

    def _search(self, surface: Surface, first: Points, rng: np.random.Generator) -> list[End]:
        tolerance = _TOLERANCE * surface.objective.unit
        searches = [
            simplex_search(
                u, value, surface.coordinates.read_steps(self.steps, u, _FIRST_STEP), surface.region, tolerance
            )
            for u, value in zip(first.u, first.values, strict=True)
        ]
        return in_lockstep(searches, surface.shared)
