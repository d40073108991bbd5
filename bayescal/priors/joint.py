"""Priors over several parameters, each as a smooth map from independent normal scores.

A `JointPrior` is what the user writes. Given the names in its key, it makes a `Block`, which holds the map.
"""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import scipy

from bayescal.checks import listed
from bayescal.errors import InputError, Notice
from bayescal.numerics.arrays import Array
from bayescal.priors.descriptions import as_call
from bayescal.priors.marginals import MAX_SCORE, Marginal, NormalMarginal, scores_of

# From a function's slopes in the parameters' own scores to its slopes in the independent scores.
PullBack = Callable[[Array], Array]

# Shares may miss a sum of 1 by this much through rounding, and the share that is left over is never smaller.
ROUNDING = 1e-14
_LEAST_REMAINDER = 1e-17
# Splines of the Dirichlet's map, which only guide a search, have these knots.
_KNOTS = np.linspace(-8, 8, 257)
# A covariance that was typed or saved may be this far from symmetric, in units of a correlation.
_ASYMMETRY = 1e-6
# Below this least eigenvalue of the correlations, one parameter is a function of the others.
_SINGULAR = 1e-13
# Longer lists of arguments would swamp a table of priors.
_MOST_SHOWN = 8


class Block:
    """A joint prior with its names. Matrices have a column for each free parameter, in the order of `free`.

    Of shares that sum to 1, one is the `remainder`: it is not free, but is worked out from the other `shares`.
    """

    family: str
    words: str
    # Each parameter's marginal prior, the remainder's too.
    margins: dict[str, Marginal]
    remainder: str | None = None
    shares: tuple[str, ...] = ()
    # Whether the map itself keeps the shares' sum below 1.
    keeps_sum = True
    notices: tuple[Notice, ...] = ()

    @property
    def free(self) -> list[str]:
        return [name for name in self.margins if name != self.remainder]

    def from_scores(self, scores: Array) -> Array:
        own = self.own_scores(scores)[0]
        return np.column_stack([self.margins[name].from_scores(own[:, at]) for at, name in enumerate(self.free)])

    def own_scores(self, scores: Array) -> tuple[Array, PullBack]:
        """Each parameter's normal score under its own marginal prior. These are correlated."""
        raise NotImplementedError

    def to_scores(self, x: Array) -> Array:
        raise NotImplementedError

    def log_density(self, x: Array) -> Array:
        raise NotImplementedError


class JointPrior:
    """A prior for the parameters that its key names, as in `{("a", "b"): prior}`."""

    def _block(self, names: tuple[str, ...]) -> Block:
        raise NotImplementedError


def left_over(shares: Array) -> Array:
    """1 minus the sum over the last axis. It stays above 0, since simulators take logs of shares."""
    return np.maximum(1 - shares.sum(axis=-1), _LEAST_REMAINDER)


def dirichlet(alpha: Any) -> JointPrior:
    """A Dirichlet prior, for shares that sum to 1, such as a row of a transition matrix.

    Args:
        alpha: A number above 0 for each share, often the count of its category in an earlier study. A share's
            mean is its part of their sum. A dict or a Series is matched to the parameters by name.

    Returns:
        A prior to put under a tuple of names in a problem's `priors`.

    Example:
        >>> priors = {("mild", "moderate", "severe"): bc.priors.dirichlet([2, 3, 5])}
        >>> targets = {"stage": bc.targets.Multinomial([10, 20, 30])}
        >>> bc.Problem(lambda p: {"stage": [p["mild"], p["moderate"], p["severe"]]}, priors, targets)
        Problem(parameters=['mild', 'moderate', 'severe'], targets=['stage'])
    """
    return _Dirichlet(alpha)


