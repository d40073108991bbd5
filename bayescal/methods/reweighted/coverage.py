"""Whether a pool of lives covers a posterior, and where more lives are needed."""

from dataclasses import dataclass

import numpy as np

from bayescal.arrays import Array
from bayescal.methods.reweighted.closing import MonteCarloError
from bayescal.methods.reweighted.source import LifeSource
from bayescal.microsimulation.engine import Pool
from bayescal.microsimulation.kernel import added, leaving_one_out
from bayescal.numerics.weights import normalised, resample
from bayescal.targets.objectives import Objective


@dataclass(frozen=True)
class Precision:
    """Of the log-likelihood at some posterior draws, by the jackknife over the lives' replicates."""

    log_likelihood: Array
    # How far other lives would move the posterior's means.
    error: MonteCarloError
    # The sd of the log-likelihood's own error, and of that error's differences among the draws.
    noise: float
    unevenness: float


def precision_at(source: LifeSource, pool: Pool, x: Array) -> Precision:
    objective = Objective("likelihood", source.task.targets, source.space)
    totals = pool.by_replicate(source.usable(x)[1])
    whole = -source.values(objective, added(totals).means, x)
    partial = -np.array([source.values(objective, others.means, x) for others in leaving_one_out(totals)])
    # Where a few lives decide whether a draw has any likelihood, as at an Interval's edge, it counts as a fall of 1.
    with np.errstate(invalid="ignore"):
        changes = np.where(np.isfinite(partial - whole), partial - whole, -1.0 * np.isfinite(whole))
    changes = (changes - changes.mean(axis=0)) * np.sqrt(len(changes) - 1)
    sds = x.std(axis=0)
    z = (x - x.mean(axis=0)) / np.where(sds > 0, sds, 1)
    # Tilting a density by a small log factor moves each mean by its covariance with that log.
    shares = np.sqrt(((changes @ z / len(x)) ** 2).mean(axis=0))
    error = MonteCarloError(shares * sds, float(shares.max()))
    return Precision(whole, error, float(np.sqrt((changes**2).mean())), float(np.sqrt(changes.var(axis=1).mean())))


def references_for(
    scores: Array, log_weights: Array, log_likelihood: Array, noise: float, count: int, rng: np.random.Generator
) -> Array:
    """Positions among a sampler's points: half from the posterior, half far apart among all that might belong to it.

    The second half reaches the tails, and any mode that only the lives' `noise` has made look low.
    """
    chosen = resample(log_weights, count // 2, rng).tolist()
    heights = log_likelihood - (scores**2).sum(axis=1) / 2
    floor = heights[chosen].max() - scores.shape[1] / 2 - np.sqrt(2 * scores.shape[1]) - 2 - 4 * noise
    candidates = np.flatnonzero(heights >= floor)
    weights = normalised(log_weights)
    spread = np.sqrt(weights @ (scores - weights @ scores) ** 2)
    points = scores / np.where(spread > 0, spread, 1)
    distances = ((points[candidates, None] - points[chosen]) ** 2).sum(axis=2).min(axis=1)
    while len(chosen) < count:
        chosen.append(candidates[distances.argmax()])
        distances = np.minimum(distances, ((points[candidates] - points[chosen[-1]]) ** 2).sum(axis=1))
    return np.array(chosen)
