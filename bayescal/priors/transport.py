"""A triangular map from independent normal scores z to the dependent scores y of a sample.

In some order of the columns, y_j = m_j + s_j z_j, where the mean m_j and the log of the sd s_j are regressions on the
earlier y. With linear means and constant sds, that is a Gaussian copula. Curved terms are added only where the
sample clearly calls for them (Marzouk et al. 2016 describe such maps).
"""

from dataclasses import dataclass
from itertools import combinations_with_replacement, permutations
from math import comb

import numpy as np

from bayescal.numerics.arrays import Array
from bayescal.priors.joint import PullBack

# Curved terms are products of scores that level off at this value, so that they stay tame beyond the sample.
_PLATEAU = 4.0
# More terms for one column would follow the sample's noise, and slow the map.
_MOST_TERMS = 20
# The highest degrees of the terms. Products of several columns are tried only while there are few enough.
_MEAN_DEGREE, _SD_DEGREE, _MOST_CANDIDATES = 5, 4, 500
# With up to this many columns, every order is tried.
_MOST_PERMUTED = 4
# Fisher scoring of a log-linear variance has settled by then.
_SCORING_STEPS = 8

# The columns whose levelled scores are multiplied.
Term = tuple[int, ...]


def _levelled(y: Array) -> Array:
    return np.asfortranarray(_PLATEAU * np.tanh(y / _PLATEAU))


def _products(levelled: Array, terms: list[Term]) -> Array:
    products = np.ones((len(levelled), len(terms)), order="F")
    for at, term in enumerate(terms):
        for column in term:
            products[:, at] *= levelled[:, column]
    return products


@dataclass(frozen=True)
class _Conditional:
    """One column's law given the earlier ones. The empty term is the constant."""

    column: int
    linear: Array
    mean_terms: list[Term]
    mean_weights: Array
    sd_terms: list[Term]
    sd_weights: Array
    # The least and the most log sd in the sample, beyond which a polynomial is not to be believed.
    sd_limits: tuple[float, float]
    # Twice the negative log-likelihood of the sample, with a penalty for each term.
    cost: float

    def mean_and_sd(self, y: Array, levelled: Array) -> tuple[Array, Array]:
        # Plain sums, since BLAS rounds a row differently in batches of different sizes.
        mean = (y * self.linear).sum(axis=1) + (_products(levelled, self.mean_terms) * self.mean_weights).sum(axis=1)
        log_sd = (_products(levelled, self.sd_terms) * self.sd_weights).sum(axis=1)
        return mean, np.exp(np.clip(log_sd, *self.sd_limits))


class TriangularMap:
    """Fitted to the rows of `y`, which are worth `effective` independent draws."""

    def __init__(self, y: Array, effective: float) -> None:
        columns = list(range(y.shape[1]))
        # A parabola is a function one way round only, so the columns that curve most with the others go last.
        curved = [len(_fit(y, one, columns[:one] + columns[one + 1 :], effective).mean_terms) for one in columns]
        orders = [columns]
        if max(curved) > 1 and len(columns) <= _MOST_PERMUTED:
            orders = [list(order) for order in permutations(columns)]
        elif max(curved) > 1:
            orders += [columns[::-1], sorted(columns, key=curved.__getitem__)]
        fits = [[_fit(y, one, order[:at], effective) for at, one in enumerate(order)] for order in orders]
        self._conditionals = min(fits, key=lambda fit: sum(each.cost for each in fit))

    def forward(self, scores: Array) -> tuple[Array, PullBack]:
        y, levelled, sds = np.zeros(scores.shape), np.zeros(scores.shape), np.empty(scores.shape)
        for each in self._conditionals:
            mean, sds[:, each.column] = each.mean_and_sd(y, levelled)
            y[:, each.column] = mean + sds[:, each.column] * scores[:, each.column]
            levelled[:, each.column] = _levelled(y[:, each.column])

        def pull_back(by_y: Array) -> Array:
            by_y, slopes = by_y.copy(), 1 - (levelled / _PLATEAU) ** 2
            for each in reversed(self._conditionals):
                own = by_y[:, each.column].copy()
                by_y += own[:, None] * each.linear
                least, most = np.exp(each.sd_limits)
                varies = (sds[:, each.column] > least) & (sds[:, each.column] < most)
                by_log_sd = own * sds[:, each.column] * scores[:, each.column] * varies
                parts = ((own, each.mean_terms, each.mean_weights), (by_log_sd, each.sd_terms, each.sd_weights))
                for outer, terms, weights in parts:
                    for term, weight in zip(terms, weights, strict=True):
                        for at, column in enumerate(term):
                            others = levelled[:, term[:at] + term[at + 1 :]].prod(axis=1)
                            by_y[:, column] += outer * weight * others * slopes[:, column]
            return by_y * sds

        return y, pull_back

    def inverse(self, y: Array) -> tuple[Array, Array]:
        """The independent scores, and the log of the determinant of dy/dz."""
        scores, log_volume, levelled = np.empty(y.shape), np.zeros(len(y)), _levelled(y)
        for each in self._conditionals:
            mean, sd = each.mean_and_sd(y, levelled)
            scores[:, each.column] = (y[:, each.column] - mean) / sd
            log_volume += np.log(sd)
        return scores, log_volume


