"""Targets that are measured with an error."""

import math
from typing import Any

import numpy as np
import scipy

from bayescal.errors import InputError
from bayescal.numerics.arrays import Array, Columns
from bayescal.targets.alignment import Mismatch
from bayescal.targets.base import SamplingTarget

# A covariance matrix read from a file may be asymmetric by rounding. This is the limit, as a correlation.
_SYMMETRY_TOLERANCE = 1e-6
# A median that is negative by less than this share of the observation is a 0 with round-off: a poor fit, but no fault.
_NEGLIGIBLE_SHARE = 1e-4

_LOG_ROOT_TWO_PI = 0.5 * math.log(2 * math.pi)
_ZERO_ERROR = (
    "Give a standard error above 0. For a proportion of 0 or 1, use a Binomial target; "
    "to leave the cell out, make its observation NaN."
)


def _normal_log_density(residuals: Array, sd: Array) -> Array:
    with np.errstate(all="ignore"):
        cells = -0.5 * (residuals / sd) ** 2 - (np.log(sd) + _LOG_ROOT_TWO_PI)
    return np.where(np.isnan(cells), -np.inf, cells)


class Normal(SamplingTarget):
    """Estimates with standard errors. Each is normally distributed about the simulator's output.

    Args:
        observed: A number, list, array, Series or DataFrame. NaN marks a missing value.
        sd: The standard error: one number, one for each observation, or the name of a parameter to calibrate.
        index: Labels for the observations, such as ages. A pandas object brings its own. An output that has
            labels is matched to them, and a plain array is matched by position.
        weight: What each observation's log-likelihood is multiplied by: one number, or one for each.
        discrepancy: An sd for the model's own error, in the same forms as `sd`. It is independent from one
            observation to the next, and the variance is sd² + discrepancy².

    Example:
        >>> target = bc.targets.Normal(0.8, sd=0.05)
        >>> problem = bc.Problem(lambda p: {"y": p["survival"]}, {"survival": (0, 1)}, {"y": target})
        >>> round(problem.log_likelihood({"survival": 0.75}), 2)
        1.58
    """

    _family = "normal"

    def __init__(
        self, observed: Any, sd: Any, *, index: Any = None, weight: Any = 1.0, discrepancy: Any = None
    ) -> None:
        super().__init__(observed, index, weight)
        self.sd = self._positive_or_named("sd", sd, _ZERO_ERROR)
        self.discrepancy = discrepancy
        if isinstance(discrepancy, str):
            self._named["discrepancy"] = discrepancy
        elif discrepancy is not None:
            self.discrepancy = given = self._for_each_cell("discrepancy", discrepancy)
            self._refuse("discrepancy", given, ~(given >= 0) | np.isinf(given), "Give an sd of 0 or more.")

    def log_likelihood(self, predicted: Array, params: Columns) -> Array:
        return _normal_log_density(self.observed - predicted, self._total_sd(params))

    def moments(self, predicted: Array, params: Columns) -> tuple[Array, Array]:
        return predicted, np.broadcast_to(self._total_sd(params) ** 2, predicted.shape)

    def replicate(self, predicted: Array, params: Columns, rng: np.random.Generator) -> Array:
        return predicted + self._total_sd(params) * rng.standard_normal(predicted.shape)

    def _total_sd(self, params: Columns) -> Array:
        sd = self._resolve(self.sd, params)
        return sd if self.discrepancy is None else np.hypot(sd, self._resolve(self.discrepancy, params))

    def _constants(self) -> dict[str, Array]:
        return self._given(sd=self.sd, discrepancy=self.discrepancy)


