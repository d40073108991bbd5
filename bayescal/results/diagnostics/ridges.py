"""Parameters that the data inform only in combination.

Correlation alone is no fault. A ridge is one when the fit is as good at its ends as in its middle, so
that only the priors end it. Its parameters are found as an additive principal component (Donnell, Buja
and Stuetzle 1994): some function of one is a sum of functions of the others, as in any sum, product or ratio.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import scipy

from bayescal.arrays import Array
from bayescal.errors import Notice
from bayescal.fit import Fit, Task
from bayescal.results.diagnostics.cloud import Cloud
from bayescal.results.diagnostics.formulas import formula_of
from bayescal.results.diagnostics.information import left_to_priors
from bayescal.results.wording import joined
from bayescal.space import ParameterSpace

_FEWEST_DRAWS, _DRAWS_A_TERM = 60, 5
_DEGREE = 4
# The most of a parameter's variance that its partners may leave unexplained.
_LOOSEST = 0.35


@dataclass(frozen=True)
class Ridge:
    columns: tuple[int, ...]
    cloud: Cloud


def find_ridges(task: Task, fit: Fit, modes: list[Cloud]) -> list[Ridge]:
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
    names, x = [space.names[column] for column in ridge.columns], ridge.cloud.x[:, ridge.columns]
    formula = formula_of(names, x, _looseness(x))
    return f"{joined(names, limit=30)} only in combination{f', as {formula}' if formula else ''}"


def _tied_groups(task: Task, fit: Fit, cloud: Cloud) -> list[tuple[int, ...]]:
    ranks = _ranks(cloud.x)
    free = np.flatnonzero(left_to_priors(task, fit, cloud, ranks)).tolist()
    if len(free) < 2 or len(cloud) < _DRAWS_A_TERM * _DEGREE * len(free):
        return []
    dependence = _Dependence(ranks[:, free])
    groups: list[set[int]] = []
    for one in range(len(free)):
        partners = dependence.partners(one)
        if partners:
            group = {one, *partners}
            groups = [group.union(*(g for g in groups if g & group)), *(g for g in groups if not g & group)]
    return sorted(tuple(sorted(free[member] for member in group)) for group in groups)


def _tied_by_constraint(space: ParameterSpace, columns: tuple[int, ...], mode: Cloud) -> bool:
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
