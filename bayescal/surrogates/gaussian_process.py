"""Gaussian process regression, of one output or of the principal components of many.

The model is a polynomial trend with flat priors, plus a process with a rational quadratic kernel, plus noise.
Hyperparameters maximise the restricted likelihood, times a weak prior on the length scales.

scikit-learn makes the predictions, but not that search. Its own builds an array of runs × runs × hyperparameters
at every step, and can learn neither a trend nor noise that differs between runs.
"""

import warnings
from dataclasses import dataclass
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np
import scipy

from bayescal.numerics.arrays import Array

# Relative to the process's variance. Any less, and rounding breaks the Cholesky factor.
_JITTER = 1e-12
# Bounds and a first guess for log `mixing`, log `noise`, and the log scale and the power of `nugget`.
_BOUNDS = [(np.log(0.2), np.log(50.0)), (np.log(_JITTER), np.log(1e3)), (-40.0, 25.0), (2.0, 6.0)]
_GUESS = [np.log(3.0), np.log(1e-4), np.log(1e-4), 3.0]
# Inputs are standardised, so their log lengths share one weak prior.
_LENGTH_CENTRE, _LENGTH_SPREAD, _LENGTH_BOUNDS = 1.0, 1.5, (-9.0, 7.0)
# Evaluations in one search. It need not converge, since the next wave's search starts where this one ends.
_STEPS = 40

# A process costs the cube of its points, so callers give it no more than these.
MOST_POINTS = 1000
# The search for hyperparameters costs the cube of its points at every step, and gains little from more.
_POINTS_FOR_SEARCH = 300
# Predictions are made in blocks of this size, to keep the kernel matrix small.
_ROWS_AT_ONCE = 512

# Components share kernels in groups that end here, so that the cost grows with the log of their number.
_GROUP_ENDS = (1, 2, 4, 8, 16, 64)
# Columns come in units in which 1 matters. A component that varies less than this is dropped.
_NEGLIGIBLE = 3e-4
# A point this remote has half weight in the principal components. It is about the posterior's own radius.
_HALF_WEIGHT_AT = 5


class Observations(NamedTuple):
    """What a process is fitted to. Each field has a row for each point."""

    inputs: Array
    # The terms of the trend, whose coefficients have a flat prior.
    terms: Array
    # Columns share a kernel, and each has a variance of its own.
    values: Array
    # How many runs each value is the mean of.
    repeats: Array
    # 0 where a value must be matched closely. The larger it is, the more the fit may ignore the value.
    remoteness: Array

    def rows(self, chosen: Array) -> "Observations":
        return Observations(*(field[chosen] for field in self))


@dataclass(frozen=True)
class Hyperparameters:
    """A rational quadratic kernel and its noise. `packed` holds the log length scales, then the four of `_BOUNDS`."""

    packed: Array

    @property
    def lengths(self) -> Array:
        return np.exp(self.packed[:-4])

    @property
    def mixing(self) -> float:
        """The kernel's alpha: large for one smooth scale, and small for a mixture of many scales."""
        return float(np.exp(self.packed[-4]))

    @property
    def noise(self) -> float:
        """The variance of one run, as a share of the process's."""
        return float(np.exp(self.packed[-3]))

    def nugget(self, remoteness: Array) -> Array:
        """Extra variance at remote points, scale × remoteness^power, so that they cannot distort the fit elsewhere."""
        return np.exp(self.packed[-2]) * remoteness ** self.packed[-1]

    def diagonal(self, data: Observations) -> Array:
        return _JITTER + self.noise / data.repeats + self.nugget(data.remoteness)


class Projection(NamedTuple):
    """Generalised least squares for the trend, under a covariance K."""

    # K⁻¹ with the trend projected out.
    precision: Array
    coefficients: Array
    # to_coefficients @ values = coefficients
    to_coefficients: Array
    # Its product with its own transpose is the coefficients' covariance.
    coefficient_root: Array
    # precision @ values
    weights: Array
    variances: Array
    log_determinant: float


