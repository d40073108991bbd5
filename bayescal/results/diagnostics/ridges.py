"""Parameters that the data inform only in combination, or not at all.

A parameter's data share is the information that the targets give on it, the others moving as they must,
times its variance. It is 1 if the data alone hold the parameter, and 0 along a ridge.

Correlation alone is no fault. A ridge is one when the fit is as good at its ends as in its middle, so
that only the priors end it. Its parameters are found as an additive principal component (Donnell, Buja
and Stuetzle 1994): some function of one is a sum of functions of the others, as in any sum, product or ratio.
"""

from collections.abc import Sequence
from dataclasses import dataclass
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

# How far a coefficient may be from 1 or -1.
_TOLERANCE = 0.15

_LEAST_SHARE = 0.25
_MOST_DRAWS, _MOST_VALUES = 1500, 5_000_000

_FEWEST_DRAWS, _DRAWS_A_TERM = 60, 5
_DEGREE = 4
# The most of a parameter's variance that its partners may leave unexplained.
_LOOSEST = 0.35


def _formula_of(names: Sequence[str], x: Array, looseness: float) -> str:
    """Empty unless it ties the parameters about as tightly as any relation does, which leaves `looseness`."""
    forms = [(x, " + ", " - ")]
    if (np.abs(np.sign(x).sum(axis=0)) == len(x)).all():
        forms.append((np.log(np.abs(x)), " * ", " / "))
    fits = [(*_tightest_sum(values), signs) for values, *signs in forms]
    left, weights, (same, opposite) = min(fits, key=lambda fit: fit[0])
    if left > 2 * looseness + 0.005 or np.abs(np.abs(weights) - 1).max() > _TOLERANCE:
        return ""
    with_first = same.join(name for name, weight in zip(names, weights, strict=True) if weight > 0)
    return opposite.join([with_first, *(name for name, weight in zip(names, weights, strict=True) if weight < 0)])


def _tightest_sum(values: Array) -> tuple[float, Array]:
    """The least variance of a weighted sum of the standardised columns, and its weights with the first near 1."""
    spreads = values.std(axis=0)
    variances, axes = np.linalg.eigh(np.corrcoef(values, rowvar=False))
    weights = axes[:, 0] / spreads
    return float(variances[0]), weights / np.copysign(np.abs(weights).mean(), weights[0])


def _left_to_priors(task: Task, fit: Fit, unique: UniqueDraws, ranks: Array) -> Array:
    """A mask over the parameters. `ranks` are the unique's, as shares."""
    if unique.log_likelihood is None:
        return np.asarray(unique.scores.std(axis=0) > 0.5)
    if (shares := _shares_by_outputs(task, fit, unique, ranks)) is not None:
        return np.asarray(shares < _LEAST_SHARE)
    # The log-likelihood alone gives a rougher measure.
    heights = unique.log_likelihood
    if fit.draws_are == "best-fitting":
        heights = heights / _shrinkage(heights.std())
    shares, errors = np.transpose([_share_by_likelihood(heights, column) for column in ranks.T])
    return np.asarray((shares < _LEAST_SHARE + errors) & (shares + 2 * errors < 1))


def _shrinkage(spread: Any) -> float:
    """Best-fitting sets draw together as the runs grow, past the spread of about 1 that a posterior keeps."""
    return min(float(spread), 1.0) or 1.0


