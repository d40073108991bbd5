"""Quasi-Newton descents from several points at once."""

import numpy as np

from bayescal.arrays import Array
from bayescal.methods.search.gauss_newton import GaussNewton
from bayescal.methods.search.surface import Points, Surface
from bayescal.numerics.descent import Descents
from bayescal.numerics.lockstep import in_lockstep
from bayescal.numerics.simplex import End, simplex_search

_TOLERANCE = 1e-3
_SIMPLEX_STEP, _SIMPLEX_TOLERANCE = 0.3, 1e-2


def descend(surface: Surface, first: Points) -> list[End]:
    """Where a descent from each point ends. Differences would measure only noise, so under it a simplex serves."""
    if surface.noisy:
        return _by_simplex(surface, first)
    unit = surface.objective.unit
    function, hessians = GaussNewton(surface, first), _first_hessians(surface, first)
    descents = Descents(function, surface.region, first.u, first.values, hessians, unit, guess=function.hessian)
    descents.run(_TOLERANCE * unit, 40 + 20 * surface.size)
    return [End(*end) for end in zip(descents.points, descents.values.tolist(), descents.converged, strict=True)]


def _first_hessians(surface: Surface, first: Points) -> Array:
    """A bowl in which each start lies about a prior spread from the bottom."""
    depths = first.values - first.values.min() + np.ptp(first.values) / len(first) + 10 * surface.objective.unit
    return depths[:, None, None] * np.eye(surface.size)


def _by_simplex(surface: Surface, first: Points) -> list[End]:
    steps, tolerance = np.full(surface.size, _SIMPLEX_STEP), _SIMPLEX_TOLERANCE * surface.objective.unit
    starts = zip(first.u, first.values, strict=True)
    return in_lockstep([simplex_search(*start, steps, surface.region, tolerance) for start in starts], surface.shared)
