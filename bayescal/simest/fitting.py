"""A quadratic fitted to the criterion on a rotatable design that reaches to the confidence set's edge."""

from dataclasses import dataclass

import numpy as np
import scipy

from bayescal.arrays import Array
from bayescal.methods.search.surface import Points, Surface
from bayescal.numerics.designs import central_composite
from bayescal.numerics.noisy_curvature import design_inside
from bayescal.numerics.quadratic import fit_quadratic, term_count, terms

_ROUNDS = 10
_REPEATS = 4
_FIRST_REACH = 0.1
_MOST_STRETCH = 4.0
# No axis of the set is longer than this many of the priors' spreads, however flat the criterion is.
_LONGEST = 30.0


@dataclass(frozen=True)
class Bowl:
    """The criterion as a constant + |whiten @ (u - vertex)|² / 2, in the surface's coordinates."""

    whiten: Array
    vertex: Array
    # Its least point within the priors' ranges.
    least: Array
    points: Points
    # From the values at `points` to the gradient at the design's centre, in whitened units.
    to_gradient: Array
    residual_sd: float
    # Whether the design stopped changing shape and place.
    settled: bool

    def rise(self, u: Array) -> Array:
        """Above the least value within the priors' ranges."""
        return self._height(u) - self._height(self.least)

    def axes(self, rise: float) -> Array:
        """As columns, those of the ellipsoid about `vertex` on which the quadratic has risen this far."""
        return np.linalg.inv(self.whiten) * np.sqrt(2 * (rise + self._height(self.least)))

    def _height(self, u: Array) -> Array:
        return 0.5 * (((u - self.vertex) @ self.whiten.T) ** 2).sum(axis=-1)


def fit_bowl(surface: Surface, u: Array, rise: float) -> Bowl | None:
    """Move, turn and stretch the design until the criterion climbs by `rise` to its outer points.

    The answer comes from further repeats of the design, whose noise had no say in when the search ended. It is None if
    too many runs fail for any fit.
    """
    design = _design(surface.size)
    axes, bowl, settled = _FIRST_REACH * np.eye(surface.size), None, False
    safe, lowest = u, np.inf
    for _ in range(_ROUNDS + 1):
        centre, axes = design_inside(u, axes, design, surface.low, surface.high)
        coded = np.tile(design, (_REPEATS if settled else 1, 1))
        points = surface.run_whole(centre + coded @ axes.T)
        latest = _fit(surface, points, coded, centre, axes, rise, settled)
        at_centre = np.median(points.values[~coded.any(axis=1)])
        # A poor quadratic can point uphill, and far from the data the criterion is level, with no way back.
        if latest is None or at_centre > lowest + 2 * rise:
            u, axes, settled = safe, axes / 2, False
            continue
        bowl, safe, lowest = latest, centre, min(lowest, at_centre)
        if settled:
            break
        _, lengths, directions = np.linalg.svd(bowl.whiten @ axes)
        stretch = np.clip(np.sqrt(2 * rise) / lengths, 1 / _MOST_STRETCH**2, _MOST_STRETCH)
        distance = np.linalg.norm(np.linalg.solve(axes, bowl.least - u))
        # A quadratic says little of what lies far outside its design.
        u = u + (bowl.least - u) / max(distance / 2, 1)
        earlier, axes = axes, axes @ directions.T * stretch
        # A design that the priors' ranges squeeze cannot grow, whatever it would like.
        change = np.linalg.solve(earlier, design_inside(u, axes, design, surface.low, surface.high)[1])
        settled = bool(distance < 0.5 and np.abs(np.log(scipy.linalg.svdvals(change))).max() < np.log(1.5))
    return bowl


def _design(size: int) -> Array:
    """With radius 1. A fraction's mirror image keeps cubic terms out of the curvature."""
    once = central_composite(size, centres=2 + size // 2)
    once /= np.linalg.norm(once, axis=1).max()
    return np.concatenate([once, -once] * int(np.ceil(4 * term_count(size) / len(once))))


def _fit(
    surface: Surface, points: Points, design: Array, centre: Array, axes: Array, rise: float, settled: bool
) -> Bowl | None:
    fit, worked = fit_quadratic(design, points.values), np.isfinite(points.values)
    if fit is None or not fit.residual_df:
        return None
    curvatures, directions = np.linalg.eigh(fit.hessian)
    flattest = 2 * rise * (np.linalg.norm(axes @ directions, axis=0) / _LONGEST) ** 2
    # A downward curve is noise or misfit. Taken as flat, it would throw the vertex far from the design.
    roots = np.sqrt(np.maximum(np.abs(curvatures), flattest))
    whiten, slopes = (directions * roots).T @ np.linalg.inv(axes), directions.T @ fit.gradient / roots
    vertex = centre - np.linalg.solve(whiten, slopes)
    least = scipy.optimize.lsq_linear(whiten, whiten @ vertex, (surface.low, surface.high), method="bvls").x
    to_gradient = (directions / roots).T @ np.linalg.pinv(terms(design[worked]))[1 : surface.size + 1]
    return Bowl(whiten, vertex, least, points[worked], to_gradient, fit.residual_sd, settled)