class StudentT(SamplingTarget):
    """Estimates whose errors have heavy tails, so that an outlier pulls little. The simulator gives their centre.

    Args:
        observed: A number, list, array, Series or DataFrame. NaN marks a missing value.
        scale: The size of a usual error, such as the standard error: one number, one for each observation, or the
            name of a parameter to calibrate.
        df: The degrees of freedom, in the same forms. 4 is a usual choice, and large values approach the normal.
        index: Labels for the observations, such as ages. A pandas object brings its own. An output that has
            labels is matched to them, and a plain array is matched by position.
        weight: What each observation's log-likelihood is multiplied by: one number, or one for each.

    Example:
        >>> target = bc.targets.StudentT(0.8, scale=0.05, df=4)
        >>> problem = bc.Problem(lambda p: {"y": p["survival"]}, {"survival": (0, 1)}, {"y": target})
        >>> round(problem.log_likelihood({"survival": 0.75}), 2)
        1.46
    """

    _family = "student-t"

    def __init__(self, observed: Any, scale: Any, df: Any, *, index: Any = None, weight: Any = 1.0) -> None:
        super().__init__(observed, index, weight)
        self.scale = self._positive_or_named("scale", scale)
        self.df = self._positive_or_named("df", df, "Give a finite value above 0, or use a Normal target.")

    def log_likelihood(self, predicted: Array, params: Columns) -> Array:
        scale, df = self._resolve(self.scale, params), self._resolve(self.df, params)
        with np.errstate(all="ignore"):
            constant = scipy.special.betaln(df / 2, 0.5) + np.log(scale * np.sqrt(df))
            cells = -(df + 1) / 2 * np.log1p(((self.observed - predicted) / scale) ** 2 / df) - constant
        return np.where(np.isnan(cells), -np.inf, cells)

    def moments(self, predicted: Array, params: Columns) -> tuple[Array, Array]:
        scale, df = self._resolve(self.scale, params), self._resolve(self.df, params)
        with np.errstate(divide="ignore"):
            return predicted, np.broadcast_to(scale**2 * df / np.maximum(df - 2, 0), predicted.shape)

    def replicate(self, predicted: Array, params: Columns, rng: np.random.Generator) -> Array:
        df = np.where(self._present, self._resolve(self.df, params), 1)
        return predicted + self._resolve(self.scale, params) * rng.standard_t(df, predicted.shape)

    def _standard_error(self, params: Columns) -> Array:
        """One over the root of the Fisher information, with a row for each run. Unlike the sd, it is always finite."""
        scale, df = self._resolve(self.scale, params), self._resolve(self.df, params)
        return scale * np.sqrt((df + 3) / (df + 1)) * np.ones((1, *self.observed.shape))

    def _tails(self, predicted: Array, params: Columns) -> tuple[Array, Array]:
        """The chances of a lower and of a higher observation."""
        df, t = self._resolve(self.df, params), (self.observed - predicted) / self._resolve(self.scale, params)
        return scipy.special.stdtr(df, t), scipy.special.stdtr(df, -t)

    def _constants(self) -> dict[str, Array]:
        return self._given(scale=self.scale, df=self.df)


class LogNormal(SamplingTarget):
    """Positive observations with relative errors. The simulator gives their median.

    Args:
        observed: A number, list, array, Series or DataFrame. NaN marks a missing value.
        sdlog: The standard deviation of log(observed), so 0.1 is an error of about 10%. Give one number, one
            for each observation, or the name of a parameter to calibrate.
        index: Labels for the observations, such as ages. A pandas object brings its own. An output that has
            labels is matched to them, and a plain array is matched by position.
        weight: What each observation's log-likelihood is multiplied by: one number, or one for each.

    Example:
        >>> target = bc.targets.LogNormal(0.3, sdlog=0.1)
        >>> problem = bc.Problem(lambda p: {"y": p["rate"]}, {"rate": (0, 1)}, {"y": target})
        >>> round(problem.log_likelihood({"rate": 0.3}), 2)
        2.59
    """

    _family = "lognormal"

    def __init__(self, observed: Any, sdlog: Any, *, index: Any = None, weight: Any = 1.0) -> None:
        super().__init__(observed, index, weight)
        self._refuse("observed", self.observed, self.observed <= 0, "Give values above 0, or use another family.")
        self.sdlog = self._positive_or_named("sdlog", sdlog)

    def log_likelihood(self, predicted: Array, params: Columns) -> Array:
        with np.errstate(all="ignore"):
            logs = np.log(self.observed)
            return _normal_log_density(logs - np.log(predicted), self._resolve(self.sdlog, params)) - logs

    def moments(self, predicted: Array, params: Columns) -> tuple[Array, Array]:
        spread = self._resolve(self.sdlog, params) ** 2
        mean = predicted * np.exp(spread / 2)
        return mean, mean**2 * np.expm1(spread)

    def replicate(self, predicted: Array, params: Columns, rng: np.random.Generator) -> Array:
        return predicted * np.exp(self._resolve(self.sdlog, params) * rng.standard_normal(predicted.shape))

    def _impossible(self, predicted: Array, params: Columns) -> Array:
        return predicted < -_NEGLIGIBLE_SHARE * self.observed

    def _constants(self) -> dict[str, Array]:
        return self._given(sdlog=self.sdlog)


