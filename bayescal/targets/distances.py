"""One target's squared distance from its observations, and the variance of that distance's gradient."""

from typing import Any

import numpy as np

from bayescal.arrays import Array, Columns
from bayescal.targets.binned import Binned
from bayescal.targets.collection import counted
from bayescal.targets.continuous import LogNormal, MultivariateNormal
from bayescal.targets.counts import Binomial, Multinomial, NegativeBinomial, Poisson

DISTANCES = ("sse", "wsse", "chi2")


def squared_distances(name: str, target: Any, predicted: Array, params: Columns) -> Array:
    """The weighted squared residual of each run and cell; 0 where a cell does not count."""
    with np.errstate(all="ignore"):
        residuals, divisors = _residuals(name, target, predicted, params)
        # A cell that cannot vary, such as a rate of 0, fits perfectly or not at all.
        cells = np.where(residuals == 0, 0.0, np.where(divisors > 0, residuals**2 / divisors, np.inf))
        return np.where(counted(target), target.weight * cells, 0.0)


def gradient_variance(name: str, target: Any, predicted: Array, params: Columns, steps: Array) -> Array:
    """The covariance, over replicate data, of the distance's gradient at one run.

    Args:
        predicted: The run's output, then the output a step forward along each axis, then a step back.
    """
    size, kept = len(steps), counted(target).ravel()
    if name not in DISTANCES:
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
    # Counts with a fixed total vary as Poisson counts do, less what their total would vary.
    totals = (loadings.reshape(size, *mean.shape) * mean).sum(axis=-1) / np.sqrt(np.maximum(mean.sum(axis=-1), 1))
    totals = totals.reshape(size, -1)
    return (loadings * mean.ravel()) @ loadings.T - totals @ totals.T


def divides_by_covariance(name: str, target: Any) -> bool:
    """Whether the distance is twice a negative log-likelihood, near enough, when its weights are 1."""
    if isinstance(target, Binned) and target._censored:
        return False
    return name == "chi2" or (name == "wsse" and not isinstance(target, MultivariateNormal))


def observed_variances(target: Any, params: Columns) -> Array:
    """Each cell's variance as its observation suggests it. An empty cell counts as half an event."""
    observed = target.observed
    with np.errstate(all="ignore"):
        if isinstance(target, Binned | Multinomial):
            return np.maximum(observed, 0.5)
        if isinstance(target, Binomial):
            as_output = np.clip(observed, 0.5, target.n - 0.5) / target.n
        elif isinstance(target, Poisson | NegativeBinomial):
            as_output = np.maximum(observed, 0.5) / target.exposure
        else:
            as_output = observed
        return target.moments(np.array(as_output)[None], {key: values[:1] for key, values in params.items()})[1][0]


def _is_standardised(name: str, target: Any) -> bool:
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
        divisors = mean if isinstance(target, Binned | Multinomial) else variance
    return target.observed - mean, divisors