def multivariate_normal(*, mean: Any, cov: Any) -> JointPrior:
    """A multivariate normal prior, for a regression's coefficients or a random walk by age.

    Args:
        mean: The mean of each parameter, or one number for all. A dict or a Series is matched by name.
        cov: The covariance matrix, with variances on its diagonal. A DataFrame is matched by name.

    Returns:
        A prior to put under a tuple of names in a problem's `priors`.

    Example:
        >>> priors = {("a", "b"): bc.priors.multivariate_normal(mean=[0, 1], cov=[[1, 0.3], [0.3, 0.25]])}
        >>> bc.Problem(lambda p: {"y": p["a"] + p["b"]}, priors, {"y": bc.targets.Normal(1.2, sd=0.1)})
        Problem(parameters=['a', 'b'], targets=['y'])
    """
    return _NormalPrior(mean, cov)


class _Dirichlet(JointPrior):
    def __init__(self, alpha: Any) -> None:
        self._labels, self._alpha = _labelled("The Dirichlet prior's alpha", alpha)
        if self._alpha.ndim != 1 or len(self._alpha) < 2:
            raise InputError(f"The Dirichlet prior's alpha is {alpha!r}. Give a list of two or more numbers.")
        if (self._alpha <= 0).any():
            raise InputError(
                f"The Dirichlet prior's alpha is {self._alpha.tolist()}. Give numbers above 0. "
                "Leave out a share that is always 0, and hold it fixed at 0."
            )

    def __repr__(self) -> str:
        return _words("dirichlet", alpha=self._alpha)

    def _block(self, names: tuple[str, ...]) -> Block:
        return _StickBreaking(names, self._alpha[_positions("alpha", self._labels, len(self._alpha), names)])


class _StickBreaking(Block):
    """Each share in turn takes an independent beta fraction of what is left. The largest share takes the rest."""

    family = "dirichlet"

    def __init__(self, names: tuple[str, ...], alpha: Array) -> None:
        total, last = alpha.sum(), len(alpha) - 1 - int(alpha[::-1].argmax())
        self.margins = {name: Marginal(scipy.stats.beta(a, total - a)) for name, a in zip(names, alpha, strict=True)}
        self.words, self.remainder = _words(self.family, alpha=alpha), names[last]
        self.shares = tuple(self.free)
        self._taken, self._total = np.delete(alpha, last), total
        self._left = alpha[last] + np.r_[self._taken[:0:-1].cumsum()[::-1], 0]

    def _fractions(self, scores: Array) -> tuple[Array, Array]:
        """Each fraction and its complement, both from the nearer tail so that neither loses its digits."""
        tail, upper = scipy.special.ndtr(-np.minimum(np.abs(scores), MAX_SCORE)), scores > 0
        a, b = np.where(upper, self._left, self._taken), np.where(upper, self._taken, self._left)
        near = np.nan_to_num(scipy.special.betaincinv(a, b, tail))
        far, large = 1 - near, near > 0.99
        far[large] = scipy.special.betainccinv(b[large], a[large], tail[large])
        return np.where(upper, far, near), np.where(upper, near, far)

    def from_scores(self, scores: Array) -> Array:
        taken, left = self._fractions(scores)
        taken[:, 1:] *= left[:, :-1].cumprod(axis=1)
        return taken

    def to_scores(self, x: Array) -> Array:
        after = left_over(x)[:, None] + np.c_[x[:, :0:-1].cumsum(axis=1)[:, ::-1], np.zeros(len(x))]
        below = scipy.special.betainc(self._taken, self._left, x / (x + after))
        return scores_of(below, scipy.special.betainc(self._left, self._taken, after / (x + after)))

    def log_density(self, x: Array) -> Array:
        alpha, shares = np.r_[self._taken, self._left[-1]], np.c_[np.abs(x), left_over(x)]
        constant = scipy.special.gammaln(self._total) - scipy.special.gammaln(alpha).sum()
        inside = (x >= 0).all(axis=1) & (x.sum(axis=1) <= 1 + ROUNDING)
        return np.where(inside, constant + scipy.special.xlogy(alpha - 1, shares).sum(axis=1), -np.inf)

    @cached_property
    def _logit_powers(self) -> Array:
        """Cubic splines from each score to its fraction's logit, as (power, interval, share)."""
        taken, left = np.log(np.maximum(self._fractions(np.outer(_KNOTS, np.ones(len(self._taken)))), 1e-300))
        return scipy.interpolate.CubicSpline(_KNOTS, taken - left).c

    def own_scores(self, scores: Array) -> tuple[Array, PullBack]:
        inside = np.clip(scores, _KNOTS[0], _KNOTS[-1])
        interval = np.searchsorted(_KNOTS[1:-1], inside)
        (a, b, c, d), step = self._logit_powers[:, interval, np.arange(scores.shape[1])], inside - _KNOTS[interval]
        slopes = (3 * a * step + 2 * b) * step + c
        logits = ((a * step + b) * step + c) * step + d + slopes * (scores - inside)
        log_taken, log_left = scipy.special.log_expit(logits), scipy.special.log_expit(-logits)
        logs = np.clip(log_taken + log_left.cumsum(axis=1) - log_left, -690, -1e-16)
        rest, others = -np.expm1(logs), self._total - self._taken
        below = scipy.special.betainc(self._taken, others, np.exp(logs))
        own = scores_of(below, scipy.special.betainc(others, self._taken, rest))

        def pull_back(by_own: Array) -> Array:
            # An own score's slope in log x is x f(x) / φ(score), where f is the share's beta density.
            log_ratio = self._taken * logs + (others - 1) * np.log(rest) - scipy.special.betaln(self._taken, others)
            by_log = by_own * np.sqrt(2 * np.pi) * np.exp(np.minimum(log_ratio + own**2 / 2, 50))
            later = by_log.sum(axis=1, keepdims=True) - by_log.cumsum(axis=1)
            return (by_log * np.exp(log_left) - later * np.exp(log_taken)) * slopes

        return own, pull_back


