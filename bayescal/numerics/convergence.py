"""Convergence statistics. Those of chains are ArviZ's, in one form for its 0.x and 1.x releases.

The Pareto shape is worked out here, since importing ArviZ takes longer than a quick model's whole calibration.
"""

import math
import os
import tempfile
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

import numpy as np

from bayescal.numerics.arrays import Array

# Above this, importance sampling is unreliable (Vehtari et al. 2024).
LARGEST_PARETO_SHAPE = 0.7

_LOG_TINY = math.log(np.finfo(float).tiny)
_FEWEST_IN_A_TAIL = 5
# As Vehtari et al. advise, the shape is drawn toward this value with the weight of this many points.
_PRIOR_SHAPE, _PRIOR_COUNT = 0.5, 10


@cache
def import_arviz() -> Any:
    with warnings.catch_warnings():
        # The last 0.x releases announce 1.x on import; we work with both.
        warnings.simplefilter("ignore", FutureWarning)
        try:
            import arviz
        except OSError:
            # They also note the day in the user's cache folder, which a cluster's node may not let them write.
            with _temporary_cache_folder():
                import arviz
    return arviz


@contextmanager
def _temporary_cache_folder() -> Iterator[None]:
    before = os.environ.get("XDG_CACHE_HOME")
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        os.environ["XDG_CACHE_HOME"] = folder
        try:
            yield
        finally:
            if before is None:
                del os.environ["XDG_CACHE_HOME"]
            else:
                os.environ["XDG_CACHE_HOME"] = before


def chain_statistics(chains: Array) -> tuple[Array, Array]:
    """For (chain, draw, parameter): each parameter's rank R-hat, and the lesser of its bulk and tail ESS."""
    arviz = import_arviz()
    columns = [np.ascontiguousarray(chains[..., at]) for at in range(chains.shape[-1])]
    with np.errstate(all="ignore"), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        r_hat = np.array([arviz.rhat(column) for column in columns], dtype=float)
        bulk = np.array([arviz.ess(column) for column in columns], dtype=float)
        tail = np.array([arviz.ess(column, method="tail", prob=(0.05, 0.95)) for column in columns], dtype=float)
    return np.nan_to_num(r_hat, nan=np.inf, posinf=np.inf), np.nan_to_num(np.minimum(bulk, tail))


def pareto_shape(log_weights: Array) -> float:
    """The shape k of the importance weights' upper tail (Vehtari et al. 2024). Above 0.7, their mean is not sound."""
    ordered = np.sort(log_weights[np.isfinite(log_weights)])
    count = len(ordered)
    if count < 25:
        return np.inf
    if np.ptp(ordered[-max(6, int(np.sqrt(count))) :]) < 1e-9:
        # The largest weights are all equal, so there is no tail to fit.
        return -np.inf
    tail = ordered[-math.ceil(min(count / 5, 3 * math.sqrt(count))) - 1 :] - ordered[-1]
    threshold = max(tail[0], _LOG_TINY)
    with np.errstate(all="ignore"):
        excesses = np.exp(tail[tail > threshold]) - np.exp(threshold)
        return _generalised_pareto_shape(excesses) if len(excesses) >= _FEWEST_IN_A_TAIL else np.inf


def _generalised_pareto_shape(excesses: Array) -> float:
    """From sorted excesses, by the posterior mean of -shape / scale on a grid (Zhang and Stephens 2009)."""
    count = len(excesses)
    nodes = 30 + math.isqrt(count)
    quartile = excesses[int(count / 4 + 0.5) - 1]
    grid = 1 / excesses[-1] + (1 - np.sqrt(nodes / (np.arange(nodes) + 0.5))) / (3 * quartile)
    shapes = np.log1p(-np.outer(grid, excesses)).mean(axis=1)
    profile = count * (np.log(-grid / shapes) - shapes - 1)
    usable = np.isfinite(profile)
    if not usable.any():
        return np.inf
    ratio = np.average(grid[usable], weights=np.exp(profile[usable] - profile[usable].max()))
    shape = np.log1p(-ratio * excesses).mean()
    return float((count * shape + _PRIOR_COUNT * _PRIOR_SHAPE) / (count + _PRIOR_COUNT))
