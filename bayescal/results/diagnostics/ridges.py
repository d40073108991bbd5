"""Parameters that the data inform only in combination, which makes a ridge in the likelihood.

Correlation alone is no fault. On a ridge the fit is as good at the ends as in the middle, so that only the priors
end it. The search has two steps:

1. Keep the parameters with a low data share: the information that the targets give on a parameter, with the others
   free to compensate, times its posterior variance. It is 1 if the data alone fix it, and 0 along a ridge.
2. Among these, find groups in which a function of one is nearly a sum of functions of the others, as in any sum,
   product or ratio. This is an additive principal component (Donnell, Buja and Stuetzle 1994).
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import scipy

from bayescal.errors import Notice
from bayescal.fit import Fit, Task
from bayescal.numerics.arrays import Array
from bayescal.priors.space import ParameterSpace
from bayescal.results.diagnostics.unique_draws import UniqueDraws
from bayescal.results.predictions import Runs, outputs_at, spread_rows
from bayescal.results.wording import joined
from bayescal.targets.collection import counted

# Below this data share, the prior gives a parameter at least three times the information that the data do.
_LEAST_SHARE = 0.25
# Without likelihoods, a normal score's sd stands in: above this, over a quarter of the prior's variance remains.
_WIDE_SCORE_SD = 0.5
# The regression on outputs uses up to `_MOST_DRAWS` draws, and fewer where they would hold over 40 MB of outputs.
_FEWEST_OUTPUT_DRAWS, _MOST_DRAWS, _MOST_VALUES = 200, 1500, 5_000_000
# With fewer draws, in all or for each regression term, parameters would seem dependent by overfitting.
_FEWEST_DRAWS, _DRAWS_PER_TERM = 60, 5
# A ridge in a mode with less of the mass than this is not worth a warning.
_LEAST_MODE_MASS = 0.1
# Terms for each parameter: a cubic in its rank, and its normal score.
_DEGREE = 4
# The most of a parameter's variance that the others on its ridge may leave unexplained: a correlation of 0.8.
_MAX_UNEXPLAINED = 0.35
# A simpler description is preferred unless it multiplies the unexplained variance by more than this: dropping a
# parameter from a ridge, or giving a formula for it. The allowance covers relations that are all but exact.
_DROP_FACTOR, _FORMULA_FACTOR, _ALLOWANCE = 1.5, 2, 0.005
# A formula such as a * b is shown only if every fitted coefficient is this near to 1 or -1.
_COEFFICIENT_TOLERANCE = 0.15
# Runs this near the best log-likelihood fit equally well. If they span more than this share of a parameter's
# prior mass, the data do not fix it.
_EQUAL_FIT, _WIDE_RANGE = 0.01, 0.07


@dataclass(frozen=True)
class Ridge:
    columns: tuple[int, ...]
    unique: UniqueDraws


def find_ridges(task: Task, fit: Fit, modes: list[UniqueDraws]) -> list[Ridge]:
    """Each mode is searched alone, since two modes look like the two ends of a ridge."""
    space = task.space
    ridges: dict[tuple[int, ...], Ridge] = {}
    for mode in modes:
        if space.size > 1 and len(mode) >= _FEWEST_DRAWS and mode.mass.sum() >= _LEAST_MODE_MASS:
            for columns in _dependent_groups(task, fit, mode):
                if not _caused_by_prior(space, columns, mode):
                    ridges.setdefault(columns, Ridge(columns, mode))
    return list(ridges.values())


def ridge_notices(space: ParameterSpace, ridges: list[Ridge]) -> list[Notice]:
    if not ridges:
        return []
    text = (
        f"The data inform {'; and '.join(_describe(space, ridge) for ridge in ridges)}. "
        f"Along {'each' if len(ridges) > 1 else 'that'} ridge the fit hardly changes, so their separate values come "
        "from the priors. Keep them together in each draw, and check those priors; or fix one, or add a target that "
        "tells them apart."
    )
    return [Notice("not-identified", text)]


def unidentified_in_runs(task: Task) -> set[int]:
    """The parameters that vary widely among the runs that fit as well as the best."""
    ledger = task.evaluator.ledger
    alike = ledger.x[ledger.log_likelihood >= np.fmax.reduce(ledger.log_likelihood) - _EQUAL_FIT]
    shares = scipy.special.ndtr(task.space.margins.to_scores(alike))
    return set(np.flatnonzero(np.ptp(shares, axis=0) > _WIDE_RANGE).tolist())


def _dependent_groups(task: Task, fit: Fit, unique: UniqueDraws) -> list[tuple[int, ...]]:
    """Groups of weakly informed parameters that determine one another. Groups that overlap are merged."""
    ranks = _ranks(unique.x)
    free = np.flatnonzero(_weakly_informed(task, fit, unique, ranks)).tolist()
    if len(free) < 2 or len(unique) < _DRAWS_PER_TERM * _DEGREE * len(free):
        return []
    dependence = _Dependence(ranks[:, free])
    groups: list[set[int]] = []
    for one in range(len(free)):
        predictors = dependence.predictors(one)
        if predictors:
            group = {one, *predictors}
            groups = [group.union(*(g for g in groups if g & group)), *(g for g in groups if not g & group)]
    return sorted(tuple(sorted(free[member] for member in group)) for group in groups)


def _weakly_informed(task: Task, fit: Fit, unique: UniqueDraws, ranks: Array) -> Array:
    """Which parameters have a low data share. `ranks` are those of the draws, scaled to (0, 1)."""
    if unique.log_likelihood is None:
        scores = task.space.margins.to_scores(unique.x) if task.space.joint else unique.scores
        return np.asarray(scores.std(axis=0) > _WIDE_SCORE_SD)
    if (shares := _shares_by_outputs(task, fit, unique, ranks)) is not None:
        return np.asarray(shares < _LEAST_SHARE)
    # The log-likelihood alone gives a rougher measure.
    log_likelihood = unique.log_likelihood
    if fit.draws_are == "best-fitting":
        log_likelihood = log_likelihood / _shrinkage(log_likelihood.std())
    shares, errors = np.transpose([_share_by_likelihood(log_likelihood, column) for column in ranks.T])
    return np.asarray((shares < _LEAST_SHARE + errors) & (shares + 2 * errors < 1))


def _shares_by_outputs(task: Task, fit: Fit, unique: UniqueDraws, ranks: Array) -> Array | None:
    """Each data share, as the variance of the standardised outputs that the parameter explains. None if unknown."""
    targets = task.targets
    if not all(target._can("moments") or target._family == "interval" for target in targets.values()):
        return None
    cells = sum(target.observed.size for target in targets.values())
    kept = spread_rows(len(unique), int(np.clip(_MOST_VALUES // cells, _FEWEST_OUTPUT_DRAWS, _MOST_DRAWS)))
    runs = outputs_at(task, fit, unique.rows[kept])
    if runs is None:
        return None
    weights = unique.mass[kept] / unique.mass[kept].sum()
    standardised = np.hstack([_in_standard_errors(target, name, runs) for name, target in targets.items()])
    standardised -= weights @ standardised
    if fit.draws_are == "best-fitting":
        standardised /= _shrinkage(np.linalg.norm(standardised * np.sqrt(weights)[:, None], 2))
    # Ranks, since the last draws at the end of a ridge are forced off it.
    design = np.polynomial.legendre.legvander(2 * ranks[kept].T - 1, 2) * np.sqrt(weights)[:, None]
    trends = np.linalg.qr(design)[0][..., 1:] * np.sqrt(weights)[:, None]
    explained = ((trends.swapaxes(1, 2) @ standardised) ** 2).sum(axis=(1, 2))
    by_chance = (trends**2).sum(axis=2) @ (standardised**2).sum(axis=1)
    return np.asarray(explained - by_chance)


def _in_standard_errors(target: Any, name: str, runs: Runs) -> Array:
    """The residuals in standard errors, with a row for each run and a column for each cell that is fitted."""
    predicted = runs.outputs[name]
    with np.errstate(all="ignore"):
        if target._family == "multivariate-normal":
            scaled = target._whiten(predicted - target.observed)
        elif target._family == "interval":
            scaled = (predicted - target.observed) * np.sqrt(12) / (target.high - target.low)
        elif target._family == "student-t":
            scaled = (predicted - target.observed) / target._standard_error(runs.params).mean(axis=0)
        else:
            mean, variance = target.moments(predicted, runs.params)
            scaled = (mean - target.observed) / np.sqrt(variance.mean(axis=0))
        scaled = (scaled * np.sqrt(target.weight))[:, counted(target)]
    return np.where(np.isfinite(scaled), scaled, 0.0)


def _share_by_likelihood(log_likelihood: Array, ranks: Array) -> tuple[float, float]:
    """A data share and its standard error, from how the log-likelihood falls towards the steeper end.

    At z standard deviations from the centre, it falls by share × z² / 2.
    """
    z = scipy.special.ndtri(ranks)
    design = np.column_stack([np.ones(len(z)), -(np.minimum(z, 0) ** 2) / 2, -(np.maximum(z, 0) ** 2) / 2])
    inverse, centred = np.linalg.pinv(design.T @ design), log_likelihood - log_likelihood.mean()
    falls = inverse @ (design.T @ centred)
    steeper = 1 + int(falls[2] > falls[1])
    return falls[steeper], np.std(centred - design @ falls) * np.sqrt(inverse[steeper, steeper])


def _shrinkage(spread: Any) -> float:
    """The divisor that gives best-fitting sets a posterior's spread of about 1. Theirs shrinks as runs are added."""
    return min(float(spread), 1.0) or 1.0


