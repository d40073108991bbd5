"""What a point method minimises: a negative log-likelihood or log-posterior, a distance, or a SIMEST criterion."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np

from bayescal.checks import one_of
from bayescal.errors import InputError
from bayescal.numerics.arrays import Array, Columns
from bayescal.numerics.differences import derivatives, stencil
from bayescal.priors.space import ParameterSpace
from bayescal.targets.binned import Binned
from bayescal.targets.collection import TargetSet, counted
from bayescal.targets.continuous import LogNormal, MultivariateNormal, Normal, StudentT
from bayescal.targets.counts import Binomial, Multinomial, NegativeBinomial, Poisson

LIKELIHOODS = ("likelihood", "posterior")
_DISTANCES = ("sse", "wsse", "chi2")
# A family offers these by listing them in `_criteria`, each with its scale (see `Objective.scale`), and
# by giving their weighted values to minimise, one for each run, from `_criterion(name, predicted, params)`.
_CRITERIA = ("s1", "s2", "s3")
OBJECTIVES = (*LIKELIHOODS, *_DISTANCES, *_CRITERIA)

# These can score many replicate data sets in one array operation.
_BROADCASTING_FAMILIES = (Normal, LogNormal, StudentT, Binomial, Poisson, NegativeBinomial, Multinomial)
# "sse" needs no sd, so users often give a placeholder that dwarfs the observations. When setting the scale of
# the objective, the sd is therefore capped at 1% of their root mean square.
_MAX_RELATIVE_VARIANCE = 1e-4


class Objective:
    """A value to minimise for each run. The likelihood and the posterior enter as their negative logs."""

    def __init__(self, name: str, targets: TargetSet, space: ParameterSpace) -> None:
        self.name, self.targets, self._space = one_of("objective", name, OBJECTIVES), targets, space
        if name not in LIKELIHOODS:
            for title, target in targets.items():
                if reason := self._why_unsuitable(target):
                    raise InputError(f"objective={name!r} makes no sense for the target {title!r}: {reason}")

    def __call__(self, outputs: Columns, x: Array, observed: Columns | None = None) -> Array:
        """The value for each row of `x`, on the user's scale. It is inf where a run failed.

        `observed` gives each row data of its own, for a bootstrap.
        """
        if not len(x):
            return np.empty(0)
        params = self._space.columns(x)
        with np.errstate(all="ignore"):
            values = self._prior_part(x)
            for title, target in self.targets.items():
                if observed is None:
                    cells = self._cells(target, outputs[title], params)
                else:
                    cells = self._cells_for_replicates(target, observed[title], outputs[title], params)
                values += np.where(self.targets.unusable(title, outputs), np.inf, cells.reshape(len(x), -1).sum(axis=1))
        return np.where(np.isfinite(values), values, np.inf)

    def from_log_likelihood(self, log_likelihood: Array, x: Array) -> Array:
        """The same values without the outputs, for the objectives in LIKELIHOODS."""
        with np.errstate(all="ignore"):
            values = self._prior_part(x) - log_likelihood
        return np.where(np.isfinite(values), values, np.inf)

    @cached_property
    def scale(self) -> float | None:
        """The c for which objective ≈ c × negative log-likelihood. The estimate's covariance is then c H⁻¹.

        None where the weights are not inverse variances. The covariance then needs `sandwich_middle`.
        """
        targets = self.targets.values()
        if any((target.weight != 1)[counted(target)].any() for target in targets):
            return None
        if self.name in _CRITERIA:
            # S2 and S3 weigh each sample by its own size, and take censored counts as if they were complete.
            scales = {_criteria(target)[self.name] for target in targets}
            censored = any(getattr(target, "_censored", False) for target in targets)
            return scales.pop() if len(scales) == 1 and (self.name == "s1" or not censored) else None
        if self.name in LIKELIHOODS:
            return 1.0
        return 2.0 if all(_divides_by_covariance(self.name, target) for target in targets) else None

    @cached_property
    def unit(self) -> float:
        """The change that corresponds to 1 in log-likelihood: `scale`, or else the least such for any cell."""
        if self.scale is not None:
            return self.scale
        params, scales = self._space.columns(self._space.medians[None]), []
        for target in self.targets.values():
            variances: Any = _criteria(target).get(self.name, 1.0)
            if self.name == "sse":
                ceiling = _MAX_RELATIVE_VARIANCE * np.nanmean(target.observed**2)
                variances = np.minimum(observed_variances(target, params), ceiling or np.inf)
            scales += np.asarray(target.weight * variances)[counted(target)].tolist()
        return min((each for each in scales if each > 0), default=1.0) * (2 if self.name in _DISTANCES else 1)

    def sandwich_middle(self, x: Array, outputs: Columns, jacobians: Columns, steps: Array) -> Array:
        """The covariance B of the gradient over replicate data. With Hessian H, the estimate's is H⁻¹ B H⁻¹.

        Args:
            x: The estimate.
            outputs: Its outputs, each (1, ...).
            jacobians: Their derivatives, each (parameter, ...).
            steps: A small change in each parameter, well under its standard error.
        """
        size = len(x)
        moves = stencil(size)[: None if self.name in LIKELIHOODS else 2 * size + 1] * steps
        linearised = {title: outputs[title] + np.tensordot(moves, jacobians[title], 1) for title in self.targets}
        params = self._space.columns(x + moves)
        if self.name not in LIKELIHOODS:
            return sum(  # type: ignore[return-value]
                _gradient_variance(self.name, target, linearised[title], params, steps)
                for title, target in self.targets.items()
            )
        # A cell's score has its information as variance, so the weighted score has Σ weight² × information.
        values = self._prior_part(x + moves)
        for title, target in self.targets.items():
            cells = self.targets.cells(title, linearised, params) * np.where(counted(target), target.weight, 0)
            values = values - cells.reshape(len(moves), -1).sum(axis=1)
        return derivatives(values, steps)[1]

    def _cells(self, target: Any, predicted: Array, params: Columns) -> Array:
        if self.name in _CRITERIA:
            return target._criterion(self.name, predicted, params)
        if self.name in _DISTANCES:
            return _squared_distances(self.name, target, predicted, params)
        return np.where(counted(target), -target.weight * target.log_likelihood(predicted, params), 0.0)

    def _cells_for_replicates(self, target: Any, observed: Array, predicted: Array, params: Columns) -> Array:
        if type(target) in _BROADCASTING_FAMILIES and not target._named:
            # All rows pass as one run of a target with one more axis.
            return self._cells(target._with_observed(observed), predicted[None], params)
        return np.concatenate(
            [
                self._cells(
                    target._with_observed(data), predicted[[row]], {key: each[[row]] for key, each in params.items()}
                )
                for row, data in enumerate(observed)
            ]
        )

    def _prior_part(self, x: Array) -> Array:
        return -self._space.log_prior(x) if self.name == "posterior" else np.zeros(len(x))

    def _why_unsuitable(self, target: Any) -> str:
        remedy = "Use objective='likelihood'"
        if not self.targets.has_data:
            return f"a problem from a log-likelihood has no observations to measure from. {remedy} or 'posterior'."
        if self.name in _CRITERIA:
            return "" if self.name in _criteria(target) else f"it is a criterion for Binned targets alone. {remedy}."
        if target._family == "interval":
            return f"an Interval only accepts or rejects. {remedy}, or give a Normal target with a standard error."
        if not target._can("moments"):
            return f"it has no mean and variance. {remedy}, or give its class a method moments(predicted, params)."
        for argument, parameter in target._named.items():
            if parameter in self._space.names:
                return (
                    f"its {argument} is the calibrated parameter {parameter!r}, which a distance cannot estimate. "
                    f"{remedy}, or give {argument} as a number."
                )
        if isinstance(target, StudentT):
            df = target._resolve(target.df, self._space.columns(self._space.medians[None]))
            if ((df <= 2) & counted(target)).any():
                return f"with a df of 2 or less it has no variance. {remedy}."
        return ""


def _squared_distances(name: str, target: Any, predicted: Array, params: Columns) -> Array:
    """The weighted squared residual of each run and cell; 0 where a cell does not count."""
    with np.errstate(all="ignore"):
        residuals, divisors = _residuals(name, target, predicted, params)
        # A cell that cannot vary, such as a rate of 0, fits perfectly or not at all.
        cells = np.where(residuals == 0, 0.0, np.where(divisors > 0, residuals**2 / divisors, np.inf))
        return np.where(counted(target), target.weight * cells, 0.0)


def _gradient_variance(name: str, target: Any, predicted: Array, params: Columns, steps: Array) -> Array:
    """The covariance, over replicate data, of the distance's gradient at one run.

    Args:
        predicted: The run's output, then the output a step forward along each axis, then a step back.
    """
    size, kept = len(steps), counted(target).ravel()
    if name not in _DISTANCES:
        changes = target._sensitivities(name, predicted)
        loadings = (changes[1 : size + 1] - changes[size + 1 :]) / (2 * steps[:, None])
        return loadings @ target._covariance(predicted[0]) @ loadings.T
    with np.errstate(all="ignore"):
        residuals, divisors = (each.reshape(len(each), -1) for each in _residuals(name, target, predicted, params))
        slopes = (residuals[1 : size + 1] - residuals[size + 1 :]) / (2 * steps[:, None])
        loadings = np.where(kept & (divisors[0] > 0), 2 * target.weight.ravel() * slopes / divisors[0], 0.0)
    if _is_standardised(name, target):
        return loadings @ loadings.T
    if isinstance(target, MultivariateNormal):
        return loadings[:, kept] @ target.cov[np.ix_(kept, kept)] @ loadings[:, kept].T
    if isinstance(target, Binned):
        return loadings @ target._covariance(predicted[0]) @ loadings.T
    mean, variance = (np.nan_to_num(each[0]) for each in target.moments(predicted, params))
    if not isinstance(target, Multinomial):
        return (loadings * variance.ravel()) @ loadings.T
    # The multinomial covariance is diag(mean) − mean meanᵀ / total, and overdispersion multiplies it.
    loadings = loadings * np.sqrt(_inflation(target, params)).ravel()
    totals = (loadings.reshape(size, *mean.shape) * mean).sum(axis=-1) / np.sqrt(np.maximum(mean.sum(axis=-1), 1))
    totals = totals.reshape(size, -1)
    return (loadings * mean.ravel()) @ loadings.T - totals @ totals.T


def _divides_by_covariance(name: str, target: Any) -> bool:
    """Whether the distance is twice a negative log-likelihood, near enough, when its weights are 1."""
    if isinstance(target, Binned) and target._censored:
        return False
    return name == "chi2" or (name == "wsse" and not isinstance(target, MultivariateNormal))


def observed_variances(target: Any, params: Columns) -> Array:
    """Each cell's variance, estimated from its observation. A count of 0 is taken as half an event."""
    observed = target.observed
    with np.errstate(all="ignore"):
        if isinstance(target, Binned | Multinomial):
            return np.maximum(observed, 0.5) * _inflation(target, params)
        if isinstance(target, Binomial):
            as_output = np.clip(observed, 0.5, target.n - 0.5) / target.n
        elif isinstance(target, Poisson | NegativeBinomial):
            as_output = np.maximum(observed, 0.5) / target.exposure
        else:
            as_output = observed
        return target.moments(np.array(as_output)[None], {key: values[:1] for key, values in params.items()})[1][0]


