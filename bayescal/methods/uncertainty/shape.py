"""The objective's slope and curvature about an estimate."""

from dataclasses import dataclass

import numpy as np

from bayescal.arrays import Array
from bayescal.evaluation.evaluator import BudgetSpent
from bayescal.methods.search.surface import Points, Surface
from bayescal.numerics.curvature import differences, is_smooth
from bayescal.numerics.noisy_curvature import noisy_curvature
from bayescal.numerics.quadratic import term_count
from bayescal.numerics.region import made_positive

_FIRST_REACH = 0.1


@dataclass(frozen=True)
class Shape:
    """A quadratic about the point `u`, in the surface's coordinates, and the runs that it rests on."""

    u: Array
    gradient: Array
    hessian: Array
    design: Points
    # False where noise, rounded outputs or a kink forbade differences, and the quadratic was fitted instead.
    smooth: bool = True
    # For a fitted quadratic: the scatter about it, and the largest relative error of a principal curvature.
    scatter: float = 0.0
    relative_error: float = 0.0

    @property
    def reach(self) -> Array:
        """How far the design extends along each axis."""
        return np.ptp(self.design.u, axis=0) / 2


def smooth_shape(surface: Surface, u: Array, curvatures: Array | None = None, check: bool = True) -> Shape | None:
    """By central differences. None if runs near `u` fail, or if the `check` finds the surface rough."""
    made: list[Points] = []

    def recorded(points: Array) -> Array:
        made.append(surface.run_whole(points))
        return made[-1].values

    found = differences(recorded, u, surface.objective.unit, surface.region, curvatures)
    if found is None or (check and not is_smooth(surface, found, surface.objective.unit, surface.region)):
        return None
    return Shape(u, *found.derivatives_at(u), Points.join(made)[-len(found.values) :])


def fitted_shape(surface: Surface, u: Array, noise_sd: float, earlier: Shape | None = None) -> Shape | None:
    """By a quadratic fitted on a design a standard error or more across. None if too many of its runs fail."""
    made: list[Points] = []

    def recorded(points: Array) -> Array:
        made.append(surface.run_whole(points))
        return made[-1].values

    unit = surface.objective.unit
    steps = np.full(surface.size, _FIRST_REACH)
    if earlier is not None:
        curvatures, axes = np.linalg.eigh(convex_hessian(surface, earlier))
        steps = axes * np.minimum(np.sqrt(max(unit, 16 * noise_sd) / curvatures), 1.0)
    # Repeats teach nothing of a simulator without noise.
    most = surface.remaining if surface.noisy else min(surface.remaining, 12 * term_count(surface.size) + 30)
    found = noisy_curvature(
        recorded, u, steps, noise_sd, rise=unit / 2, low=surface.low, high=surface.high, most_runs=most
    )
    if found is None:
        if surface.remaining < 2 * term_count(surface.size) + 8:
            raise BudgetSpent
        return None
    design = _last_design(made)
    return Shape(u, found.gradient, found.hessian, design, False, found.residual_sd, found.relative_error)


def convex_hessian(surface: Surface, shape: Shape) -> Array:
    return made_positive(shape.hessian, 1e-8 * surface.objective.unit)


def newton_step(surface: Surface, shape: Shape) -> tuple[Array, float]:
    """The quadratic's least point within three times its design's reach, and the fall that it promises there."""
    hessian = convex_hessian(surface, shape)
    fixed, reach = np.zeros((1, surface.size), dtype=bool), np.array([3 * shape.reach.max()])
    (end,) = surface.region.best_ends(shape.u[None], shape.gradient[None], hessian[None], fixed, reach)
    step = end - shape.u
    return end, float(-shape.gradient @ step - step @ hessian @ step / 2)


def _last_design(made: list[Points]) -> Points:
    """The last design and its repeats, without the trials that found its size."""
    last = made[-1].u.std(axis=0)
    design = Points.join([part for part in made if np.allclose(part.u.std(axis=0), last, rtol=1e-6, atol=0)])
    return design[np.isfinite(design.values)]