class _NormalPrior(JointPrior):
    def __init__(self, mean: Any, cov: Any) -> None:
        subject = "The multivariate normal prior's"
        self._labels, self._mean = _labelled(f"{subject} mean", mean)
        self._cov_labels, self._cov = _labelled(f"{subject} cov", cov)
        size = len(self._cov) if self._cov.ndim else 0
        if not size or self._cov.shape != (size, size) or self._mean.shape not in ((), (size,)):
            raise InputError(
                f"{subject} mean has the shape {self._mean.shape}, and its cov {self._cov.shape}. "
                "Give a mean for each parameter, and a square matrix with a row for each."
            )
        self._mean = self._mean * np.ones(size)
        if self._labels and self._cov_labels and set(self._labels) == set(self._cov_labels):
            order = [self._cov_labels.index(label) for label in self._labels]
            self._cov, self._cov_labels = self._cov[np.ix_(order, order)], self._labels
        variances = np.diag(self._cov)
        if (variances <= 0).any():
            raise InputError(
                f"{subject} cov has {variances.min():g} on its diagonal. Give variances above 0, "
                "and hold a parameter that is known fixed."
            )
        correlations = self._cov / np.outer(np.sqrt(variances), np.sqrt(variances))
        if (gaps := np.abs(correlations - correlations.T)).max() > _ASYMMETRY:
            row, column = np.unravel_index(gaps.argmax(), gaps.shape)
            raise InputError(
                f"{subject} cov is not symmetric: row {row + 1} has {self._cov[row, column]:g} in column {column + 1}, "
                f"and the reverse is {self._cov[column, row]:g}. Give the whole covariance matrix."
            )
        self._cov = (self._cov + self._cov.T) / 2
        if (least := np.linalg.eigvalsh(correlations)[0]) < _SINGULAR:
            raise InputError(
                f"{subject} cov is not positive definite: its correlations have an eigenvalue of {least:.2g}. Give it "
                "with more digits, or leave out a parameter that the others determine."
            )

    def __repr__(self) -> str:
        return _words("multivariate_normal", mean=self._mean, cov=self._cov)

    def _block(self, names: tuple[str, ...]) -> Block:
        by_mean = _positions("mean", self._labels, len(self._mean), names)
        by_cov = _positions("cov", self._cov_labels, len(self._mean), names)
        order_matters = self._cov_labels is None or (self._labels is None and np.ptp(self._mean) > 0)
        if by_mean != by_cov and order_matters:
            has, lacks = ("mean", "cov") if self._labels else ("cov", "mean")
            raise InputError(
                f"The prior of {listed(names)} has its {has} labelled in another order, and its {lacks} has no labels, "
                f"so the {lacks}'s order is unclear. Label both, or put both in the order of the names."
            )
        return _CorrelatedNormals(names, self._mean[by_mean], self._cov[np.ix_(by_cov, by_cov)])


