"""The synthetic likelihood (Wood 2010): the mean likelihood of a run, if its misfits are normal about their mean.

Let the misfits have mean m and covariance S, and let the targets' log-likelihood l have curvature -P. Given the data,
the run's misfits are near c = (I + SP)⁻¹m, and the log of the mean likelihood is

    l(c) - c'PSPc / 2 - log det(I + SP) / 2.

That is exact for normal targets, and a Laplace approximation for the others.
"""

from typing import Any

import numpy as np
import scipy

from bayescal.numerics.arrays import Array
from bayescal.surrogates.likelihood import MisfitLikelihood
from bayescal.surrogates.noisy import NoisyRegression
from bayescal.targets.collection import TargetSet

# The curvature is taken across this many standard errors.
_SPAN = 0.5
# The noise counts as normal up to this skewness and excess kurtosis, along every direction that is looked at.
_MOST_SKEWNESS, _MOST_KURTOSIS = 0.4, 1.0
# Each of those is first lessened by this many standard errors.
_SURE = 2.5
# A cell whose noise is above this, in standard errors, must not take one value in more than this share of the runs.
_NOISE_THAT_MATTERS, _MOST_TIES = 0.5, 0.25
# The runs that give these tests their power.
LEAST_RUNS_TO_TEST = 1000
# The directions are this many of those in which the noise is largest, and those that move the parameters.
_DIRECTIONS = 5


class SyntheticLikelihood(MisfitLikelihood):
    """For smooth targets that name no parameter. It is a function of the mean misfits."""

    def __init__(self, targets: TargetSet, noisy: NoisyRegression) -> None:
        regression = noisy.regression
        super().__init__(targets, regression.misfits, regression.table)
        self._runs = noisy.misfits
        self._noise, self._shares, size = regression.errors * self.counts, regression.shares, self.misfits.size
        steps, anywhere = _SPAN * np.eye(size), np.zeros((size, regression.table.space.size))
        slopes = super().gradient(np.vstack([-steps, steps]), np.vstack([anywhere] * 2), np.ones(size), np.ones(size))
        below, above = np.split(slopes[0], 2)
        values, axes = np.linalg.eigh((below - above + below.T - above.T) / (4 * _SPAN))
        self._curvature = (axes * np.maximum(values, 0)) @ axes.T
        self._covariance = (self._noise.T * self._shares) @ self._noise
        spread = np.eye(size) + self._covariance @ self._curvature
        self._shrink, self._constant = np.linalg.inv(spread), -np.linalg.slogdet(spread)[1] / 2
        self._penalty = self._curvature @ self._covariance @ self._curvature
        self._whitening = _root(self._curvature @ self._shrink)

    def __call__(self, misfits: Array, scores: Array, powers: Array | float = 1.0, softness: Any = None) -> Array:
        given = misfits @ self._shrink.T
        penalty = ((given @ self._penalty) * given).sum(axis=1) / 2
        return np.mean(powers) * (super().__call__(given, scores) - penalty + self._constant)

    def gradient(self, misfits: Array, scores: Array, powers: Array, softness: Array) -> tuple[Array, Array]:
        given = misfits @ self._shrink.T
        by_given, by_score = super().gradient(given, scores, np.ones(len(powers)), softness)
        return powers.mean() * (by_given - given @ self._penalty) @ self._shrink, by_score

    def residuals(self, misfits: Array) -> Array:
        return misfits @ self._whitening

    def realisations(self, misfits: Array, rng: np.random.Generator) -> Array:
        """The misfits of one run for each mean, given the data."""
        scatter = rng.standard_normal(misfits.shape) @ _root(self._shrink @ self._covariance)
        return misfits @ self._shrink.T + scatter

    def covariance_errors(self, misfits: Array, signs: Array) -> Array:
        """The change in log-likelihood if each run's share in the covariance changed by its sign."""
        pulls, changes = misfits @ self._shrink.T @ self._curvature, signs * self._shares
        change = (self._noise.T * changes) @ self._noise - changes.sum() * self._covariance
        return ((pulls @ change) * pulls).sum(axis=1) / 2

    def uneven_noise_shifts(self, scores: Array, draws: Array, at_draws: Array) -> Array:
        """(run, parameter): terms whose sum is how far the means move because the covariance is not constant.

        It is a first-order correction, with the covariance taken as linear in the parameters. The runs lie at
        `scores`, and `at_draws` are the mean misfits at posterior draws.
        """
        shares, white, expected = self._shares, self.residuals(self._noise), self.residuals(at_draws)
        sizes, middle = (white**2).sum(axis=1), expected.mean(axis=0)
        # The variance along the data's own misfit is too noisy to estimate, so it is taken to follow the total.
        along_misfit = shares @ (white @ middle) ** 2 / (shares @ sizes)
        gains = (((expected - middle) @ white.T) ** 2 + (along_misfit - 1) * sizes) / 2
        gains -= (gains @ shares)[:, None]
        inputs, centred = scores - shares @ scores, draws - draws.mean(axis=0)
        leverages = centred @ np.linalg.solve((inputs.T * shares) @ inputs, inputs.T * shares)
        return (gains * leverages).T @ centred / len(draws)

    def is_normal(self, draws: Array, at_draws: Array) -> bool:
        """Whether the runs bear the assumptions out. `at_draws` are the mean misfits at posterior draws."""
        shares, white = self._shares, self.residuals(self._noise)
        standard, rows = (draws - draws.mean(axis=0)) / draws.std(axis=0), 1 / (self._shares @ self._shares)
        expected = self.residuals(at_draws)
        _, sizes, axes = np.linalg.svd(self._noise * np.sqrt(shares)[:, None], full_matrices=False)
        largest = axes[sizes > _NOISE_THAT_MATTERS][:_DIRECTIONS]
        along = np.hstack(
            [self._noise @ largest.T, white @ expected.T @ standard, white @ expected.mean(axis=0)[:, None]]
        )
        along = along / np.sqrt(shares @ along**2 + 1e-300)
        skewness = np.abs(shares @ along**3).max() - _SURE * np.sqrt(6 / rows)
        kurtosis = np.abs(shares @ along**4 - 3).max() - _SURE * np.sqrt(24 / rows)
        smooth = self._largest_share_of_ties() < _MOST_TIES
        return bool(smooth and skewness < _MOST_SKEWNESS and kurtosis < _MOST_KURTOSIS)

    def _largest_share_of_ties(self) -> float:
        """Small counts, and those that are often 0, have many."""
        noisy_cells = self._runs[:, np.diag(self._covariance) > _NOISE_THAT_MATTERS**2].T
        values = (np.unique(cell, return_inverse=True)[1] for cell in noisy_cells)
        return max((float(np.bincount(each, self._shares).max()) for each in values), default=0.0)


def _root(matrix: Array) -> Array:
    """The symmetric square root."""
    values, axes = scipy.linalg.eigh((matrix + matrix.T) / 2)
    return (axes * np.sqrt(np.maximum(values, 0))) @ axes.T
