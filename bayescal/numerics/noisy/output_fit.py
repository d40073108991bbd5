"""The objective's local quadratic, from response surfaces of the outputs behind it.

Noise in the outputs raises the objective's mean, unevenly, and so moves its minimum. Smoothing the outputs
before they are scored removes that bias, and much of the variance. They also curve less than the objective does.
"""

from dataclasses import replace

import numpy as np

from bayescal.arrays import Array
from bayescal.numerics.designs import central_composite
from bayescal.numerics.noisy.frames import coded, fitted_inside
from bayescal.numerics.noisy.landscape import Landscape
from bayescal.numerics.quadratic import Quadratic, fit_quadratic, terms

_PAIRS = 16
# The reach of the differences on the smoothed outputs, as a share of the frame's.
_NEAR = 0.15


def through_outputs(
    landscape: Landscape, fit: Quadratic, centre: Array, axes: Array, point: Array, runs: tuple[Array, Array, Array]
) -> tuple[Quadratic, float] | None:
    """In place of `fit`, the expansion at `point`, and the runs' scatter about their smoothed scores.

    None if `fit` explains the runs better. `runs` are the numbers, points and values behind `fit`.
    Bias and error come from Wu's (1986) wild bootstrap.
    """
    numbers, x, values = (column[np.isfinite(runs[2])] for column in runs)
    outputs = landscape.outputs(numbers) if fit.residual_df >= len(fit.coefficients) and fit.residual_sum else None
    if outputs is None:
        return None
    z = coded(x, centre, axes)
    columns = terms(z)
    solver = np.linalg.pinv(columns)
    coefficients = solver @ outputs
    smoothed = columns @ coefficients
    # What the scores of the smoothed outputs leave out is the bias, which is smooth, and noise.
    unexplained = values - landscape.score(smoothed, x)
    rest = fit_quadratic(z, unexplained) if np.isfinite(unexplained).mean() > 0.9 else None
    if rest is None or not rest.residual_sd <= 1.15 * fit.residual_sd:
        return None
    residuals = (outputs - smoothed) * np.sqrt(len(x) / fit.residual_df)
    signs = np.random.default_rng(len(x)).choice([-1.0, 1.0], (_PAIRS, len(x)))
    shifts = [(solver * row) @ residuals for row in signs]
    surfaces = [coefficients, *(coefficients + shift for shift in shifts), *(coefficients - shift for shift in shifts)]
    expansions = _expansions(landscape, surfaces, centre, axes, point)
    if expansions is None:
        return None
    errors = expansions[1:] - expansions[0]
    covariance = errors.T @ errors / len(errors)
    unbiased = expansions[0] - errors.mean(axis=0)
    return replace(fit, coefficients=unbiased, unit_covariance=covariance / fit.residual_sd**2), rest.residual_sd


def _expansions(landscape: Landscape, surfaces: list[Array], centre: Array, axes: Array, point: Array) -> Array | None:
    """For the fitted surfaces and then each resampled one, the coefficients of their score's quadratic at `point`.

    The outputs' own bends are the noisiest part of it, so they count only as far as they stand out from their error.
    Without them the curvature is Gauss and Newton's.
    """
    design = central_composite(len(point), centres=1)
    middle, small = fitted_inside(point, _NEAR * axes, landscape.low, landscape.high)
    near = middle + design / np.linalg.norm(design, axis=1).max() @ small.T
    z, at = coded(near, centre, axes), coded(middle[None], centre, axes)
    curved, straight = terms(z), terms(at) + (terms(z) - terms(2 * at - z)) / 2
    scores = np.array([[landscape.score(rows @ surface, near) for surface in surfaces] for rows in (curved, straight)])
    if not np.isfinite(scores).all():
        return None
    whole, plain = (scores - scores[0, 0, 0]) @ np.linalg.pinv(curved).T
    bends = (whole - plain)[:, len(point) + 1 :]
    signal, error = bends[0] @ bends[0], np.sum((bends[1:] - bends[0]) ** 2, axis=1).mean()
    expansions = plain + (whole - plain) * (1 - 2 * error / signal if signal > 2 * error else 0.0)
    expansions[:, 0] += scores[0, 0, 0]
    return expansions