def _project(factor: Array, data: Observations) -> Projection:
    """`factor` is the lower Cholesky factor of K."""
    inverse = scipy.linalg.lapack.dtrtri(factor, lower=True)[0]
    basis, triangle = np.linalg.qr(inverse @ data.terms)
    root = np.linalg.pinv(triangle, rcond=1e-14)
    white = inverse @ data.values
    along = basis.T @ white
    white -= basis @ along
    to_trend = basis.T @ inverse
    inverse = inverse - basis @ to_trend
    # The floor keeps a column that the trend matches exactly from having a variance of 0.
    squares = (white**2).sum(axis=0) + 1e-24 * (along**2).sum(axis=0) + 1e-100
    log_determinant = 2 * np.log(np.diag(factor)).sum() + 2 * np.log(np.abs(np.diag(triangle)) + 1e-300).sum()
    freedom = max(len(factor) - data.terms.shape[1], 1)
    precision, weights = inverse.T @ inverse, inverse.T @ white
    return Projection(precision, root @ along, root @ to_trend, root, weights, squares / freedom, log_determinant)


def _fit_hyperparameters(data: Observations, start: Hyperparameters | None = None) -> Hyperparameters:
    """Their posterior mode, searched from `start` or from a default, whichever fits better."""
    size = data.inputs.shape[1]
    starts = [np.array([*[_LENGTH_CENTRE] * size, *_GUESS]), *([] if start is None else [start.packed])]
    found = scipy.optimize.minimize(
        loss_and_gradient,
        min(starts, key=lambda packed: loss_and_gradient(packed, data)[0]),
        args=(data,),
        jac=True,
        method="L-BFGS-B",
        bounds=[*[_LENGTH_BOUNDS] * size, *_BOUNDS],
        options={"maxfun": _STEPS, "maxls": 6, "ftol": 1e-4, "gtol": 1e-3},
    )
    return Hyperparameters(found.x)


def loss_and_gradient(packed: Array, data: Observations) -> tuple[float, Array]:
    """-2 × the log posterior of the hyperparameters, per value, with the columns' variances profiled out."""
    hyperparameters, (count, columns) = Hyperparameters(packed), data.values.shape
    scaled = data.inputs / hyperparameters.lengths
    distances = scipy.spatial.distance.cdist(scaled, scaled, "sqeuclidean") / (2 * hyperparameters.mixing)
    logs = np.log1p(distances)
    correlation = np.exp(-hyperparameters.mixing * logs)
    factor, failed = scipy.linalg.lapack.dpotrf(correlation + np.diag(hyperparameters.diagonal(data)), lower=True)
    if failed:
        return 1e3, np.zeros(len(packed))
    fit = _project(factor, data)
    prior_scores = (packed[:-4] - _LENGTH_CENTRE) / _LENGTH_SPREAD
    freedom = max(count - data.terms.shape[1], 1)
    loss = freedom * np.log(fit.variances).mean() + fit.log_determinant + prior_scores @ prior_scores

    # The loss's derivative by each entry of K, and from that by each hyperparameter.
    by_entry = fit.precision - (fit.weights / (columns * fit.variances)) @ fit.weights.T
    by_diagonal = np.diag(by_entry).copy()
    by_entry *= correlation
    damped = by_entry / (1 + distances)
    by_length = 2 * (damped.sum(axis=1) @ scaled**2 - (scaled * (damped @ scaled)).sum(axis=0))
    by_nugget = by_diagonal * hyperparameters.nugget(data.remoteness)
    gradient = [
        *(by_length + 2 * prior_scores / _LENGTH_SPREAD),
        hyperparameters.mixing * (np.vdot(damped, distances) - np.vdot(by_entry, logs)),
        hyperparameters.noise * (by_diagonal / data.repeats).sum(),
        by_nugget.sum(),
        by_nugget @ np.log(np.maximum(data.remoteness, 1e-300)),
    ]
    return loss / count, np.array(gradient) / count