class _CorrelatedNormals(Block):
    family = "multivariate_normal"

    def __init__(self, names: tuple[str, ...], mean: Array, cov: Array) -> None:
        self._mean, self._sds = mean, np.sqrt(np.diag(cov))
        self._factor = np.linalg.cholesky(cov / np.outer(self._sds, self._sds))
        self.margins = {
            name: NormalMarginal(scipy.stats.norm(mean[at], self._sds[at])) for at, name in enumerate(names)
        }
        self.words = _words(self.family, mean=mean, cov=cov)

    def own_scores(self, scores: Array) -> tuple[Array, PullBack]:
        return scores @ self._factor.T, lambda by_own: by_own @ self._factor

    def from_scores(self, scores: Array) -> Array:
        # BLAS rounds a row differently in batches of different sizes, and a stored run is found by its exact bytes.
        return self._mean + self._sds * np.einsum("ij,kj->ik", np.ascontiguousarray(scores), self._factor)

    def to_scores(self, x: Array) -> Array:
        own = (x - self._mean) / self._sds
        return scipy.linalg.solve_triangular(self._factor, own.T, lower=True, check_finite=False).T

    def log_density(self, x: Array) -> Array:
        log_volume = np.log(np.sqrt(2 * np.pi) * self._sds * np.diag(self._factor)).sum()
        return -(self.to_scores(x) ** 2).sum(axis=1) / 2 - log_volume


def _words(family: str, **arguments: Array) -> str:
    shown = {key: values for key, values in arguments.items() if values.size <= _MOST_SHOWN}
    left_out = [f"{key}={' by '.join(map(str, arguments[key].shape))} values" for key in arguments if key not in shown]
    return as_call(family, shown)[:-1] + ", " * bool(shown and left_out) + ", ".join(left_out) + ")"


def _labelled(subject: str, given: Any) -> tuple[list[str] | None, Array]:
    """A vector or a square matrix, with its labels if it has any that could be names."""
    labels, values = None, given.to_pandas() if hasattr(given, "to_pandas") else given
    try:
        if isinstance(values, dict):
            nested = any(hasattr(each, "keys") for each in values.values())
            values = pd.DataFrame(values) if nested else pd.Series(values)
        if isinstance(values, pd.DataFrame) and set(values.index) == set(values.columns):
            values = values.loc[values.columns]
        if isinstance(values, pd.Series | pd.DataFrame):
            named = [list(axis) for axis in values.axes if all(isinstance(label, str) for label in axis)]
            labels = named[-1] if named else None
        numbers = np.array(values, dtype=float)
    except (TypeError, ValueError):
        numbers = np.array(np.nan)
    if not np.isfinite(numbers).all():
        raise InputError(f"{subject} is {given!r:.120}. Give finite numbers.")
    return labels, numbers


def _positions(argument: str, labels: list[str] | None, size: int, names: Sequence[str]) -> list[int]:
    """Where each parameter stands in an argument."""
    if size != len(names):
        raise InputError(
            f"The prior of {listed(names)} names {len(names)} parameters, but its {argument} is for {size}. "
            "Give one name for each."
        )
    if labels is None:
        return list(range(size))
    if set(labels) != set(names):
        raise InputError(
            f"The prior of {listed(names)} has its {argument} labelled {listed(labels)}. "
            "Label it with the parameters' names, or give plain lists in the order of the names."
        )
    return [labels.index(name) for name in names]
