"""Curvature under noise, from a quadratic fitted on a design. Finite differences would measure only the noise."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from bayescal.arrays import Array
from bayescal.numerics.designs import central_composite
from bayescal.numerics.quadratic import fit_quadratic

_ROUNDS = 6
_MOST_STRETCH = 4.0
_WANTED_ERROR = 0.1


@dataclass(frozen=True)
class Curvature:
    """The function about the point that was asked for, in the caller's units."""

    value: float
    gradient: Array
    hessian: Array
    # The largest standard error of a principal curvature, as a share of it; inf if one is not positive.
    relative_error: float
    residual_sd: float


def noisy_curvature(
    function: Callable[[Array], Array],
    point: Array,
    steps: Array,
    noise_sd: float,
    *,
    rise: float = 0.5,
    low: Array | None = None,
    high: Array | None = None,
    most_runs: int = 10**9,
) -> Curvature | None:
    """The curvature of a noisy function near its minimum, or None if no design could be fitted.

    The design is turned and stretched until the function climbs about equally to each of its points: by
    `rise`, or by eight noise sds if that is more. It is then repeated until the curvatures are known to a tenth.

    Args:
        function: From rows of points to their values, which are not finite where it fails.
        steps: A first guess at the design's reach: one for each axis, or a matrix with a column for each.
        low, high: Bounds. The design is moved, and if need be squeezed, to lie inside them.
        most_runs: The most points that `function` is given in all.
    """
    size = len(point)
    design = central_composite(size, centres=2 + size // 2)
    design /= np.linalg.norm(design, axis=1).max()
    low, high = np.full(size, -np.inf) if low is None else low, np.full(size, np.inf) if high is None else high
    axes = np.diag(steps) if np.ndim(steps) == 1 else np.array(steps)
    wanted = 2 * max(rise, 8 * noise_sd)
    rounds, found = most_runs // len(design), None
    for _ in range(min(_ROUNDS, rounds)):
        rounds -= 1
        centre, axes = design_inside(point, axes, design, low, high)
        values = function(centre + design @ axes.T)
        fit = fit_quadratic(design, values)
        if fit is None:
            axes = axes / 2
            continue
        found = centre, axes, values
        curvatures, directions = np.linalg.eigh(fit.hessian)
        floor = np.maximum(noise_sd * fit.curvature_errors(directions.T), wanted / _MOST_STRETCH**2)
        stretch = np.sqrt(wanted / np.maximum(np.abs(curvatures), floor))
        if np.abs(np.log(stretch)).max() < np.log(1.6):
            break
        axes = axes @ directions * stretch
    if found is None:
        return None
    centre, axes, values = found
    curvature = _read(point, centre, axes, design, values)
    for _ in range(min(2 * _ROUNDS, rounds)):
        if curvature.relative_error <= _WANTED_ERROR:
            break
        # A mirrored fraction holds other corners, which keeps cubic terms out of the curvature.
        mirrored = design if len(values) // len(design) % 2 == 0 else -design
        values = np.concatenate([values, function(centre + mirrored @ axes.T)])
        curvature = _read(point, centre, axes, design, values)
    return curvature


def design_inside(point: Array, axes: Array, design: Array, low: Array, high: Array) -> tuple[Array, Array]:
    """The nearest centre, and the axes squeezed if they must be, that put a design strictly inside the bounds."""
    reach = np.abs(design @ axes.T).max(axis=0) * (1 + 1e-6)
    squeeze = np.minimum(1.0, (high - low) / (2 * reach))
    reach = reach * squeeze
    return np.clip(point, low + reach, high - reach), axes * squeeze[:, None]


def _read(point: Array, centre: Array, axes: Array, design: Array, values: Array) -> Curvature:
    coded = np.resize(np.concatenate([design, -design]), (len(values), len(point)))
    fit = fit_quadratic(coded, values)
    assert fit is not None
    curvatures, directions = np.linalg.eigh(fit.hessian)
    errors = fit.residual_sd * fit.curvature_errors(directions.T)
    relative_error = float((errors / curvatures).max()) if curvatures[0] > 0 and fit.residual_df else np.inf
    inverse = np.linalg.inv(axes)
    at = inverse @ (point - centre)
    gradient, hessian = inverse.T @ (fit.gradient + fit.hessian @ at), inverse.T @ fit.hessian @ inverse
    return Curvature(float(fit(at[None])[0]), gradient, hessian, relative_error, fit.residual_sd)