class _Dependence:
    """Canonical correlations between smooth functions of the parameters' ranks."""

    def __init__(self, ranks: Array) -> None:
        draws, self._count = ranks.shape
        polynomials = np.polynomial.legendre.legvander(2 * ranks - 1, _DEGREE - 1)[..., 1:]
        terms = np.dstack([polynomials, scipy.special.ndtri(ranks)]).reshape(draws, -1)
        # A grid may have fewer distinct values than terms, so the diagonal is raised to keep this invertible.
        self._covariance = np.cov(terms, rowvar=False) + 1e-9 * np.eye(terms.shape[1])
        self._draws = draws

    def unexplained(self, one: int, others: list[int]) -> float:
        """The least share of the variance of any function of `one` that functions of `others` leave."""
        if not others:
            return 1.0
        own, rest = _terms_of([one]), _terms_of(others)
        total, cross = self._covariance[np.ix_(own, own)], self._covariance[np.ix_(rest, own)]
        explained = cross.T @ np.linalg.solve(self._covariance[np.ix_(rest, rest)], cross)
        return self._adjusted(1 - np.linalg.eigvals(np.linalg.solve(total, explained)).real.max(), len(others))

    def predictors(self, one: int) -> list[int]:
        """A small set of parameters that predicts `one`, by backward elimination. Empty if all together do not.

        The covariance of `one` given the rest is the inverse of its block in the precision matrix, and dropping a
        parameter takes a Schur complement of that matrix. So no regression is solved afresh.
        """
        others = [other for other in range(self._count) if other != one]
        own, order = _terms_of([one]), _terms_of([*others, one])
        root = np.linalg.cholesky(self._covariance[np.ix_(own, own)])

        def unexplained(own_precision: Array, predictors: int) -> float:
            share = 1 / np.linalg.eigvalsh(root.T @ own_precision @ root)[-1]
            return self._adjusted(share, predictors) if predictors else 1.0

        residual = unexplained(self._precision[np.ix_(own, own)], len(others))
        if residual > _MAX_UNEXPLAINED:
            return []
        # It covers the parameters still to be tried, and `one` last.
        precision = self._precision[np.ix_(order, order)]
        for other in list(others):
            cross, pivot = precision[_DEGREE:, :_DEGREE], precision[:_DEGREE, :_DEGREE]
            slopes, precision = cross @ np.linalg.inv(pivot), precision[_DEGREE:, _DEGREE:]
            without = precision[-_DEGREE:, -_DEGREE:] - slopes[-_DEGREE:] @ cross[-_DEGREE:].T
            if unexplained(without, len(others) - 1) < _DROP_FACTOR * residual + _ALLOWANCE:
                others.remove(other)
                precision -= slopes @ cross.T
        return others

    @cached_property
    def _precision(self) -> Array:
        return np.linalg.inv(self._covariance)

    def _adjusted(self, share: float, predictors: int) -> float:
        """An unexplained share, corrected for the terms that were fitted."""
        return max(float(share), 1e-6) * self._draws / max(self._draws - _DEGREE * (predictors + 1), 1)


