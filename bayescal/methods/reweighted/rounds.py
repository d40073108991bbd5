"""The default sampler, run on a pool of lives."""

from typing import NamedTuple

import numpy as np

from bayescal.arrays import Array
from bayescal.fit import Fit
from bayescal.methods.posterior.density import SimulatorDensity
from bayescal.methods.posterior.outcome import weighted_fit
from bayescal.methods.reweighted.closing import FEWEST_EFFECTIVE_LIVES
from bayescal.methods.reweighted.coverage import Precision, precision_at
from bayescal.methods.reweighted.source import LifeSource
from bayescal.methods.reweighted.stand_in import stand_in
from bayescal.microsimulation.engine import Pool
from bayescal.microsimulation.merging import merged
from bayescal.numerics.importance.sampler import Sample, sample
from bayescal.numerics.weights import normalised, resample

_SCOUTING_ESS = 300
# The sd of the error in the log-likelihood that merging lives may add.
_MERGING_ERROR = 0.03


class Round(NamedTuple):
    """The sampler's answer on the lives so far."""

    found: Sample
    fit: Fit
    # Some of its draws, at which the lives are judged.
    probes: Array
    precision: Precision
    uncovered: float
    support: float


def sampled(source: LifeSource, pool: Pool, probes: Array, final: bool, coarseness: float = 1.0) -> Round:
    """A round that is not `final` only scouts. If merging moved the answer, it is run on finer cells, then on none."""
    task, size = source.task, source.space.size
    sets = source.usable(probes)[1]
    lives = merged(pool, sets[0], sets[1:], size, coarseness) if coarseness and len(sets) > 1 else pool
    budget = 40_000 + 2000 * size + 20 * task.ess if final else 2000 + 800 * size
    with stand_in(source, lives, budget) as reweighted:
        density = SimulatorDensity(reweighted.task)
        found = sample(density, task.ess if final else _SCOUTING_ESS, task.rng)
        fit = weighted_fit(reweighted.task, density, found.points, found.log_weights, [])
        fit, support = reweighted.detached(fit), reweighted.support(found.points.runs)
    picks = _central_first(found, resample(found.log_weights, 20 + 4 * size, task.rng))
    x, weights = source.space.from_scores(found.points.scores[picks]), normalised(found.log_weights)
    precision = precision_at(source, pool, x)
    with np.errstate(invalid="ignore"):
        gaps = precision.log_likelihood - found.points.log_likelihood[picks]
    if final and lives is not pool and np.isfinite(gaps).any() and gaps[np.isfinite(gaps)].std() > _MERGING_ERROR:
        return sampled(source, pool, x, final, coarseness / 2 if coarseness == 1 else 0)
    return Round(
        found, fit, x, precision, float(weights @ (support < FEWEST_EFFECTIVE_LIVES)), float(weights @ support)
    )


def _central_first(found: Sample, picks: Array) -> Array:
    return picks[np.argsort(-found.points.log_posterior[picks])]
