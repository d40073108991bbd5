"""How many runs the default method will need. The rules are fitted to docs/benchmarks/stochastic.md."""

import math

import numpy as np

from bayescal.evaluation.evaluator import Evaluator
from bayescal.methods.noise import Noise, can_average
from bayescal.methods.standardised import StandardisedOutputs
from bayescal.numerics.arrays import Array
from bayescal.problem.model import Model

_RUNS_A_DRAW = 1.4
# For each parameter: where surrogates learn from the outputs, where there is only a log-likelihood, and under noise.
_WITH_OUTPUTS, _WITHOUT_OUTPUTS, _UNDER_NOISE = 12, 200, 25
# The first runs, from the priors.
_START, _START_UNDER_NOISE = 100, 800
# For each effective draw, and each unit of the variance that noise gives an estimate. A few runs overstate that.
_RUNS_A_VARIANCE = 0.08
# Up to this sd of the log-likelihood, single runs' weights serve under either meaning, and up to the second, "process".
_SLIGHT_NOISE, _MODERATE_NOISE = 0.5, 1.0


def noise_in_the_estimates(evaluator: Evaluator, noise: Noise, worked: Array) -> float:
    """The variance that one run's noise would give an estimate, at most, in units of the posterior's.

    Only noise that a change of the parameters could mimic counts. The runs that `worked` show those directions.
    """
    repeats, space = np.intersect1d(noise.runs, worked), evaluator.model.space
    if len(repeats) < 2 or not evaluator.model.targets.has_data:
        return 0.0
    scale, others = StandardisedOutputs(evaluator, repeats), np.setdiff1d(worked, repeats)
    scatter, outputs = (np.nan_to_num(scale(runs)[0], posinf=0, neginf=0) for runs in (repeats, others))
    scatter -= scatter.mean(axis=0)
    if len(others) < 2 * space.size + 2:
        return float((scatter**2).mean() * len(repeats) / (len(repeats) - 1))
    offsets = space.to_scores(evaluator.ledger.x[others]) - space.to_scores(evaluator.ledger.x[repeats[:1]])
    changes = outputs - np.nan_to_num(scale(repeats)[0], posinf=0, neginf=0).mean(axis=0)
    # Far runs count for less, since the outputs curve.
    weights = 1 / (1 + np.linalg.norm(changes, axis=1, keepdims=True))
    directions = np.linalg.qr(np.linalg.lstsq(offsets * weights, changes * weights)[0].T)[0]
    return float(np.linalg.norm(scatter @ directions, 2) ** 2 / (len(repeats) - 1))


def default_runs(model: Model, ess: int, noise_sd: float, variance: float) -> tuple[float, float]:
    """The runs that it should need, and the most that it may: the same, unless a few runs cannot tell.

    `noise_sd` is the log-likelihood's, and `variance` is from `noise_in_the_estimates`. If the method can raise `n`,
    a run with more lives counts as so many runs.
    """
    size = model.space.size
    start = _START + _WITH_OUTPUTS * size if model.targets.has_data else _WITHOUT_OUTPUTS * size
    if noise_sd <= (_MODERATE_NOISE if model.noise == "process" else _SLIGHT_NOISE):
        runs = start + _RUNS_A_DRAW * ess * math.exp(noise_sd**2)
        return runs, runs
    if model.noise == "process" or not can_average(model.targets) or math.isnan(noise_sd):
        return start + ess, math.inf
    runs = _START_UNDER_NOISE + _UNDER_NOISE * size + _RUNS_A_VARIANCE * ess * variance
    return runs, runs
