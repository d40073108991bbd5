"""Testing the local emulator on runs that it was not fitted to: a fresh wave, or rows held back from a table.

With dozens of parameters, most of the log-likelihood's error is unrelated to any one of them, and moves no mean. So
the errors are regressed on the parameters. To first order, the slopes are the shifts of the posterior means, and the
curvatures are the changes of the sds.

The test counts only if its runs cover the posterior, and lie as far from the training runs as the posterior's draws do.
"""

import numpy as np
import scipy

from bayescal.methods.amis.density import Points
from bayescal.methods.emulator.local import FLATTENING, LocalEmulator
from bayescal.methods.emulator.validation import ERROR_CAP, ValidationVerdict, Wave
from bayescal.numerics.arrays import Array
from bayescal.numerics.weights import weighted_moments
from bayescal.numerics.whitening import whitening
from bayescal.surrogates.noisy import pairs_of

# Runs below this weight lie too far out to say anything.
_LEAST_RELEVANCE = 0.05
# Below this weight lies the far tail, where a table has many more rows than the posterior has mass. Weights fade there.
_FAR_TAIL = 0.35
# Beyond this error in log-likelihood, first-order effects say too little.
_MOST_FOR_REGRESSION = 1.0
# The largest of many estimated effects overstates the largest true one, so it serves as a bound, but is taken as at
# least this many standard errors. Under noise, an effect counts by what is left after the second number of them.
_STANDARD_ERRORS, _SIGNIFICANT = 2.0, 4.0
# A regression of the errors needs this many tests for each parameter, and this many more.
_TESTS_A_PARAMETER, _MORE_TESTS = 2, 20
# Of n tests, about this many over n of the posterior lies beyond the outermost by chance, and more in the worst of
# many directions.
_BEYOND_BY_CHANCE = 4
# The runs and draws whose distances are compared.
_MOST_COMPARED = 4000


def relevance(emulator: LocalEmulator, log_posterior: Array) -> Array:
    """1 for a run in the posterior, and falling to 0 outside it."""
    floor = np.quantile(np.maximum(emulator.log_posterior(emulator.draws), -1e300), 0.25)
    weights = np.exp(FLATTENING * np.minimum(log_posterior - floor, 0))
    return np.where(weights >= _LEAST_RELEVANCE, weights, 0)


def judge(before: LocalEmulator, after: LocalEmulator, training: Points, tests: Points, noisy: bool, runs: int) -> Wave:
    """`before` was fitted to `training`, and `after` to `tests` too. `runs` counts all that there are."""
    scores, predicted = tests.scores, before.log_likelihood(tests.scores)
    if noisy:
        errors = before.linear_errors(scores, after.density.outputs(tests))
        weights = relevance(after, after.log_posterior(scores))
        covering = weights > 0
    else:
        errors = _errors(predicted, tests.log_likelihood)
        weights, covering = _test_weights(after, tests, predicted)
    near = weights > 0
    posterior_error = _posterior_error(after.draws, scores[near], errors[near], weights[near], noisy)
    if not noisy:
        posterior_error = max(posterior_error, _error_in_the_fit(after, Points.joined([training, tests])))
    spread = _sd(errors[near], weights[near])
    fresh_error, noise_sd = _beyond_noise(scores[near], errors[near], spread) if noisy else (spread, 0.0)
    own_error = float(np.sqrt(np.mean(after.own_errors(after.draws) ** 2)))
    changes = _errors(before.log_likelihood(after.draws), after.log_likelihood(after.draws))
    verdict = ValidationVerdict(
        fresh_error=fresh_error,
        tests=float(weights.sum()),
        left_out_error=0.0 if noisy else own_error,
        own_error=own_error,
        movement=_sd(changes, np.ones(len(changes))),
        unsettled_share=_unsettled_share(after),
        unexplored_share=_uncovered_share(after.draws, training.scores, scores[covering]),
        cliff=0.0,
        noise_sd=noise_sd,
        posterior_error=posterior_error,
    )
    # A table's rows are numbered from 0, as runs are.
    numbers = np.where(tests.runs >= 0, tests.runs, -2 - tests.runs)
    return Wave(numbers, runs, predicted, before.own_errors(scores), tests.log_likelihood, weights, verdict)


def _test_weights(emulator: LocalEmulator, runs: Points, predicted: Array) -> tuple[Array, Array]:
    """How much each run of a deterministic simulator counts, and whether it lies near the posterior at all."""
    # A run matters if it lies in the posterior, or was thought to.
    log_posteriors = (emulator.log_posterior(runs.scores, each) for each in (None, emulator.density.outputs(runs)))
    weights = relevance(emulator, np.maximum(*log_posteriors))
    # A run that is rightly ruled out tests nothing.
    tells = (predicted > -np.inf) | (runs.log_likelihood > -np.inf)
    return tells * weights * np.minimum(weights / _FAR_TAIL, 1) ** 3, weights > 0


def _error_in_the_fit(emulator: LocalEmulator, runs: Points) -> float:
    """By its residuals at all runs. They flatter it, but keep a fault in a tail that the last wave chanced to miss."""
    predicted = emulator.log_likelihood(runs.scores)
    weights = _test_weights(emulator, runs, predicted)[0]
    errors, near = _errors(predicted, runs.log_likelihood), weights > 0
    return _posterior_error(emulator.draws, runs.scores[near], errors[near], weights[near], noisy=False)