def _terms_of(parameters: list[int]) -> Array:
    return np.add.outer(np.multiply(parameters, _DEGREE), np.arange(_DEGREE)).ravel()


def _caused_by_prior(space: ParameterSpace, columns: tuple[int, ...], mode: UniqueDraws) -> bool:
    """A constraint or a joint prior can make a ridge with no help from the data."""
    if not space.constrained and not space.joint:
        return False
    prior = space.sample_prior(1000, np.random.default_rng(0))
    return _least_unexplained(prior[:, columns]) < 2 * _least_unexplained(mode.x[:, columns])


def _least_unexplained(x: Array) -> float:
    """The unexplained share of variance for the column that the others predict best."""
    dependence, columns = _Dependence(_ranks(x)), range(x.shape[1])
    return min(dependence.unexplained(one, [other for other in columns if other != one]) for one in columns)


def _ranks(x: Array) -> Array:
    return (pd.DataFrame(x).rank().to_numpy() - 0.5) / len(x)


def _describe(space: ParameterSpace, ridge: Ridge) -> str:
    names, x = [space.names[column] for column in ridge.columns], ridge.unique.x[:, ridge.columns]
    formula = _formula_of(names, x, _least_unexplained(x))
    return f"{joined(names, limit=30)} only in combination{f', as {formula}' if formula else ''}"


