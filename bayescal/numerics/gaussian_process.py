"""Gaussian process regression about a polynomial trend (Rasmussen and Williams 2006, sections 2.7 and 5.4.2)."""

import warnings
from itertools import combinations_with_replacement

import numpy as np

from bayescal.arrays import Array
from bayescal.numerics.kernel_fit import Observations, Shape, fit_shape, project

# The search for a shape costs the cube of its points at every step, and gains little from more.
_POINTS_FOR_SHAPE = 300
_ROWS_AT_ONCE = 512


class GaussianProcess:
    """Columns of `values` as smooth functions of `inputs`, with one kernel and a variance for each.

    Args:
        inputs, values: A row for each point.
        repeats: How many noisy runs each row of values is the mean of.
        remoteness: From 0, for points that must be matched closely. The fit learns how far to let the others go.
        curved: Whether the trend is quadratic, where the points suffice for that, rather than linear.
        start: The shape of an earlier fit to similar points.
    """

    def __init__(
        self,
        inputs: Array,
        values: Array,
        repeats: Array,
        remoteness: Array,
        *,
        curved: bool = False,
        start: Shape | None = None,
    ) -> None:
        self._centre, self._spread = inputs.mean(axis=0), inputs.std(axis=0)
        self._spread[self._spread == 0] = 1
        self._products = _trend_products(len(inputs), inputs.shape[1], curved)
        standard = (inputs - self._centre) / self._spread
        typical = np.median(remoteness[remoteness > 0]) if remoteness.any() else 1.0
        seen = Observations(standard, self._terms(standard), values, repeats, np.minimum(remoteness / typical, 1e6))
        spaced = np.linspace(0, len(inputs) - 1, min(len(inputs), _POINTS_FOR_SHAPE)).astype(int)
        self.shape = fit_shape(seen.rows(spaced), start)
        self._condition(seen)

    def predict(self, inputs: Array) -> tuple[Array, Array]:
        """The mean and variance of each column's smooth function, without the noise of a run."""
        starts = range(0, max(len(inputs), 1), _ROWS_AT_ONCE)
        means, variances = zip(*(self._predict(inputs[at : at + _ROWS_AT_ONCE]) for at in starts), strict=True)
        return np.concatenate(means), np.concatenate(variances)

    def mean(self, inputs: Array) -> Array:
        """As `predict`, at a fraction of the cost."""
        standard = (inputs - self._centre) / self._spread
        starts = range(0, len(inputs), _ROWS_AT_ONCE)
        smooth = [
            self._kernel(standard[at : at + _ROWS_AT_ONCE] / self.shape.lengths, self._regressor.X_train_)
            @ self._weights
            for at in starts
        ]
        return self._terms(standard) @ self._coefficients + (np.concatenate(smooth) if smooth else 0)

    def _predict(self, inputs: Array) -> tuple[Array, Array]:
        standard, columns = (inputs - self._centre) / self._spread, len(self._variances)
        with warnings.catch_warnings():
            # Rounding can take the variance at a known point below 0, and scikit-learn then sets it to 0.
            warnings.filterwarnings("ignore", "Predicted variances smaller than 0")
            smooth, sd = self._regressor.predict(standard / self.shape.lengths, return_std=True)
        terms = self._terms(standard)
        from_trend = (((terms - smooth[:, columns:]) @ self._coefficient_root) ** 2).sum(axis=1)
        return terms @ self._coefficients + smooth[:, :columns], np.outer(sd[:, 0] ** 2 + from_trend, self._variances)

    def _condition(self, seen: Observations) -> None:
        from sklearn.gaussian_process import GaussianProcessRegressor
        from sklearn.gaussian_process.kernels import RationalQuadratic

        kernel, scaled = RationalQuadratic(alpha=self.shape.mixing), seen.inputs / self.shape.lengths
        diagonal, correlation = self.shape.diagonal(seen), kernel(scaled)
        while True:
            try:
                factor = np.linalg.cholesky(correlation + np.diag(diagonal / 2))
                break
            except np.linalg.LinAlgError:
                diagonal = diagonal + 10 * diagonal.min()
        factor = np.linalg.cholesky(correlation + np.diag(diagonal))
        fit = project(factor, seen)
        self._coefficients, self._coefficient_root = fit.coefficients, fit.coefficient_root
        # Smoothing the trend's own terms tells how much its uncertainty adds at any point.
        columns = np.column_stack([seen.values - seen.terms @ fit.coefficients, seen.terms])
        self._regressor = GaussianProcessRegressor(kernel, alpha=diagonal, optimizer=None).fit(scaled, columns)
        self._kernel, self._weights = kernel, self._regressor.alpha_[:, : seen.values.shape[1]].copy()

        precisions = np.maximum(np.diag(fit.precision), 1e-100)[:, None]
        # Each value less its prediction from all the others.
        self.left_out_errors = fit.weights / precisions
        # One variance seldom suits all of space, so it is set by the errors at the points that matter most.
        nearest = seen.remoteness <= np.quantile(seen.remoteness, 1 / 3)
        self._variances = (fit.weights**2 / precisions)[nearest].mean(axis=0)

    def _terms(self, standard: Array) -> Array:
        return np.column_stack([standard[:, list(product)].prod(axis=1) for product in self._products])


def _trend_products(points: int, size: int, curved: bool) -> list[tuple[int, ...]]:
    """The richest trend that leaves half of the points to the process. Each term is a product of inputs."""
    constant: list[tuple[int, ...]] = [()]
    linear = constant + [(at,) for at in range(size)]
    squares = linear + [(at, at) for at in range(size)]
    quadratic = linear + list(combinations_with_replacement(range(size), 2))
    choices = [quadratic, squares, linear] if curved else [linear]
    return next((terms for terms in choices if 2 * len(terms) <= points), constant)