def _errors(predicted: Array, actual: Array) -> Array:
    """Actual less predicted log-likelihoods. It is ±1 where only one is -inf, as at an interval's edge."""
    finite = np.isfinite(predicted) & np.isfinite(actual)
    gaps = np.where(finite, actual, 0) - np.where(finite, predicted, 0)
    return np.where(finite, np.clip(gaps, -ERROR_CAP, ERROR_CAP), np.isfinite(actual) * 1.0 - np.isfinite(predicted))


def _sd(errors: Array, weights: Array) -> float:
    """An error that all runs share leaves the posterior as it was, unless it is so large that it was capped."""
    if not len(errors) or np.average(np.abs(errors) == ERROR_CAP, weights=weights) > 0.5:
        return ERROR_CAP
    return float(np.sqrt(weighted_moments(errors[:, None], weights / weights.sum())[1][0, 0]))


def _beyond_noise(scores: Array, errors: Array, spread: float) -> tuple[float, float]:
    """The part of the errors that two runs at a point surely share, and the noise's sd. NaN without such pairs."""
    first, second = errors[pairs_of(scores).T]
    if len(first) < 2:
        return np.nan, spread
    products = (first - errors.mean()) * (second - errors.mean())
    shared = products.mean() - _STANDARD_ERRORS * products.std() / np.sqrt(len(products) - 1)
    return float(np.sqrt(max(shared, 0))), float(np.sqrt(np.mean((first - second) ** 2) / 2))


def _posterior_error(draws: Array, scores: Array, errors: Array, weights: Array, noisy: bool) -> float:
    """The most that the errors may move any mean, in sds, or any sd, as a share. Under noise, the least."""
    spread = _sd(errors, weights)
    if weights.sum() < _TESTS_A_PARAMETER * draws.shape[1] + _MORE_TESTS:
        return 0.0 if noisy else spread
    if not noisy:
        # A run far likelier than was predicted stands for as much more mass.
        errors = np.expm1(errors - np.median(errors))
        spread = max(spread, _sd(errors, weights))
    standard, shares = (scores - draws.mean(axis=0)) / draws.std(axis=0), weights / weights.sum()
    standard, errors = standard - shares @ standard, errors - shares @ errors
    # Each row of these turns the errors into one estimate.
    to_slopes = np.linalg.pinv(standard * np.sqrt(shares)[:, None], rcond=1e-10) * np.sqrt(shares)
    squares = standard**2 - shares @ standard**2
    to_curvatures = (squares * shares[:, None]).T / np.maximum(shares @ squares**2, 1e-300)[:, None]
    to_effects = np.vstack([np.atleast_2d(np.corrcoef(draws.T)) @ to_slopes, to_curvatures])
    leverages = np.minimum((standard * to_slopes.T).sum(axis=1) + shares, 0.99)
    left = (errors - standard @ (to_slopes @ errors)) / np.sqrt(1 - leverages)
    effects, standard_errors = np.abs(to_effects @ errors), np.sqrt(to_effects**2 @ left**2)
    if noisy:
        return float(max((effects - _SIGNIFICANT * standard_errors).max(), 0))
    bound = float(np.maximum(effects, _STANDARD_ERRORS * standard_errors).max())
    return min(bound, spread) if spread <= _MOST_FOR_REGRESSION else spread


def _unsettled_share(emulator: LocalEmulator) -> float:
    sides = emulator.density.side(emulator.draws)
    return float((sides[sides > 0] < 1).mean()) if (sides > 0).any() else 1.0


def _uncovered_share(draws: Array, training: Array, tests: Array) -> float:
    """The share of the draws beyond all tests: in some direction, or in their distance from the training runs."""
    if len(tests) < _BEYOND_BY_CHANCE:
        return 1.0
    centre, spreads, matrix = draws.mean(axis=0), draws.std(axis=0), whitening(draws)
    draws, training, tests = ((each - centre) @ matrix for each in (draws, training, tests))
    training = training[np.argsort((training**2).sum(axis=1), kind="stable")[:_MOST_COMPARED]]
    tests = tests[:_MOST_COMPARED]
    gaps = [scipy.spatial.distance.cdist(each, training).min(axis=1) for each in (draws, tests)]
    # The parameters' own axes, the way to the tests' centre, and the way in which the nearest runs vary least.
    nearest = training[: max(len(tests), 4 * len(centre))]
    thinnest = np.linalg.eigh(np.atleast_2d(np.cov(nearest.T)))[1][:, 0]
    own_axes = np.linalg.inv(matrix * spreads[:, None])
    directions = np.column_stack([own_axes, tests.mean(axis=0), thinnest])
    along, reached = draws @ directions, tests @ directions
    outside = ((along < reached.min(axis=0)) | (along > reached.max(axis=0))).mean(axis=0)
    share = max(outside.max(), (gaps[0] > gaps[1].max()).mean())
    return float(max(share - (_BEYOND_BY_CHANCE + np.log(directions.shape[1])) / len(tests), 0))
