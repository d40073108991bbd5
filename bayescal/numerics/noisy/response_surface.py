"""The automated response-surface algorithms RSM1 to RSM4 of Neddermeijer and others (1999), as published."""

from dataclasses import dataclass

import numpy as np
import scipy

from bayescal.arrays import Array
from bayescal.numerics.designs import central_composite, factorial, fractional_factorial
from bayescal.numerics.noisy.landscape import Landscape
from bayescal.numerics.quadratic import Quadratic, fit_quadratic, least_within, ridge_point

_CENTRES = 4
# The search ends once its steps are this share of the first ones.
_COLLAPSED = 1e-9


@dataclass(frozen=True)
class Rules:
    # The level of the first-order tests.
    significance: float = 0.05
    # What the steps are multiplied by, once `patience` minima in a row have fallen inside their subregions.
    shrinkage: float = 0.5
    patience: int = 1
    fractional: bool = False


VARIANTS = {"RSM1": Rules(), "RSM2": Rules(shrinkage=0.9), "RSM3": Rules(significance=0.025), "RSM4": Rules(patience=2)}


def response_surface(landscape: Landscape, point: Array, steps: Array, rules: Rules) -> None:
    """Planes and line searches while a plane fits and slopes, then quadratics for good."""
    size = landscape.size
    corners = fractional_factorial(size) if rules.fractional else factorial(size)
    plane_design = np.concatenate([np.zeros((_CENTRES, size)), corners])
    design = central_composite(size, _CENTRES, rules.fractional)
    while True:
        point, steps, values = _run_design(landscape, point, steps, plane_design)
        plane = accepted_plane(plane_design, values, rules.significance)
        if plane is None:
            break
        direction = -steps * plane.gradient / np.linalg.norm(plane.gradient)
        point = _line_search(landscape, point, direction, plane.constant if np.isinf(values[0]) else _mean(values))
    smallest, inside_in_a_row, lowest = _COLLAPSED * steps, 0, np.inf
    while (steps > smallest).any():
        point, steps, values = _run_design(landscape, point, steps, design, values)
        if values.max() < values.min() + landscape.negligible:
            return
        # Without noise to jog it, a search that has stopped falling would circle for ever.
        circles, lowest = landscape.frozen and values[0] >= lowest, min(lowest, values[0])
        quadratic, values = fit_quadratic(design, values), values[:0]
        if quadratic is None or circles:
            steps, lowest = steps / 2, np.inf
            continue
        move, inside = second_order_move(quadratic)
        inside_in_a_row = inside_in_a_row + 1 if inside else 0
        moved = landscape.clip(point + move * steps)
        is_allowed = landscape.allowed(moved[None])[0]
        point = moved if is_allowed else point
        if inside_in_a_row >= rules.patience or not is_allowed:
            steps, inside_in_a_row = steps * rules.shrinkage, 0


def accepted_plane(design: Array, values: Array, significance: float) -> Quadratic | None:
    """The fitted plane, unless an F test finds lack of fit or another finds no slope. The centres come first."""
    plane = fit_quadratic(design, values, curved=False)
    centres = values[:_CENTRES][np.isfinite(values[:_CENTRES])]
    if plane is None or len(centres) < 2 or plane.residual_df < len(centres):
        return None
    size, pure_df = design.shape[1], len(centres) - 1
    pure, misfit_df = centres.var() * len(centres), plane.residual_df - pure_df
    misfit = (plane.residual_sum - pure) / misfit_df
    if not misfit <= scipy.stats.f.isf(significance, misfit_df, pure_df) * pure / pure_df:
        return None
    explained = plane.gradient @ np.linalg.solve(plane.unit_covariance[1:, 1:], plane.gradient) / size
    return (
        plane if explained > scipy.stats.f.isf(significance, size, plane.residual_df) * plane.residual_sd**2 else None
    )


def second_order_move(quadratic: Quadratic) -> tuple[Array, bool]:
    """To the minimum if it lies in the subregion, or else to the best point of the sphere around the subregion."""
    radius = np.sqrt(quadratic.dimensions)
    move, is_minimum = least_within(quadratic.gradient, quadratic.hessian, radius)
    if is_minimum and np.abs(move).max() > 1:
        return ridge_point(quadratic.gradient, quadratic.hessian, radius), False
    return move, is_minimum


def _run_design(
    landscape: Landscape, point: Array, steps: Array, design: Array, known: Array | None = None
) -> tuple[Array, Array, Array]:
    """Move a design inside the bounds and run it. `known` are its first rows' values, if it stays where it is."""
    steps_inside = np.minimum(steps, (landscape.high - landscape.low) / (2 * design.max()))
    reach = steps_inside * design.max()
    centre = np.clip(point, landscape.low + reach, landscape.high - reach)
    if known is None or (centre != point).any() or (steps_inside != steps).any():
        known = np.empty(0)
    values = np.concatenate([known, landscape(landscape.clip(centre + design[len(known) :] * steps_inside))])
    if np.isfinite(values[0]):
        landscape.visit(centre, _mean(values))
    return centre, steps_inside, values


def _line_search(landscape: Landscape, point: Array, direction: Array, value: float) -> Array:
    """Equal steps, along a bound once they meet one, until a value is higher than the last."""
    while True:
        trial = landscape.clip(point + direction)
        if (trial == point).all() or not (seen := landscape.at(trial)) <= value:
            return point
        point, value = trial, seen


def _mean(values: Array) -> float:
    centres = values[:_CENTRES]
    return float(centres[np.isfinite(centres)].mean())
