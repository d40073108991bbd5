"""Planes and quadratics fitted by least squares, and their least points within a sphere."""

from dataclasses import dataclass
from functools import cache

import numpy as np
import scipy

from bayescal.numerics.arrays import Array


@dataclass(frozen=True)
class Quadratic:
    """constant + gradient·x + x·hessian·x / 2, with the error of its fit. A plane has a zero Hessian."""

    dimensions: int
    # The constant, the gradient, then the Hessian's upper triangle by rows.
    coefficients: Array
    # The coefficients' covariance for noise of unit variance.
    unit_covariance: Array
    residual_sum: float
    residual_df: int

    @property
    def residual_sd(self) -> float:
        """Noise and lack of fit together. NaN if the fit left no degree of freedom."""
        return float(np.sqrt(self.residual_sum / self.residual_df)) if self.residual_df else np.nan

    @property
    def constant(self) -> float:
        return float(self.coefficients[0])

    @property
    def gradient(self) -> Array:
        return self.coefficients[1 : self.dimensions + 1]

    @property
    def hessian(self) -> Array:
        hessian = np.zeros((self.dimensions, self.dimensions))
        if self._curved:
            rows, columns = _upper(self.dimensions)
            hessian[rows, columns] = hessian[columns, rows] = self.coefficients[self.dimensions + 1 :]
        return hessian

    @property
    def _curved(self) -> bool:
        return len(self.coefficients) > self.dimensions + 1

    def __call__(self, x: Array) -> Array:
        return terms(x, self._curved) @ self.coefficients

    def curvature_errors(self, directions: Array) -> Array:
        """The standard error of v·hessian·v for each row v, for noise of unit variance."""
        contrasts = terms(directions) + terms(-directions)
        contrasts[:, 0] = 0
        return np.sqrt(np.einsum("ij,jk,ik->i", contrasts, self.unit_covariance, contrasts))


def term_count(dimensions: int) -> int:
    return (dimensions + 1) * (dimensions + 2) // 2


def terms(x: Array, curved: bool = True) -> Array:
    """The regression's columns, in the order of `Quadratic.coefficients`."""
    if not curved:
        return np.column_stack([np.ones(len(x)), x])
    rows, columns = _upper(x.shape[1])
    return np.column_stack([np.ones(len(x)), x, x[:, rows] * x[:, columns] * np.where(rows == columns, 0.5, 1.0)])


def fit_quadratic(x: Array, values: Array, weights: Array | None = None, curved: bool = True) -> Quadratic | None:
    """Fit the rows whose values are finite, or return None if those do not fix every coefficient.

    Give `x` in coded units, of order 1. `weights` are inverse variances. `curved=False` fits a plane.
    """
    kept = np.isfinite(values)
    root = np.ones(kept.sum()) if weights is None else np.sqrt(weights[kept])
    columns = terms(x[kept], curved) * root[:, None]
    if len(columns) < columns.shape[1]:
        return None
    left, singular, right = np.linalg.svd(columns, full_matrices=False)
    if singular[-1] <= 1e-9 * singular[0]:
        return None
    # Values near 1e7 would otherwise lose their small differences to rounding.
    offset = values[kept].min()
    centred = (values[kept] - offset) * root
    inverse = right.T / singular
    coefficients = inverse @ (left.T @ centred)
    with np.errstate(over="ignore"):
        residual_sum = float(np.sum((centred - columns @ coefficients) ** 2))
    coefficients[0] += offset
    return Quadratic(x.shape[1], coefficients, inverse @ inverse.T, residual_sum, len(columns) - len(singular))


def least_within(gradient: Array, hessian: Array, radius: float) -> tuple[Array, bool]:
    """A quadratic's least point within a sphere, and whether it is a minimum strictly inside."""
    curvatures, axes = np.linalg.eigh(hessian)
    if curvatures[0] > 0:
        with np.errstate(over="ignore", invalid="ignore"):
            stationary = -axes @ (axes.T @ gradient / curvatures)
            if np.linalg.norm(stationary) < radius:
                return stationary, True
    return ridge_point(gradient, hessian, radius), False


def ridge_point(gradient: Array, hessian: Array, radius: float) -> Array:
    """Hoerl's ridge analysis: a quadratic's least point on a sphere."""
    size = max(np.abs(gradient).max(), radius * np.abs(hessian).max()) or 1.0
    curvatures, axes = np.linalg.eigh(hessian * (radius / size))
    slopes, gaps = axes.T @ gradient / size, curvatures - curvatures[0]

    def excess(log_shift: float) -> float:
        return float(np.linalg.norm(slopes / (gaps + np.exp(log_shift)))) - 1

    least = np.log(1e-14)
    if excess(least) > 0:
        shift = np.exp(scipy.optimize.brentq(excess, least, np.log(2 * np.linalg.norm(slopes)), xtol=1e-10))
        return -radius * axes @ (slopes / (gaps + shift))
    # With no slope along the lowest curvature, the rest of the radius is spent along that axis.
    step = -slopes / (gaps + np.exp(least))
    step[0] = np.sqrt(max(1 - step[1:] @ step[1:], 0))
    return radius * axes @ step


@cache
def _upper(dimensions: int) -> tuple[Array, Array]:
    rows, columns = np.triu_indices(dimensions)
    return rows, columns