class MultivariateNormal(SamplingTarget):
    """Estimates with correlated normal errors. The simulator gives their means.

    Each observation's log-likelihood is conditional on those before it, so that they sum to the joint one.
    If the weights differ and the observations have labels, "before" is in the labels' sorted order.

    Args:
        observed: A number, list, array, Series or DataFrame. NaN marks a missing value.
        cov: The covariance matrix of the errors. If it has no labels, a table of observations is taken row by row.
        index: Labels for the observations, such as ages. A pandas object brings its own. An output that has
            labels is matched to them, and a plain array is matched by position.
        weight: What each observation's log-likelihood is multiplied by: one number, or one for each.

    Example:
        >>> target = bc.targets.MultivariateNormal([0.5, 0.2], cov=[[0.02, 0.01], [0.01, 0.02]])
        >>> problem = bc.Problem(lambda p: {"y": [p["s"], p["s"] ** 2]}, {"s": (0, 1)}, {"y": target})
        >>> round(problem.log_likelihood({"s": 0.5}), 2)
        2.13
    """

    _family = "multivariate-normal"

    def __init__(self, observed: Any, cov: Any, *, index: Any = None, weight: Any = 1.0) -> None:
        super().__init__(observed, index, weight)
        self.cov = self._numbers("cov", self._aligned_cov(cov))
        size = self.observed.size
        if self.cov.shape != (size, size):
            raise InputError(
                f"{self._title} has cov of shape {self.cov.shape} for {size} observations. "
                f"Give a {size} by {size} matrix."
            )
        self._sequence = self._conditioning_order()
        self._factor = self._factorise(self.cov[np.ix_(self._sequence, self._sequence)])

    def log_likelihood(self, predicted: Array, params: Columns) -> Array:
        sd = np.ones(self.observed.shape)
        sd.flat[self._sequence] = np.diag(self._factor)
        return _normal_log_density(self._whiten(self.observed - predicted) * sd, sd)

    def moments(self, predicted: Array, params: Columns) -> tuple[Array, Array]:
        return predicted, np.broadcast_to(np.diag(self.cov).reshape(self.observed.shape), predicted.shape)

    def replicate(self, predicted: Array, params: Columns, rng: np.random.Generator) -> Array:
        replicates = np.array(predicted, dtype=float).reshape(len(predicted), self.observed.size)
        replicates[:, self._sequence] += rng.standard_normal((len(predicted), len(self._factor))) @ self._factor.T
        return replicates.reshape(predicted.shape)

    def _whiten(self, residuals: Array) -> Array:
        """Residuals made independent with variance 1, and 0 at missing cells."""
        white = np.zeros((len(residuals), self.observed.size))
        kept = residuals.reshape(white.shape)[:, self._sequence].T
        white[:, self._sequence] = scipy.linalg.solve_triangular(self._factor, kept, lower=True, check_finite=False).T
        return white.reshape(residuals.shape)

    def _aligned_cov(self, cov: Any) -> Any:
        labelled = self._unpack("cov", cov)
        if labelled is None or len(labelled.axes) != 2:
            return cov
        rows, columns = labelled.axes
        if rows.length == columns.length and rows.is_plain != columns.is_plain:
            # A matrix with a header alone has its rows in the order of its columns.
            rows = columns = columns if rows.is_plain else rows
        try:
            at = [self._cell_labels.entries(axis, labelled.source, self._present) for axis in (rows, columns)]
        except Mismatch as mismatch:
            raise self._mislabelled("cov", mismatch) from None
        return np.pad(self._numbers("cov", labelled.values), (0, 1), constant_values=np.nan)[np.ix_(*at)]

    def _conditioning_order(self) -> Array:
        """The observed cells' flat positions. Unequal weights make their order matter, so the labels then set it."""
        cells, labels = np.flatnonzero(self._present), self._cell_labels.flat().labels
        if labels is None or np.ptp(self.weight[self._present]) == 0:
            return cells
        names = labels.tolist()
        try:
            return np.array(sorted(cells, key=names.__getitem__))
        except TypeError:
            return np.array(sorted(cells, key=lambda cell: str(names[cell])))

    def _constants(self) -> dict[str, Array]:
        return {"sd": np.sqrt(np.abs(np.diag(self.cov))).reshape(self.observed.shape), "cov": self.cov}

    def _factorise(self, cov: Array) -> Array:
        variances = np.diag(cov)
        if not np.isfinite(cov).all() or (variances <= 0).any():
            raise InputError(
                f"{self._title} has a cov with a least variance of {variances.min():g}, or entries that are "
                "not finite. Give finite entries, and variances above 0."
            )
        asymmetry = np.abs(cov - cov.T) / np.sqrt(np.outer(variances, variances))
        if asymmetry.max() > _SYMMETRY_TOLERANCE:
            row, column = np.unravel_index(asymmetry.argmax(), cov.shape)
            raise InputError(
                f"{self._title} has a cov that is not symmetric: {cov[row, column]:g} faces "
                f"{cov[column, row]:g}. Fill in both triangles alike."
            )
        try:
            return np.linalg.cholesky(cov)
        except np.linalg.LinAlgError:
            raise InputError(
                f"{self._title} has a cov that is not positive definite: its least eigenvalue is "
                f"{np.linalg.eigvalsh(cov)[0]:.3g}. Check it, or drop an observation that the others determine."
            ) from None
