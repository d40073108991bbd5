"""Which parameters the data leave to their priors.

A parameter's data share is the information that the targets give on it, the others moving as they must,
times its variance. It is 1 if the data alone hold the parameter, and 0 along a ridge.
"""

from typing import Any

import numpy as np
import scipy

from bayescal.arrays import Array
from bayescal.fit import Fit, Task
from bayescal.results.diagnostics.cloud import Cloud
from bayescal.results.predictions import Runs, outputs_at, spread_rows
from bayescal.targets.collection import counted

_LEAST_SHARE = 0.25
_MOST_DRAWS, _MOST_VALUES = 1500, 5_000_000


def left_to_priors(task: Task, fit: Fit, cloud: Cloud, ranks: Array) -> Array:
    """A mask over the parameters. `ranks` are the cloud's, as shares."""
    if cloud.log_likelihood is None:
        return np.asarray(cloud.scores.std(axis=0) > 0.5)
    if (shares := _shares_by_outputs(task, fit, cloud, ranks)) is not None:
        return np.asarray(shares < _LEAST_SHARE)
    # The log-likelihood alone gives a rougher measure.
    heights = cloud.log_likelihood
    if fit.draws_are == "best-fitting":
        heights = heights / _shrinkage(heights.std())
    shares, errors = np.transpose([_share_by_likelihood(heights, column) for column in ranks.T])
    return np.asarray((shares < _LEAST_SHARE + errors) & (shares + 2 * errors < 1))


def _shrinkage(spread: Any) -> float:
    """Best-fitting sets draw together as the runs grow, past the spread of about 1 that a posterior keeps."""
    return min(float(spread), 1.0) or 1.0


def _shares_by_outputs(task: Task, fit: Fit, cloud: Cloud, ranks: Array) -> Array | None:
    """The variance of the outputs, in standard errors, that follows each parameter. None if those are unknown."""
    targets = task.targets
    if not all(target._can("moments") or target._family == "interval" for target in targets.values()):
        return None
    cells = sum(target.observed.size for target in targets.values())
    kept = spread_rows(len(cloud), int(np.clip(_MOST_VALUES // cells, 200, _MOST_DRAWS)))
    runs = outputs_at(task, fit, cloud.rows[kept])
    if runs is None:
        return None
    weights = cloud.mass[kept] / cloud.mass[kept].sum()
    signals = np.hstack([_in_standard_errors(target, name, runs) for name, target in targets.items()])
    signals -= weights @ signals
    if fit.draws_are == "best-fitting":
        signals /= _shrinkage(np.linalg.norm(signals * np.sqrt(weights)[:, None], 2))
    # Ranks, since the last draws at the end of a ridge are forced off it.
    design = np.polynomial.legendre.legvander(2 * ranks[kept].T - 1, 2) * np.sqrt(weights)[:, None]
    trends = np.linalg.qr(design)[0][..., 1:] * np.sqrt(weights)[:, None]
    explained = ((trends.swapaxes(1, 2) @ signals) ** 2).sum(axis=(1, 2))
    by_chance = (trends**2).sum(axis=2) @ (signals**2).sum(axis=1)
    return np.asarray(explained - by_chance)


def _in_standard_errors(target: Any, name: str, runs: Runs) -> Array:
    """(run, cell), for the cells that count."""
    predicted = runs.outputs[name]
    with np.errstate(all="ignore"):
        if target._family == "multivariate-normal":
            scaled = target._whiten(predicted - target.observed)
        elif target._family == "interval":
            scaled = (predicted - target.observed) * np.sqrt(12) / (target.high - target.low)
        else:
            mean, variance = target.moments(predicted, runs.params)
            scaled = (mean - target.observed) / np.sqrt(variance.mean(axis=0))
        scaled = (scaled * np.sqrt(target.weight))[:, counted(target)]
    return np.where(np.isfinite(scaled), scaled, 0.0)


def _share_by_likelihood(log_likelihood: Array, ranks: Array) -> tuple[float, float]:
    """The fall in log-likelihood towards a parameter's steeper end, and its standard error.

    At z standard deviations it is z²/2 if the data alone hold the parameter.
    """
    z = scipy.special.ndtri(ranks)
    design = np.column_stack([np.ones(len(z)), -(np.minimum(z, 0) ** 2) / 2, -(np.maximum(z, 0) ** 2) / 2])
    inverse, centred = np.linalg.pinv(design.T @ design), log_likelihood - log_likelihood.mean()
    falls = inverse @ (design.T @ centred)
    steeper = 1 + int(falls[2] > falls[1])
    return falls[steeper], np.std(centred - design @ falls) * np.sqrt(inverse[steeper, steeper])
