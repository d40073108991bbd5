"""The choice among a polynomial, a Gaussian process and a neural network, by their errors on held-back runs.

The polynomial is the cheapest to fit and to sample from, so another kind must be clearly better to be chosen.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from bayescal.numerics.arrays import Array
from bayescal.surrogates.gaussian_process import MOST_POINTS, GaussianProcess
from bayescal.surrogates.network import Network
from bayescal.surrogates.polynomial import fit_polynomial
from bayescal.surrogates.regression import OutputRegression

POLYNOMIAL, GAUSSIAN_PROCESS, NETWORK = "polynomial", "gaussian-process", "neural-network"

# One run in so many is held back.
_HELD_BACK = 5
# A kind is chosen only for this share of the squared error of a cheaper one.
_CLEARLY_BETTER = 0.7
# A network needs this many runs of full weight, or more that add up to as much.
_LEAST_FOR_NETWORK = 1000
# A Gaussian process leaves out runs below this weight, whose errors would set its length scales.
_LEAST_WEIGHT = 1e-4


@dataclass(frozen=True)
class _Sum:
    """Two regressions, of which the second was fitted to what the first left."""

    first: Any
    second: Any

    def __call__(self, inputs: Array) -> Array:
        return self.first(inputs) + self.second(inputs)

    def gradient(self, inputs: Array, slopes: Array) -> Array:
        return self.first.gradient(inputs, slopes) + self.second.gradient(inputs, slopes)


@dataclass(frozen=True)
class TrainingRuns:
    """What a regression is fitted to, in falling order of weight."""

    inputs: Array
    misfits: Array
    weights: Array

    def __getitem__(self, rows: Any) -> "TrainingRuns":
        return TrainingRuns(self.inputs[rows], self.misfits[rows], self.weights[rows])


def held_back_errors(runs: TrainingRuns, polynomial_rows: int, seed: int) -> dict[str, float]:
    """Each kind's mean squared error, summed over cells. A polynomial is fitted to at most `polynomial_rows`."""
    held = np.arange(len(runs.weights)) % _HELD_BACK == _HELD_BACK - 1
    training, tests = runs[~held], runs[held]
    some = training[:polynomial_rows]
    polynomial = fit_polynomial(some.inputs, some.misfits, some.weights, 0.0)[0]
    fits: dict[str, Callable[[Array], Array]] = {POLYNOMIAL: polynomial, GAUSSIAN_PROCESS: _process(training)}
    if runs.weights.sum() >= _LEAST_FOR_NETWORK:
        fits[NETWORK] = _network(training, polynomial, seed)
    shares = tests.weights**2 / (tests.weights**2).sum()
    return {kind: float(shares @ ((fit(tests.inputs) - tests.misfits) ** 2).sum(axis=1)) for kind, fit in fits.items()}


def best_kind(errors: dict[str, float]) -> str:
    best = POLYNOMIAL
    for kind, error in errors.items():
        best = kind if error < _CLEARLY_BETTER * errors[best] else best
    return best


def refit_as(kind: str, regression: OutputRegression, runs: TrainingRuns, error: float, seed: int) -> OutputRegression:
    """`regression` with another kind in its polynomial's place. `error` is that kind's on held-back runs."""
    fit: Any
    if kind == GAUSSIAN_PROCESS:
        fit = _process(runs)
        errors = fit.left_out_errors
    else:
        fit, rows = _network(runs, regression.polynomial, seed), len(regression.shares)
        errors = runs.misfits[:rows] - fit(runs.inputs[:rows])
        # Residuals understate a network's errors by an amount that only held-back runs can tell.
        errors *= max(np.sqrt(error / max(regression.shares @ (errors**2).sum(axis=1), 1e-300)), 1)
    weights = runs.weights[: len(errors)]
    return replace(regression, polynomial=fit, errors=errors, shares=weights / weights.sum())


def _process(runs: TrainingRuns) -> GaussianProcess:
    runs = runs[: min(MOST_POINTS, max(int((runs.weights >= _LEAST_WEIGHT).sum()), 4 * runs.inputs.shape[1]))]
    # A weight falls about as the sixth power of the distance.
    remoteness = runs.weights ** (-1 / 6) - 1
    return GaussianProcess(runs.inputs, runs.misfits, np.ones(len(remoteness)), remoteness, quadratic_trend=True)


def _network(runs: TrainingRuns, polynomial: Callable[[Array], Array], seed: int) -> _Sum:
    """A network gets within a few per cent of what it is given, so it is given only what the polynomial leaves."""
    return _Sum(polynomial, Network(runs.inputs, runs.misfits - polynomial(runs.inputs), runs.weights, seed))