def _inflation(target: Any, params: Columns) -> Array:
    """For each cell of a target with categories, the factor on its variance at the first run."""
    first = {key: values[:1] for key, values in params.items()}
    factor = target._inflation(first) if isinstance(target, Multinomial) else 1.0
    return np.asarray((factor * np.ones((1, *target._present.shape)))[0])


def _is_standardised(name: str, target: Any) -> bool:
    """Whether `_residuals` gives independent residuals that already have variance 1."""
    if isinstance(target, MultivariateNormal):
        return name == "chi2"
    return isinstance(target, LogNormal) and name != "sse"


def _residuals(name: str, target: Any, predicted: Array, params: Columns) -> tuple[Array, Array]:
    """The residuals, and what their squares are divided by."""
    ones = np.ones(predicted.shape)
    if _is_standardised(name, target):
        if isinstance(target, MultivariateNormal):
            return target._whiten(target.observed - predicted), ones
        # On the raw scale, a variance that grows with the mean would reward too high a mean.
        return np.log(target.observed / predicted) / target._resolve(target.sdlog, params), ones
    mean, variance = target.moments(predicted, params)
    if name == "sse":
        divisors = ones
    elif name == "wsse" and isinstance(target, Binned | Binomial | Multinomial | NegativeBinomial | Poisson):
        divisors = ones * observed_variances(target, params)
    else:
        divisors = mean * _inflation(target, params) if isinstance(target, Binned | Multinomial) else variance
    return target.observed - mean, divisors


def _criteria(target: Any) -> Mapping[str, float]:
    return getattr(target, "_criteria", {})