def _fit(y: Array, column: int, earlier: list[int], effective: float) -> _Conditional:
    own, levelled = y[:, column], _levelled(y)
    candidates = _candidates(earlier, _MEAN_DEGREE)
    mean_terms = [(), *_selected(own, y[:, earlier], levelled, candidates, effective)]
    design = np.c_[y[:, earlier], _products(levelled, mean_terms)]
    squares = (own - design @ np.linalg.lstsq(design, own)[0]) ** 2
    candidates = _candidates(earlier, _SD_DEGREE)
    sd_terms = [(), *_selected(np.sqrt(squares), y[:, :0], levelled, candidates, effective)]
    sd_design = _products(levelled, sd_terms)
    sd_weights = np.r_[np.log(squares.mean()) / 2, np.zeros(len(sd_terms) - 1)]
    for _ in range(_SCORING_STEPS if len(sd_terms) > 1 else 1):
        sds = np.exp(sd_design @ sd_weights)
        weights = np.linalg.lstsq(design / sds[:, None], own / sds)[0]
        squares = ((own - design @ weights) / sds) ** 2
        step = np.linalg.lstsq(sd_design, (squares - 1) / 2)[0]
        sd_weights += step / max(1.0, np.abs(sd_design @ step).max())
    linear = np.zeros(y.shape[1])
    linear[earlier] = weights[: len(earlier)]
    cost = effective * (squares + 2 * np.log(sds)).mean() + np.log(effective) * len(mean_terms + sd_terms)
    limits = float((sd_design @ sd_weights).min()), float((sd_design @ sd_weights).max())
    return _Conditional(column, linear, mean_terms, weights[len(earlier) :], sd_terms, sd_weights, limits, float(cost))


def _candidates(columns: list[int], degree: int) -> list[Term]:
    """Every column's powers up to `degree`, and all products up to the highest degree that leaves few enough."""
    full = max(each for each in range(degree + 1) if each < 2 or comb(len(columns) + each, each) <= _MOST_CANDIDATES)
    products = [term for each in range(1, full + 1) for term in combinations_with_replacement(columns, each)]
    return products + [(column,) * power for column in columns for power in range(full + 1, degree + 1)]


def _selected(values: Array, given: Array, levelled: Array, candidates: list[Term], effective: float) -> list[Term]:
    """Forward selection by the extended BIC, which allows for the number of candidates (Chen and Chen 2008)."""
    if not candidates:
        return []
    basis = np.linalg.qr(np.c_[np.ones(len(values)), given])[0]
    features = _products(levelled, candidates)
    features -= basis @ (basis.T @ features)
    residuals, chosen = values - basis @ (basis.T @ values), list[Term]()
    least_share = -np.expm1(-(np.log(effective) + 2 * np.log(len(candidates))) / effective)
    while len(chosen) < _MOST_TERMS:
        gains = (residuals @ features) ** 2 / (np.einsum("ij,ij->j", features, features) + 1e-9)
        best = int(gains.argmax())
        if gains[best] <= least_share * (residuals @ residuals):
            break
        chosen.append(candidates[best])
        direction = features[:, best] / np.linalg.norm(features[:, best])
        residuals -= direction * (direction @ residuals)
        features -= np.outer(direction, direction @ features)
    return chosen
