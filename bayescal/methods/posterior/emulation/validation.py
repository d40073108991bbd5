"""How far an emulator can be trusted, measured in log-likelihood.

If a log-likelihood is off by errors of sd e over the posterior, then to first order no posterior mean is
off by more than e of its sds.
"""

from dataclasses import dataclass

import numpy as np

from bayescal.arrays import Array
from bayescal.methods.posterior.emulation.belief import Belief
from bayescal.methods.posterior.emulation.stand_in import StandIn

# Any error past this is simply a miss.
_MISS = 3.0
# An Interval or a failure only says yes or no, so a wrong answer is a miss of this size.
_WRONG_SIDE = 0.7
_VARIANTS = 16


@dataclass(frozen=True)
class Forecast:
    """The log-likelihoods of runs, as predicted before they were made."""

    belief: Belief
    x: Array
    mean: Array
    sd: Array

    @classmethod
    def make(cls, belief: Belief, x: Array, rng: np.random.Generator) -> "Forecast":
        mean = np.where(belief.stand_in.side(x) > 0, belief.stand_in.log_likelihood(x), -np.inf)
        return cls(belief, x, mean, own_errors(belief.stand_in, x, rng))


def relevance(belief: Belief, x: Array, predicted: Array, actual: Array) -> Array:
    """1 for a set that lies in the posterior, or was predicted to, and falling with the density outside it."""
    heights = belief.heights(x, np.fmax(predicted, actual))
    with np.errstate(invalid="ignore"):
        return np.where(heights > -np.inf, np.exp(np.minimum(heights - belief.level, 0)), 0)


def differences(predicted: Array, actual: Array) -> Array:
    with np.errstate(invalid="ignore"):
        gaps = np.clip(actual - predicted, -_MISS, _MISS)
    finite = np.isfinite(predicted).astype(int) + np.isfinite(actual)
    return np.where(finite == 2, gaps, _WRONG_SIDE * finite)


def root_mean_square(errors: Array, weights: Array) -> float:
    return float(np.sqrt(weights @ errors**2 / weights.sum())) if weights.sum() > 0 else _MISS


def beyond_noise(x: Array, predicted: Array, actual: Array, weights: Array) -> tuple[float, float]:
    """From repeated runs: the size of the errors that noise cannot explain, and the noise's own sd.

    Runs of one set share the emulator's error and nothing else. The noise itself lowers every run's
    log-likelihood by much the same amount, which is no fault of the emulator's.
    """
    usable = np.isfinite(predicted) & np.isfinite(actual)
    _, group, counts = np.unique(x[usable], axis=0, return_inverse=True, return_counts=True)
    group, errors, repeated = group.ravel(), (actual - predicted)[usable], counts > 1
    means, weights = (np.bincount(group, values) / counts for values in (errors, weights[usable]))
    variances = np.bincount(group, (errors - means[group]) ** 2) / np.maximum(counts - 1, 1)
    if not weights[repeated].sum() > 0:
        return _MISS, np.nan
    means, counts, variances = means[repeated], counts[repeated], variances[repeated]
    weights = weights[repeated] / weights[repeated].sum()
    excess = weights @ ((means - weights @ means) ** 2 - variances / counts)
    standard_error = np.linalg.norm(weights * 2 * variances / counts)
    return float(min(np.sqrt(max(excess - 2 * standard_error, 0)), _MISS)), float(np.sqrt(weights @ variances))


def own_errors(stand_in: StandIn, x: Array, rng: np.random.Generator) -> Array:
    """The sd of each set's log-likelihood, by the emulator's own account."""
    mean, params = stand_in.log_likelihood(x), stand_in.model.space.columns(x)
    varied = stand_in.surrogate.varied_outputs(x, _VARIANTS, rng)
    gaps = np.array([differences(mean, stand_in.model.targets.log_likelihood(each, params)) for each in varied])
    return np.sqrt((gaps**2).mean(axis=0))


def left_out_error(belief: Belief) -> float:
    """Over all runs in the posterior, each predicted from the others. It finds faults that few runs touch."""
    model, surrogate = belief.stand_in.model, belief.stand_in.surrogate
    (rows, outputs), training, targets = surrogate.left_out(), surrogate.training, model.targets
    x = training.x[rows]
    seen = {name: training.means(training.outputs[name])[rows] for name in targets}
    predicted, actual = (targets.log_likelihood(each, model.space.columns(x)) for each in (outputs, seen))
    weights = relevance(belief, x, predicted, actual)
    return root_mean_square(differences(predicted, actual), weights)


def movement(before: Belief, after: Belief) -> float:
    """How much the log-likelihood changed over both posteriors, beyond a shift that leaves the posterior as it was."""
    draws = np.concatenate([before.draws, after.draws])
    old, new = before.stand_in.log_likelihood(draws), after.stand_in.log_likelihood(draws)
    both = np.isfinite(old) & np.isfinite(new)
    shift = np.median(new[both] - old[both]) if both.any() else 0.0
    return root_mean_square(differences(old + shift, new), np.ones(len(draws)))