class GaussianProcess:
    """Columns of `values` as smooth functions of `inputs`, with one kernel and a variance for each.

    Args:
        inputs, values: A row for each point.
        repeats: How many noisy runs each row of values is the mean of.
        remoteness: 0 for points that must be matched closely. The others get a nugget that grows with it.
        quadratic_trend: Whether the trend is quadratic rather than linear, if there are enough points.
        start: The hyperparameters of an earlier fit to similar points.
    """

    def __init__(
        self,
        inputs: Array,
        values: Array,
        repeats: Array,
        remoteness: Array,
        *,
        quadratic_trend: bool = False,
        start: Hyperparameters | None = None,
    ) -> None:
        self._centre, self._spread = inputs.mean(axis=0), inputs.std(axis=0)
        self._spread[self._spread == 0] = 1
        self._products = _trend_products(len(inputs), inputs.shape[1], quadratic_trend)
        standard = (inputs - self._centre) / self._spread
        typical = np.median(remoteness[remoteness > 0]) if remoteness.any() else 1.0
        data = Observations(standard, self._terms(standard), values, repeats, np.minimum(remoteness / typical, 1e6))
        spaced = np.linspace(0, len(inputs) - 1, min(len(inputs), _POINTS_FOR_SEARCH)).astype(int)
        self.hyperparameters = _fit_hyperparameters(data.rows(spaced), start)
        self._condition(data)

    def predict(self, inputs: Array) -> tuple[Array, Array]:
        """The mean and variance of each column's smooth function, without the noise of a run."""
        starts = range(0, max(len(inputs), 1), _ROWS_AT_ONCE)
        means, variances = zip(*(self._predict(inputs[at : at + _ROWS_AT_ONCE]) for at in starts), strict=True)
        return np.concatenate(means), np.concatenate(variances)

    def __call__(self, inputs: Array) -> Array:
        """The mean alone, at a fraction of the cost."""
        standard, mixing = (inputs - self._centre) / self._spread, self.hyperparameters.mixing
        values = self._terms(standard) @ self._fit.coefficients
        for at in range(0, len(inputs), _ROWS_AT_ONCE):
            rows = slice(at, at + _ROWS_AT_ONCE)
            values[rows] += np.exp(-mixing * self._log_gaps(standard[rows])) @ self._weights
        return values

    def gradient(self, inputs: Array, slopes: Array) -> Array:
        """The gradient, by input, of the sum of the columns' means times `slopes`."""
        standard, lengths = (inputs - self._centre) / self._spread, self.hyperparameters.lengths
        pulls = np.exp(-(self.hyperparameters.mixing + 1) * self._log_gaps(standard)) * (slopes @ self._weights.T)
        smooth = (pulls @ self._regressor.X_train_ - pulls.sum(axis=1, keepdims=True) * standard / lengths) / lengths
        factors, by_term = np.column_stack([standard, np.ones(len(standard))]), slopes @ self._fit.coefficients.T
        (first, second), places = self._products.T, np.eye(len(lengths) + 1)[:, :-1]
        trend = (by_term * factors[:, first]) @ places[second] + (by_term * factors[:, second]) @ places[first]
        return (smooth + trend) / self._spread

    def influence(self, inputs: Array, loads: Array) -> Array:
        """For each column of `loads`, how loads @ mean(inputs) depends on each of the values that were fitted."""
        standard = (inputs - self._centre) / self._spread
        smooth = loads.T @ np.exp(-self.hyperparameters.mixing * self._log_gaps(standard))
        return smooth @ self._fit.precision + loads.T @ self._terms(standard) @ self._fit.to_coefficients

    def _log_gaps(self, standard: Array) -> Array:
        """The kernel is exp(-mixing × these)."""
        scaled = standard / self.hyperparameters.lengths
        distances = scipy.spatial.distance.cdist(scaled, self._regressor.X_train_, "sqeuclidean")
        return np.log1p(distances / (2 * self.hyperparameters.mixing))

    def _predict(self, inputs: Array) -> tuple[Array, Array]:
        standard, columns = (inputs - self._centre) / self._spread, len(self._variances)
        with warnings.catch_warnings():
            # Rounding can take the variance at a known point below 0, and scikit-learn then sets it to 0.
            warnings.filterwarnings("ignore", "Predicted variances smaller than 0")
            smooth, sd = self._regressor.predict(standard / self.hyperparameters.lengths, return_std=True)
        terms = self._terms(standard)
        from_trend = (((terms - smooth[:, columns:]) @ self._fit.coefficient_root) ** 2).sum(axis=1)
        return terms @ self._fit.coefficients + smooth[:, :columns], np.outer(
            sd[:, 0] ** 2 + from_trend, self._variances
        )

    def _condition(self, data: Observations) -> None:
        """Fit the trend and the process for fixed hyperparameters, and find the leave-one-out errors."""
        from sklearn.gaussian_process import GaussianProcessRegressor
        from sklearn.gaussian_process.kernels import RationalQuadratic

        kernel, scaled = (
            RationalQuadratic(alpha=self.hyperparameters.mixing),
            data.inputs / self.hyperparameters.lengths,
        )
        diagonal, correlation = self.hyperparameters.diagonal(data), kernel(scaled)
        while True:
            try:
                factor = np.linalg.cholesky(correlation + np.diag(diagonal / 2))
                break
            except np.linalg.LinAlgError:
                diagonal = diagonal + 10 * diagonal.min()
        factor = np.linalg.cholesky(correlation + np.diag(diagonal))
        fit = self._fit = _project(factor, data)
        # Smoothing the trend's own terms tells how much its uncertainty adds at any point.
        columns = np.column_stack([data.values - data.terms @ fit.coefficients, data.terms])
        self._regressor = GaussianProcessRegressor(kernel, alpha=diagonal, optimizer=None).fit(scaled, columns)
        self._weights = self._regressor.alpha_[:, : data.values.shape[1]].copy()

        precisions = np.maximum(np.diag(fit.precision), 1e-100)[:, None]
        # Each value less its prediction from all the others.
        self.left_out_errors = fit.weights / precisions
        # One variance seldom suits all of space, so it is set by the errors at the points that matter most.
        nearest = data.remoteness <= np.quantile(data.remoteness, 1 / 3)
        self._variances = (fit.weights**2 / precisions)[nearest].mean(axis=0)

    def _terms(self, standard: Array) -> Array:
        factors = np.column_stack([standard, np.ones(len(standard))])
        return factors[:, self._products[:, 0]] * factors[:, self._products[:, 1]]


