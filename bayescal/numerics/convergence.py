"""Convergence statistics, from ArviZ, in one form for its 0.x and 1.x releases."""

import warnings
from functools import cache
from typing import Any

import numpy as np

from bayescal.numerics.arrays import Array


@cache
def import_arviz() -> Any:
    with warnings.catch_warnings():
        # The last 0.x releases announce 1.x on import; we work with both.
        warnings.simplefilter("ignore", FutureWarning)
        import arviz
    return arviz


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
    """The shape k of the importance weights' upper tail. Above 0.7, their mean cannot be trusted."""
    arviz, log_weights = import_arviz(), log_weights[np.isfinite(log_weights)]
    if len(log_weights) < 25:
        return np.inf
    if np.ptp(np.sort(log_weights)[-max(6, int(np.sqrt(len(log_weights)))) :]) < 1e-9:
        # The largest weights are all equal, so there is no tail to fit.
        return -np.inf
    with np.errstate(all="ignore"), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        if hasattr(arviz, "psislw"):
            return float(arviz.psislw(log_weights.copy())[1])
        from arviz_stats.base import array_stats

        # This one takes log-likelihoods, which are the negatives of leave-one-out log weights.
        return float(array_stats.psislw(-log_weights)[1])