def _shares_by_outputs(task: Task, fit: Fit, unique: UniqueDraws, ranks: Array) -> Array | None:
    """The variance of the outputs, in standard errors, that follows each parameter. None if those are unknown."""
    targets = task.targets
    if not all(target._can("moments") or target._family == "interval" for target in targets.values()):
        return None
    cells = sum(target.observed.size for target in targets.values())
    kept = spread_rows(len(unique), int(np.clip(_MOST_VALUES // cells, 200, _MOST_DRAWS)))
    runs = outputs_at(task, fit, unique.rows[kept])
    if runs is None:
        return None
    weights = unique.mass[kept] / unique.mass[kept].sum()
    signals = np.hstack([_in_standard_errors(target, name, runs) for name, target in targets.items()])
    signals -= weights @ signals
    if fit.draws_are == "best-fitting":
        signals /= _shrinkage(np.linalg.norm(signals * np.sqrt(weights)[:, None], 2))
    # Ranks, since the last draws at the end of a ridge are forced off it.
    design = np.polynomial.legendre.legvander(2 * ranks[kept].T - 1, 2) * np.sqrt(weights)[:, None]
    trends = np.linalg.qr(design)[0][..., 1:] * np.sqrt(weights)[:, None]
    explained = ((trends.swapaxes(1, 2) @ signals) ** 2).sum(axis=(1, 2))
    by_chance = (trends**2).sum(axis=2) @ (signals**2).sum(axis=1)
    return np.asarray(explained - by_chance)


def _in_standard_errors(target: Any, name: str, runs: Runs) -> Array:
    """(run, cell), for the cells that count."""
    predicted = runs.outputs[name]
    with np.errstate(all="ignore"):
        if target._family == "multivariate-normal":
            scaled = target._whiten(predicted - target.observed)
        elif target._family == "interval":
            scaled = (predicted - target.observed) * np.sqrt(12) / (target.high - target.low)
        else:
            mean, variance = target.moments(predicted, runs.params)
            scaled = (mean - target.observed) / np.sqrt(variance.mean(axis=0))
        scaled = (scaled * np.sqrt(target.weight))[:, counted(target)]
    return np.where(np.isfinite(scaled), scaled, 0.0)


def _share_by_likelihood(log_likelihood: Array, ranks: Array) -> tuple[float, float]:
    """The fall in log-likelihood towards a parameter's steeper end, and its standard error.

    At z standard deviations it is z²/2 if the data alone hold the parameter.
    """
    z = scipy.special.ndtri(ranks)
    design = np.column_stack([np.ones(len(z)), -(np.minimum(z, 0) ** 2) / 2, -(np.maximum(z, 0) ** 2) / 2])
    inverse, centred = np.linalg.pinv(design.T @ design), log_likelihood - log_likelihood.mean()
    falls = inverse @ (design.T @ centred)
    steeper = 1 + int(falls[2] > falls[1])
    return falls[steeper], np.std(centred - design @ falls) * np.sqrt(inverse[steeper, steeper])


@dataclass(frozen=True)
class Ridge:
    columns: tuple[int, ...]
    unique: UniqueDraws


def find_ridges(task: Task, fit: Fit, modes: list[UniqueDraws]) -> list[Ridge]:
    """Each mode is searched alone, since two modes look like the two ends of a ridge."""
    space = task.space
    ridges: dict[tuple[int, ...], Ridge] = {}
    for mode in modes:
        if space.size > 1 and len(mode) >= _FEWEST_DRAWS and mode.mass.sum() >= 0.1:
            for columns in _tied_groups(task, fit, mode):
                if not _tied_by_constraint(space, columns, mode):
                    ridges.setdefault(columns, Ridge(columns, mode))
    return list(ridges.values())


def loose_in_runs(task: Task) -> set[int]:
    """The parameters that vary widely among the runs that fit as well as the best."""
    ledger = task.evaluator.ledger
    alike = ledger.x[ledger.log_likelihood >= np.fmax.reduce(ledger.log_likelihood) - 0.01]
    return set(np.flatnonzero(np.ptp(alike, axis=0) > 0.2 * task.space.spreads).tolist())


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


def _describe(space: ParameterSpace, ridge: Ridge) -> str:
    names, x = [space.names[column] for column in ridge.columns], ridge.unique.x[:, ridge.columns]
    formula = _formula_of(names, x, _looseness(x))
    return f"{joined(names, limit=30)} only in combination{f', as {formula}' if formula else ''}"


def _tied_groups(task: Task, fit: Fit, unique: UniqueDraws) -> list[tuple[int, ...]]:
    ranks = _ranks(unique.x)
    free = np.flatnonzero(_left_to_priors(task, fit, unique, ranks)).tolist()
    if len(free) < 2 or len(unique) < _DRAWS_A_TERM * _DEGREE * len(free):
        return []
    dependence = _Dependence(ranks[:, free])
    groups: list[set[int]] = []
    for one in range(len(free)):
        partners = dependence.partners(one)
        if partners:
            group = {one, *partners}
            groups = [group.union(*(g for g in groups if g & group)), *(g for g in groups if not g & group)]
    return sorted(tuple(sorted(free[member] for member in group)) for group in groups)


def _tied_by_constraint(space: ParameterSpace, columns: tuple[int, ...], mode: UniqueDraws) -> bool:
    """A constraint can make a ridge with no help from the data."""
    if not space.constrained:
        return False
    prior = space.sample_prior(1000, np.random.default_rng(0))
    return _looseness(prior[:, columns]) < 2 * _looseness(mode.x[:, columns])


def _looseness(x: Array) -> float:
    dependence, everyone = _Dependence(_ranks(x)), range(x.shape[1])
    return min(dependence.unexplained(one, [other for other in everyone if other != one]) for one in everyone)


def _ranks(x: Array) -> Array:
    return (pd.DataFrame(x).rank().to_numpy() - 0.5) / len(x)


class _Dependence:
    """Canonical correlations between smooth functions of the parameters' ranks."""

    def __init__(self, ranks: Array) -> None:
        draws, self._count = ranks.shape
        polynomials = np.polynomial.legendre.legvander(2 * ranks - 1, _DEGREE - 1)[..., 1:]
        terms = np.dstack([polynomials, scipy.special.ndtri(ranks)]).reshape(draws, -1)
        # The small ridge copes with ties, which leave a grid fewer values than terms.
        self._covariance = np.cov(terms, rowvar=False) + 1e-9 * np.eye(terms.shape[1])
        self._draws = draws

    def unexplained(self, one: int, others: list[int]) -> float:
        """The least share of the variance of any function of `one` that functions of `others` leave."""
        if not others:
            return 1.0
        own, rest = (np.add.outer(np.multiply(at, _DEGREE), np.arange(_DEGREE)).ravel() for at in ([one], others))
        total, cross = self._covariance[np.ix_(own, own)], self._covariance[np.ix_(rest, own)]
        explained = cross.T @ np.linalg.solve(self._covariance[np.ix_(rest, rest)], cross)
        left = 1 - np.linalg.eigvals(np.linalg.solve(total, explained)).real.max()
        return max(float(left), 1e-6) * self._draws / max(self._draws - len(rest) - _DEGREE, 1)

    def partners(self, one: int) -> list[int]:
        """The fewest others that tie `one` down, or none if all together do not."""
        others = [other for other in range(self._count) if other != one]
        left = self.unexplained(one, others)
        if left > _LOOSEST:
            return []
        for other in list(others):
            fewer = [kept for kept in others if kept != other]
            if self.unexplained(one, fewer) < 1.5 * left + 0.005:
                others = fewer
        return others