def _trend_products(points: int, size: int, quadratic_trend: bool) -> Array:
    """The richest trend that leaves half of the points to the process. A term is two inputs, and `size` is a 1."""
    constant = [(size, size)]
    linear = constant + [(at, size) for at in range(size)]
    squares = linear + [(at, at) for at in range(size)]
    quadratic = linear + list(combinations_with_replacement(range(size), 2))
    choices = [quadratic, squares, linear] if quadratic_trend else [linear]
    return np.array(next((terms for terms in choices if 2 * len(terms) <= points), constant))


class ComponentProcesses:
    """Gaussian processes of the principal components of `values`. The arguments are those of GaussianProcess.

    Predictions are of the components, and `restore` turns those back into columns.
    """

    def __init__(
        self,
        inputs: Array,
        values: Array,
        repeats: Array,
        remoteness: Array,
        start: "ComponentProcesses | None" = None,
    ) -> None:
        # Remote points give their direction, but their size must not drown the variation that matters.
        weights = 1 / (1 + remoteness / _HALF_WEIGHT_AT)
        self.centre = np.average(values, axis=0, weights=weights**2)
        weighted = (values - self.centre) * weights[:, None]
        _, sizes, axes = np.linalg.svd(weighted, full_matrices=False)
        kept = np.clip((sizes > _NEGLIGIBLE * np.sqrt(len(values))).sum(), 1, _GROUP_ENDS[-1])
        self.axes = axes[:kept]
        components = (values - self.centre) @ self.axes.T
        groups = np.split(components, [end for end in _GROUP_ENDS if end < kept], axis=1)
        earlier = [process.hyperparameters for process in start._processes] if start else []
        self._processes: list[GaussianProcess] = [
            GaussianProcess(inputs, group, repeats, remoteness, start=earlier[at] if at < len(earlier) else None)
            for at, group in enumerate(groups)
        ]
        errors = np.hstack([process.left_out_errors for process in self._processes])
        # Each row of values as predicted from all the others.
        self.left_out = self.restore(components - errors)

    def predict(self, inputs: Array) -> tuple[Array, Array]:
        means, variances = zip(*(process.predict(inputs) for process in self._processes), strict=True)
        return np.hstack(means), np.hstack(variances)

    def mean(self, inputs: Array) -> Array:
        return np.hstack([process(inputs) for process in self._processes])

    def influences(self, inputs: Array, loads: Array, slopes: Array) -> Array:
        """(load, point): how far each point's leave-one-out error moves the sum of loads × slopes × components.

        `loads` and `slopes` have a row for each of `inputs`, and `slopes` a column for each component.
        """
        columns = [(process, errors) for process in self._processes for errors in process.left_out_errors.T]
        pairs = zip(columns, slopes.T, strict=True)
        return np.sum([each.influence(inputs, loads * own[:, None]) * errors for (each, errors), own in pairs], axis=0)

    def restore(self, components: Array) -> Array:
        return self.centre + components @ self.axes
