"""Regressions of a stochastic simulator's outputs, and what their residuals say of the noise.

The mean of an output is not the inverse link of the mean of its link, least of all where it is often 0. So the mean
is fitted by quasi-likelihood (Wedderburn 1974): repeated least squares on working residuals, which are linear in the
outputs. The fit's own error comes from the wild bootstrap (Wu 1986), which holds however the noise varies.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from bayescal.numerics.arrays import Array, Columns
from bayescal.numerics.splits import best_split
from bayescal.surrogates.polynomial import Polynomial, SameTerms, fit_polynomial
from bayescal.surrogates.regression import OutputRegression

# Steps of quasi-likelihood before the terms are chosen again, and after.
_STEPS = 3
# The mean's terms are chosen on up to this many runs. A term that is left out biases the fit, however many runs follow.
MOST_TO_CHOOSE_TERMS = 16_000
# A lack of fit counts by what is left of it after this many standard errors.
_SURE = 2.5
# With fewer pairs of runs than this, noise cannot be told from a lack of fit.
_LEAST_PAIRS = 6

# Runs split into two regimes if that explains this share of their variance along its main direction. A normal's best
# split explains 0.64, and a uniform's 0.75.
_SPLIT_SHARE = 0.8
# The smaller regime has this share of the runs, and lies this many standard errors from the other.
_LEAST_REGIME, _LEAST_GAP = 0.02, 3.0
# A count that takes fewer values than this is merely small.
_LEAST_VALUES = 10


@dataclass(frozen=True)
class NoisyRegression:
    """`regression.errors` are the residuals: mostly noise. `pairs` are the rows of runs at the same point."""

    regression: OutputRegression
    same_terms: SameTerms
    weights: Array
    pairs: Array
    # The runs' own misfits.
    misfits: Array

    @property
    def effective_rows(self) -> float:
        return float(1 / (self.regression.shares @ self.regression.shares))

    @property
    def variances(self) -> Array:
        return self.regression.error_sds**2

    def lack_of_fit(self, counts: Array) -> float:
        """A lower bound on the squared error of the fit, summed over cells. Two runs at a point share only that."""
        first, second = self.pairs.T
        shares = self.weights[first] / max(self.weights[first].sum(), 1e-300)
        if not len(shares) or shares @ shares > 1 / _LEAST_PAIRS:
            return float(self.variances @ counts)
        products = (self.regression.errors[first] * self.regression.errors[second]) @ counts
        mean = shares @ products
        return max(float(mean - _SURE * np.sqrt(shares**2 @ (products - mean) ** 2)), 0.0)

    def bootstrap(self, count: int, rng: np.random.Generator) -> Iterator[tuple[Array, Polynomial]]:
        """Errors that the fit might have: each with its random signs, one for each run."""
        signs = rng.choice([-1.0, 1.0], (count, len(self.weights)))
        signs[:, self.pairs[:, 1]] = signs[:, self.pairs[:, 0]]
        return zip(signs, self.same_terms.with_signs(self.regression.errors, signs), strict=True)

    def has_two_regimes(self, counts: Array) -> bool:
        """Whether the runs near the fit fall into two distinct groups, as when some outbreaks die out."""
        near = self.weights > self.weights.max() / 2
        left = (self.misfits - self.same_terms.fitted(self.misfits))[near][:, counts]
        axis = np.linalg.svd(left - left.mean(axis=0), full_matrices=False)[2][0]
        if len(np.unique(self.misfits[near][:, counts][:, np.abs(axis).argmax()])) < _LEAST_VALUES:
            return False
        split = best_split(values := left @ axis)
        clear = split.explained > _SPLIT_SHARE and split.smaller_size > _LEAST_REGIME * len(values)
        return bool(clear and values[split.upper].mean() - values[~split.upper].mean() > _LEAST_GAP)


def refit_under_noise(
    first: OutputRegression,
    scores: Array,
    outputs: Columns,
    weights: Array,
    of_mean: bool,
    outlying: Array | None = None,
) -> NoisyRegression:
    """Refit `first` to all these runs. Its own runs came first among them, and the best placed come next.

    With `of_mean` it fits the misfit of the mean output, and otherwise the mean of the misfits. The runs marked
    `outlying` inform the fit's shape, but not its level.
    """
    inputs, scales, chosen = first.table(scores, first.kinds)[0], first.misfits, len(first.shares)
    misfits, polynomial, errors = scales(outputs), first.polynomial, first.errors
    same_terms = SameTerms(polynomial, inputs, weights, outlying)
    chosen = min(len(inputs), max(chosen, MOST_TO_CHOOSE_TERMS)) if of_mean else chosen
    values = scales.starting(outputs) if of_mean else misfits
    for step in range(2 * _STEPS if of_mean else 0):
        if step == _STEPS:
            polynomial, errors = fit_polynomial(inputs[:chosen], values[:chosen], weights[:chosen], 0.0, curved=True)
            same_terms = SameTerms(polynomial, inputs, weights, outlying)
        fitted = same_terms.fitted(values)
        values = fitted + scales.working_residuals(outputs, fitted)
    polynomial, shares = same_terms(values), weights / weights.sum()
    left = values - same_terms.fitted(values)
    # Residuals understate the errors at new runs, by as much as they did when the terms were chosen.
    inflation = np.sqrt((shares[:chosen] @ errors**2 + 1e-300) / (shares[:chosen] @ left[:chosen] ** 2 + 1e-300))
    regression = replace(first, polynomial=polynomial, errors=left * np.clip(inflation, 1, 2), shares=shares)
    return NoisyRegression(regression, same_terms, weights, pairs_of(scores), misfits)


def pairs_of(scores: Array) -> Array:
    """The rows of runs at the same point, two by two."""
    order = np.argsort(scores @ np.sqrt(np.arange(2, scores.shape[1] + 2)), kind="stable")
    same = np.flatnonzero((scores[order[1:]] == scores[order[:-1]]).all(axis=1))
    # Of three runs at a point, only the first two.
    same = same[~np.isin(same - 1, same)]
    return np.column_stack([order[same], order[same + 1]])