def _formula_of(names: Sequence[str], x: Array, unexplained: float) -> str:
    """The ridge as a sum or a product, such as "a * b / c". Empty if neither fits as well as `unexplained` says."""
    forms = [(x, " + ", " - ")]
    if (np.abs(np.sign(x).sum(axis=0)) == len(x)).all():
        forms.append((np.log(np.abs(x)), " * ", " / "))
    fits = [(*_least_variance_sum(values), signs) for values, *signs in forms]
    residual, weights, (same, opposite) = min(fits, key=lambda fit: fit[0])
    if (
        residual > _FORMULA_FACTOR * unexplained + _ALLOWANCE
        or np.abs(np.abs(weights) - 1).max() > _COEFFICIENT_TOLERANCE
    ):
        return ""
    with_first = same.join(name for name, weight in zip(names, weights, strict=True) if weight > 0)
    return opposite.join([with_first, *(name for name, weight in zip(names, weights, strict=True) if weight < 0)])


def _least_variance_sum(values: Array) -> tuple[float, Array]:
    """The least variance of a weighted sum of the standardised columns, and its weights with the first near 1."""
    spreads = values.std(axis=0)
    variances, axes = np.linalg.eigh(np.corrcoef(values, rowvar=False))
    weights = axes[:, 0] / spreads
    return float(variances[0]), weights / np.copysign(np.abs(weights).mean(), weights[0])
